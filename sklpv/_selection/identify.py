"""From records and a linear model to an LPV model with its uncertainty."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit, Settings, converge, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.ensemble import Ensemble
from sklpv._selection.ensemble_spread import calibrate
from sklpv._selection.folds import SEARCH_ROWS
from sklpv._selection.probe import Probe
from sklpv._selection.search import Candidate, search, seconds_a_restart
from sklpv._typing import Array
from sklpv._uncertainty import initial_state
from sklpv._uncertainty.identified import Identified, conclude


def identify(
    structure: Structure,
    linear: Fit,
    records: Records,
    settings: Settings,
    n_restarts: int,
    seed: int,
    workers: Workers,
) -> Identified:
    """Search from the linear model, fit the winner to all the data, and conclude."""
    workers = workers.for_work(n_restarts * seconds_a_restart(structure, records))
    probe, candidates = Probe.of(structure, linear, records, seed), []
    if structure.n_scheduling:
        candidates = search(structure, linear, records, probe, settings, n_restarts, seed, workers)
    for first in range(len(candidates)):
        ensemble = Ensemble.of(candidates[first:], records)
        fit, ensemble, others = _final_fit(ensemble, records, probe, settings, workers)
        if not (probe.passes(fit) and residuals_of(fit, records, settings.robust)):
            continue
        # If the best model is alone in its answer, the held-out blocks cannot tell good from bad.
        if settings.variance is None and not probe.is_confirmed(fit, [linear, *others]):
            break
        identified = conclude(fit, records, settings)
        return replace(
            identified, calibration=calibrate(ensemble, identified, records, settings.robust)
        )
    # With its network at zero this model is on a saddle, and stays linear.
    fit = _finish(priors.embed(structure, linear, settings), records, settings, workers)
    return conclude(fit, records, settings)


def resume(
    previous: Identified, records: Records, settings: Settings, workers: Workers
) -> Identified:
    """Go on from an earlier fit, on the same records or on new ones."""
    structure, posterior, noise = previous.structure, previous.posterior, previous.noise_covariance

    def initial_states(theta: Array, guesses: Array) -> Array:
        return initial_state.for_records(structure, theta, records, noise, guesses)

    def error(x0: Array) -> float:
        residuals = residuals_of(
            replace(previous.fit, point=Point(posterior.theta, x0)), records, settings.robust
        )
        return residuals.log_rms if residuals else np.inf

    x0 = initial_states(posterior.theta, np.vstack([posterior.x0[:8], previous.regime.x0[:8]]))
    if len(x0) == len(posterior.x0):
        x0 = min(posterior.x0, x0, key=error)
    fit = priors.overrule(replace(previous.fit, point=Point(posterior.theta, x0)), settings)
    identified = conclude(_finish(fit, records, settings, workers), records, settings)
    members = tuple(
        replace(member, x0=initial_states(member.theta, member.x0[:8]))
        for member in previous.calibration.members
    )
    structural = np.maximum(
        previous.calibration.structural_variance, identified.calibration.structural_variance
    )
    return replace(
        identified,
        calibration=replace(
            identified.calibration, structural_variance=structural, members=members
        ),
    )


def _final_fit(
    ensemble: Ensemble, records: Records, probe: Probe, settings: Settings, workers: Workers
) -> tuple[Fit, Ensemble, list[Fit]]:
    """Return the model, the ensemble as it then stands, and those members that are not it."""
    alone, short = replace(settings, overlap=workers.parallel), len(records) <= SEARCH_ROWS
    if short and settings.variance is None and len(ensemble.members) > 1:
        ensemble = ensemble.refitted(records, settings, workers)
        return ensemble.consensus(records, probe, alone), ensemble, ensemble.members
    k, others = ensemble.most_typical(probe) if short else 0, list(ensemble.members)
    fit = _lengthen(others.pop(k), ensemble.candidates[k], records, alone)
    return _finish(fit, records, settings, workers), ensemble, others


def _lengthen(fit: Fit, winner: Candidate, records: Records, settings: Settings) -> Fit:
    """Grow the horizon step by step, if a model fitted to pieces drifts over whole records."""
    whole = residuals_of(fit, records, settings.robust)
    if whole and whole.log_rms < winner.held_out.log_rms + np.log(2):
        return fit
    horizon = int(winner.fold.pieces.lengths.max())
    pieces, (theta, guesses) = records.cut(horizon), winner.fit.point
    x0 = initial_state.for_records(
        fit.structure, theta, pieces, winner.training.covariance, guesses[:8]
    )
    fit = replace(fit, point=Point(theta, x0))
    while pieces.lengths.max() < records.lengths.max():
        fit = converge(fit, pieces, settings.rounds(3))
        states = simulate(fit.structure, fit.point, pieces).states
        horizon *= 3
        pieces = records.cut(horizon)
        fit = replace(fit, point=Point(fit.point.theta, states[pieces.starts]))
    return fit


def _finish(fit: Fit, records: Records, settings: Settings, workers: Workers) -> Fit:
    settings = replace(settings, overlap=workers.parallel)
    if len(records) > 6 * SEARCH_ROWS:  # most of the way is cheaper on a part
        excerpt, origins = records.excerpt(2 * SEARCH_ROWS)
        states = simulate(fit.structure, fit.point, records).states
        part = converge(
            replace(fit, point=Point(fit.point.theta, states[origins])), excerpt, settings
        )
        fit = replace(part, point=Point(part.point.theta, fit.point.x0))
    with workers.progress("final fit", total=settings.max_iter) as bar:
        return converge(fit, records, settings, bar.update)
