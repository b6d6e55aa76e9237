"""The model as a CasADi function, and CasADi functions as C."""

from typing import Any

import numpy as np

from sklpv._extras import require
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array

_LENIENT = """\
/* The kernels share one signature, whatever they use of it. */
#ifdef __GNUC__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
{}
#ifdef __GNUC__
#pragma GCC diagnostic pop
#endif
"""


def to_casadi(model: LPVModel) -> Any:
    """Return the ``casadi.Function`` ``(x, u) -> (x_next, y)``, where u is a row of X."""
    ca = require("casadi", "mpc")
    activations = {
        "tanh": ca.tanh,
        "relu": lambda a: ca.fmax(a, 0),
        # Through tanh, these two cannot overflow, and their derivatives are right at zero.
        "logistic": lambda a: (1 + ca.tanh(a / 2)) / 2,
        "softplus": lambda a: (a + ca.fabs(a)) / 2 - ca.log((1 + ca.tanh(ca.fabs(a) / 2)) / 2),
        "identity": lambda a: a,
    }
    x, u = ca.SX.sym("x", model.n_states), ca.SX.sym("u", len(model.feature_names))
    signals = ca.vertcat(x, u)

    def affine(W: Array, b: Array, a: Any) -> Any:
        return ca.mtimes(ca.sparsify(ca.DM(W)), a) + ca.DM(b)

    rho = signals
    for (W, b), name in zip(model.layers, model._activation_names(), strict=True):
        rho = activations[name](affine(W, b, rho))
    factors = [1, *(rho[i] for i in range(model.n_scheduling))]
    result = sum(
        factor * affine(M, offset, signals)
        for factor, M, offset in zip(factors, *model._stacked(), strict=True)
    )
    x_next, y = ca.vertsplit(result, np.cumsum([0, model.n_states, len(model.output_names)]))
    return ca.Function("step", [x, u], [x_next, y], ["x", "u"], ["x_next", "y"])


def generate_c(functions: list[Any], prefix: str) -> tuple[str, dict[str, int]]:
    """Return the functions as C, and the lengths of the work arrays that serve them all."""
    generator = require("casadi", "mpc").CodeGenerator(prefix, {"with_export": False})
    for function in functions:
        generator.add(function)
    return _LENIENT.format(generator.dump()), {
        key: max(1, *(getattr(function, key)() for function in functions))
        for key in ("sz_arg", "sz_res", "sz_iw", "sz_w")
    }


def c_numbers(values: Array) -> str:
    """The entries of an array's initialiser, exactly."""
    return ",\n".join(f"    {value!r}" for value in values.tolist()).replace("inf", "INFINITY")
