"""Choose the order, the dead time and the disturbance model of the linear model."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit, Settings, residuals_of
from sklpv._estimation.gaps import noise_model
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._linear.dead_time import estimate_delays
from sklpv._linear.feedback import grows
from sklpv._selection import curved_gain
from sklpv._selection.folds import EXACT, is_long
from sklpv._selection.linear_search import CLEAR_GAIN, LEAP, LinearModel, LinearSearch
from sklpv._selection.plateau import trails_arx
from sklpv._selection.report import Design

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 28, 32)
PATIENCE = 2  # orders without a gain
LEAST_GAIN = 0.01
_LAG_PER_STATE = 2  # rows of a dead time that a state can stand in for, under a rough input
_FRAGILE = 30.0  # a predictor's steady gain: most sound ones are below 12, and ruined ones over 100
_ONSET = 4  # states, at most, that may stand in for a dead time


def choose(
    search: LinearSearch, n_states: int | None, find_delay: bool
) -> tuple[LinearSearch, LinearModel]:
    """Return the best model, and its search. A plant that may be unstable is searched both ways.

    It is unstable if the model that is free to be so is, unless a stable one both simulates well
    and forecasts better. The second alone is no sign: an unstable model amplifies its own error.
    """
    if not search.settings.unstable:
        return _best_stable(search, n_states, find_delay)
    free, stable = search.assuming(unstable=True), search.assuming(unstable=False)
    model, rival = (_best(each, n_states, find_delay) for each in (free, stable))
    if model.folds and rival.folds:
        outdone = rival.short_run < model.short_run and not rival.simulates_poorly
        if outdone or not grows(model.spectral_radius, search.records):
            return stable, rival
    return free, model


def reconsider(search: LinearSearch, model: LinearModel) -> LinearModel:
    """Return a model of another form, if the final fit has gone astray.

    One-step errors hardly see the slowest modes, so more steps or rows may move those anywhere.
    A long record's fit is scored again, against the free-run model.
    """
    design, (records, folds) = model.design, search.data(model.design.delay)
    fit = search.finished[design]
    if fit.structure.corrected and _amplification(fit, records, search.settings) > _FRAGILE:
        alike = (m for m in search.models.values() if m.design.delay == design.delay)
        others = [m for m in alike if not m.fit.structure.corrected]
        return min(others, key=lambda other: other.loss, default=model)
    if not (folds and is_long(records)) or not search.may_fit_free_run:
        return model
    x0 = simulate(fit.structure, fit.point, records).states[folds[0].origins]
    score = folds[0].score(replace(fit, point=fit.point._replace(x0=x0)), search.settings)
    if score.held_out < model.held_out + CLEAR_GAIN:
        return model
    rival = search.model(design._replace(disturbance="residual"))
    return rival if rival.loss < score.held_out else model


def _amplification(fit: Fit, records: Records, settings: Settings) -> float:
    """The steady gain from the disturbance to the innovations, in units of the noise.

    It is below 1 for a predictor that takes off what it has seen. But K can sum a faint blend of
    the outputs that happens to follow the training errors. Then the least offset ruins a forecast.
    """
    if (residuals := residuals_of(fit, records, settings.robust)) is None:
        return np.inf
    A, C, K = noise_model(fit.structure, fit.point.theta, fit.point.x0, records.v)
    gain = np.eye(len(C)) - C @ np.linalg.solve(np.eye(len(A)) - A + K @ C, K)
    root = np.linalg.cholesky(residuals.covariance)
    return float(np.linalg.norm(np.linalg.solve(root, gain @ root), 2))


def _best_stable(
    search: LinearSearch, n_states: int | None, find_delay: bool
) -> tuple[LinearSearch, LinearModel]:
    """Search again without the slow modes, if they only stand in for a curved gain."""
    model = _best(search, n_states, find_delay)
    if (slowest := curved_gain.time_constant_limit(search, model)) is None:
        return search, model
    limited = search.under(replace(search.settings, slowest=slowest))
    return limited, _best(limited, n_states, find_delay)


def _best(search: LinearSearch, n_states: int | None, find_delay: bool) -> LinearModel:
    """The order and the delay under the most general disturbance model; then the others."""
    best = search.model(Design(n_states or 1, search.forms[0], search.delay))
    if not n_states:
        best = _climb(search, best)
    if find_delay and any(search.delay):
        best = _settle_delay(search, best, fixed_order=bool(n_states))
    if not n_states:
        search.late_lags = _late_lags(search, best)
        if lag := max(search.late_lags):
            best = _climb(search, best, surely=lag // _LAG_PER_STATE)
    rivals = search.fit_all([best.design._replace(disturbance=form) for form in search.forms])
    if not n_states:
        rivals = _descend(search, rivals)
        _try_white_noise(search)
    limit = min(model.cost for model in search.models.values()) + CLEAR_GAIN
    if white := [m for m in search.models.values() if m.white and m.cost < limit]:
        return min(white, key=lambda model: model.cost)  # whose assumptions then hold
    general, *simpler = rivals
    if any(m.cost <= general.cost and m.loss < general.loss + CLEAR_GAIN for m in simpler):
        rivals = simpler
    best = min(rivals, key=lambda model: model.loss)
    # The residual form may forecast worse for now: its final fit reconciles the two.
    last = rivals[-1]
    return last if last.design.disturbance == "residual" and _outruns(search, last, best) else best


def _outruns(search: LinearSearch, model: LinearModel, other: LinearModel) -> bool:
    """Whether its held-out free run beats the other's beyond doubt, on every fold."""
    scores = zip(search.data(model.design.delay)[1], model.folds, other.folds, strict=True)
    wins = [f.is_clearly_better(a, b, 2 * CLEAR_GAIN) for f, (_, a), (_, b) in scores]
    return bool(wins) and all(wins)


def _orders(search: LinearSearch, lowest: int, highest: int = ORDERS[-1]) -> list[int]:
    """Those that the records can carry."""
    records, template = search.records, search.template
    width = template.n_inputs - len(search.idle) + template.n_outputs
    most = min(records.n_measurements / 5 / width, records.lengths.max() / 2 - 1, highest)
    return [n for n in ORDERS if lowest <= n <= most]


def _climb(
    search: LinearSearch, best: LinearModel, highest: int = ORDERS[-1], surely: int = 0
) -> LinearModel:
    """Go up while that gains or ARX shows that it will, and in any case to the order `surely`."""
    orders, idle, least_error = _orders(search, best.design.n_states + 1, highest), 0, np.inf
    records = search.training(best.design.delay)
    while orders and (count := max(PATIENCE - idle, sum(n <= surely for n in orders))) > 0:
        # These are tried whatever the first of them gains, so they can be fitted at once.
        certain, orders = orders[:count], orders[count:]
        for model in search.fit_all([best.design._replace(n_states=n) for n in certain]):
            best, idle = (model, 0) if _earns_its_size(model, best) else (best, idle + 1)
        if not orders or idle < PATIENCE:
            continue
        # With little noise the evidence is erratic until the plant's order is reached.
        if model.held_out < min(best.held_out, least_error) - LEAP:
            idle, least_error = 0, model.held_out
        elif trails_arx(model.fit, search.template, records, search.settings):
            idle = PATIENCE - 1
    return best


def _late_lags(search: LinearSearch, model: LinearModel) -> tuple[int, ...]:
    """For each input, the lag at which it still shows in the model's errors, or 0.

    An input has one dead time. A later path from it takes many states, and a few gain nothing.
    """
    records, n_inputs = search.training(model.design.delay), search.template.n_inputs
    residuals = residuals_of(model.fit, records, search.settings.robust)
    if residuals is None or (model.folds and model.short_run < np.log(EXACT)):
        return (0,) * n_inputs
    errors = residuals.errors * residuals.weights / np.sqrt(np.diag(residuals.covariance))
    return estimate_delays(replace(records, y=errors), n_inputs, feedthrough=False)


def _try_white_noise(search: LinearSearch) -> None:
    """On a short record a disturbance model can stand in for a state, or hide a dead time."""
    if search.may_fit_free_run and not is_long(search.records):
        design = min(search.models.values(), key=lambda model: model.cost).design
        orders = _orders(search, design.n_states)[:2]
        search.fit_all([Design(n, "residual", design.delay) for n in orders])


def _descend(search: LinearSearch, models: list[LinearModel]) -> list[LinearModel]:
    """Lower each model's order until it earns its size. They start from the same one."""
    best = {model.design.disturbance: model for model in models}
    for order in [n for n in reversed(ORDERS) if n < models[0].design.n_states]:
        lower = search.fit_all([model.design._replace(n_states=order) for model in models])
        models = [m for m in lower if _will_do(m, best[m.design.disturbance])]
        if not models:
            break
        best |= {model.design.disturbance: model for model in models}
    return list(best.values())


def _settle_delay(search: LinearSearch, best: LinearModel, fixed_order: bool) -> LinearModel:
    """Shorten each delay while the fit improves: an onset is seen late, not early."""
    for j in range(len(search.delay)):
        while best.design.delay[j]:
            delay = tuple(d - (k == j) for k, d in enumerate(best.design.delay))
            model = search.model(best.design._replace(delay=delay))
            if model.cost >= best.cost:
                break
            best = model
    # A gradual onset looks like dead time, but is better left to a few states.
    alike = search.model(best.design._replace(delay=(0,) * len(search.delay)))
    if max(alike.held_out - best.held_out, alike.cost - best.cost) > CLEAR_GAIN:
        rival = alike if fixed_order else _climb(search, alike, best.design.n_states + _ONSET)
        if best.cost < rival.cost:
            return best
    return alike if fixed_order else _climb(search, alike)


def _will_do(smaller: LinearModel, larger: LinearModel) -> bool:
    """Erratic evidence must not undo a leap of the climb."""
    if _earns_its_size(larger, smaller):
        return False
    return (smaller.white and larger.white) or smaller.held_out < larger.held_out + LEAP


def _earns_its_size(larger: LinearModel, smaller: LinearModel) -> bool:
    """Folds start from a fit to all the rows, which flatters a size: so the fit must agree."""
    white = larger.white and smaller.white
    return larger.cost < smaller.cost and (white or smaller.held_out - larger.held_out > LEAST_GAIN)
