"""From records and a linear model to an LPV model with its uncertainty."""

from dataclasses import replace

import numpy as np

from sklpv._inference import initial_state, priors
from sklpv._inference.committee import Committee
from sklpv._inference.fitting import Fit, Settings, converge, residuals
from sklpv._inference.holdout import SEARCH_ROWS, Probe, Trial
from sklpv._inference.identified import Identified, conclude
from sklpv._inference.normal_equations import Point
from sklpv._inference.objective import simulate
from sklpv._inference.records import Records
from sklpv._inference.search import Candidate, search
from sklpv._inference.workers import Workers
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

SCARCE = 50  # measurements for each parameter, below which single optima overfit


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
    trial = Trial.of(records)
    if structure.n_scheduling and np.isfinite(trial.held_out).any():
        probe = Probe.of(records, linear, seed)
        candidates = search(
            structure, linear, records, trial, probe, settings, n_restarts, seed, workers
        )
        while candidates:
            committee = Committee.of(candidates, records, trial)
            fit, committee = _final_fit(committee, records, trial, probe, settings, workers)
            if probe.passes(fit) and residuals(fit, records, settings.robust):
                found = conclude(fit, records, settings)
                calibration = committee.calibrate(found, records, settings.robust)
                return replace(found, calibration=calibration)
            candidates = candidates[1:]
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
        left = residuals(
            replace(previous.fit, point=Point(posterior.theta, x0)), records, settings.robust
        )
        return left.log_rms if left else np.inf

    x0 = initial_states(posterior.theta, np.vstack([posterior.x0[:8], previous.regime.x0[:8]]))
    if len(x0) == len(posterior.x0):
        x0 = min(posterior.x0, x0, key=error)
    fit = priors.overrule(replace(previous.fit, point=Point(posterior.theta, x0)), settings)
    found = conclude(_finish(fit, records, settings, workers), records, settings)
    rivals = tuple(
        replace(rival, x0=initial_states(rival.theta, rival.x0[:8]))
        for rival in previous.calibration.rivals
    )
    structural = np.maximum(
        previous.calibration.structural_variance, found.calibration.structural_variance
    )
    return replace(
        found, calibration=replace(found.calibration, structural_variance=structural, rivals=rivals)
    )


def _final_fit(
    committee: Committee,
    records: Records,
    trial: Trial,
    probe: Probe,
    settings: Settings,
    workers: Workers,
) -> tuple[Fit, Committee]:
    alone = replace(settings, overlap=workers.parallel)
    scarce = np.isfinite(records.y).sum() < SCARCE * committee.members[0].structure.n_parameters
    if scarce and settings.variance is None:
        committee = committee.refitted(records, settings, workers)
        if len(committee.members) > 1:
            return committee.consensus(records, probe, alone), committee
    k = committee.most_typical(probe) if len(records) <= SEARCH_ROWS else 0
    fit = _lengthen(committee.members[k], committee.candidates[k], records, trial, alone)
    return _finish(fit, records, settings, workers), committee


def _lengthen(
    fit: Fit, winner: Candidate, records: Records, trial: Trial, settings: Settings
) -> Fit:
    """Grow the horizon step by step, if a model fitted to pieces drifts over whole records."""
    whole = residuals(fit, records, settings.robust)
    if whole and whole.log_rms < winner.held_out.log_rms + np.log(2):
        return fit
    horizon = int(trial.training.lengths.max())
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
