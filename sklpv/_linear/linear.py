"""The best linear approximation of a given order: its starts, and its use as a prior."""

from dataclasses import replace
from functools import partial

import numpy as np

from sklpv._compat.functools import cached_property
from sklpv._estimation import noise
from sklpv._estimation.disturbance import JOINT_LAGS, with_arma
from sklpv._estimation.fitting import Fit, Settings, converge, residuals_of
from sklpv._estimation.normal_equations import Point, accumulate
from sklpv._estimation.objective import FROZEN, X0_VARIANCE, Evaluation, Objective, Prior, simulate
from sklpv._estimation.records import Records
from sklpv._estimation.stability import PolePenalty
from sklpv._kernels.structure import Structure
from sklpv._linear import basis, subspace
from sklpv._linear.arx import Arx
from sklpv._linear.basis import Affine
from sklpv._linear.reduction import resize
from sklpv._typing import Array

POLE_WEIGHT = 12.0  # while starts compete
FINAL_POLE_WEIGHT = 2.0  # once the slow modes are decided
_TRIAL_ITER, _START_ITER = 3, 15
_DIVERGED = 1e12


class Starts:
    """Estimates of one order that need no iteration. Every disturbance model shares them."""

    def __init__(
        self, plant: Structure, records: Records, settings: Settings, seed: int, lag: int = 0
    ) -> None:
        """An input is known to act as late as `lag`."""
        self.plant, self.settings, self.seed, self.lag = plant, settings, seed, lag
        self.records, self._clean = records, despiked(records, settings.robust)

    def best(self, joint: bool, corrected: bool) -> Fit:
        """Take a few steps from each start, and more from the best.

        `joint` estimates an ARMA disturbance with the plant, and `corrected` a gain K too.
        """
        fits = [self._with_gain(fit) if corrected else fit for fit in self._output_error]
        if corrected and self._realisation:
            model, K = self._realisation
            structure = replace(self.plant, corrected=True)
            if _stays_bounded(structure, model, K, self._clean):
                fits.append(_solve_linear_terms(structure, model, self._clean, ("b", "d"), K))
        if joint:  # which costs more, and depends less on the start
            fits = self._by_cost(
                [with_arma(f, self._clean, JOINT_LAGS, coarse=True) for f in fits]
            )[:2]
        best = self._by_cost([self._refine(fit, _TRIAL_ITER) for fit in fits])[0]
        if not joint:
            return self._refine(best, _START_ITER)
        best = self._refine(with_arma(best, self._clean, JOINT_LAGS), _START_ITER)
        # The ARMA model's form was chosen for a rough plant. A wrong one would earn a spare state.
        again = with_arma(best, self._clean, JOINT_LAGS)
        if again.structure != best.structure:
            return self._by_cost([best, self._refine(again, _START_ITER)])[0]
        return best

    def _refine(self, fit: Fit, max_iter: int) -> Fit:
        settings = replace(self.settings, max_iter=min(max_iter, self.settings.max_iter))
        return restate(converge(fit, self.records, settings), self.records)

    def _by_cost(self, fits: list[Fit]) -> list[Fit]:
        tried = [(fit, residuals_of(fit, self.records, self.settings.robust)) for fit in fits]
        finite = [(fit, residuals) for fit, residuals in tried if residuals]
        least = min(residuals.log_rms for _, residuals in finite)
        independent = min(
            r.count / r.correlation_time for _, r in finite if r.log_rms < least + 0.5
        )
        price = partial(pole_price, records=self.records, settings=self.settings)
        finite.sort(key=lambda pair: independent * pair[1].log_rms + price(pair[0]))
        return [fit for fit, _ in finite]

    @cached_property
    def _realisation(self) -> tuple[Affine, Array] | None:
        plant = self.plant
        min_lags = 2 * -(-plant.n_states // plant.n_outputs) + 2
        arx = Arx.of(self._clean, plant.n_inputs, plant.feedthrough, min_lags)
        return arx.realisation(plant.n_states, plant.feedthrough) if arx else None

    @cached_property
    def _output_error(self) -> list[Fit]:
        n_x, n_u, n_y = self.plant.n_states, self.plant.n_inputs, self.plant.n_outputs
        # The start that any record allows, however short.
        poles = 1 - np.geomspace(0.5, np.clip(5 / len(self.records), 0.01, 0.2), n_x)
        pairs = [(np.diag(poles), np.random.default_rng(self.seed).normal(size=(n_y, n_x)))]
        if self._realisation:
            pairs.append((self._realisation[0].A, self._realisation[0].C))
        shortest = -(-n_x // n_y) + 1
        for horizon in {2 * shortest + 2, max(24, 3 * shortest, self.lag + 10)}:
            if pair := subspace.moesp(self._clean, n_u, n_x, horizon, self.plant.intercept):
                pairs.append(pair)
        zeros = np.zeros((n_x, n_u)), np.zeros(n_x), np.zeros((n_y, n_u)), np.zeros(n_y)
        models = (Affine(subspace.stabilise(A), *zeros[:2], C, *zeros[2:]) for A, C in pairs)
        free = ("B", "b", "D", "d")
        return [_solve_linear_terms(self.plant, model, self._clean, free) for model in models]

    def _with_gain(self, fit: Fit) -> Fit:
        structure = replace(self.plant, corrected=True)
        theta = np.pad(fit.point.theta, (0, structure.n_parameters - self.plant.n_parameters))
        return as_prior(structure, fit.point._replace(theta=theta), self.records)


def pole_price(fit: Fit, records: Records, settings: Settings) -> float:
    """What the model's slow poles cost it in a contest with others, in nats."""
    if settings.unstable and fit.structure.corrected:
        return 0.0
    penalty = PolePenalty.of(fit.structure, len(records), POLE_WEIGHT, slowest=settings.slowest)
    return penalty.value(fit.point.theta)


def adopt(
    structure: Structure, model: Affine, K: Array | None, records: Records, settings: Settings
) -> Fit:
    """Make a given linear model the prior for these records: fit only offsets and states."""
    clean = despiked(records, settings.robust)
    fits = structure.corrected and len(model.A) == structure.n_states
    if fits and K is not None and _stays_bounded(structure, model, K, clean):
        return _solve_linear_terms(structure, model, clean, ("b", "d"), K)
    model = resize(model, structure.n_states)
    model = model._replace(A=subspace.stabilise(model.A, 1 + 10 / records.lengths.max()))
    return _solve_linear_terms(structure, model, clean, ("b", "d"))


def move(fit: Fit, records: Records) -> Fit:
    """The same linear model, with initial states for other records."""
    structure, theta = fit.structure, fit.point.theta
    cost, at = _from_rest(structure, Prior(theta, fit.prior_variance), records)
    chunks = at.tangent.jacobians(cost.whitener)
    equations = accumulate(structure, chunks, at.whitened, records.starts, with_theta=False)
    root = equations.x0_root(1 / X0_VARIANCE)
    x0 = -root @ (root.mT @ equations.gradient.x0[..., None])
    return replace(fit, point=Point(theta, x0[..., 0]))


def as_prior(structure: Structure, point: Point, records: Records) -> Fit:
    """Whiten the model's states on the records, and centre a weak prior on it."""
    n, before = structure.n_states, structure.unpack(point.theta)
    states = simulate(structure, point, records).states[:, :n]
    T, origin = basis.whitening(states, records.starts, structure.intercept)
    theta = Affine.unpack(structure, point.theta).in_basis(T, origin).pack(structure)
    after, variance = structure.unpack(theta), np.ones(len(theta))
    after.gain[:], after.arma[:] = T @ before.gain, before.arma
    speeds = basis.state_speeds((states - origin) @ T.T, records.starts)
    structure.unpack(variance).state[:] *= speeds[:, None, None] ** 2
    structure.unpack(variance).arma[:] /= (1 - structure.ma_pole) ** 2
    point = Point(theta, np.hstack([(point.x0[:, :n] - origin) @ T.T, point.x0[:, n:]]))
    # Or inputs that cancel on these records could drive a state that runs wild on others.
    mean = theta.copy()
    structure.unpack(mean).state[..., n : n + structure.n_inputs] = 0
    return Fit(structure, point, mean, variance, np.zeros(len(theta), bool), POLE_WEIGHT)


def restate(fit: Fit, records: Records) -> Fit:
    restated = as_prior(fit.structure, fit.point, records)
    return replace(restated, n_iter=fit.n_iter, converged=fit.converged)


def despiked(records: Records, robust: bool) -> Records:
    return replace(records, y=noise.drop_spikes(records.y, records.v)) if robust else records


def at_rest(structure: Structure, model: Affine, K: Array | float, records: Records) -> Point:
    """A model and its gain, with a zero state for each record."""
    theta = model.pack(structure)
    structure.unpack(theta).gain[:] = K
    return Point(theta, np.zeros((len(records.starts), structure.order)))


def _stays_bounded(structure: Structure, model: Affine, K: Array, records: Records) -> bool:
    """A gain that holds the predictor on an unbroken record may not do so across gaps."""
    states = simulate(structure, at_rest(structure, model, K, records), records).states
    return bool(np.abs(states).max() < _DIVERGED)


def _solve_linear_terms(
    structure: Structure,
    model: Affine,
    records: Records,
    free: tuple[str, ...],
    K: Array | float = 0.0,
) -> Fit:
    """The output is linear in B, D, the offsets and x0, so one Newton step fits them."""
    variance = Affine(
        *(np.full(m.shape, float(name in free)) for name, m in model._asdict().items())
    )
    theta = at_rest(structure, model, K, records).theta
    prior = Prior(theta, np.maximum(variance.pack(structure), FROZEN))
    cost, at = _from_rest(structure, prior, records)
    equations = cost.normal_equations(at)
    point = at.point.plus(equations.factor().solve(equations.gradient), -1)
    return as_prior(structure, point, records)


def _from_rest(
    structure: Structure, prior: Prior, records: Records
) -> tuple[Objective, Evaluation]:
    whitener = noise.Whitener.of(1e-4 * np.eye(structure.n_outputs), records.y)
    cost = Objective(structure, records, whitener, prior)
    return cost, cost.evaluate(Point(prior.mean, np.zeros((len(records.starts), structure.order))))
