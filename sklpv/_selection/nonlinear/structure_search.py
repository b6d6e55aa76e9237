"""Choose the structure of the nonlinear model, one choice at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle, islice, product
from typing import Any, NamedTuple

import numpy as np

from sklpv._compat.functools import cached_property
from sklpv._kernels.structure import Structure
from sklpv._selection import priors
from sklpv._selection.folds import EXACT, N_FOLDS, is_long
from sklpv._selection.linear_search import CLEAR_GAIN, LEAP, LinearModel, LinearSearch, handicap
from sklpv._selection.nonlinear.growth import grown
from sklpv._selection.nonlinear.probe import Probe
from sklpv._selection.nonlinear.restarts import Candidate, race
from sklpv._selection.nonlinear.slow_modes import is_needed, slow_modes
from sklpv._selection.report import Design

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)
N_SCHEDULING = (2, 3, 4)
HIDDEN_LAYER_SIZES = ((8,), (16,), (32,))
SIZE_PRICE = 0.03  # the gain for which the parameters may double
_MAX_FIRST_PARAMETERS, _MAX_PARAMETERS = 400, 600
_STATES_PER_OUTPUT, _MAX_MULTIVARIABLE = 2, 1200  # an order that many outputs need may cost more
_MAX_WIDENED = 3000  # parameters, with those of the omitted inputs, which the posterior holds too
_USUAL_ORDER = 3
_NEARLY_EXACT = 0.01  # the held-out error, over the outputs' spread
_BEHIND = 0.7  # an order whose linear model trails the best by this much has no hope
_BUDGET = 6e4  # restarts times the square root of the work of JᵀJ
_MAX_RESTARTS = 15  # each recipe once, and the better half on the other folds


class Freedom(NamedTuple):
    """What the user left to the data."""

    n_states: bool
    n_scheduling: bool
    hidden_layer_sizes: bool


@dataclass
class StructureSearch:
    template: Structure
    freedom: Freedom
    linear: LinearSearch
    baseline: LinearModel
    probe: Probe
    n_restarts: int | None
    tried: dict[Design, list[Candidate]] = field(default_factory=dict)

    def run(self) -> bool:
        """Try each choice upwards while that gains, then spend the other restarts on the winner.

        Return False if no design is both small enough for the data and worth a try.
        """
        forms = self.linear.forms
        if "output" in forms:  # a constant K may not hold a scheduled state
            forms = ["residual"] if self.baseline.white else [f for f in forms if f != "innovation"]
        firsts = [self._first()._replace(disturbance=form) for form in forms]
        if not self._is_promising(firsts[0]):
            return False
        best = firsts[-1]
        if len(firsts) > 1 and not self._is_nearly_exact(best):
            best = max(firsts, key=self._merit)
        sizes = ORDERS, N_SCHEDULING, HIDDEN_LAYER_SIZES
        for name, values in zip(Freedom._fields, sizes, strict=True):
            if getattr(self.freedom, name):
                best = self._climb(best, name, values)
        if best in self.tried and not (self.n_restarts or beats_chance(self.candidates)):
            self._confirm()
        if best not in self.tried or self.n_restarts or beats_chance(self.candidates):
            self._spend(best, self.n_restarts or self._affordable(best))
        return True

    @property
    def candidates(self) -> list[Candidate]:
        """All that have a score, best first."""
        scored = [c for restarts in self.tried.values() for c in restarts if c.score]
        return sorted(scored, key=lambda c: self._price(c.design) - c.gain)

    def gain(self, design: Design) -> float:
        """That of the better half of the restarts; of the best, if the records leave no doubt."""
        gains = np.sort([max(candidate.gain, -1.0) for candidate in self.tried[design]])
        return float(gains[-1] if self._is_long else gains[len(gains) // 2 :].mean())

    def owes_gain_to_form(self) -> bool:
        """Whether a linear model does as well, once it has the winner's disturbance model.

        The baseline may have been chosen for its free run, and so be easy to beat in forecasts.
        """
        design, form = self.baseline.design, self.candidates[0].design.disturbance
        rival = self.linear.model(design._replace(disturbance=form))
        if rival.held_out > self.baseline.held_out - CLEAR_GAIN:
            return False
        folds = zip(self.linear.data(design.delay)[1], rival.folds, strict=True)
        scores = {fold.number: score for fold, (_, score) in folds}
        return not beats_chance(
            [replace(c, baseline=scores[c.fold.number]) for c in self.candidates]
        )

    def structure(self, design: Design) -> Structure:
        n_states, *_, n_scheduling, hidden = design
        return replace(self.template, n_states=n_states, n_scheduling=n_scheduling, hidden=hidden)

    @property
    def _is_long(self) -> bool:
        return is_long(self.linear.records)

    @property
    def _may_grow(self) -> bool:
        """It gains nothing on short records. No given prior or stable norm covers new states."""
        settings, affordable = self.linear.settings, (self.n_restarts or N_FOLDS) >= N_FOLDS
        fixed = settings.stable or (settings.lti_variance, settings.variance) != (None, None)
        return self._is_long and affordable and not fixed

    def _is_within(self, design: Design, n_parameters: int) -> bool:
        """Whether the data can carry it, and the time and the memory that it takes are fair."""
        own = self.structure(design)
        widened = replace(own, n_inputs=own.n_inputs + len(self.linear.omitted))
        if design.n_states <= _STATES_PER_OUTPUT * own.n_outputs:
            n_parameters = _MAX_MULTIVARIABLE
        most = min(self.linear.records.n_measurements, n_parameters)
        return own.n_parameters <= most and widened.n_parameters <= _MAX_WIDENED

    def _luck(self, design: Design) -> float:
        """With under two measurements for each parameter, a modest gain seldom lasts."""
        crowded = any(self.freedom) and 2 * self._size(design) > self.linear.records.n_measurements
        return LEAP if crowded else CLEAR_GAIN

    def _size(self, design: Design) -> int:
        return self.structure(design).n_parameters

    def _first(self) -> Design:
        """At the lowest order that does almost as well as the best. Higher ones may fit noise."""
        linear, template = self.baseline.design, self.template
        first = Design(*linear[:3], template.n_scheduling, template.hidden)
        if not self.freedom.n_states:
            return first
        good = [
            design.n_states
            for design, model in self.linear.models.items()
            if design.delay == linear.delay
            and design.n_states <= linear.n_states
            and model.held_out < self.baseline.held_out + CLEAR_GAIN
        ]
        # A poor linear model says nothing of the order. An unstable plant's free run is no guide.
        poor = not self.linear.settings.unstable and self.baseline.simulates_poorly
        order = max(min(good), _USUAL_ORDER * poor)
        designs = [first._replace(n_states=n) for n in ORDERS if n <= order]
        within = [d for d in designs if self._is_within(d, _MAX_FIRST_PARAMETERS)]
        return within[-1] if within else designs[0]

    def _climb(self, best: Design, name: str, values: Sequence[Any]) -> Design:
        """Go up, or else down.

        A resonance takes two states, so it pays to look beyond an order that gains nothing. On a
        long record that holds for any size.
        """
        start, patient = getattr(best, name), name == "n_states" or self._is_long
        for onward in [v for v in values if v > start], [v for v in values if v < start][::-1]:
            idle = 0
            for value in onward:
                design = best._replace(**{name: value})
                if not self._is_promising(design):
                    break
                if self._may_grow and design.n_states > best.n_states:
                    self._grow(design)
                gains = self._merit(design) > self._merit(best)
                best, idle = (design, 0) if gains else (best, idle + 1)
                if idle > (patient and value > start and beats_chance(self.candidates)):
                    break
            if getattr(best, name) != start or self._is_long or not beats_chance(self.candidates):
                break
        return best

    def _grow(self, design: Design) -> None:
        """Run the best restart on, with the new states and without, and its recipe twice afresh.

        A new restart seldom finds a use for many states. Without its twin, the grown one would win
        by its longer training alone.
        """
        smaller = [c for c in self.candidates if c.design[1:] == design[1:]]
        if not smaller:
            return
        best, rng = smaller[0], np.random.default_rng([self.linear.seed, design.n_states])
        twin = replace(best, score=None, stage=0)
        larger = grown(best.fit, design.n_states, best.fold.training, rng)
        twins = [twin, replace(twin, design=design, fit=larger)]
        for candidate in self._run(twins):
            self.tried.setdefault(candidate.design, []).append(candidate)
        self._race(design, 2 * [(0, best.recipe)])

    def _merit(self, design: Design) -> float:
        if design not in self.tried:
            self._restart(design, min(N_FOLDS, self.n_restarts or N_FOLDS))
        return self.gain(design) - self._price(design)

    def _price(self, design: Design) -> float:
        return handicap(design) + SIZE_PRICE * np.log2(self._size(design))

    def _is_nearly_exact(self, design: Design) -> bool:
        """Then there is no drift to guard against, and the free run's own cost serves it best."""
        self._merit(design)
        return self.baseline.held_out - self.gain(design) < np.log(_NEARLY_EXACT)

    def _is_promising(self, design: Design) -> bool:
        if any(self.freedom) and not self._is_within(design, _MAX_PARAMETERS):
            return False
        self._linear_model(design)
        same = [m for d, m in self.linear.models.items() if d.n_states == design.n_states]
        return min(model.held_out for model in same) < self.baseline.held_out + _BEHIND

    def _linear_model(self, design: Design) -> LinearModel:
        return self.linear.model(Design(*design[:3]))

    def _affordable(self, design: Design) -> int:
        """One for each recipe, and more where the data are few, since optima then differ more."""
        work, least = self._size(design) * np.sqrt(self.linear.records.y.size), len(priors.RECIPES)
        return int(np.clip(round(_BUDGET / work), least, _MAX_RESTARTS))

    def _confirm(self) -> None:
        """One recipe may be the only one to suit the plant. Try it on the other folds too."""
        best = max(self.candidates, key=lambda c: min(c.gains), default=None)
        if best and min(best.gains) > best.luck:
            folds = self.linear.data(best.design.delay)[1]
            others = [k for k, fold in enumerate(folds) if fold.number != best.fold.number]
            self._race(best.design, [(k, best.recipe) for k in others])

    def _spend(self, design: Design, count: int) -> None:
        """Try each recipe once, and then only the better half, on new folds first."""
        if self.linear.settings.variance is not None:  # a given prior has no recipes
            self._restart(design, count)
            return
        done, folds = self.tried.setdefault(design, []), self.linear.data(design.delay)[1]
        tried = {c.recipe for c in done}
        plan = [(k % len(folds), r) for k, r in enumerate(priors.RECIPES) if r not in tried]
        self._race(design, plan[: max(count - len(done), 0)])
        ranked = list(dict.fromkeys(c.recipe for c in sorted(done, key=lambda c: -c.gain)))
        seen = {(c.fold.number, c.recipe) for c in done}
        pairs = product(range(len(folds)), ranked[: len(priors.RECIPES) // 2])
        plan = sorted(pairs, key=lambda pair: (folds[pair[0]].number, pair[1]) in seen)
        self._race(design, list(islice(cycle(plan), max(count - len(done), 0))))

    def _restart(self, design: Design, count: int) -> None:
        """Bring the number of this design's restarts up to `count`, with the folds in turn."""
        n_folds, recipes = len(self.linear.data(design.delay)[1]), priors.RECIPES
        indices = range(len(self.tried.get(design, [])), count)
        self._race(design, [(i % n_folds, recipes[i % len(recipes)]) for i in indices])

    def _race(self, design: Design, plan: list[tuple[int, priors.Recipe]]) -> None:
        """`plan` has a fold and a recipe for each restart."""
        done, starts = self.tried.setdefault(design, []), []
        folds, settings = self.linear.data(design.delay)[1], self.linear.settings
        model = self._linear_model(design)
        for index, (k, recipe) in enumerate(plan, len(done)):
            prior = self.linear.on_fold(model.design, model.fit, folds[k])
            structure = priors.with_disturbance_of(self.structure(design), prior.structure)
            rng = np.random.default_rng([self.linear.seed, index])
            fit = priors.begin(structure, prior, folds[k].training, settings, recipe, rng)
            baseline, luck = self.baseline.folds[k][1], self._luck(design)
            starts.append(Candidate(design, fit, folds[k], baseline, recipe=recipe, luck=luck))
        done += self._run(starts)

    def _run(self, starts: list[Candidate]) -> list[Candidate]:
        results = race(starts, self.probe, self.linear.settings, self.linear.workers)
        return [replace(c, score=None) if self._fits_drift(c) else c for c in results]

    def _fits_drift(self, candidate: Candidate) -> bool:
        """Whether it adds a slow mode to the linear model's that its forecasts do not need.

        Such a mode follows a drift through the held-out blocks too, and ruins the static gain.
        """
        fit, fold, score = candidate.fit, candidate.fold, candidate.score
        settings = self.linear.settings
        if settings.unstable or settings.variance is not None:
            return False
        # Nearly exact forecasts cannot tell models apart.
        if not score or settings.white or score.one_step < np.log(EXACT):
            return False
        modes = slow_modes(fit, fold)
        if len(modes) <= self._n_slow_modes:
            return False
        return not all(is_needed(mode, fit, fold, score, settings) for mode in modes)

    @cached_property
    def _n_slow_modes(self) -> int:
        folds = self.linear.data(self.baseline.design.delay)[1]
        return max(map(len, map(slow_modes, (fit for fit, _ in self.baseline.folds), folds)))


def beats_chance(candidates: list[Candidate]) -> bool:
    """The best of many tries beats the baseline by chance. Is the gain more, over all folds?"""
    margins = []
    for number in {c.fold.number for c in candidates}:
        # What the held-out blocks gain beyond the training data is luck.
        peers = [c for c in candidates if c.fold.number == number]
        best = max(peers, key=lambda c: min(c.gains) - c.luck)
        assert best.score is not None
        chance = max(best.fold.standard_error(best.baseline, best.score) / 2, best.luck)
        margins.append(max(min(best.gains), 0.0) - chance)
    return bool(margins) and bool(np.mean(margins) > 0)
