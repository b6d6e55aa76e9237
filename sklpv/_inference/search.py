"""Race restarts along a path of ever looser priors, judged on held-out blocks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sklpv._inference import priors
from sklpv._inference.fitting import Fit, Residuals, Settings, converge, descend, objective, residuals
from sklpv._inference.holdout import SEARCH_ROWS, Probe, Trial
from sklpv._inference.objective import simulate
from sklpv._inference.records import Records
from sklpv._inference.workers import Workers
from sklpv._kernels.structure import Structure

HEATS = ((5, 0.5), (8, 0.25), (13, 0.0))  # run up to this stage, then keep this share
PATIENCE = 3
MIN_STAGE = 6
PARSIMONY = 2.0  # the price in log error of one effective parameter for each measurement
_WORK = 2e8


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    training: Residuals
    held_out: Residuals
    score: float  # the log of the held-out error, plus the price of the parameters in use
    stage: int


@dataclass(frozen=True)
class _Path:
    fit: Fit
    stage: int = 0
    best: Candidate | None = None
    finished: bool = False
    promise: float = np.inf

    @property
    def score(self) -> float:
        return self.best.score if self.best else np.inf


def affordable_restarts(structure: Structure, records: Records) -> int:
    """Up to three rounds of the recipes, where an iteration is cheap."""
    work = min(len(records), SEARCH_ROWS) * structure.n_outputs * structure.n_parameters**2
    return len(priors.RECIPES) * int(np.clip(_WORK // work, 1, 3))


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
    """Return the best model of each restart that survives the probe, best first."""
    x0 = simulate(linear.structure, linear.point, records).states[trial.origins]
    linear = replace(linear, point=linear.point._replace(x0=x0))
    paths = [
        _Path(priors.begin(structure, linear, trial.training, settings, index, seed))
        for index in range(n_restarts)
    ]
    for last_stage, share in HEATS:
        running = [k for k, path in enumerate(paths) if not path.finished]
        if not running:
            break
        task = partial(_follow, trial, probe, settings, last_stage)
        results = workers.map(task, [paths[k] for k in running], f"restarts, to stage {last_stage}")
        for k, path in zip(running, results, strict=True):
            paths[k] = path
        paths.sort(key=lambda path: (path.finished, path.promise))
        keep = max(int(np.ceil(share * n_restarts)), 2)
        paths[keep:] = [replace(path, finished=True) for path in paths[keep:]]
    return sorted((path.best for path in paths if path.best), key=lambda best: best.score)


def _follow(trial: Trial, probe: Probe, settings: Settings, last_stage: int, path: _Path) -> _Path:
    while path.stage < last_stage and not path.finished:
        path = _advance(trial, probe, settings, path)
    return path


def _advance(trial: Trial, probe: Probe, settings: Settings, path: _Path) -> _Path:
    """Fit under the present prior, judge the result, and loosen the prior."""
    left = residuals(path.fit, trial.training, settings.robust)
    if left is None:
        return replace(path, finished=True)
    if settings.variance is None:
        cost = objective(path.fit, trial.training, left, settings)
        fit, solution = descend(path.fit, cost, left, settings, settings.one_round.max_iter)
        equations = solution.equations or cost.normal_equations(solution.best)
        if not equations.is_finite():
            return replace(path, finished=True)
        variance = np.sum(equations.factor().covariance_root() ** 2, axis=1)
        looser = priors.relax(fit, cost.prior, variance)
        price = PARSIMONY * np.sum(1 - variance / cost.prior.variance) / left.count
    else:
        fit = looser = converge(path.fit, trial.training, settings)
        price = 0.0

    outputs, starts = simulate(fit.structure, fit.point, trial.training).outputs, trial.training.starts
    best, promise = path.best, np.inf
    if probe.passes(fit) and np.abs(outputs).max() < 1e3 * probe.limit:
        training = Residuals.of(outputs - trial.training.y, starts, settings.robust)
        held_out = Residuals.of(outputs - trial.held_out, starts, settings.robust)
        promise = training.log_rms + held_out.log_rms
        if held_out.log_rms + price < path.score:
            best = Candidate(fit, training, held_out, held_out.log_rms + price, path.stage)
    stale = best is not None and path.stage >= max(best.stage + PATIENCE, MIN_STAGE)
    return _Path(looser, path.stage + 1, best, stale or settings.variance is not None, promise)
