"""Fit a model to its free run and to its one-step forecast at once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklpv._estimation.disturbance import (
    JOINT_LAGS,
    innovations_of,
    with_arma,
    without_disturbance,
)
from sklpv._estimation.fitting import Fit, Settings, Stage, converge, residuals_of, stage
from sklpv._estimation.records import Records
from sklpv._typing import Array

_ROUNDS = 8
_LEAST_GAIN = 0.02  # of a round, in the log of the one-step error


class Guesses(NamedTuple):
    """Free runs whose outputs have a variance of their own."""

    runs: Records
    x0: Array  # the plant's; no disturbance acts on a guess


def converge_with_guesses(fit: Fit, records: Records, guesses: Guesses, settings: Settings) -> Fit:
    fit = converge(_with_x0(fit, guesses), records.followed_by(guesses.runs), settings)
    return _without_x0(fit, guesses)


def stage_with_guesses(
    fit: Fit, records: Records, guesses: Guesses, settings: Settings
) -> Stage | None:
    outcome = stage(_with_x0(fit, guesses), records.followed_by(guesses.runs), settings)
    return outcome and outcome._replace(fit=_without_x0(outcome.fit, guesses))


def reconcile(fit: Fit, records: Records, settings: Settings, limit: float) -> Fit:
    """Refit a free-run model to its one-step error as well, if the log of that exceeds `limit`.

    A free run hardly sees the fast response of a finely sampled plant, on which a forecast rests.
    A long ARMA model hides what is wrong with it, until the input is rougher than in training.
    """
    error = _one_step_error(fit, records, settings.robust)
    if not limit < error < np.inf:
        return fit
    for _ in range(_ROUNDS):
        refit = _converge_on_both(without_disturbance(fit), records, settings.rounds(2))
        fit, last = replace(refit, converged=fit.converged), error
        error = _one_step_error(fit, records, settings.robust)
        if not error < last - _LEAST_GAIN:
            break
    return fit


def _converge_on_both(plant: Fit, records: Records, settings: Settings) -> Fit:
    """Weight each error by its own variance."""
    joint = with_arma(plant, records, JOINT_LAGS)
    free_run, one_step = (residuals_of(fit, records, settings.robust) for fit in (plant, joint))
    if not (free_run and one_step):
        return plant
    # As guesses, the records do not correct the predictor.
    runs = replace(records, target_variance=records.variances + np.diag(free_run.covariance))
    guesses = Guesses(runs, plant.point.x0)
    # The automatic prior scales with the noise, and is to stay as wide as it was.
    colour = np.where(joint.per_noise, np.exp(2 * (free_run.log_rms - one_step.log_rms)), 1)
    joint = replace(joint, prior_variance=colour * joint.prior_variance, damping=None)
    joint = without_disturbance(converge_with_guesses(joint, records, guesses, settings))
    return replace(joint, prior_variance=plant.prior_variance)


def _one_step_error(fit: Fit, records: Records, robust: bool) -> float:
    innovations = innovations_of(with_arma(fit, records, JOINT_LAGS), records, robust)
    return innovations.log_rms if innovations else np.inf


def _with_x0(fit: Fit, guesses: Guesses) -> Fit:
    z0 = np.pad(guesses.x0, ((0, 0), (0, fit.structure.n_disturbance)))
    return replace(fit, point=fit.point._replace(x0=np.vstack([fit.point.x0, z0])))


def _without_x0(fit: Fit, guesses: Guesses) -> Fit:
    return replace(fit, point=fit.point._replace(x0=fit.point.x0[: -len(guesses.x0)]))
