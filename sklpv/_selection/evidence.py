"""How well a linear model explains the records, for what it had to learn from them."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit, Residuals, Settings, objective
from sklpv._estimation.objective import FROZEN
from sklpv._estimation.records import Records
from sklpv._linear.linear import pole_price
from sklpv._uncertainty.posterior import log_occam_factor


def cost(fit: Fit, records: Records, residuals: Residuals, settings: Settings) -> float:
    """Laplace's negative log evidence for each independent measurement, less a constant.

    The BIC charges every parameter alike. On a short record it is fooled by a predictor
    with slow poles, whose small errors hang on the last digits of its parameters.
    """
    posterior = replace(objective(fit, records, residuals, settings), stability=())
    equations = posterior.normal_equations(posterior.evaluate(fit.point), thinned=True)
    if not equations.is_finite():
        return np.inf
    # Coloured residuals pin each parameter down less than the Hessian says.
    size = np.sum(fit.prior_variance > FROZEN) - fit.structure.n_states**2  # less the basis
    colour = size * np.log(residuals.correlation_time)
    occam = max(-log_occam_factor(posterior, fit.point, equations.factor()) - colour / 2, 0)
    count = max(residuals.count / residuals.correlation_time, 3.0)
    return float(residuals.log_rms + (occam + pole_price(fit, records, settings)) / count)
