"""Modes so slow that they could follow a drift, and whether the inputs really move them."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit, Settings
from sklpv._estimation.objective import simulate
from sklpv._kernels.partials import partials
from sklpv._selection.folds import MEMORIES, Fold, Score
from sklpv._typing import Array

_ROWS = 250  # that the mean is taken over
_NEEDED = 0.3  # in the log error of short forecasts; a mode that follows a drift gains up to 0.2
_NEEDED_IN_FREE_RUN = 0.15  # a fit to the free run forecasts worse, so a true mode gains less


def slow_modes(fit: Fit, fold: Fold) -> list[Array]:
    """For each pole of the mean linearisation that is near 1, the projector on its mode or pair."""
    plant, records = fit.structure.plant, fold.training
    n, rows = plant.n_states, slice(None, None, -(-len(records) // _ROWS))
    x = simulate(fit.structure, fit.point, records).states[rows, :n]
    theta = fit.point.theta[: plant.n_parameters]
    with np.errstate(all="ignore"):  # a model may diverge
        A = partials(plant, theta, x, records.v[rows], records.y[rows]).d_dz[..., :n].mean(axis=0)
    poles, right = np.linalg.eig(A.T if np.isfinite(A).all() else np.eye(n))
    left = np.linalg.pinv(right)
    slow = np.flatnonzero(np.abs(1 - poles) < MEMORIES / fold.blocks.lengths.max())
    return [np.outer(right[:, k], left[k]).real * (2 if poles[k].imag else 1) for k in slow]


def is_needed(mode: Array, fit: Fit, fold: Fold, score: Score, settings: Settings) -> bool:
    """Whether the held-out forecasts are far worse with a steady trend in the mode's place."""
    needed = _NEEDED if fit.structure.has_disturbance else _NEEDED_IN_FREE_RUN
    return fold.score(as_trend(mode, fit, fold), settings).short_run > score.short_run + needed


def as_trend(mode: Array, fit: Fit, fold: Fold) -> Fit:
    """The same model, but that this mode moves at its mean rate, whatever the inputs do."""
    structure, theta, records = fit.structure, fit.point.theta.copy(), fold.training
    n, equations = structure.n_states, structure.unpack(theta).state
    equations -= np.tensordot(mode, equations, 1)
    equations[:, 0, :n] += mode
    if structure.intercept:
        steps = np.diff(simulate(structure, fit.point, records).states[:, :n], axis=0)
        equations[:, 0, -1] += mode @ steps[records.ages[1:] > 0].mean(axis=0)
    return replace(fit, point=fit.point._replace(theta=theta))
