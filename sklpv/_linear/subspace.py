"""Starting points for a linear model, from regressions that need no iteration."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from sklpv._estimation.records import Records
from sklpv._typing import Array

_MAX_WINDOWS = 5000


def windows(records: Records, length: int) -> tuple[Array, Array]:
    """Return evenly spread windows of v and y, shaped (windows, length, channels).

    Windows with mostly missing outputs drop out; gaps in the rest are bridged.
    """
    y = records.y.copy()
    firsts = []
    for rows in records.slices:
        time = np.arange(rows.stop - rows.start)
        measured = np.isfinite(y[rows])
        if len(time) < length or not measured.any(axis=0).all():
            continue
        for column, present in zip(y[rows].T, measured.T, strict=True):
            column[~present] = np.interp(time[~present], time[present], column[present])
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
    future_u = np.hstack([_flat(u[:, horizon:]), np.ones((len(u), int(intercept)))])
    past = np.hstack([_flat(u[:, :horizon]), _flat(y[:, :horizon])])
    R = _triangle(np.hstack([future_u, past, _flat(y[:, horizon:])]))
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


class Autoregression(NamedTuple):
    """What a high-order ARX model, which feedback does not bias, says of the plant."""

    dead_time: int
    spectral_radius: float


def autoregress(records: Records, n_inputs: int) -> Autoregression:
    n_outputs = records.y.shape[1]
    width = n_inputs + n_outputs
    order = int(min(30, len(records) // (10 * width), records.lengths.max() // 3))
    v, y = windows(records, order + 1)
    n = len(v)
    if order < 1 or n < 3 * order * width:
        return Autoregression(0, 0.0)
    # Lags in rising order, so that one QR factorisation holds every lower order's fit.
    lagged = np.concatenate([v[:, -2::-1, :n_inputs], y[:, -2::-1]], axis=2)
    X = np.hstack([np.ones((n, 1)), v[:, -1, :n_inputs], _flat(lagged), y[:, -1]])
    R = _triangle(np.vstack([X, 1e-7 * np.sqrt(n) * np.eye(X.shape[1])]))
    sizes = 1 + n_inputs + width * np.arange(1, order + 1)
    bic = [n * np.log((R[k:, -n_outputs:] ** 2).sum(axis=0)).mean() + k * np.log(n) for k in sizes]
    size = sizes[np.argmin(bic)]
    inverse = np.linalg.inv(R[:size, :size])
    coefficients = inverse @ R[:size, -n_outputs:]
    noise = np.linalg.norm(R[size:, -n_outputs:], axis=0) / np.sqrt(n - size)
    t = np.abs(coefficients) / np.outer(np.linalg.norm(inverse, axis=1), noise)
    t_inputs = t[1 + n_inputs :].reshape(-1, width, n_outputs)[:, :n_inputs]
    dead_time = int(np.argmax(t_inputs.max(axis=2) > 4, axis=0).max())
    feedback = coefficients[1 + n_inputs :].reshape(-1, width, n_outputs)[:, n_inputs:]
    companion = np.eye(len(feedback) * n_outputs, k=-n_outputs)
    companion[:n_outputs] = feedback.reshape(-1, n_outputs).T
    return Autoregression(dead_time, float(np.abs(np.linalg.eigvals(companion)).max()))


def _triangle(X: Array) -> Array:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(X, mode="r"))


def _flat(blocks: Array) -> Array:
    return blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2])
