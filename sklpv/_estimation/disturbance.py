"""Give a fit an ARMA model of its disturbance, or take that away."""

from dataclasses import replace
from functools import partial

import numpy as np

from sklpv._estimation import arma, gaps, noise
from sklpv._estimation.fitting import Fit, Residuals, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.chunks import first_rows
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

MAX_LAGS = 32
JOINT_LAGS = 2  # while it is estimated with the plant; more would hide the plant's errors
_ROUNDS = 5
_LEAST_GAIN = 0.01  # of a round, in the log error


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
    """Replace the fit's ARMA model by the one that the BIC picks for y - h(x), or by none.

    The last model fills the gaps and weights the rows after them, so gaps take several rounds.
    A long model may be unstable on their pattern, so the lags double only while that gains.
    A `coarse` choice tries fewer poles, and stops after the first weighted round.
    """
    poles = arma.MA_POLES[:: 3 if coarse else 1]
    regressed = partial(_regressed, records=records, robust=robust, poles=poles)
    if not gaps.missing(records).any():
        return regressed(fit, None, max_lags)
    best, residuals, least = fit, residuals_of(fit, records, robust), np.inf
    for k in range(_ROUNDS):
        trial = regressed(best, residuals, min(JOINT_LAGS * 2 ** (0 if coarse else k), max_lags))
        if coarse and best.structure.n_lags:
            return trial
        if (after := innovations_of(trial, records, robust)) is None:
            break
        gain = least - after.log_rms
        if gain > 0:
            best, residuals, least = trial, after, after.log_rms
        if gain < _LEAST_GAIN or not best.structure.n_lags:
            break
    return best


def _regressed(
    fit: Fit,
    residuals: Residuals | None,
    max_lags: int,
    records: Records,
    robust: bool,
    poles: tuple[float, ...],
) -> Fit:
    structure, theta = fit.structure, fit.point.theta.copy()
    weights, n = structure.unpack(theta), structure.n_states
    states, outputs, _ = simulate(structure, fit.point, records)
    with np.errstate(all="ignore"):
        expected = states[:, n:] @ weights.arma.T
        w = records.measured - outputs + expected
        if not np.abs(outputs).max() < 1e6:
            return fit
    if robust:
        w = noise.inliers(w)
    # A drift and an offset look alike, so the offset takes the mean. This moves no state.
    level = np.nansum(w, axis=0) / np.maximum(np.isfinite(w).sum(axis=0), 1) * structure.intercept
    trust = np.isfinite(w) / (residuals.spread if residuals else 1.0)
    if structure.n_lags:
        w = np.where(gaps.missing(records), expected, w)
    w = _held(w - level, records.starts)
    model = arma.select(w, trust, records.starts, max_lags, poles)
    n_lags = model.coefficients.shape[1] // structure.n_outputs
    if n_lags and structure.intercept:
        weights.output[:, 0, -1] += level
        weights.state[:, 0, -1] += structure.noise_input(weights)[:n] @ level
    return _restructured(
        replace(fit, point=fit.point._replace(theta=theta)),
        replace(structure, n_lags=n_lags, ma_pole=model.ma_pole),
        arma.not_explosive(structure, model).ravel(),
        np.hstack([fit.point.x0[:, :n], np.tile(w[records.starts], n_lags)]),
    )


def starting_from(fit: Fit, x0: Array, records: Records) -> Fit:
    """With the plant in these states, and a disturbance that has always been what they leave."""
    firsts = Records(records.v[records.starts], records.y[records.starts], np.arange(len(x0)))
    plant = without_disturbance(fit)
    w = firsts.y - simulate(plant.structure, plant.point._replace(x0=x0), firsts).outputs
    z0 = np.hstack([x0, np.tile(np.nan_to_num(w), fit.structure.n_lags)])
    return replace(fit, point=fit.point._replace(x0=z0))


def innovations_of(fit: Fit, records: Records, robust: bool) -> Residuals | None:
    """The residuals, and the noise that they imply once the ARMA model's past is no longer a guess.

    The errors before that can dwarf all others, so each counts as one standard deviation at most.
    """
    residuals = residuals_of(fit, records, robust)
    if residuals is None or not fit.structure.n_lags:
        return residuals
    errors, early = residuals.errors, records.ages[:, None] < fit.structure.n_lags
    later = Residuals.of(np.where(early, np.nan, errors), records.starts, robust, residuals.spread)
    trust = 1 / np.fmax(np.abs(errors) / np.sqrt(np.diag(later.covariance)), residuals.spread)
    weights = np.where(early, trust, later.weights)
    return replace(later, errors=errors, weights=weights, z0_variance=residuals.z0_variance)


def _restructured(fit: Fit, structure: Structure, coefficients: Array, z0: Array) -> Fit:
    kept = structure.n_parameters - len(coefficients)
    return replace(
        fit,
        structure=structure,
        point=Point(np.append(fit.point.theta[:kept], coefficients), z0),
        prior_mean=np.append(fit.prior_mean[:kept], 0 * coefficients),
        prior_variance=np.append(fit.prior_variance[:kept], arma.prior_variance(structure)),
        per_noise=np.append(fit.per_noise[:kept], np.zeros(len(coefficients), bool)),
    )


def _held(w: Array, starts: Array) -> Array:
    """With the last known value in place of each NaN."""
    known = np.isfinite(w) | first_rows(starts, len(w))[:, None]
    last = np.maximum.accumulate(np.where(known, np.arange(len(w))[:, None], 0), axis=0)
    return np.nan_to_num(np.take_along_axis(w, last, axis=0))
