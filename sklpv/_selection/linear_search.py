"""Choose the order, the dead time and the disturbance model of the linear model."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklpv._estimation.disturbance import with_arma
from sklpv._estimation.fitting import Fit, Settings, converge, residuals_of
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._linear.basis import Affine
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.folds import Fold, Score, is_long, make_folds
from sklpv._selection.report import Design
from sklpv._typing import Array

DISTURBANCES = ("none", "residual", "output", "innovation")
ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 28, 32)
PATIENCE = 2  # orders without a gain
LEAST_GAIN = 0.01
# Under a drift the simulation cost is inconsistent, and blocks with their own states hide that.
HANDICAP = 0.03
_FOLD_ITER = 6
_TOL = 0.01


class LinearModel(NamedTuple):
    design: Design
    fit: Fit  # on the search's records
    scores: list[Score]  # by fold
    bic: float  # for each measurement, in units of the log error
    white: bool  # whether a free run leaves white residuals

    @property
    def held_out(self) -> float:
        return (
            float(np.mean([score.held_out for score in self.scores])) if self.scores else self.bic
        )

    @property
    def rank(self) -> float:
        return self.held_out + HANDICAP * (self.design.disturbance == "residual" and not self.white)


@dataclass
class LinearSearch:
    """Fits and scores each linear model once, when it is first asked for."""

    template: Structure
    records: Records  # without dead time
    settings: Settings
    seed: int
    workers: Workers
    delay: tuple[int, ...]  # the longest in question
    forms: list[str]  # of the disturbance model
    given: tuple[Affine, Array | None] | None = None  # the user's prior, and its gain K
    models: dict[Design, LinearModel] = field(default_factory=dict)
    _folds: dict[tuple[int, ...], tuple[Records, list[Fold]]] = field(default_factory=dict)
    _starts: dict[tuple[int, tuple[int, ...]], linear.Starts] = field(default_factory=dict)

    def data(self, delay: tuple[int, ...]) -> tuple[Records, list[Fold]]:
        """The first rows of a record depend on inputs before it, so all delays go without them."""
        if delay not in self._folds:
            records = self.records.delayed(delay).without_heads(max(self.delay))
            self._folds[delay] = records, make_folds(records)
        return self._folds[delay]

    def choose(self, n_states: int | None, find_delay: bool) -> LinearModel:
        best = self._climb(n_states, self.forms[0], self.delay)
        if not best.white:  # or there is no disturbance to model
            others = [self._climb(n_states, form, self.delay) for form in self.forms[1:]]
            best = min([best, *others], key=lambda model: model.rank)
        if find_delay and any(self.delay):
            best = self._shift_delay(best)
            # A gradual onset looks like dead time, but is better left to a state or two.
            prompt = self._climb(n_states, best.design.disturbance, (0,) * len(self.delay))
            saved = prompt.design.n_states - best.design.n_states
            if prompt.held_out - best.held_out + LEAST_GAIN * saved < HANDICAP:
                return prompt
        return best

    def model(self, design: Design) -> LinearModel:
        if design not in self.models:
            self.models[design] = self._scored(design, self._fit(design))
        return self.models[design]

    def _climb(self, n_states: int | None, form: str, delay: tuple[int, ...]) -> LinearModel:
        """Raise the order for as long as both the held-out error and the BIC fall."""
        best, idle = self.model(Design(n_states or 1, form, delay)), 0
        records, per_state = self.data(delay)[0], self.template.n_inputs + self.template.n_outputs
        most = min(np.isfinite(records.y).sum() / 5 / per_state, records.lengths.max() / 2 - 1)
        for order in () if n_states else ORDERS[1:]:
            if order > most or idle == PATIENCE:
                break
            model, idle = self.model(Design(order, form, delay)), idle + 1
            if model.bic < best.bic and model.held_out < best.held_out - LEAST_GAIN:
                best, idle = model, 0
        return best

    def _shift_delay(self, best: LinearModel) -> LinearModel:
        """Shorten each delay while the fit improves. An onset is seen late, not early."""
        for j in range(len(self.delay)):
            while best.design.delay[j]:
                delay = tuple(d - (k == j) for k, d in enumerate(best.design.delay))
                model = self.model(best.design._replace(delay=delay))
                if model.bic >= best.bic:
                    break
                best = model
        return best

    def _training(self, delay: tuple[int, ...]) -> Records:
        records, folds = self.data(delay)
        return folds[0].training if folds and is_long(records) else records

    def _fit(self, design: Design) -> Fit:
        records, plant = (
            self._training(design.delay),
            replace(self.template, n_states=design.n_states),
        )
        corrected = design.disturbance == "innovation"
        joint = corrected or design.disturbance == "output"
        if self.given:
            fit = linear.adopt(
                replace(plant, corrected=corrected), *self.given, records, self.settings
            )
            return with_arma(fit, records, linear.JOINT_LAGS) if joint else fit
        if (key := (design.n_states, design.delay)) not in self._starts:
            settings = replace(self.settings, solver="lm", max_iter=100, tol=_TOL, stable=False)
            self._starts[key] = linear.Starts(plant, records, settings, self.seed)
        return self._starts[key].best(joint, corrected)

    def _scored(self, design: Design, fit: Fit) -> LinearModel:
        records, folds = self._training(design.delay), self.data(design.delay)[1]
        residuals = residuals_of(fit, records, self.settings.robust)
        bic, white = np.inf, False
        if residuals:
            # A change of basis takes n² of the parameters.
            size = fit.structure.n_parameters - design.n_states**2
            independent = max(residuals.count / residuals.correlation_time, 3.0)
            bic = residuals.log_rms + size * np.log(independent) / 2 / independent
            white = not with_arma(
                fit, records, robust=self.settings.robust
            ).structure.has_disturbance
        scores = self.workers.map(partial(self._validate, design, fit), folds, "linear folds")
        return LinearModel(design, fit, scores, float(bic), white)

    def _validate(self, design: Design, fit: Fit, fold: Fold) -> Score:
        settings = replace(self.settings, solver="lm", max_iter=_FOLD_ITER, tol=_TOL)
        fit = self.on_fold(design, fit, fold)
        if self.given or not is_long(self.data(design.delay)[0]):
            fit = priors.embed(fit.structure, fit, settings) if self.given else fit
            fit = converge(fit, fold.training, settings)
        return fold.score(fit, settings, forecasts=design.disturbance != "none")

    def on_fold(self, design: Design, fit: Fit, fold: Fold) -> Fit:
        """The same model, with an initial state for each block."""
        records = self._training(design.delay)
        if records is fold.training:
            return fit
        states = simulate(fit.structure, fit.point, records).states
        return replace(fit, point=fit.point._replace(x0=states[fold.origins]))
