"""The model as a CasADi function."""

from typing import Any

import numpy as np

from sklpv._extras import require
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array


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
