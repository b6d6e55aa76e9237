"""The steady state, gains and time constants at an equilibrium, and their uncertainty."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sklpv._kernels.runtime import single_threaded_blas
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array

_STEP = 1e-4  # of the central differences, in standard deviations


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


def standard_deviation(estimator: Any, nominal: SteadyState, x: Array, u: Array) -> SteadyState:
    """The spread of the figures at an equilibrium, over the posterior and the other optima."""
    if estimator is None:
        return SteadyState(*(np.full_like(values, np.nan) for values in nominal))
    centre, posterior, dt = _flat(nominal), estimator.posterior_, estimator.model_.dt or 1.0
    variance = np.zeros_like(centre)

    def change(figures: SteadyState) -> Array:
        times = _paired(figures.time_constants, nominal.time_constants, dt)
        return _flat(figures._replace(time_constants=times)) - centre

    with single_threaded_blas(), np.errstate(all="ignore"):
        for pair in posterior._neighbours(_STEP):
            ahead, behind = (change(_near(model, x[: model.n_states], u)) for model in pair)
            variance += ((ahead - behind) / (2 * _STEP)) ** 2
        for weight, model in posterior._ensemble():
            rests = list(_equilibria(model, u))
            if np.any(nominal.time_constants < 0):  # a stable one is on another branch
                rests = [rest for rest in rests if np.any(rest.time_constants < 0)]
            if rests:
                nearest = min(rests, key=lambda rest: np.linalg.norm(rest.y - nominal.y))
                variance += weight * change(nearest) ** 2
    y, gain, times = np.split(np.sqrt(variance), np.cumsum([nominal.y.size, nominal.gain.size]))
    return SteadyState(y, gain.reshape(nominal.gain.shape), times)


def _equilibria(model: LPVModel, u: Array) -> Iterator[SteadyState]:
    """Where the model settles, and those that Newton's method finds across its whitened states."""
    axes = np.eye(model.n_states)
    for guess in None, 0 * axes[0], *axes, *-axes:
        with suppress(ValueError):
            yield steady_state(model, model.equilibrium(u, guess)[0], u)


def _paired(times: Array, nominal: Array, dt: float) -> Array:
    """The nearest of `times` for each nominal one. A model of higher order has spare poles."""
    distances = np.subtract.outer(np.exp(-dt / nominal), np.exp(-dt / times)) ** 2
    own, partners = linear_sum_assignment(distances)
    paired = nominal.copy()
    paired[own] = times[partners]
    return paired


def _near(model: LPVModel, x: Array, u: Array) -> SteadyState:
    """The figures at the equilibrium that is one step of Newton's method from x."""
    A = model._jacobians(x, u)[0]
    step = np.linalg.lstsq(np.eye(len(x)) - A, model.step(x, u)[0] - x)[0]
    return steady_state(model, x + step, u)


def _flat(figures: SteadyState) -> Array:
    return np.concatenate([values.ravel() for values in figures])
