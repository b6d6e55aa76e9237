"""Choose the structure of the nonlinear model, one choice at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sklpv._estimation.fitting import Settings
from sklpv._kernels.structure import Structure
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.folds import N_FOLDS, is_long
from sklpv._selection.linear_search import HANDICAP, LinearModel, LinearSearch
from sklpv._selection.probe import Probe
from sklpv._selection.report import Design
from sklpv._selection.restarts import Candidate, race

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)
FIRST_ORDER = 3
SIZE_PRICE = 0.03  # the gain for which the parameters may double
_BEHIND = 0.7  # an order whose linear model trails the best by this much has no hope
_MAX_PARAMETERS = 800
_BUDGET = 1e5  # restarts times the square root of the work of JᵀJ
_MAX_RESTARTS = 24
_WORTH_COMPILING = 3e5  # entries of the Jacobian


def first_and_other_orders(linear_order: int) -> list[int]:
    """A linear model's order says little of a nonlinear one's, so the search starts small."""
    return list(dict.fromkeys([min(linear_order + 1, FIRST_ORDER), *ORDERS, linear_order]))


@dataclass
class StructureSearch:
    template: Structure
    linear: LinearSearch
    baseline: LinearModel
    probe: Probe
    settings: Settings
    workers: Workers
    n_restarts: int | None
    tried: dict[Design, list[Candidate]] = field(default_factory=dict)

    def run(self, first: Design, choices: dict[str, Sequence[Any]]) -> Design:
        """Move along each list of choices while that gains, then spend the rest on the winner."""
        best = first
        if any(len(values) > 1 for values in choices.values()):
            for name, values in choices.items():
                best = self._climb(best, name, sorted(values))
        self._restart(best, self.n_restarts or self._affordable(best))
        return best

    def gain(self, design: Design) -> float:
        """That of the better half of the restarts."""
        gains = np.sort([max(candidate.gain, -1.0) for candidate in self.tried[design]])
        return float(gains[len(gains) // 2 :].mean())

    def structure(self, design: Design) -> Structure:
        sizes = {"n_scheduling": design.n_scheduling, "hidden": design.hidden_layer_sizes}
        return replace(self.template, n_states=design.n_states, **sizes)

    def settings_for(self, design: Design) -> Settings:
        size = self.structure(design).n_parameters * self.linear.data(design.delay)[0].y.size
        return replace(
            self.settings, compiled=size > _WORTH_COMPILING or self.settings.solver != "lm"
        )

    def _climb(self, best: Design, name: str, values: Sequence[Any]) -> Design:
        here = values.index(getattr(best, name))
        for onward in values[here + 1 :], values[:here][::-1]:
            for value in onward:
                design = best._replace(**{name: value})
                if not self._is_promising(design) or self._merit(design) <= self._merit(best):
                    break
                best = design
            if getattr(best, name) != values[here]:
                break
        return best

    def _merit(self, design: Design) -> float:
        self._restart(design, min(N_FOLDS, self.n_restarts or N_FOLDS))
        price = SIZE_PRICE * np.log2(self.structure(design).n_parameters)
        if design.disturbance == "residual":
            price += HANDICAP
        return self.gain(design) - float(price)

    def _is_promising(self, design: Design) -> bool:
        if design.n_states > FIRST_ORDER and self.structure(design).n_parameters > _MAX_PARAMETERS:
            return design.n_states <= self.baseline.design.n_states
        return self._linear_model(design).held_out < self.baseline.held_out + _BEHIND

    def _linear_model(self, design: Design) -> LinearModel:
        return self.linear.model(Design(*design[:3]))

    def _affordable(self, design: Design) -> int:
        """One for each recipe, and more where the data are few, since optima then differ more."""
        records = self.linear.data(design.delay)[0]
        size = self.structure(design).n_parameters * np.sqrt(records.y.size)
        least = len(priors.RECIPES)
        return (
            least if is_long(records) else int(np.clip(round(_BUDGET / size), least, _MAX_RESTARTS))
        )

    def _restart(self, design: Design, count: int) -> None:
        """Bring the number of this design's restarts up to `count`."""
        done, starts = self.tried.setdefault(design, []), []
        folds, settings = self.linear.data(design.delay)[1], self.settings_for(design)
        model = self._linear_model(design)
        for index in range(len(done), count):
            # Recipes and folds both cycle; the shift lets each recipe meet each fold.
            k = (index + index // 12) % len(folds)
            prior = self.linear.on_fold(model.design, model.fit, folds[k])
            structure = priors.with_disturbance_of(self.structure(design), prior.structure)
            fit = priors.begin(
                structure, prior, folds[k].training, settings, index, self.linear.seed
            )
            starts.append(Candidate(design, fit, folds[k], self.baseline.scores[k]))
        done += race(starts, self.probe, settings, self.workers)
