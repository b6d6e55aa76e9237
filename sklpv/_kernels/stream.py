"""Run the predictor over records of any length, chunk by chunk.

Records lie end to end in `v`; `starts` holds the first row of each. With no
disturbance model, or no measured y, the predictor is a free-run simulation.
"""

from typing import NamedTuple

import numpy as np

from sklpv._kernels.banded import Recursion
from sklpv._kernels.chunks import CHUNK_ENTRIES, COMPILED_CHUNK, chunks, first_rows, pad, unmeasured
from sklpv._kernels.native import calls as native
from sklpv._kernels.structure import Structure
from sklpv._typing import Array


class Trajectory(NamedTuple):
    states: Array
    outputs: Array
    final_state: Array


def simulate(
    structure: Structure, theta: Array, z0: Array, v: Array, starts: Array, y: Array | None = None
) -> Trajectory:
    """Run each record from its row of `z0`."""
    y = unmeasured(structure, len(v)) if y is None else y
    if native.library:
        return Trajectory(*native.simulate(structure, theta, z0, v, starts, y))
    with np.errstate(all="ignore"):  # callers look for a divergence
        if structure.n_scheduling == 0:
            return _simulate_linear(structure, theta, z0, v, starts, y)
        if structure.corrected or not structure.n_lags:
            return _simulate_compiled(structure, theta, z0, v, starts, y)
        # Nothing feeds back into the plant, so its kernel serves every disturbance model.
        plant, n = structure.plant, structure.n_states
        x, h, x_end = simulate(plant, theta[: plant.n_parameters], z0[:, :n], v, starts)
        (F, G), arma = structure.lag_matrices, structure.unpack(theta).arma
        system = F + G @ arma, np.zeros((len(F), 0)), arma, np.zeros((len(arma), 0)), G
        d, w, d_end = _run_linear(*system, z0[:, n:], v[:, :0], starts, y - h)
        return Trajectory(np.hstack([x, d]), h + w, np.append(x_end, d_end))


def _simulate_compiled(
    structure: Structure, theta: Array, z0: Array, v: Array, starts: Array, y: Array
) -> Trajectory:
    from sklpv._kernels.xla import recursions  # slow to import, and linear models need none

    states, outputs = np.full((len(v), structure.order), np.nan), np.empty(y.shape)
    states[starts], z = np.nan_to_num(z0, nan=np.inf, posinf=np.inf), np.zeros(structure.order)
    for rows in chunks(len(v), COMPILED_CHUNK):
        n, signals = rows.stop - rows.start, (pad(s[rows], COMPILED_CHUNK) for s in (v, y, states))
        z, Z, Y = recursions.call(recursions.simulate_chunk, structure, theta, z, n, *signals)
        states[rows], outputs[rows] = Z[:n], Y[:n]
    return Trajectory(states, outputs, z)


def _simulate_linear(
    structure: Structure, theta: Array, z0: Array, v: Array, starts: Array, y: Array
) -> Trajectory:
    weights, n, order = structure.unpack(theta), structure.n_states, structure.order
    f, h, K = weights.state[:, 0], weights.output[:, 0], structure.noise_input(weights)
    u = np.hstack([v[:, : structure.n_inputs], np.ones((len(v), int(structure.intercept)))])
    A, B, D = (
        np.zeros((order, order)),
        np.zeros((order, u.shape[1])),
        np.zeros((len(h), u.shape[1])),
    )
    A[:n, :n], A[n:, n:], B[:n] = f[:, :n], structure.lag_matrices[0], f[:, n:]
    A[:, n:] += K @ weights.arma
    D[:, u.shape[1] - h[:, n:].shape[1] :] = h[:, n:]
    C = np.hstack([h[:, :n], weights.arma])
    return _run_linear(A, B, C, D, K if structure.has_disturbance else None, z0, u, starts, y)


def _run_linear(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    K: Array | None,
    z0: Array,
    u: Array,
    starts: Array,
    y: Array,
) -> Trajectory:
    """z+ = A z + B u + K (y - ŷ) and ŷ = C z + D u, without the entries of y that are NaN."""
    first, direct = first_rows(starts, len(u) + 1), u @ D.T
    z = np.zeros((len(u) + 1, len(A)))
    z[1:] = u @ B.T
    measured = np.isfinite(y)
    if K is not None:
        z[1:] += np.where(measured, y - direct, 0.0) @ K.T
    z[starts] = z0
    for rows in chunks(len(u), max(CHUNK_ENTRIES // (2 * A.size), 64)):
        rows, closed = slice(rows.start, rows.stop + 1), A  # the last row starts the next chunk
        if K is not None and (seen := pad(measured[rows], len(z[rows]), True)).all():
            closed = A - K @ C
        elif K is not None:
            closed = A - np.tensordot(seen, K.T[:, :, None] * C[:, None], 1)
        z[rows] = Recursion(closed, first[rows]).forward(z[rows])
    return Trajectory(z[:-1], z[:-1] @ C.T + direct, z[-1].copy())
