"""From records to a model with its uncertainty: the steps of a fit, in order."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklpv._estimation.fitting import residuals_of
from sklpv._kernels.structure import Structure
from sklpv._linear.nonlinearity import LEVEL, p_value
from sklpv._linear.rest import is_one_step
from sklpv._selection import final_fit
from sklpv._selection.folds import is_long
from sklpv._selection.linear_search import CLEAR_GAIN, LinearModel, LinearSearch
from sklpv._selection.nonlinear.ensemble import Ensemble
from sklpv._selection.nonlinear.ensemble_spread import calibrate
from sklpv._selection.nonlinear.probe import Probe
from sklpv._selection.nonlinear.restarts import LEAST_GAIN, Candidate
from sklpv._selection.nonlinear.structure_search import Freedom, StructureSearch, beats_chance
from sklpv._selection.report import Design, Selection
from sklpv._uncertainty.identified import Identified, conclude

_LEAST_MEASUREMENTS = 60
_EXPLAINED = np.log(2)  # a gain in held-out log error that bears out the dead time


class Outcome(NamedTuple):
    identified: Identified
    selection: Selection

    @property
    def held_out(self) -> float:
        return float(np.log(self.selection.errors.get(self.selection.chosen, np.inf)))


class _Rejection(NamedTuple):
    """Why a search gave no nonlinear model, and what it tried."""

    reason: str
    tried: StructureSearch | None = None


def identify_linear(
    search: LinearSearch, model: LinearModel, reason: str, tried: StructureSearch | None = None
) -> Outcome:
    """Fit the chosen linear model to all the data. The runners-up widen its bands."""
    settings, design = search.settings, model.design
    records, folds = search.data(design.delay)
    fit, fitted_to = final_fit.of_linear(search, model)
    identified = conclude(
        fit, search.records, fitted_to, design.delay, design.disturbance, settings
    )
    baselines = [score for _, score in model.folds]
    rivals = [
        Candidate(other.design, fit, fold, baseline, score)
        for other in search.validated
        if other.design.delay == design.delay
        for fold, (fit, score), baseline in zip(folds, other.folds, baselines, strict=True)
    ]
    if tried:
        rivals += tried.candidates
    rivals = sorted((c for c in rivals if c.gain > -CLEAR_GAIN), key=lambda c: -c.gain)
    if rivals and not (settings.white or _explains_one_step(search, model)):
        identified = calibrate(Ensemble.across_folds(rivals, records), identified, search)
    return _outcome(identified, design, reason, search, tried)


def identify(
    template: Structure,
    freedom: Freedom,
    linear_search: LinearSearch,
    baseline: LinearModel,
    n_restarts: int | None,
) -> Outcome:
    """Search for a nonlinear model and fit it to all the data, or fall back on the linear one.

    A linear model that misses the dynamics may owe its dead time to chance. If no nonlinear one
    does much better with that dead time, the search runs again without it.
    """
    search_from = partial(_narrow_first, template, freedom, linear_search, n_restarts=n_restarts)
    first = search_from(baseline)
    undelayed = [m for m in linear_search.models.values() if not any(m.design.delay)]
    doubtful = any(baseline.design.delay) and baseline.folds and baseline.misses_dynamics
    if not (doubtful and undelayed) or first.held_out < baseline.held_out - _EXPLAINED:
        return first
    second = search_from(min(undelayed, key=lambda model: model.cost))
    best = second if second.held_out < first.held_out - CLEAR_GAIN else first
    errors = first.selection.errors | second.selection.errors
    return best._replace(selection=replace(best.selection, errors=errors))


def _narrow_first(
    template: Structure,
    freedom: Freedom,
    whole: LinearSearch,
    baseline: LinearModel,
    n_restarts: int | None,
) -> Outcome:
    """Each idle input would add a column to every matrix and to the network, all to fit noise.

    But the screen can miss an input that acts only through a nonlinearity. So if the result is
    linear without them, they get their turn.
    """
    search_on = partial(_nonlinear, template, freedom, whole, baseline, n_restarts)
    narrow = whole.narrowed() if whole.settings.variance is None else whole
    if narrow.omitted and isinstance(result := search_on(narrow), Outcome):
        return result
    result = search_on(whole)
    return result if isinstance(result, Outcome) else identify_linear(whole, baseline, *result)


def _nonlinear(
    template: Structure,
    freedom: Freedom,
    whole: LinearSearch,
    baseline: LinearModel,
    n_restarts: int | None,
    linear_search: LinearSearch,
) -> Outcome | _Rejection:
    """`linear_search` is the `whole` one, or that without its idle inputs."""
    settings, delay = whole.settings, baseline.design.delay
    automatic = settings.variance is None
    baseline = linear_search.model(baseline.design)
    template = replace(template, n_inputs=linear_search.template.n_inputs)
    records, folds = linear_search.data(delay)
    if not folds or (automatic and records.n_measurements < _LEAST_MEASUREMENTS):
        return _Rejection("the records are too short to test a nonlinear model")
    if automatic and _explains_one_step(linear_search, baseline):
        return _Rejection("it leaves only white noise of a single step's response")
    training = linear_search.training(delay)
    # The test looks close to the linear model, so it is blind to dynamics which that misses whole.
    testable = automatic and not baseline.misses_dynamics
    if testable and p_value(baseline.fit, template, training, settings) > LEVEL:
        return _Rejection("its innovations show no sign of a nonlinearity")

    prior = linear_search.on_all_records(baseline)
    probe = Probe.of(template, prior, records, linear_search.seed, settings.unstable)
    search = StructureSearch(template, freedom, linear_search, baseline, probe, n_restarts)
    if not search.run():
        return _Rejection("a nonlinear model of the order needed would be too large for the data")
    candidates = search.candidates
    if automatic:
        if not beats_chance(candidates) or search.owes_gain_to_form():
            return _Rejection("no nonlinear model did clearly better on held-out blocks", search)
        candidates = [c for c in candidates if c.gains[0] > LEAST_GAIN]
    while candidates:
        fit, design, ensemble, others = final_fit.of_ensemble(
            Ensemble.of(candidates, records), linear_search, records, probe
        )
        if residuals_of(fit, records, settings.robust) and probe.passes(fit):
            break
        candidates = candidates[1:]
    else:
        return _Rejection("every nonlinear model ran away on inputs like those of training", search)
    # On a short record, even an optimum that none confirms tends to beat the linear model.
    doubted = automatic and is_long(records) and not settings.unstable
    if doubted and not probe.is_confirmed(fit, [prior, *others]):
        return _Rejection("the nonlinear models that fit the records disagree close by", search)
    fit = final_fit.reconciled(fit, design, linear_search, records, settings)
    fit, *members = map(linear_search.widened, [fit, *ensemble.members])
    records = whole.data(delay)[0]
    identified = conclude(fit, whole.records, records, delay, design.disturbance, settings)
    identified = calibrate(replace(ensemble, members=members), identified, whole)
    gain = 1 - np.exp(-np.mean([c.gains[0] for c in ensemble.candidates]))
    side = "below" if gain > 0 else "above"
    reason = f"its held-out error is {abs(gain):.0%} {side} the linear model's"
    return _outcome(identified, design, reason, whole, search)


def _explains_one_step(search: LinearSearch, model: LinearModel) -> bool:
    """Then the folds can only mislead: one that holds the step out knows nothing."""
    return model.white and is_one_step(search.records)


def _outcome(
    identified: Identified,
    design: Design,
    reason: str,
    search: LinearSearch,
    tried: StructureSearch | None,
) -> Outcome:
    logs = {model.design: model.held_out for model in search.validated}
    if tried:
        logs |= {model.design: model.held_out for model in tried.linear.validated}
        scored = {candidate.design for candidate in tried.candidates}
        logs |= {d: tried.baseline.held_out - tried.gain(d) for d in tried.tried if d in scored}
    chosen = design._replace(disturbance=identified.disturbance)  # "none", if the rest is white
    errors = {chosen if d == design else d: float(np.exp(log)) for d, log in logs.items()}
    return Outcome(identified, Selection(chosen, errors, reason, search.settings.feedback))
