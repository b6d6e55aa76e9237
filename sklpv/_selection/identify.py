"""From records to a model with its uncertainty: the steps of a fit, in order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sklpv._estimation.fitting import Fit, Settings, converge, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.ensemble import Ensemble
from sklpv._selection.ensemble_spread import calibrate, calibrate_alone
from sklpv._selection.folds import SEARCH_MEASUREMENTS, is_long
from sklpv._selection.linear_search import LinearModel, LinearSearch
from sklpv._selection.probe import Probe
from sklpv._selection.report import Design, Selection
from sklpv._selection.restarts import LEAST_GAIN, Candidate
from sklpv._selection.structure_search import StructureSearch
from sklpv._uncertainty import initial_state
from sklpv._uncertainty.identified import Identified, conclude


class Outcome(NamedTuple):
    identified: Identified
    selection: Selection


def identify_linear(
    search: LinearSearch, model: LinearModel, reason: str, errors: dict[Design, float] | None = None
) -> Outcome:
    """Fit the chosen linear model to all the data, and conclude."""
    settings = search.settings
    design, (records, folds) = model.design, search.data(model.design.delay)
    fit = linear.move(model.fit, records) if folds and is_long(records) else model.fit
    fit = finish(priors.embed(fit.structure, fit, settings), records, settings, search.workers)
    identified = conclude(fit, search.records, records, design.delay, design.disturbance, settings)
    errors = {d: float(np.exp(m.held_out)) for d, m in search.models.items() if m.scores} | (
        errors or {}
    )
    selection = Selection(
        design._replace(disturbance=identified.disturbance), errors, reason, settings.feedback
    )
    return Outcome(calibrate_alone(identified, model.scores, folds), selection)


def identify(
    template: Structure,
    linear_search: LinearSearch,
    baseline: LinearModel,
    first: Design,
    choices: dict[str, Sequence[Any]],
    n_restarts: int | None,
) -> Outcome:
    """Search for a nonlinear model and fit it to all the data, or fall back on the linear one."""
    settings, fall_back = linear_search.settings, partial(identify_linear, linear_search, baseline)
    (records, folds), workers = linear_search.data(baseline.design.delay), linear_search.workers
    if not folds:
        return fall_back("the records are too short to hold any part out")
    prior = linear.move(baseline.fit, records) if is_long(records) else baseline.fit
    probe = Probe.of(template, prior, records, linear_search.seed)
    workers = workers.for_work(_seconds(template, records, first, n_restarts))
    search = StructureSearch(
        template, linear_search, baseline, probe, settings, workers, n_restarts
    )
    design = search.run(first, choices)
    errors = {d: float(np.exp(m.held_out)) for d, m in linear_search.models.items()}
    errors |= {d: float(np.exp(baseline.held_out - search.gain(d))) for d in search.tried}

    candidates = [c for d, tried in search.tried.items() for c in tried if d.delay == design.delay]
    candidates = sorted((c for c in candidates if c.score), key=lambda c: -c.gain)
    if automatic := settings.variance is None:
        if not _beats_chance(candidates):
            return fall_back("no nonlinear model did clearly better on held-out blocks", errors)
        candidates = [c for c in candidates if c.gains[0] > LEAST_GAIN]
    records, settings = linear_search.data(design.delay)[0], search.settings_for(design)
    while candidates:
        fit, design, ensemble, others = _final_fit(
            Ensemble.of(candidates, records), records, probe, settings, workers
        )
        if residuals_of(fit, records, settings.robust) and (settings.unstable or probe.passes(fit)):
            break
        candidates = candidates[1:]
    else:
        return fall_back("every nonlinear model ran away on inputs like those of training", errors)
    if automatic and not settings.unstable and not probe.is_confirmed(fit, [prior, *others]):
        return fall_back(
            "the nonlinear models that fit the records disagree on inputs close to them", errors
        )
    identified = conclude(
        fit, linear_search.records, records, design.delay, design.disturbance, settings
    )
    identified = calibrate(ensemble, identified, linear_search.records, records, settings)
    gain = 1 - np.exp(-np.mean([c.gains[0] for c in ensemble.candidates]))
    reason = f"its held-out error is {abs(gain):.0%} {'below' if gain > 0 else 'above'} the linear model's"
    chosen = design._replace(disturbance=identified.disturbance)
    return Outcome(identified, Selection(chosen, errors, reason, settings.feedback))


def finish(fit: Fit, records: Records, settings: Settings, workers: Workers) -> Fit:
    """Converge on all the records."""
    settings = replace(settings, overlap=workers.parallel)
    if records.y.size > 6 * SEARCH_MEASUREMENTS:  # most of the way is cheaper on a part
        excerpt, origins = records.excerpt(2 * SEARCH_MEASUREMENTS // records.y.shape[1])
        states = simulate(fit.structure, fit.point, records).states
        part = converge(
            replace(fit, point=Point(fit.point.theta, states[origins])), excerpt, settings
        )
        fit = replace(part, point=Point(part.point.theta, fit.point.x0))
    with workers.progress("final fit", total=settings.max_iter) as bar:
        return converge(fit, records, settings, bar.update)


def _beats_chance(candidates: list[Candidate]) -> bool:
    """The best of many tries beats the baseline by chance. Is the gain more, over all folds?"""
    margins = []
    for number in {c.fold.number for c in candidates}:
        # What the held-out blocks gain beyond the training data is luck.
        best = max((c for c in candidates if c.fold.number == number), key=lambda c: min(c.gains))
        margins.append(
            max(min(best.gains), 0.0) - max(best.fold.standard_error(best.baseline) / 2, LEAST_GAIN)
        )
    return bool(margins) and bool(np.mean(margins) > 0)


def _final_fit(
    ensemble: Ensemble, records: Records, probe: Probe, settings: Settings, workers: Workers
) -> tuple[Fit, Design, Ensemble, list[Fit]]:
    """Return the model and its design, the ensemble as it then stands, and the other members."""
    short = not (is_long(records) or settings.unstable)
    if distil := short and settings.variance is None and len(ensemble.members) > 1:
        ensemble = ensemble.refitted(records, replace(settings, compiled=False), workers)
    k, others = ensemble.most_typical(probe) if short else 0, list(ensemble.members)
    if distil:
        fit = ensemble.distil(
            others[k], records, probe, replace(settings, overlap=workers.parallel)
        )
    else:
        fit = finish(
            _lengthen(others.pop(k), ensemble.candidates[k], records, settings),
            records,
            settings,
            workers,
        )
    return fit, ensemble.candidates[k].design, ensemble, others


def _lengthen(fit: Fit, winner: Candidate, records: Records, settings: Settings) -> Fit:
    """Grow the horizon step by step, if a model fitted to blocks drifts over whole records."""
    whole = residuals_of(fit, records, settings.robust)
    if whole and np.trace(whole.covariance) < 4 * np.trace(winner.covariances[0]):
        return fit
    horizon = int(winner.fold.blocks.lengths.max())
    pieces, (theta, guesses) = records.cut(horizon), winner.fit.point
    x0 = initial_state.for_records(fit.structure, theta, pieces, winner.covariances[1], guesses[:8])
    fit = replace(fit, point=Point(theta, x0))
    while pieces.lengths.max() < records.lengths.max():
        fit = converge(fit, pieces, settings.rounds(3))
        states = simulate(fit.structure, fit.point, pieces).states
        horizon *= 3
        pieces = records.cut(horizon)
        fit = replace(fit, point=Point(fit.point.theta, states[pieces.starts]))
    return fit


def _seconds(template: Structure, records: Records, first: Design, n_restarts: int | None) -> float:
    """Roughly: thirty iterations a restart, of the recursion and JᵀJ. It never affects a result."""
    p, size = (
        replace(template, n_states=first.n_states).n_parameters,
        min(records.y.size, SEARCH_MEASUREMENTS),
    )
    return 30 * (n_restarts or 20) * size * p * (2e-9 * first.n_states + 3e-11 * p)
