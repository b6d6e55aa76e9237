"""Go on from an earlier fit, on the same records or on new ones."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.disturbance import without_disturbance
from sklpv._estimation.fitting import Settings, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import rest
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.final_fit import finish
from sklpv._typing import Array
from sklpv._uncertainty import initial_state
from sklpv._uncertainty.identified import Identified, conclude


def resume(
    previous: Identified, raw: Records, disturbance: str, settings: Settings, workers: Workers
) -> Identified:
    posterior, noise, delay = previous.posterior, previous.noise_covariance, previous.delay
    whole = raw.delayed(delay)
    records = whole.without_heads(raw.head_length(delay))

    def initial_states(structure: Structure, theta: Array, guesses: Array, on: Records) -> Array:
        return initial_state.for_records(structure, theta, on, noise, guesses)

    def error(x0: Array) -> float:
        residuals = residuals_of(
            replace(fit, point=Point(posterior.theta, x0)), records, settings.robust
        )
        return residuals.log_rms if residuals else np.inf

    fit, guesses = previous.fit, np.vstack([posterior.x0[:8], previous.regime.x0[:8]])
    x0 = initial_states(fit.structure, posterior.theta, guesses, records)
    if len(x0) == len(posterior.x0):
        x0 = min(posterior.x0, x0, key=error)
    fit = replace(fit, point=Point(posterior.theta, x0), damping=None)  # which no file keeps
    if disturbance in ("none", "residual"):
        fit = without_disturbance(fit)
    fit = finish(priors.overrule(fit, settings), records, settings, workers)
    if not fit.structure.n_scheduling:
        fit, records = rest.if_plausible(fit, records, whole, settings)
    identified = conclude(fit, raw, records, delay, disturbance, settings)
    members = tuple(
        member.beside(
            previous.structure,
            identified.structure,
            initial_states(member.structure, member.theta, member.x0[:8], whole),
        )
        for member in previous.calibration.members
    )
    structural = np.maximum(
        previous.calibration.structural_variance, identified.calibration.structural_variance
    )
    calibration = replace(identified.calibration, structural_variance=structural, members=members)
    return replace(identified, calibration=calibration)
