"""Which of many inputs matter: a screen for the search, and shrinkage for its result."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from sklpv._estimation.fitting import Fit, Settings, stage
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import FROZEN
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear.arx import RIDGE, affordable_lags
from sklpv._linear.subspace import flat, windows
from sklpv._typing import Array

_LEVEL = 0.01
_PRODUCT_LAG = 2  # rows, at most
_ROUNDS = 4
_DOUBTED, _LEAST = 1e-4, 1e-8  # of an input's prior variance, over the wide one


def idle_inputs(records: Records, n_inputs: int) -> list[int]:
    """Drop, one at a time, the inputs that an ARX model does not miss by Wald's test."""
    lags = affordable_lags(records, n_inputs)
    v, y = windows(records, lags + 1)
    if lags < 1 or len(v) < 3 * lags * (n_inputs + y.shape[2]):
        return []
    X, target = (
        np.hstack([flat(v[..., :n_inputs]), flat(y[:, :-1]), np.ones((len(v), 1))]),
        y[:, -1],
    )
    owner = np.full(X.shape[1], -1)
    owner[: (lags + 1) * n_inputs] = np.tile(np.arange(n_inputs), lags + 1)
    gram, cross = X.T @ X + RIDGE * len(X) * np.eye(len(owner)), X.T @ target
    idle: list[int] = []
    while len(idle) < n_inputs - 1:
        kept = ~np.isin(owner, idle)
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        weights = inverse @ cross[kept]
        noise = np.sum((target - X[:, kept] @ weights) ** 2, axis=0) / (len(X) - kept.sum())
        statistics = {}
        for j in set(range(n_inputs)) - set(idle):
            own = owner[kept] == j
            squares = weights[own] * np.linalg.solve(inverse[np.ix_(own, own)], weights[own])
            statistics[j] = np.sum(squares / (noise + RIDGE))
        weakest = min(statistics, key=statistics.__getitem__)
        if chdtrc((lags + 1) * target.shape[1], statistics[weakest]) < _LEVEL:
            break
        idle.append(weakest)
    return sorted(idle)


def scheduling_inputs(records: Records, idle: list[int]) -> list[int]:
    """Those `idle` inputs whose products with the inputs and outputs an ARX model misses.

    One that moves a gain or a pole about its mean has no linear effect. The score test takes
    White's covariance, since a nonlinear plant's errors grow with its signals.
    """
    lags = max(affordable_lags(records, records.v.shape[1] - len(idle)), 1)
    v, y = windows(records, lags + 1)
    X = np.hstack([flat(np.delete(v, idle, axis=2)), flat(y[:, :-1]), np.ones((len(v), 1))])
    Q, product_lags = np.linalg.qr(X)[0], range(min(lags, _PRODUCT_LAG) + 1)
    errors = y[:, -1] - Q @ (Q.T @ y[:, -1])

    def p_value(j: int, lag: int) -> float:
        signals = v[:, -1 - lag]
        products = signals[:, [j]] * np.hstack([signals, flat(y[:, -3:-1])])
        products -= Q @ (Q.T @ products)
        statistic, degrees = 0.0, 0
        for error in errors.T:
            scores = products * error[:, None]
            weights, _, rank, _ = np.linalg.lstsq(scores.T @ scores, scores.sum(axis=0))
            statistic, degrees = statistic + scores.sum(axis=0) @ weights, degrees + int(rank)
        return float(chdtrc(max(degrees, 1), statistic))

    level = _LEVEL / len(idle) / len(product_lags)  # Bonferroni
    return [j for j in idle if any(p_value(j, lag) < level for lag in product_lags)]


def without_inputs(fit: Fit, inputs: list[int]) -> Fit:
    """The same model, if these have no effect in it."""
    kept = ~np.isin(_input_of(fit.structure), inputs)
    return replace(
        fit,
        structure=replace(fit.structure, n_inputs=fit.structure.n_inputs - len(inputs)),
        point=Point(fit.point.theta[kept], fit.point.x0),
        prior_mean=fit.prior_mean[kept],
        prior_variance=fit.prior_variance[kept],
        per_noise=fit.per_noise[kept],
    )


def with_idle_inputs(fit: Fit, idle: list[int]) -> Fit:
    """Widen a model that was fitted without these inputs. They keep no effect."""
    structure = replace(fit.structure, n_inputs=fit.structure.n_inputs + len(idle))
    known = ~np.isin(_input_of(structure), idle)

    def widened(values: Array, fill: float) -> Array:
        result = np.full(len(known), fill, values.dtype)
        result[known] = values
        return result

    return replace(
        fit,
        structure=structure,
        point=Point(widened(fit.point.theta, 0), fit.point.x0),
        prior_mean=widened(fit.prior_mean, 0),
        prior_variance=widened(fit.prior_variance, FROZEN),
        per_noise=widened(fit.per_noise, False),
    )


def thaw_inputs(fit: Fit, idle: list[int]) -> Fit:
    """Give their linear effect another input's prior, so that the bands do not rule it out."""
    structure, source = fit.structure, np.arange(fit.structure.n_parameters)
    blocks, n = structure.unpack(source), structure.n_states
    active = min(set(range(structure.n_inputs)) - set(idle))
    for block in [blocks.state, blocks.output][: 1 + structure.feedthrough]:
        block[:, 0, [n + j for j in idle]] = block[:, 0, [n + active]]
    return replace(fit, prior_variance=fit.prior_variance[source], per_noise=fit.per_noise[source])


def ignored_inputs(fit: Fit) -> list[int]:
    """Those that have no effect at all in the model."""
    used = _input_of(fit.structure)[fit.point.theta != 0]
    return sorted(set(range(fit.structure.n_inputs)) - set(used))


def doubt_inputs(fit: Fit, idle: list[int]) -> Fit:
    """Narrow the prior on these inputs, so that only clear evidence gives them an effect."""
    factor = np.where(np.isin(_input_of(fit.structure), idle), _DOUBTED, 1)
    return replace(fit, prior_variance=factor * fit.prior_variance)


def shrink_inputs(fit: Fit, wide: Array, records: Records, settings: Settings) -> Fit:
    """Refit the linear model with a prior of mean 0 on each input's columns of B and D.

    Its variance follows MacKay's evidence update. The result has the `wide` variance, so that
    the bands do not claim an input to be idle just because no effect was seen.
    """
    groups = 1 + _input_of(fit.structure)
    shrunk = replace(fit, prior_mean=np.where(groups, 0, fit.prior_mean))
    for _ in range(_ROUNDS):
        if (outcome := stage(shrunk, records, settings)) is None:
            break
        size = np.bincount(groups, outcome.fit.point.theta**2 / wide)
        determined = np.bincount(groups, outcome.determined.clip(min=_LEAST))
        scale = np.clip(size / determined, _LEAST, None)[groups]
        shrunk = replace(outcome.fit, prior_variance=np.where(groups, scale, 1) * wide)
    return replace(fit, point=shrunk.point, prior_mean=shrunk.point.theta, prior_variance=wide)


def _input_of(structure: Structure) -> Array:
    """The input that each parameter multiplies, or -1."""
    inputs = np.full(structure.n_parameters, -1)
    blocks, n = structure.unpack(inputs), structure.n_states
    first_layer = [W for W, _ in structure.layers(blocks.network)[:1]]
    for block in first_layer + [blocks.state, blocks.output][: 1 + structure.feedthrough]:
        block[..., n : n + structure.n_inputs] = np.arange(structure.n_inputs)
    return inputs
