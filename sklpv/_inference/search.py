"""Race restarts along a path of ever looser priors, judged on held-out blocks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sklpv._inference import priors
from sklpv._inference.fitting import (
    Fit,
    Residuals,
    Settings,
    converge,
    descend,
    objective,
    residuals,
)
from sklpv._inference.holdout import SEARCH_ROWS, Probe, Trial
from sklpv._inference.objective import simulate
from sklpv._inference.records import Records
from sklpv._inference.workers import Workers
from sklpv._kernels.structure import Structure

HEATS = ((5, 0.5), (8, 0.25), (13, 0.0))  # run this many stages, then keep this share, or two
PATIENCE = 3  # stages without a better score
MIN_STAGE = 6  # held-out error often rises before a restart finds its nonlinearity
_HOPELESS = 9  # the stage by which a restart must have beaten the linear model
PARSIMONY = 2.0  # the log error that one effective parameter for each measurement must gain
TRAINING_SHARE = 0.3
_LEAST_GAIN = 0.02
_WORK = 2e8  # rows times parameters squared: about 10 ms an iteration


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    training: Residuals
    held_out: Residuals
    stage: int
    complexity: float  # effective parameters for each measurement

    @property
    def score(self) -> float:
        """Mostly the held-out error. That is noisy, so the training error steadies it."""
        return (1 - TRAINING_SHARE) * self.held_out.log_rms + TRAINING_SHARE * self.training.log_rms

    def beats(self, baseline: "Candidate") -> bool:
        gain = baseline.held_out.log_rms - self.held_out.log_rms
        return gain > _LEAST_GAIN + PARSIMONY * (self.complexity - baseline.complexity)

    def clearly_beats(self, baseline: "Candidate") -> bool:
        """The best of many tries beats the baseline by chance; this is beyond chance."""
        theirs = baseline.held_out
        # What the held-out blocks gain beyond the training data is luck.
        gain = min(
            theirs.log_rms - self.held_out.log_rms,
            baseline.training.log_rms - self.training.log_rms,
        )
        chance = np.sqrt(theirs.correlation_time / max(theirs.count, 1)) / 2
        return gain > chance + PARSIMONY * (self.complexity - baseline.complexity)


@dataclass(frozen=True)
class _Path:
    fit: Fit
    stage: int = 0
    best: Candidate | None = None
    finished: bool = False
    promise: float = np.inf  # of the latest stage; the lower, the better


def affordable_restarts(structure: Structure, records: Records) -> int:
    """One round of the recipes, and up to five where an iteration is cheap."""
    work = min(len(records), SEARCH_ROWS) * structure.n_outputs * structure.n_parameters**2
    return len(priors.RECIPES) * int(np.clip(_WORK // work, 1, 5))


def search(
    structure: Structure,
    linear: Fit,
    records: Records,
    trial: Trial,
    probe: Probe,
    settings: Settings,
    n_restarts: int,
    seed: int,
    workers: Workers,
) -> list[Candidate]:
    """Return the best model of each restart that is worth having, best first; or the linear one."""
    x0 = simulate(linear.structure, linear.point, records).states[trial.origins]
    linear = replace(linear, point=linear.point._replace(x0=x0))
    paths = [
        _Path(priors.begin(structure, linear, trial.training, settings, index, seed))
        for index in range(n_restarts)
    ]
    workers = workers.for_work(n_restarts * _seconds_a_restart(structure, trial.training))
    baseline = None
    if settings.variance is None:
        # The tightest prior gives the linear model, judged on the same terms as the others.
        paths[0] = _advance(trial, probe, settings, baseline, paths[0])
        baseline, paths[0] = paths[0].best, replace(paths[0], best=None)
    for n_stages, share in HEATS:
        running = [path for path in paths if not path.finished]
        paths = [path for path in paths if path.finished]
        if running:
            task = partial(_follow, trial, probe, settings, baseline, n_stages)
            running = workers.map(task, running, f"restarts, to stage {n_stages}")
        running.sort(key=lambda path: (path.finished, path.promise))
        keep = max(int(np.ceil(share * n_restarts)), 2)
        paths += running[:keep] + [replace(path, finished=True) for path in running[keep:]]

    candidates = sorted((path.best for path in paths if path.best), key=lambda best: best.score)
    if baseline and not any(candidate.clearly_beats(baseline) for candidate in candidates):
        return [baseline]
    return candidates


def _seconds_a_restart(structure: Structure, records: Records) -> float:
    """Roughly: forty iterations of the recursion and of JᵀJ. It never affects a result."""
    p = structure.n_parameters
    return 40 * len(records) * p * (2e-9 * structure.n_states + 3e-11 * p * structure.n_outputs)


def _follow(
    trial: Trial,
    probe: Probe,
    settings: Settings,
    baseline: Candidate | None,
    n_stages: int,
    path: _Path,
) -> _Path:
    while path.stage < n_stages and not path.finished:
        path = _advance(trial, probe, settings, baseline, path)
    return path


def _advance(
    trial: Trial, probe: Probe, settings: Settings, baseline: Candidate | None, path: _Path
) -> _Path:
    """Fit under the present prior, judge the result, and loosen the prior."""
    left = residuals(path.fit, trial.training, settings.robust)
    if left is None:
        return replace(path, finished=True)
    if settings.variance is not None:  # a given prior has one stage
        fit = converge(path.fit, trial.training, settings)
        return _Path(fit, best=_judge(fit, trial, probe, settings, 0, 0.0), finished=True)

    cost = objective(path.fit, trial.training, left, settings)
    fit, solution = descend(path.fit, cost, left, settings, settings.rounds(1).max_iter)
    equations = solution.equations or cost.normal_equations(solution.best)
    if not equations.is_finite():
        return replace(path, finished=True)
    variance = np.sum(equations.factor().covariance_root() ** 2, axis=1)
    complexity = float(np.sum(1 - variance / cost.prior.variance)) / left.count

    best, latest = path.best, _judge(fit, trial, probe, settings, path.stage, complexity)
    worthy = latest and (baseline is None or latest.beats(baseline))
    if latest and worthy and (best is None or latest.score < best.score):
        best = latest
    return _Path(
        priors.relax(fit, cost.prior, variance),
        path.stage + 1,
        best,
        finished=path.stage >= max(best.stage + PATIENCE if best else _HOPELESS, MIN_STAGE),
        promise=latest.held_out.log_rms + latest.training.log_rms if latest else np.inf,
    )


def _judge(
    fit: Fit, trial: Trial, probe: Probe, settings: Settings, stage: int, complexity: float
) -> Candidate | None:
    """Return None for a model that blows up."""
    outputs = simulate(fit.structure, fit.point, trial.training).outputs
    if not (probe.passes(fit) and np.abs(outputs).max() < 1e3 * probe.limit):
        return None
    training, held_out = (
        Residuals.of(outputs - y, trial.training.starts, settings.robust)
        for y in (trial.training.y, trial.held_out)
    )
    return Candidate(fit, training, held_out, stage, complexity)
