"""Whether more states are worth a try, though the last few gained nothing.

Resonances pay little until most of them are in. A long ARX model sees beyond such a plateau, at
the cost of one regression.
"""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit, Settings, residuals_of
from sklpv._estimation.noise import floored
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear.arx import Arx
from sklpv._linear.linear import at_rest, despiked
from sklpv._selection.folds import LOST
from sklpv._selection.linear_search import CLEAR_GAIN, LEAP
from sklpv._typing import Array


def trails_arx(fit: Fit, template: Structure, records: Records, settings: Settings) -> bool:
    """Whether an ARX model of higher order both predicts and simulates clearly better.

    The first is the cheaper test, but misleads alone: many lags also whiten a smooth noise.
    """
    clean = despiked(records, settings.robust)
    arx = Arx.of(clean, template.n_inputs, template.feedthrough)
    residuals = residuals_of(fit, records, settings.robust)
    if not (arx and residuals) or _gain(np.diag(residuals.covariance), arx.variances) < CLEAR_GAIN:
        return False
    if arx.order <= fit.structure.n_states:
        return False
    if not (realisation := arx.realisation(arx.order, template.feedthrough)):
        return False
    rival = replace(template, n_states=arx.order, corrected=True)
    warm = records.ages < 2 * arx.n_lags
    own = _free_run(fit.structure, fit.point, clean, warm)
    return _gain(own, _free_run(rival, at_rest(rival, *realisation, records), clean, warm)) > LEAP


def _free_run(structure: Structure, point: Point, records: Records, warm: Array) -> Array:
    """The variance of its errors, once the outputs in the `warm` rows have set the state."""
    unseen = replace(records, y=np.where(warm[:, None], records.y, np.nan))
    outputs = simulate(structure, point, unseen).outputs
    errors = (np.nan_to_num(outputs, nan=np.inf) - records.y)[~warm].clip(-LOST, LOST)
    return np.nansum(errors**2, axis=0) / np.maximum(np.isfinite(errors).sum(axis=0), 1)


def _gain(variances: Array, smaller: Array) -> float:
    """In the log error, averaged over the outputs."""
    return float(np.log(floored(variances) / floored(smaller)).mean() / 2)
