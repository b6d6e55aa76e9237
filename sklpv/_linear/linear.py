"""The best linear approximation: its starts, its order, and its use as a prior."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from sklpv._estimation import noise
from sklpv._estimation.fitting import Fit, Residuals, Settings, converge, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import Objective, Prior, simulate
from sklpv._estimation.records import Records
from sklpv._estimation.stability import PolePenalty
from sklpv._kernels.structure import Structure
from sklpv._linear import basis, subspace
from sklpv._linear.basis import Affine
from sklpv._parallel import Workers
from sklpv._typing import Array

POLE_WEIGHT = 12.0  # while starts compete
FINAL_POLE_WEIGHT = 2.0  # once the slow modes are decided
_SEARCH_ROWS = 20_000
_ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32)
_FROZEN = 1e-24  # a prior variance that holds a parameter still


def fit_linear(
    structure: Structure, records: Records, settings: Settings, seed: int, workers: Workers
) -> Fit:
    """Minimise the simulation error from several subspace starts, and keep the best."""
    excerpt, _ = records.excerpt(_SEARCH_ROWS, 2)
    best = _best_start(structure, excerpt, settings, seed, workers)
    if excerpt is not records:
        best = adopt(structure, Affine.unpack(structure, best.point.theta), records, settings)
    best = converge(replace(best, pole_weight=FINAL_POLE_WEIGHT), records, settings)
    return replace(_restate(best, records), n_iter=best.n_iter, converged=best.converged)


def choose_order(
    structure: Structure, records: Records, settings: Settings, seed: int, workers: Workers
) -> int:
    """Raise the order while it pays by the BIC, counting only independent residuals."""
    excerpt, _ = records.excerpt(_SEARCH_ROWS // 4, 2)
    delay = subspace.autoregress(despiked(records, settings.robust), structure.n_inputs).dead_time
    per_state = structure.n_inputs + structure.n_outputs
    count = int(np.isfinite(excerpt.y).sum())
    best_order, best = 1, None
    for order in _ORDERS:
        too_many = order * per_state > count / 5 or 2 * order + 2 > records.lengths.max()
        if best is not None and (too_many or order > max(best_order, delay + 1) + 2):
            break
        fit = _best_start(replace(structure, n_states=order), excerpt, settings, seed, workers)
        residuals = residuals_of(fit, excerpt, settings.robust)
        if residuals is None:
            continue
        if best is not None:
            independent = max(count / residuals.correlation_time, 3.0)
            price = (order - best_order) * per_state * np.log(independent) / 2 / independent
            if best.log_rms - residuals.log_rms < max(price, 0.01):
                continue
        best_order, best = order, residuals
    return best_order


def adopt(structure: Structure, model: Affine, records: Records, settings: Settings) -> Fit:
    """Make a given linear model the prior for these records: fit only offsets and states."""
    model = resize(model, structure.n_states)
    limit = 1 + 10 / records.lengths.max()
    model = model._replace(A=subspace.stabilise(model.A, limit))
    return _solve_linear_terms(structure, model, despiked(records, settings.robust), ("b", "d"))


def resize(model: Affine, n_states: int) -> Affine:
    """Add states that change no output, or drop those that matter least."""
    A, B, b, C, D, d = model
    extra = n_states - len(A)
    if extra > 0:
        # Somewhat faster than the slowest mode, so that they remember what it forgets.
        slowest = np.clip(np.abs(1 - np.linalg.eigvals(A)).min(), 1e-3, 0.3)
        poles = 1 - slowest * np.geomspace(1.3, 3, extra)
        drive = np.random.default_rng(0).normal(size=(extra, B.shape[1])) * (1 - poles[:, None])
        C = np.pad(C, ((0, 0), (0, extra)))
        return Affine(
            block_diag(A, np.diag(poles)), np.vstack([B, drive]), np.pad(b, (0, extra)), C, D, d
        )
    if extra < 0:  # balanced truncation; the discount gives an integrator finite Gramians
        damped = A * 0.999 / max(np.abs(np.linalg.eigvals(A)).max(), 1.0)
        reach, see = _gramian_root(damped, B), _gramian_root(damped.T, C.T)
        U, hankel, Vt = np.linalg.svd(see.T @ reach)
        scale = hankel[:n_states] ** -0.5
        left, right = (see @ U[:, :n_states] * scale).T, reach @ Vt[:n_states].T * scale
        return Affine(left @ A @ right, left @ B, left @ b, C @ right, D, d)
    return model


def as_prior(structure: Structure, model: Affine, x0: Array, records: Records) -> Fit:
    """Whiten the model's states on the records, and centre a weak prior on it."""
    states = simulate(structure, Point(model.pack(structure), x0), records).states
    T, origin = basis.whitening(states, records.starts, structure.intercept)
    theta = model.in_basis(T, origin).pack(structure)
    variance = np.ones(len(theta))
    speeds = basis.state_speeds((states - origin) @ T.T, records.starts)
    structure.unpack(variance).state[:] *= speeds[:, None, None] ** 2
    point = Point(theta, (x0 - origin) @ T.T)
    return Fit(structure, point, theta, variance, np.zeros(len(theta), bool), POLE_WEIGHT)


def _best_start(
    structure: Structure, records: Records, settings: Settings, seed: int, workers: Workers
) -> Fit:
    shortest = -(-structure.n_states // structure.n_outputs) + 1
    horizons = sorted(
        {shortest + 1, 2 * shortest + 2, max(24, 3 * shortest), max(64, 4 * shortest)}
    )
    task = partial(_try_start, structure, records, settings, seed)
    tried = workers.map(task, [*horizons, None], "linear starts")
    fits = [pair for pair in tried if pair]
    least = min(residuals.log_rms for _, residuals in fits)
    independent = min(
        residuals.count / residuals.correlation_time
        for _, residuals in fits
        if residuals.log_rms < least + 0.5
    )
    poles = PolePenalty.central(structure, len(records), POLE_WEIGHT)
    return min(fits, key=lambda p: independent * p[1].log_rms + poles.value(p[0].point.theta))[0]


def _try_start(
    structure: Structure, records: Records, settings: Settings, seed: int, horizon: int | None
) -> tuple[Fit, Residuals] | None:
    n_x, n_u, n_y = structure.n_states, structure.n_inputs, structure.n_outputs
    clean = despiked(records, settings.robust)
    if horizon is None:  # the start that any record allows, however short
        poles = 1 - np.geomspace(0.5, np.clip(5 / len(records), 0.01, 0.2), n_x)
        A, C = np.diag(poles), np.random.default_rng(seed).normal(size=(n_y, n_x))
    elif estimate := subspace.moesp(clean, n_u, n_x, horizon, structure.intercept):
        A, C = subspace.stabilise(estimate[0]), estimate[1]
    else:
        return None
    model = Affine(A, np.zeros((n_x, n_u)), np.zeros(n_x), C, np.zeros((n_y, n_u)), np.zeros(n_y))
    fit = _solve_linear_terms(structure, model, clean, ("B", "b", "D", "d"))
    for max_iter in 10, 20:
        fit = converge(fit, records, replace(settings, max_iter=min(max_iter, settings.max_iter)))
        fit = _restate(fit, records)
    residuals = residuals_of(fit, records, settings.robust)
    return None if residuals is None else (fit, residuals)


def _solve_linear_terms(
    structure: Structure, model: Affine, records: Records, free: tuple[str, ...]
) -> Fit:
    """The output is linear in B, D, the offsets and x0, so one Newton step fits them."""
    variance = Affine(*(np.full(m.shape, _FROZEN) for m in model))
    variance = variance._replace(**{name: np.ones_like(getattr(model, name)) for name in free})
    theta = model.pack(structure)
    whitener = noise.Whitener.of(1e-4 * np.eye(structure.n_outputs), records.y)
    cost = Objective(structure, records, whitener, Prior(theta, variance.pack(structure)))
    point = Point(theta, np.zeros((len(records.starts), structure.n_states)))
    equations = cost.normal_equations(cost.evaluate(point))
    point = point.plus(equations.factor().solve(equations.gradient), -1)
    return as_prior(structure, Affine.unpack(structure, point.theta), point.x0, records)


def _restate(fit: Fit, records: Records) -> Fit:
    model = Affine.unpack(fit.structure, fit.point.theta)
    return as_prior(fit.structure, model, fit.point.x0, records)


def despiked(records: Records, robust: bool) -> Records:
    return replace(records, y=noise.drop_spikes(records.y)) if robust else records


def _gramian_root(A: Array, B: Array) -> Array:
    values, vectors = np.linalg.eigh(solve_discrete_lyapunov(A, B @ B.T))
    return vectors * np.sqrt(np.maximum(values, 1e-14 * max(values[-1], 1e-14)))
