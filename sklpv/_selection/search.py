"""Successive halving of restarts along a path of ever looser priors, judged on held-out blocks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sklpv._estimation.fitting import Fit, Residuals, Settings, converge, stage
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._parallel import Workers
from sklpv._selection import priors
from sklpv._selection.folds import SEARCH_ROWS, Fold
from sklpv._selection.probe import Probe

RUNGS = ((4, 0.7), (7, 0.3), (11, 0.0))  # run this many stages, then keep this share, or two
PATIENCE = 3  # stages without a better score
MIN_STAGE = 4  # held-out error often rises before a restart finds its nonlinearity
PARSIMONY = 2.0  # the log error that one effective parameter for each measurement must gain
TRAINING_SHARE = 0.3
MAX_FOLDS = 3
_RESTARTS_A_FOLD = 4  # at least
_HOPELESS = 5  # the stage by which a restart must have beaten the linear model
_LEAST_GAIN = 0.02
_BUDGET = 2e5  # restarts times the square root of the work of JᵀJ
_MAX_RESTARTS = 30


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    fold: Fold
    training: Residuals
    held_out: Residuals
    stage: int
    complexity: float  # effective parameters for each measurement
    baseline: "Candidate | None"  # the linear model, on the same fold

    @property
    def gains(self) -> tuple[float, float]:
        """How much lower than the baseline's the log error is: held out, and in training."""
        held_out, training = -self.held_out.log_rms, -self.training.log_rms
        if self.baseline is None:
            return held_out, training
        return held_out + self.baseline.held_out.log_rms, training + self.baseline.training.log_rms

    @property
    def score(self) -> float:
        """Mostly the held-out gain. That is noisy, so the training gain steadies it."""
        held_out, training = self.gains
        return (1 - TRAINING_SHARE) * held_out + TRAINING_SHARE * training

    @property
    def price(self) -> float:
        return PARSIMONY * (self.complexity - self.baseline.complexity) if self.baseline else 0.0


@dataclass(frozen=True)
class _FoldContext:
    """What the restarts on one fold share."""

    fold: Fold
    probe: Probe
    settings: Settings
    baseline: Candidate | None = None


@dataclass(frozen=True)
class _Restart:
    fit: Fit
    context: int
    stage: int = 0
    best: Candidate | None = None
    finished: bool = False
    latest_gain: float = -np.inf  # of the latest stage


def affordable_restarts(structure: Structure, records: Records) -> int:
    """One for each recipe, and more where the data are few, since optima then differ more."""
    if len(records) > SEARCH_ROWS:
        return len(priors.RECIPES)
    size = structure.n_parameters * np.sqrt(len(records) * structure.n_outputs)
    return int(np.clip(round(_BUDGET / size), len(priors.RECIPES), _MAX_RESTARTS))


def seconds_a_restart(structure: Structure, records: Records) -> float:
    """Roughly: thirty iterations of the recursion and of JᵀJ. It never affects a result."""
    p, n_rows = structure.n_parameters, min(len(records), SEARCH_ROWS)
    return 30 * n_rows * p * (2e-9 * structure.n_states + 3e-11 * p * structure.n_outputs)


def search(
    structure: Structure,
    linear: Fit,
    records: Records,
    probe: Probe,
    settings: Settings,
    n_restarts: int,
    seed: int,
    workers: Workers,
) -> list[Candidate]:
    """Return the best model of each restart that is worth having, best first; or the linear one."""
    n_folds = 1
    if len(records) <= SEARCH_ROWS and settings.variance is None:
        n_folds = int(np.clip(n_restarts // _RESTARTS_A_FOLD, 1, MAX_FOLDS))
    states = simulate(linear.structure, linear.point, records).states
    contexts, restarts = [], []
    for k, indices in enumerate(np.array_split(np.arange(n_restarts), n_folds)):
        fold = Fold.of(records, linear, k)
        if not fold.held.any():
            return []
        start = replace(linear, point=linear.point._replace(x0=states[fold.origins]))
        fits = [priors.begin(structure, start, fold.training, settings, i, seed) for i in indices]
        restarts += [_Restart(fit, k) for fit in fits]
        context = _FoldContext(fold, probe, settings)
        if settings.variance is None:
            first = priors.begin(structure, start, fold.training, settings, 0, seed)
            baseline = _advance(context, _Restart(priors.held_linear(first), k)).best
            context = replace(context, baseline=baseline)
        contexts.append(context)

    restarts = _successive_halving(contexts, restarts, workers)
    candidates = sorted(
        (restart.best for restart in restarts if restart.best), key=lambda best: -best.score
    )
    baselines = [context.baseline for context in contexts if context.baseline]
    if baselines and not _beyond_chance(candidates, baselines):
        return baselines[:1]
    return candidates


def _successive_halving(
    contexts: list[_FoldContext], restarts: list[_Restart], workers: Workers
) -> list[_Restart]:
    fields = np.bincount([restart.context for restart in restarts])
    for n_stages, share in RUNGS:
        running = [restart for restart in restarts if not restart.finished]
        restarts = [restart for restart in restarts if restart.finished]
        if running:
            task = partial(_follow, contexts, n_stages)
            running = workers.map(task, running, f"restarts, to stage {n_stages}")
        places = np.maximum(np.ceil(share * fields), 2)
        for restart in sorted(
            running, key=lambda restart: (restart.finished, -restart.latest_gain)
        ):
            places[restart.context] -= 1
            restarts.append(
                restart if places[restart.context] >= 0 else replace(restart, finished=True)
            )
    return restarts


def _beyond_chance(candidates: list[Candidate], baselines: list[Candidate]) -> bool:
    """The best of many tries beats the baseline by chance. Is the gain more, over all folds?"""
    margins = []
    for baseline in baselines:
        # What the held-out blocks gain beyond the training data is luck.
        gains = [
            min(c.gains) - c.price for c in candidates if c.fold.number == baseline.fold.number
        ]
        chance = np.sqrt(baseline.held_out.correlation_time / max(baseline.held_out.count, 1)) / 2
        margins.append(max(gains, default=0.0) - chance)
    return bool(np.mean(margins) > 0)


def _follow(contexts: list[_FoldContext], n_stages: int, restart: _Restart) -> _Restart:
    while restart.stage < n_stages and not restart.finished:
        restart = _advance(contexts[restart.context], restart)
    return restart


def _advance(context: _FoldContext, restart: _Restart) -> _Restart:
    """Fit under the present prior, judge the result, and loosen the prior."""
    records, settings = context.fold.training, context.settings
    if settings.variance is not None:  # a given prior has one stage
        fit = converge(restart.fit, records, settings)
        return replace(restart, fit=fit, best=_judge(context, fit, 0, 0.0), finished=True)
    outcome = stage(restart.fit, records, settings)
    if outcome is None:
        return replace(restart, finished=True)

    best, latest = (
        restart.best,
        _judge(context, outcome.fit, restart.stage, outcome.determined.sum()),
    )
    worthy = latest and (not latest.baseline or latest.gains[0] > _LEAST_GAIN + latest.price)
    if latest and worthy and (best is None or latest.score > best.score):
        best = latest
    return _Restart(
        priors.relax(*outcome),
        restart.context,
        restart.stage + 1,
        best,
        finished=restart.stage >= max(best.stage + PATIENCE if best else _HOPELESS, MIN_STAGE),
        latest_gain=sum(latest.gains) if latest else -np.inf,
    )


def _judge(context: _FoldContext, fit: Fit, number: int, n_determined: float) -> Candidate | None:
    """Return None for a model that blows up."""
    fold, probe = context.fold, context.probe
    outputs = simulate(fit.structure, fit.point, fold.pieces).outputs
    if not (probe.passes(fit) and np.abs(outputs).max() < 1e3 * probe.limit):
        return None
    errors, starts = outputs - fold.pieces.y, fold.pieces.starts
    training, held_out = (
        Residuals.of(np.where(part, errors, np.nan), starts, context.settings.robust)
        for part in (~fold.held, fold.held)
    )
    complexity = n_determined / training.count
    return Candidate(fit, fold, training, held_out, number, complexity, context.baseline)
