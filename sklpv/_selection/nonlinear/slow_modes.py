"""Modes too slow for the held-out blocks to judge."""

import numpy as np

from sklpv._estimation.fitting import Fit
from sklpv._estimation.objective import simulate
from sklpv._kernels.partials import partials
from sklpv._selection.folds import MEMORIES, Fold

_ROWS = 250  # that the mean is taken over


def count_slow_modes(fit: Fit, fold: Fold) -> int:
    """Poles of the plant's mean linearisation so near 1 that they could follow a drift."""
    plant, records = fit.structure.plant, fold.training
    n, rows = plant.n_states, slice(None, None, -(-len(records) // _ROWS))
    x = simulate(fit.structure, fit.point, records).states[rows, :n]
    theta = fit.point.theta[: plant.n_parameters]
    with np.errstate(all="ignore"):  # a model may diverge
        A = partials(plant, theta, x, records.v[rows], records.y[rows]).d_dz[..., :n].mean(axis=0)
    if not np.isfinite(A).all():
        return n
    return int(np.sum(np.abs(1 - np.linalg.eigvals(A)) < MEMORIES / fold.blocks.lengths.max()))
