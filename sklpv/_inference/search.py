"""Race restarts along a path of ever looser priors, judged on held-out blocks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sklpv._inference import priors
from sklpv._inference.fitting import Fit, Residuals, Settings, converge, stage
from sklpv._inference.holdout import SEARCH_ROWS, Trial
from sklpv._inference.objective import simulate
from sklpv._inference.probe import Probe
from sklpv._inference.records import Records
from sklpv._inference.workers import Workers
from sklpv._kernels.structure import Structure

HEATS = ((4, 0.7), (7, 0.3), (11, 0.0))  # run this many stages, then keep this share, or two
PATIENCE = 3  # stages without a better score
MIN_STAGE = 4  # held-out error often rises before a restart finds its nonlinearity
PARSIMONY = 2.0  # the log error that one effective parameter for each measurement must gain
TRAINING_SHARE = 0.3
MAX_TRIALS = 3
_RESTARTS_A_TRIAL = 4  # at least
_HOPELESS = 5  # the stage by which a restart must have beaten the linear model
_LEAST_GAIN = 0.02
_BUDGET = 2e5  # restarts times the square root of the work of JᵀJ
_MAX_RESTARTS = 30


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    trial: Trial
    training: Residuals
    held_out: Residuals
    stage: int
    complexity: float  # effective parameters for each measurement
    baseline: "Candidate | None"  # the linear model, on the same trial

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
class _Course:
    """What the restarts on one trial share."""

    trial: Trial
    probe: Probe
    settings: Settings
    baseline: Candidate | None = None


@dataclass(frozen=True)
class _Path:
    fit: Fit
    course: int
    stage: int = 0
    best: Candidate | None = None
    finished: bool = False
    promise: float = -np.inf  # of the latest stage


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
    n_trials = 1
    if len(records) <= SEARCH_ROWS and settings.variance is None:
        n_trials = int(np.clip(n_restarts // _RESTARTS_A_TRIAL, 1, MAX_TRIALS))
    states = simulate(linear.structure, linear.point, records).states
    courses, paths = [], []
    for k, indices in enumerate(np.array_split(np.arange(n_restarts), n_trials)):
        trial = Trial.of(records, linear, k)
        if not trial.held.any():
            return []
        start = replace(linear, point=linear.point._replace(x0=states[trial.origins]))
        fits = [priors.begin(structure, start, trial.training, settings, i, seed) for i in indices]
        paths += [_Path(fit, k) for fit in fits]
        course = _Course(trial, probe, settings)
        if settings.variance is None:
            first = priors.begin(structure, start, trial.training, settings, 0, seed)
            baseline = _advance(course, _Path(priors.held_linear(first), k)).best
            course = replace(course, baseline=baseline)
        courses.append(course)

    paths = _race(courses, paths, workers)
    candidates = sorted((path.best for path in paths if path.best), key=lambda best: -best.score)
    baselines = [course.baseline for course in courses if course.baseline]
    if baselines and not _beyond_chance(candidates, baselines):
        return baselines[:1]
    return candidates


def _race(courses: list[_Course], paths: list[_Path], workers: Workers) -> list[_Path]:
    fields = np.bincount([path.course for path in paths])
    for n_stages, share in HEATS:
        running = [path for path in paths if not path.finished]
        paths = [path for path in paths if path.finished]
        if running:
            task = partial(_follow, courses, n_stages)
            running = workers.map(task, running, f"restarts, to stage {n_stages}")
        places = np.maximum(np.ceil(share * fields), 2)
        for path in sorted(running, key=lambda path: (path.finished, -path.promise)):
            places[path.course] -= 1
            paths.append(path if places[path.course] >= 0 else replace(path, finished=True))
    return paths


def _beyond_chance(candidates: list[Candidate], baselines: list[Candidate]) -> bool:
    """The best of many tries beats the baseline by chance. Is the gain more, over all trials?"""
    margins = []
    for baseline in baselines:
        # What the held-out blocks gain beyond the training data is luck.
        gains = [min(c.gains) - c.price for c in candidates if c.trial.fold == baseline.trial.fold]
        chance = np.sqrt(baseline.held_out.correlation_time / max(baseline.held_out.count, 1)) / 2
        margins.append(max(gains, default=0.0) - chance)
    return bool(np.mean(margins) > 0)


def _follow(courses: list[_Course], n_stages: int, path: _Path) -> _Path:
    while path.stage < n_stages and not path.finished:
        path = _advance(courses[path.course], path)
    return path


def _advance(course: _Course, path: _Path) -> _Path:
    """Fit under the present prior, judge the result, and loosen the prior."""
    records, settings = course.trial.training, course.settings
    if settings.variance is not None:  # a given prior has one stage
        fit = converge(path.fit, records, settings)
        return replace(path, fit=fit, best=_judge(course, fit, 0, 0.0), finished=True)
    outcome = stage(path.fit, records, settings)
    if outcome is None:
        return replace(path, finished=True)

    best, latest = path.best, _judge(course, outcome.fit, path.stage, outcome.determined.sum())
    worthy = latest and (not latest.baseline or latest.gains[0] > _LEAST_GAIN + latest.price)
    if latest and worthy and (best is None or latest.score > best.score):
        best = latest
    return _Path(
        priors.relax(*outcome),
        path.course,
        path.stage + 1,
        best,
        finished=path.stage >= max(best.stage + PATIENCE if best else _HOPELESS, MIN_STAGE),
        promise=sum(latest.gains) if latest else -np.inf,
    )


def _judge(course: _Course, fit: Fit, number: int, n_determined: float) -> Candidate | None:
    """Return None for a model that blows up."""
    trial, probe = course.trial, course.probe
    outputs = simulate(fit.structure, fit.point, trial.pieces).outputs
    if not (probe.passes(fit) and np.abs(outputs).max() < 1e3 * probe.limit):
        return None
    errors, starts = outputs - trial.pieces.y, trial.pieces.starts
    training, held_out = (
        Residuals.of(np.where(part, errors, np.nan), starts, course.settings.robust)
        for part in (~trial.held, trial.held)
    )
    complexity = n_determined / training.count
    return Candidate(fit, trial, training, held_out, number, complexity, course.baseline)
