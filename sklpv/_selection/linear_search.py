"""The linear models that a search asks for, each fitted and scored once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklpv._compat.functools import cached_property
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
CLEAR_GAIN = 0.08  # in held-out log error; a smaller one is often the luck of the best of many
LEAP = 0.3  # a gain that neither luck nor spare parameters explain
_JOINT = ("output", "innovation")  # whose ARMA model is estimated with the plant
_POOR = 0.4  # an error, over the outputs' spread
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
    def short_run(self) -> float:
        return float(np.mean([score.short_run for _, score in self.folds]))

    @property
    def spectral_radius(self) -> float:
        """On the folds, since only there is a given prior refitted."""
        A = [Affine.unpack(fit.structure, fit.point.theta).A for fit, _ in self.folds]
        return float(np.median(np.abs(np.linalg.eigvals(A)).max(axis=1)))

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
        return not self.white and bool(self.short_run > np.log(_POOR))


def handicap(design: Design) -> float:
    """Under a drift the free run's cost is inconsistent, and blocks' own states hide that."""
    return CLEAR_GAIN * (design.disturbance == "residual")


class Given(NamedTuple):
    """The user's prior."""

    model: Affine
    K: Array | None
    informed: bool  # whether it may know more of the plant than these records show

    def without_inputs(self, inputs: list[int]) -> "Given":
        B, D = (np.delete(M, inputs, axis=1) for M in (self.model.B, self.model.D))
        return self._replace(model=self.model._replace(B=B, D=D))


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
    given: Given | None = None
    models: dict[Design, LinearModel] = field(default_factory=dict)
    finished: dict[Design, Fit] = field(default_factory=dict)  # on all the records
    late_lags: tuple[int, ...] = ()  # of a second path from each input, after its dead time
    omitted: list[int] = field(default_factory=list)  # inputs that `records` have and models lack
    _folds: dict[tuple[int, ...], tuple[Records, list[Fold]]] = field(default_factory=dict)
    _starts: dict[tuple[int, tuple[int, ...]], linear.Starts] = field(default_factory=dict)

    def assuming(self, unstable: bool) -> "LinearSearch":
        """A new search. Only the most general form can hold an unstable plant."""
        forms = self.forms[:1] if unstable else self.forms
        return replace(self.under(replace(self.settings, unstable=unstable)), forms=forms)

    def under(self, settings: Settings) -> "LinearSearch":
        """A new search on the same records."""
        return replace(self, settings=settings, models={}, finished={}, _starts={})

    def narrowed(self) -> "LinearSearch":
        """The search so far, without the inputs that neither drive nor schedule the plant."""
        if not self.idle:
            return self
        scheduling = relevance.scheduling_inputs(self.training(self.delay), self.idle)
        omitted = [j for j in self.idle if j not in scheduling]
        if not omitted:
            return self
        template = replace(self.template, n_inputs=self.template.n_inputs - len(omitted))
        search = replace(self, template=template, omitted=omitted, finished={}, _folds={})
        search.given = self.given and self.given.without_inputs(omitted)
        search.idle = [j - sum(k < j for k in omitted) for j in scheduling]
        search.models = {
            design: search._scored(design, relevance.without_inputs(model.fit, omitted))
            for design, model in self.models.items()
        }
        return search

    def widened(self, fit: Fit) -> Fit:
        """A model of this search, with the omitted inputs too."""
        return relevance.thaw_inputs(relevance.with_idle_inputs(fit, self.omitted), self.omitted)

    def data(self, delay: tuple[int, ...]) -> tuple[Records, list[Fold]]:
        """All delays go without the same first rows, so that their errors compare."""
        if delay not in self._folds:
            head = self.records.head_length(self.delay)
            records = self.records.delayed(delay).without_heads(head).without_inputs(self.omitted)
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
        if (self.given and self.given.informed) or n_inputs < 3:
            return []
        idle = relevance.idle_inputs(self.training(self.delay), n_inputs)
        return idle if 2 * len(idle) > n_inputs else []

    def model(self, design: Design) -> LinearModel:
        return self.models.get(design) or self.fit_all([design])[0]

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

    def fit_all(self, designs: list[Design]) -> list[LinearModel]:
        """Fit the new ones side by side."""
        new = [design for design in designs if design not in self.models]
        if self.given:
            fits = [self._adopted(design, self.given) for design in new]
        else:
            fits, results = [], self.workers.map(_estimate, [self._starts_for(d) for d in new], new)
            for design, (fit, starts) in zip(new, results, strict=True):
                fits.append(relevance.with_idle_inputs(fit, self.idle))
                self._starts[design.n_states, design.delay] = starts
        self.models |= {d: self._scored(d, fit) for d, fit in zip(new, fits, strict=True)}
        return [self.models[design] for design in designs]

    def _adopted(self, design: Design, given: Given) -> Fit:
        records, corrected = self.training(design.delay), design.disturbance == "innovation"
        plant = replace(self.template, n_states=design.n_states, corrected=corrected)
        fit = linear.adopt(plant, given.model, given.K, records, self.settings)
        return with_arma(fit, records, JOINT_LAGS) if design.disturbance in _JOINT else fit

    def _starts_for(self, design: Design) -> linear.Starts:
        if (key := (design.n_states, design.delay)) not in self._starts:
            records, n_inputs = self.training(design.delay), self.template.n_inputs - len(self.idle)
            settings = replace(self.settings, solver="lm", max_iter=100, tol=_TOL, stable=False)
            plant = replace(self.template, n_states=design.n_states, n_inputs=n_inputs)
            records = records.without_inputs(self.idle)
            lag = max(self.late_lags, default=0)
            self._starts[key] = linear.Starts(plant, records, settings, self.seed, lag)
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
        return self.workers.map(task, fits, folds)


def _estimate(starts: linear.Starts, design: Design) -> tuple[Fit, linear.Starts]:
    """Return the starts too: a worker's copy has cached what other disturbance models need."""
    form = design.disturbance
    return starts.best(form in _JOINT, corrected=form == "innovation"), starts


def _on_held_out(settings: Settings, refit: bool, fit: Fit, fold: Fold) -> tuple[Fit, Score]:
    if refit:  # Damped steps would leave the weak directions where the held-out rows put them.
        fit = converge(replace(fit, damping=MIN_DAMPING), fold.training, settings)
    return fit, fold.score(fit, settings)
