"""Automatic relevance determination: shrink the inputs that the data give no effect."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit, Settings, stage
from sklpv._estimation.records import Records

_ROUNDS = 4
_LEAST = 1e-8  # of an input's prior variance, over the first one


def shrink_inputs(fit: Fit, records: Records, settings: Settings) -> Fit:
    """Refit the linear model with a prior of mean 0 on each input's columns of B and D.

    Its variance follows MacKay's evidence update. The result keeps the wide prior, so that
    the bands do not claim an input to be idle just because no effect was seen.
    """
    structure = fit.structure
    groups = np.zeros(structure.n_parameters, int)
    blocks, n = structure.unpack(groups), structure.n_states
    for block in [blocks.state, blocks.output][: 1 + structure.feedthrough]:
        block[..., n : n + structure.n_inputs] = 1 + np.arange(structure.n_inputs)
    shrunk = replace(fit, prior_mean=np.where(groups, 0, fit.prior_mean))
    for _ in range(_ROUNDS):
        if (outcome := stage(shrunk, records, settings)) is None:
            return fit
        size = np.bincount(groups, outcome.fit.point.theta**2 / fit.prior_variance)
        determined = np.bincount(groups, outcome.determined.clip(min=_LEAST))
        scale = np.clip(size / determined, _LEAST, None)[groups]
        shrunk = replace(
            outcome.fit, prior_variance=np.where(groups, scale, 1) * fit.prior_variance
        )
    return replace(fit, point=shrunk.point, prior_mean=shrunk.point.theta)
