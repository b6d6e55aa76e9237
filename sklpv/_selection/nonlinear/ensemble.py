"""The good optima of a search, and one model that answers as most of them do."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from sklpv._estimation import free_run
from sklpv._estimation.fitting import Fit, Settings, stage
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.records import Records
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.nonlinear.branches import Branches
from sklpv._selection.nonlinear.probe import Probe
from sklpv._selection.nonlinear.restarts import Candidate
from sklpv._typing import Array
from sklpv._uncertainty import initial_state
from sklpv._uncertainty.averages import central_mean

SIZE = 8
FURTHER_STAGES = 2  # overfitting averages out between members, and underfitting does not
_MIN_WEIGHT = 0.01
_SMOOTHING = 51  # rows
_CENTRAL_TO_VARIANCE = 2.0  # the middle half of squared Gaussians holds about half their mean
_N_HOLDS = 24
_CALM = 0.5  # of the limit, which an integrator rightly reaches
_SLACK = 4.0  # on the tolerance: guesses do not deserve the last digit


@dataclass(frozen=True)
class Ensemble:
    candidates: list[Candidate]
    members: list[Fit]  # the same models, with initial states for the whole records
    weights: Array

    @classmethod
    def of(cls, candidates: list[Candidate], records: Records) -> "Ensemble":
        """`candidates` are ranked, best first. Weights go as one over the error."""
        weights = np.exp([c.gain - candidates[0].gain for c in candidates[:SIZE]])
        weights = weights[weights > _MIN_WEIGHT]
        chosen = candidates[: len(weights)]
        return cls(chosen, [_for_records(c, records) for c in chosen], weights / weights.sum())

    @classmethod
    def across_folds(cls, candidates: list[Candidate], records: Records) -> "Ensemble":
        """The best of each fold, all with one weight.

        Gains scatter most on a fold that holds out a lone event, so a single ranking would
        return little else, and the bands would take that fold's error for the usual one.
        """
        numbers = sorted({c.fold.number for c in candidates})
        peers = ([c for c in candidates if c.fold.number == number] for number in numbers)
        chosen = [c for ranked in peers for c in ranked[: max(SIZE // len(numbers), 1)]]
        weights = np.full(len(chosen), 1 / len(chosen))
        return cls(chosen, [_for_records(c, records) for c in chosen], weights)

    def refitted(
        self, records: Records, probe: Probe, settings: Settings, workers: Workers
    ) -> "Ensemble":
        """Show every member the held-out blocks too, under a looser prior."""
        task = partial(_refit, records, probe, settings)
        tethered = [candidate.tethered for candidate in self.candidates]
        return replace(self, members=workers.map(task, self.members, tethered, label="good optima"))

    def student(self, branches: Branches, settings: Settings) -> tuple[int, Fit]:
        """Distil the most typical member, and return its index too.

        A slow instability outlasts the branches, and shows under a held input. Only a student
        that has one learns the holds as well, since the others do better without them.
        """

        def taught(lessons: Branches) -> tuple[int, Fit]:
            k = self.most_typical(lessons)
            return k, self.distil(self.members[k], lessons, settings)

        first = taught(branches)
        if holds := self._missed_holds(first[1], branches):
            second = taught(branches.followed_by(holds))
            if not self._missed_holds(second[1], branches):
                return second
        return first

    def most_typical(self, branches: Branches) -> int:
        """The member that agrees best with the others, for its weight."""
        return int(np.argmin(self._responses(branches)[1].mean(axis=(1, 2)) / self.weights**2))

    def distil(self, student: Fit, branches: Branches, settings: Settings) -> Fit:
        """Fit one model to the records and to the members' mean response on the branches.

        A mean of models predicts better than any one, but is no LPV model. This
        one inherits the mean where the records leave the response open.
        """
        mean, squares = self._responses(branches)
        # One runaway must not free the student from what the others agree on.
        central = central_mean(uniform_filter1d(squares, _SMOOTHING, axis=1), self.weights)
        variance = np.maximum(_CENTRAL_TO_VARIANCE * central / SIZE, np.finfo(float).tiny)
        runs = Records(branches.v, mean, branches.starts, variance)
        guesses = free_run.Guesses(runs, branches.states(student))
        settings = replace(settings, tol=_SLACK * settings.tol)
        return free_run.converge_with_guesses(student, branches.records, guesses, settings)

    def _missed_holds(self, fit: Fit, branches: Branches) -> Branches | None:
        """The holds on which the members stay calm, if `fit` runs away on any of them."""
        holds = branches.holds(np.linspace(0, len(branches.records) - 1, _N_HOLDS, dtype=int))
        if not (lost := holds.peaks(holds.response(fit)) >= 1).any():
            return None
        calm = holds.peaks(self._responses(holds)[0]) < _CALM
        return branches.holds(holds.origins[calm]) if (lost & calm).any() else None

    def _responses(self, branches: Branches) -> tuple[Array, Array]:
        """The members' mean response, and each one's squared distance from it."""
        responses = np.array([branches.response(member) for member in self.members])
        mean = central_mean(responses, self.weights)
        return mean, (responses - mean) ** 2


def _refit(records: Records, probe: Probe, settings: Settings, fit: Fit, tethered: bool) -> Fit:
    """Return the last stage that passes the probe. A member that runs away is no teacher."""
    kept = fit
    for k in range(FURTHER_STAGES + 1):
        step = probe.tether.stage if tethered else stage
        outcome = step(priors.loosen(fit) if k < FURTHER_STAGES else fit, records, settings)
        if outcome is None:
            break
        if probe.passes(outcome.fit):
            fit = kept = outcome.fit
        else:
            fit, tethered = replace(outcome.fit, damping=None), True
    return kept


def _for_records(candidate: Candidate, records: Records) -> Fit:
    fit, known = (
        candidate.fit,
        dict(zip(candidate.fold.origins, candidate.fit.point.x0, strict=True)),
    )
    noise = np.diag(np.diag(candidate.covariances[1]))
    x0 = initial_state.for_records(
        fit.structure, fit.point.theta, records, noise, fit.point.x0[:4], known
    )
    return replace(fit, point=Point(fit.point.theta, x0))
