"""From the winner of a search to its fit on all the records."""

from dataclasses import replace
from functools import partial

import numpy as np

from sklpv._estimation.disturbance import with_arma, without_disturbance
from sklpv._estimation.fitting import Fit, Settings, converge, residuals_of
from sklpv._estimation.free_run import reconcile
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._linear import relevance, rest
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.folds import SEARCH_MEASUREMENTS, is_long
from sklpv._selection.linear_search import LinearModel, LinearSearch
from sklpv._selection.nonlinear.branches import Branches
from sklpv._selection.nonlinear.ensemble import Ensemble
from sklpv._selection.nonlinear.probe import Probe
from sklpv._selection.nonlinear.restarts import Candidate
from sklpv._selection.report import Design
from sklpv._uncertainty import initial_state

_FAR_WORSE = 1.5  # times an error that a linear model has reached


def of_linear(search: LinearSearch, model: LinearModel) -> tuple[Fit, Records]:
    """Return the fit, and the records that its initial states belong to."""
    settings, design, records = search.settings, model.design, search.data(model.design.delay)[0]
    fit = search.on_all_records(model)
    fit = scored = priors.embed(fit.structure, fit, settings)
    wide, automatic = fit.prior_variance, settings.lti_variance is None and not search.given
    if shrink := automatic and fit.structure.n_inputs > 1 and not is_long(search.records):
        fit = relevance.doubt_inputs(fit, search.idle)
    if is_long(records):  # a gain far below a nat for each parameter changes no prediction
        settings = replace(settings, tol=settings.tol * max(fit.structure.n_parameters / 3, 1))
    fit = finish(fit, records, settings, search.workers, nearly=design in search.finished)
    search.finished[design] = fit
    fit, records = rest.if_plausible(fit, records, search.records.delayed(design.delay), settings)
    if shrink:
        fit = relevance.shrink_inputs(fit, wide, records, settings)
    if automatic and fit.structure.corrected and not (settings.unstable or is_long(records)):
        # K and Θ can cancel, in a valley of the one-step cost that leads far from what was scored.
        scored_on = search.training(design.delay)
        limit = _free_run_error(scored, scored_on, settings.robust) + np.log(_FAR_WORSE)
        if _free_run_error(fit, records, settings.robust) > limit:
            fit, records = replace(scored, n_iter=fit.n_iter, converged=fit.converged), scored_on
            search.finished[design] = fit
    return reconciled(fit, design, search, records, settings), records


def finish(
    fit: Fit, records: Records, settings: Settings, workers: Workers, nearly: bool = False
) -> Fit:
    """Converge on all the records. `nearly` says that little is left to do."""
    settings = replace(settings, overlap=workers.parallel)
    if records.y.size > 6 * SEARCH_MEASUREMENTS and not nearly and fit.structure.n_scheduling:
        # Most of the way is cheaper on a part.
        excerpt, origins = records.excerpt(2 * SEARCH_MEASUREMENTS // records.y.shape[1])
        states = simulate(fit.structure, fit.point, records).states
        part = converge(
            replace(fit, point=Point(fit.point.theta, states[origins])), excerpt, settings
        )
        fit = replace(part, point=Point(part.point.theta, fit.point.x0))
    with workers.progress("final fit", total=settings.max_iter) as bar:
        return converge(fit, records, settings, bar.update)


def of_ensemble(
    ensemble: Ensemble, search: LinearSearch, records: Records, probe: Probe
) -> tuple[Fit, Design, Ensemble, list[Fit]]:
    """Return the model and its design, the ensemble as it then stands, and the other members."""
    settings, workers = search.settings, search.workers
    short = not (is_long(records) or settings.unstable)
    distil = short and settings.variance is None and len(ensemble.members) > 1
    branches = partial(Branches.of, probe, records, search.template.n_inputs, search.seed)
    if distil:
        ensemble = ensemble.refitted(records, probe, settings, workers)
        k, fit = ensemble.student(branches(), replace(settings, overlap=workers.parallel))
        others = ensemble.members
    else:
        k, others = ensemble.most_typical(branches()) if short else 0, list(ensemble.members)
        fit = _lengthen(others.pop(k), ensemble.candidates[k], records, settings)
        fit = finish(fit, records, settings, workers)
    return fit, ensemble.candidates[k].design, ensemble, others


def reconciled(
    fit: Fit, design: Design, search: LinearSearch, records: Records, settings: Settings
) -> Fit:
    """A model chosen for its free run must not forecast far worse than a linear one."""
    if design.disturbance != "residual" or not search.may_fit_free_run:
        return fit
    best = min(model.cost for model in search.models.values())
    return reconcile(fit, records, settings, best + np.log(_FAR_WORSE))


def _free_run_error(fit: Fit, records: Records, robust: bool) -> float:
    """Its log, once the offsets have taken the disturbance's mean."""
    residuals = residuals_of(without_disturbance(with_arma(fit, records)), records, robust)
    return residuals.log_rms if residuals else np.inf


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
