"""Whether more states are worth a try, though the last few gained nothing.

Resonances pay little until most of them are in. A long ARX model sees beyond such a plateau, at
the cost of one regression.
"""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit, Settings, residuals_of
from sklpv._estimation.noise import floored
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear.arx import Arx
from sklpv._linear.linear import at_rest, despiked
from sklpv._selection.folds import free_run_errors, rms
from sklpv._selection.linear_search import CLEAR_GAIN, LEAP


def trails_arx(fit: Fit, template: Structure, records: Records, settings: Settings) -> bool:
    """Whether an ARX model of higher order both predicts and simulates clearly better.

    The first is the cheaper test, but misleads alone: many lags also whiten a smooth noise.
    """
    clean = despiked(records, settings.robust)
    arx = Arx.of(clean, template.n_inputs, template.feedthrough)
    residuals = residuals_of(fit, records, settings.robust)
    if not (arx and residuals):
        return False
    ratios = floored(np.diag(residuals.covariance)) / floored(arx.variances)
    if np.log(ratios).mean() / 2 < CLEAR_GAIN or arx.order <= fit.structure.n_states:
        return False
    if not (realisation := arx.realisation(arx.order, template.feedthrough)):
        return False
    rival = replace(template, n_states=arx.order, corrected=True)
    warm = records.ages < 2 * arx.n_lags
    own = free_run_errors(fit.structure, fit.point, clean, warm)
    other = free_run_errors(rival, at_rest(rival, *realisation, records), clean, warm)
    return bool(np.log(rms(own[~warm], False) / rms(other[~warm], False)).mean() > LEAP)
