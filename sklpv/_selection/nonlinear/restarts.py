"""Restarts along a path of ever looser priors, thinned out by successive halving."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sklpv._estimation.fitting import Fit, Settings, converge, stage
from sklpv._estimation.noise import estimate_covariance
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.folds import Fold, Score
from sklpv._selection.linear_search import CLEAR_GAIN
from sklpv._selection.nonlinear.probe import Probe
from sklpv._selection.report import Design
from sklpv._typing import Array

RUNGS = ((4, 0.7), (7, 0.4), (11, 0.0))  # run this many stages, then keep this share, or two
PATIENCE = 3  # stages without a gain
MIN_STAGE = 5  # held-out error often rises before a restart finds its nonlinearity
TRAINING_SHARE = 0.3
LEAST_GAIN = 0.02


@dataclass(frozen=True)
class Candidate:
    """A nonlinear model on one fold."""

    design: Design
    fit: Fit
    fold: Fold
    baseline: Score  # of the linear model
    score: Score | None = None
    stage: int = 0
    recipe: priors.Recipe = priors.RECIPES[0]
    luck: float = CLEAR_GAIN  # the gain that a model of its size may owe to chance
    tethered: bool = False  # whether it has failed the probe, now or at an earlier stage

    @property
    def gains(self) -> tuple[float, float]:
        """How much lower than the baseline's the log error is: held out, and in training."""
        if self.score is None:
            return -np.inf, -np.inf
        return (
            self.baseline.held_out - self.score.held_out,
            self.baseline.training - self.score.training,
        )

    @property
    def gain(self) -> float:
        """Mostly the held-out gain. That is noisy, so the training gain steadies it."""
        held_out, training = self.gains
        return (1 - TRAINING_SHARE) * held_out + TRAINING_SHARE * training

    @property
    def covariances(self) -> list[Array]:
        """Of the free run's errors: held out, and in training."""
        assert self.score is not None
        return [
            estimate_covariance(self.score.errors[r]) for r in (self.fold.held, ~self.fold.held)
        ]


@dataclass(frozen=True)
class _Restart:
    latest: Candidate
    fit: Fit  # under the prior of the next stage
    best: Candidate
    finished: bool = False


def race(
    starts: list[Candidate], probe: Probe, settings: Settings, workers: Workers
) -> list[Candidate]:
    """Return the best stage of each restart. One that always blows up has no score."""
    restarts = [_Restart(start, start.fit, start) for start in starts]
    for n_stages, share in RUNGS:
        running = [restart for restart in restarts if not restart.finished]
        restarts = [restart for restart in restarts if restart.finished]
        if running:
            task = partial(_follow, probe, settings, n_stages)
            running = workers.map(task, running, label=f"restarts, to stage {n_stages}")
        running.sort(key=lambda restart: (restart.finished, -sum(restart.latest.gains)))
        places = max(round(share * len(starts)), 2)
        restarts += running[:places] + [replace(r, finished=True) for r in running[places:]]
    return [restart.best for restart in restarts]


def _follow(probe: Probe, settings: Settings, n_stages: int, restart: _Restart) -> _Restart:
    while restart.latest.stage < n_stages and not restart.finished:
        restart = _advance(probe, settings, restart)
    return restart


def _advance(probe: Probe, settings: Settings, restart: _Restart) -> _Restart:
    """Fit under the present prior, score the result, and loosen the prior."""
    records, best = restart.latest.fold.training, restart.best
    if settings.variance is not None:  # a given prior has one stage
        latest = _scored(restart.latest, converge(restart.fit, records, settings), probe, settings)
        return _Restart(latest, latest.fit, latest, finished=True)
    step = probe.tether.stage if restart.latest.tethered else stage
    outcome = step(restart.fit, records, settings)
    if outcome is None:
        return replace(restart, finished=True)
    latest = _scored(restart.latest, outcome.fit, probe, settings)
    best = max(best, latest, key=lambda candidate: candidate.gain)
    last = best.stage + PATIENCE if best.gains[0] > LEAST_GAIN else 0
    # The held-out error follows a breakthrough in training a stage or two later.
    rising = restart.latest.score and latest.gains[1] > restart.latest.gains[1] + CLEAR_GAIN
    finished = latest.stage >= max(last, MIN_STAGE) and not rising
    fit = priors.relax(*outcome)
    return _Restart(latest, fit if latest.score else replace(fit, damping=None), best, finished)


def _scored(previous: Candidate, fit: Fit, probe: Probe, settings: Settings) -> Candidate:
    score = previous.fold.score(fit, settings) if probe.passes(fit) else None
    tethered = previous.tethered or not (score or settings.unstable)
    return replace(previous, fit=fit, score=score, stage=previous.stage + 1, tethered=tethered)
