"""Run the compiled recursions over records of any length, chunk by chunk.

Records lie end to end in `v`; `starts` holds the first row of each.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from sklpv._kernels import recursions
from sklpv._kernels.runtime import request_compiled_loops
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

request_compiled_loops()

_LONG_CHUNK = 2048  # for the light kernels, where the cost of a call matters
_CHUNK_ENTRIES = 2**19  # of the Jacobian, which should stay in cache


class Trajectory(NamedTuple):
    states: Array
    outputs: Array
    final_state: Array


class JacobianChunk(NamedTuple):
    rows: slice
    J: Array  # (rows, n_outputs, n_states + n_parameters)
    final_sensitivity: Array  # of the next state; without the output matrices' zero columns


def simulate(structure: Structure, theta: Array, x0: Array, v: Array, starts: Array) -> Trajectory:
    """Simulate each record from its row of `x0`."""
    first = _first_rows(starts, len(v))
    states = np.zeros((len(v), structure.n_states))
    outputs = np.empty((len(v), structure.n_outputs))
    states[starts] = x0
    x = np.zeros(structure.n_states)
    for rows in _chunks(len(v), _LONG_CHUNK):
        signals = v[rows], first[rows], states[rows]
        x, X, Y = _run(recursions.simulate_chunk, structure, theta, x, _LONG_CHUNK, *signals)
        n = rows.stop - rows.start
        states[rows], outputs[rows] = X[:n], Y[:n]
    return Trajectory(states, outputs, x)


def jacobians(
    structure: Structure,
    theta: Array,
    states: Array,
    v: Array,
    starts: Array,
    whitener: Callable[[slice], Array] | None = None,
) -> Iterator[JacobianChunk]:
    """Yield the outputs' derivatives with respect to their record's initial state, and θ.

    `whitener` gives a matrix for each row of a chunk, to multiply its Jacobian by.
    """
    first = _first_rows(starts, len(v))
    row_entries = structure.n_outputs * structure.n_parameters
    size = int(np.clip(2 ** int(np.log2(_CHUNK_ENTRIES / row_entries)), 256, 1024))
    identity = np.tile(np.eye(structure.n_outputs), (size, 1, 1))
    s = np.zeros((structure.n_states, structure.n_states + sum(structure.block_sizes[:2])))
    for rows in _chunks(len(v), size):
        signals = v[rows], first[rows], states[rows], whitener(rows) if whitener else identity
        s, J = _run(recursions.sensitivity_chunk, structure, theta, s, size, *signals)
        yield JacobianChunk(rows, J[: rows.stop - rows.start], s)


def pull_back(
    structure: Structure, theta: Array, states: Array, v: Array, starts: Array, w: Array
) -> tuple[Array, Array]:
    """Return the sum of J_kᵀ w_k, for θ and for each initial state, without forming J."""
    first = _first_rows(starts, len(v))
    costate, d_theta = np.zeros(structure.n_states), np.zeros(len(theta))
    d_x0 = []
    for rows in reversed(_chunks(len(v), _LONG_CHUNK)):
        signals = v[rows], first[rows], states[rows], w[rows]
        costate, gradient, d_x = _run(
            recursions.adjoint_chunk, structure, theta, costate, _LONG_CHUNK, *signals
        )
        d_theta += gradient
        d_x0.append(d_x[np.flatnonzero(first[rows])])
    return d_theta, np.concatenate(d_x0[::-1])


def compile_kernels(structure: Structure) -> None:
    theta, starts = np.zeros(structure.n_parameters), np.zeros(1, int)
    v = np.zeros((1, structure.n_inputs + structure.n_measured))
    states, outputs, _ = simulate(structure, theta, np.zeros((1, structure.n_states)), v, starts)
    next(jacobians(structure, theta, states, v, starts))
    pull_back(structure, theta, states, v, starts, outputs)


def _run(
    kernel: Any, structure: Structure, theta: Array, carry: Array, size: int, *signals: Array
) -> list[Array]:
    padded = [_pad(signal, size) for signal in signals]
    with jax.enable_x64(True):
        results = kernel(structure, theta, carry, len(signals[0]), *padded)
        # np.asarray would wait too, but holding the GIL.
        return [np.asarray(result.block_until_ready()) for result in results]


def _pad(signal: Array, size: int) -> Array:
    if len(signal) == size:
        return signal
    padded = np.zeros((size, *signal.shape[1:]), signal.dtype)
    padded[: len(signal)] = signal
    return padded


def _chunks(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _first_rows(starts: Array, length: int) -> Array:
    first = np.zeros(length, bool)
    first[starts] = True
    return first
