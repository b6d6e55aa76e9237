"""Starting points for a linear model, from regressions that need no iteration."""

import numpy as np
from scipy.linalg import schur

from sklpv._estimation.records import Records
from sklpv._typing import Array

_MAX_WINDOWS = 5000


def windows(records: Records, length: int, hold: bool = False) -> tuple[Array, Array]:
    """Return evenly spread windows of v and y, shaped (windows, length, channels).

    Windows with mostly missing outputs drop out; gaps in the rest are bridged: by a line,
    or with `hold` by the last value, so that no row knows of a later one.
    """
    y = records.y.copy()
    firsts = []
    for rows in records.slices:
        time = np.arange(rows.stop - rows.start)
        measured = np.isfinite(y[rows])
        if len(time) < length or not measured.any(axis=0).all():
            continue
        for column, present in zip(y[rows].T, measured.T, strict=True):
            at = np.maximum.accumulate(time * present) if hold else time
            column[~present] = np.interp(at[~present], time[present], column[present])
        totals = np.cumsum(np.pad(measured, ((1, 0), (0, 0))), axis=0)
        counts = (totals[length:] - totals[:-length]).min(axis=1)
        firsts.append(rows.start + np.flatnonzero(2 * counts >= counts.max()))
    first = np.concatenate(firsts) if firsts else np.zeros(0, int)
    index = first[:: -(-len(first) // _MAX_WINDOWS) or 1, None] + np.arange(length)
    return records.v[index], y[index]


def moesp(
    records: Records, n_inputs: int, n_states: int, horizon: int, intercept: bool
) -> tuple[Array, Array] | None:
    """Return A and C by PO-MOESP, or None if the records are too short for `horizon`."""
    v, y = windows(records, 2 * horizon)
    u, n_outputs = v[..., :n_inputs], y.shape[2]
    if len(u) < horizon * (2 * n_inputs + n_outputs) + 2 or (horizon - 1) * n_outputs < n_states:
        return None
    future_u = np.hstack([flat(u[:, horizon:]), np.ones((len(u), int(intercept)))])
    past = np.hstack([flat(u[:, :horizon]), flat(y[:, :horizon])])
    R = triangle(np.hstack([future_u, past, flat(y[:, horizon:])]))
    a, b = future_u.shape[1], future_u.shape[1] + past.shape[1]
    observability = np.linalg.svd(R[a:b, b:].T, full_matrices=False)[0][:, :n_states]
    A = np.linalg.lstsq(observability[:-n_outputs], observability[n_outputs:])[0]
    return A, observability[:n_outputs] * np.sqrt(horizon)


def stabilise(A: Array, limit: float = 1.0) -> Array:
    """Reflect the poles beyond radius `limit` to the inside, and leave the others."""
    T, Q = schur(A)
    k = 0
    while k < len(T):
        size = 2 if k + 1 < len(T) and T[k + 1, k] != 0 else 1
        block = T[k : k + size, k : k + size]
        radius = abs(np.linalg.det(block)) ** (1 / size)
        if radius > limit:
            block *= (limit / radius) ** 2
        k += size
    return Q @ T @ Q.T


def triangle(X: Array) -> Array:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(X, mode="r"))


def flat(blocks: Array) -> Array:
    return blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2])
