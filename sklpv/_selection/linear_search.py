"""Choose the order, the dead time and the disturbance model of the linear model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from sklpv._estimation.disturbance import JOINT_LAGS, with_arma
from sklpv._estimation.fitting import Fit, Settings, converge, residuals_of
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._estimation.solvers.levenberg_marquardt import MIN_DAMPING
from sklpv._kernels.structure import Structure
from sklpv._linear import linear, relevance
from sklpv._linear.basis import Affine
from sklpv._parallel import Workers
from sklpv._selection import evidence, priors
from sklpv._selection.folds import Fold, Score, is_long, make_folds
from sklpv._selection.report import Design
from sklpv._typing import Array

DISTURBANCES = ("none", "residual", "output", "innovation")
ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 28, 32)
PATIENCE = 2  # orders without a gain
LEAST_GAIN = 0.01
CLEAR_GAIN = 0.08  # in held-out log error; a smaller one is often the luck of the best of many
_JOINT = ("output", "innovation")  # whose ARMA model is estimated with the plant
_POOR = 0.4  # an error, over the outputs' spread
_ONSET = 4  # states, at most, that may stand in for a dead time
_FOLD_ITER = 4
_TOL = 0.02


@dataclass
class LinearModel:
    design: Design
    fit: Fit  # on the search's records
    cost: float  # the negative log evidence for each measurement, in units of the log error
    white: bool  # whether a free run leaves white residuals
    validate: Callable[[], list[tuple[Fit, Score]]]

    @cached_property
    def folds(self) -> list[tuple[Fit, Score]]:
        """They cost as much as the fit, and the evidence often decides alone."""
        return self.validate()

    @property
    def held_out(self) -> float:
        return float(np.mean([s.held_out for _, s in self.folds])) if self.folds else self.cost

    @property
    def loss(self) -> float:
        return self.held_out + handicap(self.design)

    @property
    def simulates_poorly(self) -> bool:
        """Whether its free run misses much of the outputs."""
        errors = np.array([score.errors for _, score in self.folds])
        return bool(np.nanmean(errors**2) > _POOR**2)

    @property
    def misses_dynamics(self) -> bool:
        """Whether even its short forecasts are poor. A drift spoils only the free run."""
        if self.white:
            return False
        return bool(np.mean([score.short_run for _, score in self.folds]) > np.log(_POOR))


def handicap(design: Design) -> float:
    """Under a drift the free run's cost is inconsistent, and blocks' own states hide that."""
    return CLEAR_GAIN * (design.disturbance == "residual")


@dataclass
class LinearSearch:
    """Fits and scores each linear model once, when it is first asked for."""

    template: Structure
    records: Records  # without dead time
    settings: Settings
    seed: int
    workers: Workers
    delay: tuple[int, ...]  # the longest in question
    forms: list[str]  # of the disturbance model, the most general first
    given: tuple[Affine, Array | None] | None = None  # the user's prior, and its gain K
    models: dict[Design, LinearModel] = field(default_factory=dict)
    finished: dict[Design, Fit] = field(default_factory=dict)  # on all the records
    _folds: dict[tuple[int, ...], tuple[Records, list[Fold]]] = field(default_factory=dict)
    _starts: dict[tuple[int, tuple[int, ...]], linear.Starts] = field(default_factory=dict)

    def data(self, delay: tuple[int, ...]) -> tuple[Records, list[Fold]]:
        """The first rows of a record depend on inputs before it, so all delays go without them."""
        if delay not in self._folds:
            records = self.records.delayed(delay).without_heads(max(self.delay))
            self._folds[delay] = records, make_folds(records)
        return self._folds[delay]

    def training(self, delay: tuple[int, ...]) -> Records:
        """What the `fit` of a linear model was fitted to."""
        records, folds = self.data(delay)
        return folds[0].training if folds and is_long(records) else records

    @property
    def may_fit_free_run(self) -> bool:
        """Whether that cost is one choice of several."""
        return "residual" in self.forms[1:]

    @cached_property
    def idle(self) -> list[int]:
        """Where most inputs are idle, the starts would drown in their parameters."""
        n_inputs = self.template.n_inputs
        if self.given or n_inputs < 3:
            return []
        idle = relevance.idle_inputs(self.training(self.delay), n_inputs)
        return idle if 2 * len(idle) > n_inputs else []

    def choose(self, n_states: int | None, find_delay: bool) -> LinearModel:
        """The order and the delay under the most general disturbance model; then the others."""
        best = self.model(Design(n_states or 1, self.forms[0], self.delay))
        if not n_states:
            best = self._climb(best)
        if find_delay and any(self.delay):
            best = self._settle_delay(best, fixed_order=bool(n_states))
        rivals = self._fit_all([best.design._replace(disturbance=form) for form in self.forms])
        rivals = rivals if n_states else self._descend(rivals)
        limit = min(model.cost for model in self.models.values()) + CLEAR_GAIN
        if white := [m for m in self.models.values() if m.white and m.cost < limit]:
            return min(white, key=lambda model: model.cost)  # whose assumptions then hold
        general, *simpler = rivals
        if any(m.cost <= general.cost and m.loss < general.loss + CLEAR_GAIN for m in simpler):
            rivals = simpler
        best = min(rivals, key=lambda model: model.loss)
        # The residual form may forecast worse for now: its final fit reconciles the two.
        last = rivals[-1]
        return last if last.design.disturbance == "residual" and self._outruns(last, best) else best

    def reconsider(self, model: LinearModel) -> LinearModel:
        """Score a long record's final fit, and prefer the free-run model if that now wins.

        One-step errors hardly see the slowest modes, so more rows may move those anywhere.
        """
        design, (records, folds) = model.design, self.data(model.design.delay)
        if not (folds and is_long(records)) or not self.may_fit_free_run:
            return model
        fit = self.finished[design]
        x0 = simulate(fit.structure, fit.point, records).states[folds[0].origins]
        score = folds[0].score(replace(fit, point=fit.point._replace(x0=x0)), self.settings)
        if score.held_out < model.held_out + CLEAR_GAIN:
            return model
        rival = self.model(design._replace(disturbance="residual"))
        return rival if rival.loss < score.held_out else model

    def model(self, design: Design) -> LinearModel:
        return self._fit_all([design])[0]

    @property
    def validated(self) -> list[LinearModel]:
        """The models that have been scored on folds so far."""
        return [model for model in self.models.values() if vars(model).get("folds")]

    def on_fold(self, design: Design, fit: Fit, fold: Fold) -> Fit:
        """The same model, with an initial state for each block."""
        records = self.training(design.delay)
        if records is fold.training:
            return fit
        states = simulate(fit.structure, fit.point, records).states
        return replace(fit, point=fit.point._replace(x0=states[fold.origins]))

    def on_all_records(self, model: LinearModel) -> Fit:
        """The best fit so far of this model, with an initial state for each whole record."""
        if model.design in self.finished:
            return self.finished[model.design]
        records = self.data(model.design.delay)[0]
        whole = self.training(model.design.delay) is records
        return model.fit if whole else linear.move(model.fit, records)

    def _outruns(self, model: LinearModel, other: LinearModel) -> bool:
        """Whether its held-out free run beats the other's beyond doubt, on every fold."""
        scores = zip(self.data(model.design.delay)[1], model.folds, other.folds, strict=True)
        wins = [f.is_clearly_better(a, b, 2 * CLEAR_GAIN) for f, (_, a), (_, b) in scores]
        return bool(wins) and all(wins)

    def _climb(self, best: LinearModel, highest: int = ORDERS[-1]) -> LinearModel:
        records, template = self.records, self.template
        width = template.n_inputs - len(self.idle) + template.n_outputs
        most, idle = min(np.isfinite(records.y).sum() / 5 / width, records.lengths.max() / 2 - 1), 0
        orders = [n for n in ORDERS if best.design.n_states < n <= min(most, highest)]
        while orders and idle < PATIENCE:
            certain, orders = orders[: PATIENCE - idle], orders[PATIENCE - idle :]
            for model in self._fit_all([best.design._replace(n_states=n) for n in certain]):
                best, idle = (model, 0) if _earns_its_size(model, best) else (best, idle + 1)
        return best

    def _descend(self, models: list[LinearModel]) -> list[LinearModel]:
        """Lower each model's order until it earns its size. They start from the same one."""
        best = {model.design.disturbance: model for model in models}
        for order in [n for n in reversed(ORDERS) if n < models[0].design.n_states]:
            lower = self._fit_all([model.design._replace(n_states=order) for model in models])
            models = [m for m in lower if not _earns_its_size(best[m.design.disturbance], m)]
            best |= {model.design.disturbance: model for model in models}
        return list(best.values())

    def _settle_delay(self, best: LinearModel, fixed_order: bool) -> LinearModel:
        """Shorten each delay while the fit improves: an onset is seen late, not early."""
        for j in range(len(self.delay)):
            while best.design.delay[j]:
                delay = tuple(d - (k == j) for k, d in enumerate(best.design.delay))
                model = self.model(best.design._replace(delay=delay))
                if model.cost >= best.cost:
                    break
                best = model
        # A gradual onset looks like dead time, but is better left to a few states.
        alike = self.model(best.design._replace(delay=(0,) * len(self.delay)))
        if max(alike.held_out - best.held_out, alike.cost - best.cost) > CLEAR_GAIN:
            rival = alike if fixed_order else self._climb(alike, best.design.n_states + _ONSET)
            if best.cost < rival.cost:
                return best
        return alike if fixed_order else self._climb(alike)

    def _fit_all(self, designs: list[Design]) -> list[LinearModel]:
        """Fit the new ones side by side."""
        new = [design for design in designs if design not in self.models]
        if self.given:
            fits = [self._adopted(design, *self.given) for design in new]
        else:
            tasks = [(self._starts_for(design), design.disturbance) for design in new]
            fits = []
            for design, (fit, starts) in zip(new, self.workers.map(_estimate, tasks), strict=True):
                fits.append(relevance.with_idle_inputs(fit, self.idle))
                self._starts[design.n_states, design.delay] = starts
        self.models |= {d: self._scored(d, fit) for d, fit in zip(new, fits, strict=True)}
        return [self.models[design] for design in designs]

    def _adopted(self, design: Design, model: Affine, K: Array | None) -> Fit:
        records, corrected = self.training(design.delay), design.disturbance == "innovation"
        plant = replace(self.template, n_states=design.n_states, corrected=corrected)
        fit = linear.adopt(plant, model, K, records, self.settings)
        return with_arma(fit, records, JOINT_LAGS) if design.disturbance in _JOINT else fit

    def _starts_for(self, design: Design) -> linear.Starts:
        if (key := (design.n_states, design.delay)) not in self._starts:
            records, n_inputs = self.training(design.delay), self.template.n_inputs - len(self.idle)
            settings = replace(self.settings, solver="lm", max_iter=100, tol=_TOL, stable=False)
            plant = replace(self.template, n_states=design.n_states, n_inputs=n_inputs)
            records = replace(records, v=np.delete(records.v, self.idle, axis=1))
            self._starts[key] = linear.Starts(plant, records, settings, self.seed)
        return self._starts[key]

    def _scored(self, design: Design, fit: Fit) -> LinearModel:
        records, robust = self.training(design.delay), self.settings.robust
        cost, white = np.inf, False
        if residuals := residuals_of(fit, records, robust):
            cost = evidence.cost(fit, records, residuals, self.settings)
            if not fit.structure.has_disturbance:
                white = not with_arma(fit, records, robust=robust).structure.has_disturbance
        validate = partial(self._validate, design, fit, self.settings)
        return LinearModel(design, fit, cost, white, validate)

    def _validate(self, design: Design, fit: Fit, settings: Settings) -> list[tuple[Fit, Score]]:
        settings = replace(settings, solver="lm", max_iter=_FOLD_ITER, tol=_TOL)
        records, folds = self.data(design.delay)
        fits = [self.on_fold(design, fit, fold) for fold in folds]
        if self.given:
            fits = [priors.embed(fit.structure, own, settings) for own in fits]
        task = partial(_on_held_out, settings, bool(self.given) or not is_long(records))
        return self.workers.map(task, list(zip(fits, folds, strict=True)))


def _estimate(task: tuple[linear.Starts, str]) -> tuple[Fit, linear.Starts]:
    """Return the starts too: a worker's copy has cached what other disturbance models need."""
    starts, form = task
    return starts.best(form in _JOINT, corrected=form == "innovation"), starts


def _on_held_out(settings: Settings, refit: bool, task: tuple[Fit, Fold]) -> tuple[Fit, Score]:
    fit, fold = task
    if refit:  # Damped steps would leave the weak directions where the held-out rows put them.
        fit = converge(replace(fit, damping=MIN_DAMPING), fold.training, settings)
    return fit, fold.score(fit, settings)


def _earns_its_size(larger: LinearModel, smaller: LinearModel) -> bool:
    """Folds start from a fit to all the rows, which flatters a size: so the fit must agree."""
    white = larger.white and smaller.white
    return larger.cost < smaller.cost and (white or smaller.held_out - larger.held_out > LEAST_GAIN)
