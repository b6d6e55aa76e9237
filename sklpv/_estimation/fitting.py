"""The MAP estimate from one start: alternate a solver with the noise estimate."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sklpv._estimation import noise
from sklpv._estimation.anchors import anchors
from sklpv._estimation.gaps import error_spread
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import FROZEN, X0_VARIANCE, Objective, Prior, Solution, simulate
from sklpv._estimation.records import Records
from sklpv._estimation.solvers import levenberg_marquardt
from sklpv._estimation.stability import Barrier, PolePenalty, PredictorPenalty
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

_ROUND = {"lm": 5, "lbfgs": 250}  # iterations between two estimates of the noise
_STAGE = {"lm": 4, "lbfgs": 200}  # iterations under one prior of a search
_MAX_VARIANCE = 10.0  # of an automatic prior; all signals and states are of size 1
_LEAST_NOISE_SHARE = 1e-3  # an exact output must not freeze the parameters that the others need
_CORNER_WEIGHT = 0.3
_PREDICTOR_WEIGHT = 10.0
_DIVERGED = 1e12  # a scaled error beyond this is no start for a solver
_COLOURED = 2.0  # a correlation time, in rows
_ANCHORS_SETTLE = 40  # iterations; anchors that went on moving would keep a fit from converging
_MAX_PENALISED_SCHEDULING = 6  # the corners double with each variable


@dataclass(frozen=True)
class Settings:
    """The user's choices, in scaled units. None stands for "estimate it"."""

    solver: str = "lm"
    max_iter: int = 100
    tol: float = 0.03
    noise_covariance: Array | None = None
    lti_variance: float | None = None
    variance: float | None = None
    robust: bool = False
    stable: bool = False
    overlap: bool = False  # a second core is free, for the Jacobian's next chunk
    white: bool = False  # no disturbance model is wanted
    feedback: bool = False
    strictly_proper: bool = False  # or y could explain itself by a controller's answer to it
    unstable: bool = False  # the plant may be, since feedback held it
    still_start: bool = False  # as in a step test, where a free transient could pass for the plant
    same_start: bool = False  # the records begin alike, so their initial states are anchored
    slowest: float = np.inf  # a time constant, in rows; a slower mode would mimic a curved gain

    def rounds(self, count: int) -> "Settings":
        """Allow only so many rounds of the solver."""
        return replace(self, max_iter=min(self.max_iter, count * _ROUND[self.solver]))

    @property
    def automatic(self) -> bool:
        return self.lti_variance is None or self.variance is None


@dataclass(frozen=True)
class Fit:
    """A model under estimation, and all that defines its cost."""

    structure: Structure
    point: Point
    prior_mean: Array
    prior_variance: Array
    # Where True, the variance is per unit of noise variance. Otherwise a better
    # fit would weaken the prior, which would allow a better fit, without end.
    per_noise: Array
    pole_weight: float = 0.0
    norm: Array | None = None  # in which a stable model must contract
    damping: float | None = None
    n_iter: int = 0
    converged: bool = False
    started: bool = field(default=False, repr=False)


@dataclass(frozen=True)
class Residuals:
    """What a model leaves unexplained, and the noise that this implies."""

    errors: Array
    weights: Array  # of each error in the cost: below 1 for an outlier, and after a gap
    covariance: Array
    correlation_time: float
    spread: Array | float = 1.0  # of each error, over the noise's
    z0_variance: Array | float = X0_VARIANCE  # of the prior on each record's initial state

    @classmethod
    def of(
        cls, errors: Array, starts: Array, robust: bool, spread: Array | float = 1.0
    ) -> "Residuals":
        alike = errors / spread
        weights = noise.robust_weights(alike) if robust else np.ones(errors.shape)
        time = noise.correlation_time(alike * weights, starts)
        return cls(
            errors, weights / spread, noise.estimate_covariance(alike, weights), time, spread
        )

    @property
    def weighting(self) -> Array:
        """The covariance that weights the fit: the full one, if the residuals are white.

        Coloured ones are mostly the model's own error. Weighting by their
        correlation would reward it for erring alike in all outputs.
        """
        share = 1 / self.correlation_time
        return share * self.covariance + (1 - share) * np.diag(np.diag(self.covariance))

    @property
    def count(self) -> int:
        return int(np.isfinite(self.errors).sum())

    @property
    def log_rms(self) -> float:
        """The negative log likelihood of a measurement, less a constant."""
        gaps = np.sum(np.log(self.spread) * np.isfinite(self.errors)) / max(self.count, 1)
        return float(np.log(noise.noise_level(self.covariance)) / 2 + gaps)


def residuals_of(fit: Fit, records: Records, robust: bool) -> Residuals | None:
    """Return None if the simulation diverges."""
    states, outputs, _ = simulate(fit.structure, fit.point, records)
    if not np.abs(outputs).max() < _DIVERGED:
        return None
    errors = outputs - records.y
    if records.target_variance is not None:
        errors[records.target_variance > 0] = np.nan  # guesses say nothing of the noise
    spread = error_spread(fit.structure, fit.point.theta, records, states, errors)
    residuals = Residuals.of(errors, records.starts, robust, spread)
    return replace(residuals, z0_variance=_z0_variance(fit.structure, states, errors))


def _z0_variance(structure: Structure, states: Array, errors: Array) -> Array:
    """A disturbance starts at about its usual size. A larger one could stand in for a transient.

    The lags of a slow one are nearly equal, so their priors together count as one.
    """
    n, seen = structure.n_states, np.isfinite(errors).any(axis=1)
    usual = np.einsum("k,ki,ki->i", seen / seen.sum(), states[:, n:], states[:, n:])
    variance = np.clip(2 * structure.n_lags * usual, noise.MIN_VARIANCE, X0_VARIANCE)
    return np.append(np.full(n, X0_VARIANCE), variance)


def prior_of(fit: Fit, residuals: Residuals, settings: Settings) -> Prior:
    """In absolute terms, since its automatic variances scale with the noise."""
    level = noise.noise_level(_weighting(residuals, settings), _LEAST_NOISE_SHARE)
    automatic = np.minimum(fit.prior_variance * level, _MAX_VARIANCE)
    variance = np.where(fit.per_noise, automatic, fit.prior_variance)
    if settings.strictly_proper:
        # rho sees the present input, so a scheduled output is a feedthrough too.
        fit.structure.unpack(variance).output[:, 1:] = FROZEN
    return Prior(fit.prior_mean, variance)


def _weighting(residuals: Residuals, settings: Settings) -> Array:
    return residuals.weighting if settings.noise_covariance is None else settings.noise_covariance


def objective(fit: Fit, records: Records, residuals: Residuals, settings: Settings) -> Objective:
    covariance = _weighting(residuals, settings)
    stability = _stability_terms(fit, records, residuals.correlation_time, settings)
    weights = residuals.weights
    if records.target_variance is not None:
        trust = 1 / np.sqrt(1 + records.target_variance / np.diag(covariance))
        weights = np.where(records.target_variance > 0, trust, weights)
    whitener = noise.Whitener.of(covariance, records.y, weights)
    return Objective(
        fit.structure,
        records,
        whitener,
        prior_of(fit, residuals, settings),
        stability,
        settings.overlap,
        residuals.z0_variance if settings.still_start else X0_VARIANCE,
    )


def _stability_terms(
    fit: Fit, records: Records, time: float, settings: Settings
) -> tuple[Barrier | PolePenalty, ...]:
    # Coloured residuals overstate the evidence, so these prices rise with their correlation time.
    structure, corner_weight = fit.structure, _CORNER_WEIGHT * time
    terms: list[Barrier | PolePenalty] = []
    if structure.corrected:
        terms.append(PredictorPenalty.of(structure, records.lengths.max(), _PREDICTOR_WEIGHT))
    if fit.norm is not None:
        terms.append(Barrier(structure, fit.norm, corner_weight))
    elif fit.pole_weight and not (settings.unstable and structure.corrected):
        has_box = structure.scheduling_map != "unbounded"
        corner_weight *= has_box and 0 < structure.n_scheduling <= _MAX_PENALISED_SCHEDULING
        weights = fit.pole_weight * time, corner_weight
        terms.append(PolePenalty.of(structure, len(records), *weights, settings.slowest))
    return tuple(terms)


def converge(
    fit: Fit,
    records: Records,
    settings: Settings,
    on_iteration: Callable[[], object] = lambda: None,
) -> Fit:
    """Iterate until a round with a fresh noise estimate gains next to nothing."""
    adam_steps = 0 if fit.started else settings.max_iter // 3
    fixed_cost = settings.noise_covariance is not None and not settings.robust
    fit = replace(fit, n_iter=0, converged=False)
    while fit.n_iter < settings.max_iter and not fit.converged:
        residuals = residuals_of(fit, records, settings.robust)
        if residuals is None:
            break
        budget = settings.max_iter - fit.n_iter
        if not fixed_cost:
            budget = min(budget, _ROUND[settings.solver])
        cost = objective(fit, records, residuals, settings)
        fit, cost = _anchored(fit, cost, residuals, settings, anew=fit.n_iter < _ANCHORS_SETTLE)
        fit, solution = descend(fit, cost, residuals, settings, budget, adam_steps, on_iteration)
        fit, adam_steps = (
            replace(fit, converged=fit.converged or (fixed_cost and solution.converged)),
            0,
        )
    return fit


class Stage(NamedTuple):
    fit: Fit
    prior: Prior
    determined: Array  # for each parameter, the share of its prior variance that the data removed


def stage(fit: Fit, records: Records, settings: Settings) -> Stage | None:
    """Take a few steps under the present prior. Return None if the model diverges."""
    residuals = residuals_of(fit, records, settings.robust)
    if residuals is None:
        return None
    cost = objective(fit, records, residuals, settings)
    fit, cost = _anchored(fit, cost, residuals, settings, anew=True)
    max_iter = min(settings.max_iter, _STAGE[settings.solver])
    fit, solution = descend(fit, cost, residuals, settings, max_iter)
    equations = solution.equations or cost.normal_equations(solution.best, thinned=True)
    if not equations.is_finite():
        return None
    return Stage(fit, cost.prior, cost.prior.determined(equations.factor().covariance_root()))


def descend(
    fit: Fit,
    cost: Objective,
    residuals: Residuals,
    settings: Settings,
    max_iter: int,
    adam_steps: int = 0,
    on_iteration: Callable[[], object] = lambda: None,
) -> tuple[Fit, Solution]:
    """Run the chosen solver on one fixed cost."""
    # The cost's own standard deviation is the yardstick for a gain.
    min_gain = settings.tol * np.sqrt(residuals.count * residuals.correlation_time)
    start = cost.evaluate(fit.point)
    if settings.solver == "lm":
        solution = levenberg_marquardt.minimise(
            cost, start, max_iter, min_gain, fit.damping, on_iteration
        )
    else:
        from sklpv._estimation.solvers import adam_lbfgs  # jaxopt is slow to import

        solution = adam_lbfgs.minimise(cost, start, max_iter, min_gain, adam_steps, on_iteration)
    # After a large gain the noise estimate is stale, whatever the solver says.
    settled = start.cost - solution.best.cost < 5 * min_gain
    # A solver that needs no less damping after a whole round is creeping along a kink.
    creeping = solution.n_iter > 2 and (solution.damping or 0) > (fit.damping or np.inf)
    fit = replace(
        fit,
        point=solution.best.point,
        damping=solution.damping,
        n_iter=fit.n_iter + solution.n_iter,
        converged=settled and (solution.converged or creeping),
        started=True,
    )
    return fit, solution


def _anchored(
    fit: Fit, cost: Objective, residuals: Residuals, settings: Settings, anew: bool
) -> tuple[Fit, Objective]:
    """Hold a free run's initial states while it leaves errors that they could hide."""
    hiding = not fit.structure.has_disturbance and residuals.correlation_time > _COLOURED
    if not (settings.same_start and hiding and settings.variance is None):
        return fit, cost
    if anew:
        x0 = anchors(cost, fit.point, residuals.covariance, residuals.correlation_time)
        moved = replace(fit, point=fit.point._replace(x0=x0))
        fit = moved if residuals_of(moved, cost.records, False) else fit
    return fit, replace(cost, anchors=fit.point.x0)
