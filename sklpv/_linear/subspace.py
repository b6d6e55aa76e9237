"""Starting points for a linear model, from regressions that need no iteration."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import schur
from scipy.ndimage import distance_transform_cdt

from sklpv._estimation.records import Records
from sklpv._typing import Array

_MAX_WINDOWS = 5000
_SHALLOW = 2  # rows from a measurement, which a line always bridges well enough
_UNSEEN = 1e-4  # of a unit direction; its inverse bounds A


def windows(records: Records, length: int, hold: bool = False) -> tuple[Array, Array]:
    """Return evenly spread windows of v and y, shaped (windows, length, channels)."""
    y, usable = bridged(records, length, hold)
    last = np.flatnonzero(usable)
    index = last[:: -(-len(last) // _MAX_WINDOWS) or 1, None] + np.arange(1 - length, 1)
    return records.v[index], y[index]


def bridged(records: Records, length: int, hold: bool = False) -> tuple[Array, Array]:
    """Return y without its gaps, and which rows end a usable window of `length` rows.

    A line bridges each gap, or with `hold` the last value, so that no row knows of a later one.
    A window is of no use if it reaches far deeper into a gap than the best ones do.
    """
    y, depths = records.y.copy(), np.full(len(records), np.inf)
    for rows in records.slices:
        time = np.arange(rows.stop - rows.start)
        measured = np.isfinite(y[rows])
        if len(time) < length or not measured.any(axis=0).all():
            continue
        for column, present in zip(y[rows].T, measured.T, strict=True):
            at = np.maximum.accumulate(time * present) if hold else time
            column[~present] = np.interp(at[~present], time[present], column[present])
        depth = np.max([distance_transform_cdt(~present) for present in measured.T], axis=0)
        depths[rows][length - 1 :] = sliding_window_view(depth, length).max(axis=1)
    whole = np.isfinite(depths)
    usual = np.quantile(depths[whole], 0.25) if whole.any() else 0
    return y, depths <= max(2 * usual, _SHALLOW)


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
    # Too long a dead time adds a direction that shows in the last row alone, and has no dynamics.
    A = np.linalg.lstsq(observability[:-n_outputs], observability[n_outputs:], rcond=_UNSEEN)[0]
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
