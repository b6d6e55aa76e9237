"""Call the C recursions. They trust their arguments, so every shape is enforced here."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from sklpv._kernels.chunks import first_rows
from sklpv._kernels.partials import ACTIVATIONS
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

try:
    library: Any = import_module("sklpv._kernels.native._recursions")
except ImportError:  # installed without a C compiler
    library = None


def simulate(
    structure: Structure, theta: Array, z0: Array, v: Array, starts: Array, y: Array
) -> tuple[Array, Array, Array]:
    """Return the states, the predictions, and the state after the last row."""
    z, predictions = np.zeros((len(v) + 1, structure.order)), np.empty(y.shape)
    z[starts] = z0
    # C writes one row past the view that it gets: the last of z.
    library.simulate(*_run(structure, theta, first_rows(starts, len(v)), z[:-1], v, y), predictions)
    return z[:-1], predictions, z[-1].copy()


def pull_back(
    structure: Structure, theta: Array, first: Array, z: Array, v: Array, y: Array, w: Array
) -> tuple[Array, Array]:
    """Return the sum of J_kᵀ w_k, for θ and for each initial state."""
    d_theta, d_z0 = np.zeros(len(theta)), np.empty((len(v), structure.order))
    w = _shaped(w, len(v), structure.n_outputs)
    library.pull_back(*_run(structure, theta, first, z, v, y), w, d_theta, d_z0)
    return d_theta, d_z0[first]


def jacobian(
    structure: Structure,
    theta: Array,
    first: Array,
    z: Array,
    v: Array,
    y: Array,
    s: Array,
    whiteners: Array | None,
    kept: Array | None,
) -> tuple[Array, Array]:
    """Return J for the `kept` rows, and the sensitivity `s` after the last row."""
    n, n_y, width = len(v), structure.n_outputs, structure.order + structure.n_parameters
    kept = np.ones(n, bool) if kept is None else _shaped(kept, n, dtype=bool)
    whiteners = np.tile(np.eye(n_y), (n, 1, 1)) if whiteners is None else whiteners
    J, S = np.empty((kept.sum(), n_y, width)), np.empty((2, structure.order, width))
    S[0] = s
    run = _run(structure, theta, first, z, v, y)
    library.jacobian(*run, kept, _shaped(whiteners, n, n_y, n_y), S, J)
    return J, S[0]


def _run(
    structure: Structure, theta: Array, first: Array, z: Array, v: Array, y: Array
) -> tuple[Array, ...]:
    n = len(v)
    return (
        _layout(structure),
        np.array([structure.ma_pole], float),
        _shaped(theta, structure.n_parameters),
        _shaped(first, n, dtype=bool),
        _shaped(v, n, structure.n_inputs + structure.n_measured),
        _shaped(y, n, structure.n_outputs),
        _shaped(z, n, structure.order),
    )


def _shaped(array: Array, *shape: int, dtype: type = float) -> Array:
    return np.ascontiguousarray(array, dtype).reshape(shape)


@cache
def _layout(structure: Structure) -> Array:
    """The fields of predictor.h's Layout."""

    def matrix(places: Array | None) -> list[int]:
        if places is None or not places.size:
            return [0, 0, 0]
        return [places.flat[0], len(places), places[0].size]

    s, names = structure, list(ACTIVATIONS)
    state, network, output, gain, arma = s.unpack(np.arange(s.n_parameters))
    layers, n_signals = s.layers(network), s.n_inputs + s.n_measured
    n_neurons = s.n_states + n_signals + sum(len(W) for W, _ in layers)
    rho = n_neurons - s.n_scheduling if layers else s.n_states + s.n_inputs
    if rho + s.n_scheduling > n_neurons:
        raise ValueError("There are more scheduling variables than measured signals.")
    fields = [s.n_states, s.order, n_signals, s.n_outputs, s.n_scheduling, s.n_parameters]
    fields += [s.intercept, n_neurons, rho]
    fields += [*matrix(state), *matrix(output), *matrix(gain), *matrix(arma), len(layers)]
    for (W, b), activation in zip(layers, s.activations, strict=True):
        fields += [*matrix(W), *matrix(b), names.index(activation)]
    return np.array(fields, np.int64)
