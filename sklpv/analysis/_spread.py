"""The steady state, gains and time constants at an equilibrium, and their uncertainty."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sklpv._kernels.runtime import single_threaded_blas
from sklpv._model.lpv import LPVModel
from sklpv._plant.dead_time import DeadTime
from sklpv._typing import Array

_STEP = 1e-4  # of the central differences, in standard deviations
# Dead time pads the parameters with zeros. Beyond this many, their covariance is too large.
_MAX_PARAMETERS = 4000
_N_DRAWS = 40


class SteadyState(NamedTuple):
    y: Array
    gain: Array
    time_constants: Array


def steady_state(model: LPVModel, x: Array, u: Array) -> SteadyState:
    A, B, C, D = model._jacobians(x, u)
    with np.errstate(divide="ignore"):
        moduli = np.sort(np.abs(np.linalg.eigvals(A)))[::-1]
        time_constants = (model.dt or 1.0) / np.log(1 / moduli)
    try:
        gain = C @ np.linalg.solve(np.eye(len(A)) - A, B) + D
    except np.linalg.LinAlgError:  # an integrator: take the limit from a leaky one
        near, nearer = (C @ np.linalg.solve((1 + e) * np.eye(len(A)) - A, B) for e in (1e-7, 1e-9))
        gain = np.where(np.abs(nearer) > 10 * np.abs(near), np.copysign(np.inf, near), nearer + D)
    return SteadyState(model.step(x, u)[1], gain, time_constants)


def standard_deviation(estimator: Any, model: LPVModel, x: Array, u: Array) -> SteadyState:
    """The spread at an equilibrium of the estimator's `model`, which has no dead time."""
    nominal = steady_state(model, x, u)
    if estimator is None:
        return SteadyState(*(np.full_like(values, np.nan) for values in nominal))
    centre, posterior = _flat(nominal), estimator.posterior_
    with single_threaded_blas(), np.errstate(all="ignore"):
        if len(posterior.mean) <= _MAX_PARAMETERS:
            variance = sum(change**2 for change in _changes(estimator, model, x, u))
        else:
            draws = [(1 / _N_DRAWS, draw) for draw in posterior.sample(_N_DRAWS, 0)]
            variance = _mean_square(draws, centre, u, x)
        if hasattr(posterior, "_ensemble"):
            variance += _mean_square(posterior._ensemble(), centre, u, None)
    y, gain, times = np.split(np.sqrt(variance), np.cumsum([nominal.y.size, nominal.gain.size]))
    return SteadyState(y, gain.reshape(nominal.gain.shape), times)


def _changes(estimator: Any, model: LPVModel, x: Array, u: Array) -> Iterator[Array]:
    """The first-order effect of one standard deviation along each axis of the posterior."""
    mean, covariance = estimator.posterior_.mean, estimator.posterior_.covariance
    free = np.flatnonzero(np.diag(covariance) > 0)
    std = np.sqrt(np.diag(covariance)[free])
    values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(std, std))
    newton = np.linalg.pinv(np.eye(len(x)) - model._jacobians(x, u)[0])

    def moved(step: Array) -> Array:
        parameters = mean.copy()
        parameters[free] += step
        other = estimator.model_._with_parameters(parameters)
        other = other if other.n_states == len(x) else DeadTime.of(other).core
        return _flat(steady_state(other, x + newton @ (other.step(x, u)[0] - x), u))

    for axis in (_STEP * std[:, None] * vectors * np.sqrt(values.clip(0))).T:
        yield (moved(axis) - moved(-axis)) / (2 * _STEP)


def _mean_square(
    models: list[tuple[float, LPVModel]], centre: Array, u: Array, x_guess: Array | None
) -> Array:
    """The weighted squared distances of other models' figures, which may be of other orders."""
    total = np.zeros_like(centre)
    for weight, model in models:
        core = DeadTime.of(model).core
        with suppress(ValueError):
            figures = _flat(steady_state(core, core.equilibrium(u, x_guess)[0], u))[: len(centre)]
            total[: len(figures)] += weight * (figures - centre[: len(figures)]) ** 2
    return total


def _flat(figures: SteadyState) -> Array:
    return np.concatenate([values.ravel() for values in figures])
