"""The ARMA model of the disturbance: its order, and a first estimate by least squares."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklpv._estimation import noise
from sklpv._estimation.fitting import Fit, Residuals, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.banded import Recursion
from sklpv._kernels.chunks import first_rows
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

# The best predictor of a drift in white noise is a moving average, the slower the weaker the drift.
_MA_POLES = (0.0, 0.3, 0.5, 0.7, 0.82, 0.9, 0.95, 0.98)
MAX_STATES = 64  # for all outputs together; the cost of a filter grows as its cube
MAX_LAGS = 32
_MAX_ROWS = 20_000
JOINT_LAGS = 2  # while it is estimated with the plant; more would hide the plant's errors
_VARIANCE = 100.0  # of the prior on Θ: wide


class Arma(NamedTuple):
    coefficients: Array  # Θ
    ma_pole: float


def without_disturbance(fit: Fit) -> Fit:
    """The plant alone."""
    plant = fit.structure.plant
    return _restructured(fit, plant, np.zeros(0), fit.point.x0[:, : plant.n_states])


def with_arma(
    fit: Fit,
    records: Records,
    max_lags: int = MAX_LAGS,
    robust: bool = False,
    coarse: bool = False,
) -> Fit:
    """Replace the fit's ARMA model by the one that the BIC picks for y - h(x), or by none."""
    structure, theta = fit.structure, fit.point.theta.copy()
    weights, n = structure.unpack(theta), structure.n_states
    states, outputs, _ = simulate(structure, fit.point, records)
    with np.errstate(all="ignore"):
        w = records.measured - outputs + states[:, n:] @ weights.arma.T
        if not np.abs(outputs).max() < 1e6:
            return fit
    if robust:
        w = noise.inliers(w)
    # A drift and an offset look alike, so the offset takes the mean. This moves no state.
    level = np.nansum(w, axis=0) / np.maximum(np.isfinite(w).sum(axis=0), 1) * structure.intercept
    excerpt, _ = Records(records.v, w - level, records.starts).excerpt(_MAX_ROWS)
    arma = _select(
        excerpt,
        min(max_lags, max(MAX_STATES // structure.n_outputs, 1)),
        _MA_POLES[:: 3 if coarse else 1],
    )
    n_lags = arma.coefficients.shape[1] // structure.n_outputs
    if n_lags and structure.intercept:
        weights.output[:, 0, -1] += level
        weights.state[:, 0, -1] += structure.noise_input(weights)[:n] @ level
    d0 = np.tile(_held(replace(records, y=w - level))[records.starts], n_lags)
    return _restructured(
        replace(fit, point=fit.point._replace(theta=theta)),
        replace(structure, n_lags=n_lags, ma_pole=arma.ma_pole),
        _not_explosive(structure, arma).ravel(),
        np.hstack([fit.point.x0[:, :n], d0]),
    )


def innovations_of(fit: Fit, records: Records, robust: bool) -> Residuals | None:
    """The residuals, and the noise that they imply once the ARMA model's past is no longer a guess.

    The errors before that can dwarf all others, so each counts as one standard deviation at most.
    """
    residuals = residuals_of(fit, records, robust)
    if residuals is None or not fit.structure.n_lags:
        return residuals
    errors, early = residuals.errors, records.ages[:, None] < fit.structure.n_lags
    later = Residuals.of(np.where(early, np.nan, errors), records.starts, robust)
    trust = 1 / np.fmax(np.abs(errors) / np.sqrt(np.diag(later.covariance)), 1)
    weights = np.where(early, trust, 1.0 if later.weights is None else later.weights)
    return replace(later, errors=errors, weights=weights, z0_variance=residuals.z0_variance)


def _restructured(fit: Fit, structure: Structure, arma: Array, z0: Array) -> Fit:
    kept, variance = structure.n_parameters - len(arma), _VARIANCE / (1 - structure.ma_pole) ** 2
    return replace(
        fit,
        structure=structure,
        point=Point(np.append(fit.point.theta[:kept], arma), z0),
        prior_mean=np.append(fit.prior_mean[:kept], 0 * arma),
        prior_variance=np.append(fit.prior_variance[:kept], np.full(len(arma), variance)),
        per_noise=np.append(fit.per_noise[:kept], np.zeros(len(arma), bool)),
    )


def _select(records: Records, max_lags: int, ma_poles: tuple[float, ...]) -> Arma:
    w, n_y = records.y, records.y.shape[1]
    max_lags = min(max_lags, int(np.isfinite(w).sum(axis=0).min() / (10 * n_y)))
    max_lags = min(max_lags, int(np.median(records.lengths)) // 4)
    usable = np.isfinite(w) & (records.ages >= max_lags)[:, None]
    best, least = Arma(np.zeros((n_y, 0)), 0.0), np.inf
    if max_lags < 1 or usable.sum(axis=0).min() <= 2 * n_y * max_lags:
        return best
    rows, held = np.flatnonzero(usable.any(axis=1)), _held(records)
    sizes, counts = n_y * np.arange(max_lags + 1), usable.sum(axis=0)
    past = rows[:, None] - np.arange(1, max_lags + 1)
    w, usable = np.nan_to_num(w[rows]), usable[rows]
    for pole in ma_poles:
        d = _moving_average(held, pole, records.starts).take(past, axis=0).reshape(len(rows), -1)
        factors = _regressions(d, w, usable)
        # The rows of a Cholesky factor hold the residuals of every lower order.
        squares = np.array([np.cumsum(R[::-1, -1] ** 2)[::-1][sizes] for R in factors])
        variances = np.maximum(squares / counts[:, None], noise.MIN_VARIANCE)
        bic = counts @ np.log(variances) + (n_y * sizes + (pole > 0)) * np.log(counts.mean())
        if bic.min() < least:
            size, least = sizes[np.argmin(bic)], bic.min()
            solved = [np.linalg.solve(R[:size, :size], R[:size, -1]) for R in factors]
            best = Arma(np.array(solved), pole)
    return best


def _regressions(d: Array, w: Array, usable: Array) -> list[Array]:
    """For each output, the triangular factor of [d, w] on the rows that measured it."""
    both, factors, gram = np.hstack([d, w]), [], np.zeros(0)
    for k, rows in enumerate(usable.T):
        if k == 0 or not np.array_equal(rows, usable[:, k - 1]):
            part = both if rows.all() else both[rows]
            gram = part.T @ part
        own = np.r_[: d.shape[1], d.shape[1] + k]
        block = gram[np.ix_(own, own)]
        factors.append(np.linalg.cholesky(block + np.diag(1e-11 * np.diag(block) + 1e-30)).T)
    return factors


def _moving_average(w: Array, pole: float, starts: Array) -> Array:
    first = first_rows(starts, len(w))
    recursion = Recursion(np.array([[pole]]), first)
    return np.column_stack([recursion.forward(g * np.where(first, 1, 1 - pole)) for g in w.T])


def _held(records: Records) -> Array:
    """y, with the last measured value in place of each missing one."""
    known = np.isfinite(records.y) | first_rows(records.starts, len(records))[:, None]
    last = np.maximum.accumulate(np.where(known, np.arange(len(records))[:, None], 0), axis=0)
    return np.nan_to_num(np.take_along_axis(records.y, last, axis=0))


def _not_explosive(structure: Structure, arma: Arma) -> Array:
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
