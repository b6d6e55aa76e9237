"""The order of an ARMA model of the disturbance, and its coefficients by least squares."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklpv._estimation import noise
from sklpv._estimation.records import Records
from sklpv._kernels.banded import Recursion
from sklpv._kernels.chunks import first_rows
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

# The best predictor of a drift in white noise is a moving average, the slower the weaker the drift.
MA_POLES = (0.0, 0.3, 0.5, 0.7, 0.82, 0.9, 0.95, 0.98)
_MAX_STATES = 64  # for all outputs together; the cost of a filter grows as its cube
_MAX_ROWS = 20_000
# Of the prior on Θ. As in Litterman's (1986) vector autoregression, the other outputs' lags get the
# tighter one. Without it, a stuck or a repeated output could get any coefficient.
_OWN_VARIANCE, _CROSS_VARIANCE = 100.0, 1.0


class Arma(NamedTuple):
    coefficients: Array  # Θ
    ma_pole: float


def prior_variance(structure: Structure) -> Array:
    """Of each entry of Θ."""
    own = np.tile(np.eye(structure.n_outputs, dtype=bool), structure.n_lags)
    return np.where(own, _OWN_VARIANCE, _CROSS_VARIANCE) / (1 - structure.ma_pole) ** 2


def select(
    w: Array, weights: Array, starts: Array, max_lags: int, ma_poles: tuple[float, ...]
) -> Arma:
    """By the BIC. An entry of w that has no weight serves only as the past of others."""
    excerpt, _ = Records(w, np.where(weights > 0, weights, np.nan), starts).excerpt(_MAX_ROWS)
    w, weights, n_y = excerpt.v, np.nan_to_num(excerpt.y), w.shape[1]
    max_lags = min(max_lags, max(_MAX_STATES // n_y, 1), int(np.median(excerpt.lengths)) // 4)
    max_lags = min(max_lags, np.count_nonzero(weights, axis=0).min() // (10 * n_y))
    weights[excerpt.ages < max_lags] = 0
    sizes, counts = n_y * np.arange(max_lags + 1), np.count_nonzero(weights, axis=0)
    best, least = Arma(np.zeros((n_y, 0)), 0.0), np.inf
    if max_lags < 1 or counts.min() <= 2 * n_y * max_lags:
        return best
    rows = np.flatnonzero(weights.any(axis=1))
    past = rows[:, None] - np.arange(1, max_lags + 1)
    targets, weights = w[rows], weights[rows]
    for pole in ma_poles:
        d = moving_average(w, pole, excerpt.starts).take(past, axis=0).reshape(len(rows), -1)
        factors = _regressions(d, targets, weights, _CROSS_VARIANCE / (1 - pole) ** 2)
        # The rows of a Cholesky factor hold the residuals of every lower order.
        squares = np.array([np.cumsum(R[::-1, -1] ** 2)[::-1][sizes] for R in factors])
        variances = np.maximum(squares / counts[:, None], noise.MIN_VARIANCE)
        bic = counts @ np.log(variances) + (n_y * sizes + (pole > 0)) * np.log(counts.mean())
        if bic.min() < least:
            size, least = sizes[np.argmin(bic)], bic.min()
            solved = [np.linalg.solve(R[:size, :size], R[:size, -1]) for R in factors]
            best = Arma(np.array(solved), pole)
    return best


def _regressions(d: Array, w: Array, weights: Array, cross_variance: float) -> list[Array]:
    """For each output, the triangular factor of [d, w] under its weights and the prior."""
    both, factors, gram, n_y = np.hstack([d, w]), [], np.zeros(0), w.shape[1]
    for k, column in enumerate(weights.T):
        if k == 0 or not np.array_equal(column, weights[:, k - 1]):
            part = both if np.all(column == 1) else both * column[:, None]
            gram = part.T @ part
        own = np.r_[: d.shape[1], d.shape[1] + k]
        block, crosses = gram[np.ix_(own, own)], own % n_y != k
        factor = _factor(block, 0.0)
        if n_y > 1:
            variance = factor[-1, -1] ** 2 / np.count_nonzero(column)
            factor = _factor(block, crosses * variance / cross_variance)
        factors.append(factor)
    return factors


def _factor(gram: Array, ridge: Array | float) -> Array:
    return np.linalg.cholesky(gram + np.diag(1e-11 * np.diag(gram) + 1e-30 + ridge)).T


def moving_average(w: Array, pole: float, starts: Array) -> Array:
    first = first_rows(starts, len(w))
    recursion = Recursion(np.array([[pole]]), first)
    return np.column_stack([recursion.forward(g * np.where(first, 1, 1 - pole)) for g in w.T])


def not_explosive(structure: Structure, arma: Arma) -> Array:
    """Scale the poles, all alike, so that the disturbance at most drifts.

    Scaling Θ itself would scatter the clustered poles of a smooth drift, some of them outwards.
    """
    n_y, (coefficients, ma_pole) = structure.n_outputs, arma
    n_lags = coefficients.shape[1] // n_y
    F, G = replace(structure, n_lags=n_lags, ma_pole=ma_pole).lag_matrices
    radius = np.abs(np.linalg.eigvals(F + G @ coefficients)).max(initial=0)
    if radius <= 1:
        return coefficients
    own = ma_pole / (1 - ma_pole) * np.eye(*coefficients.shape)  # the average's own memory
    return (coefficients + own) / radius ** np.arange(1, n_lags + 1).repeat(n_y) - own
