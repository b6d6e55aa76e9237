"""Frequency responses and poles of models drawn from the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from sklpv._estimators.arguments import check_confidence
from sklpv._model.lpv import LPVModel
from sklpv._plant.arguments import as_vector
from sklpv._plant.dead_time import DeadTime
from sklpv._plant.estimators import as_model
from sklpv._typing import Array

Matrices = tuple[Array, Array, Array, Array]


class Delayed(NamedTuple):
    """A linear system, whose inputs each arrive some samples late."""

    matrices: Matrices
    lags: Array


@dataclass(frozen=True, eq=False)
class FrequencyBand:
    """A frequency response, with pointwise bands.

    Attributes
    ----------
    omega : ndarray of shape (n_frequencies,)
        In rad/s, or in rad/sample if the model has no ``dt``.
    magnitude, phase : ndarray of shape (n_outputs, n_inputs, n_frequencies)
        Of the fitted model. The phase is unwrapped, in radians.
    magnitude_band, phase_band : ndarray of shape (2, n_outputs, n_inputs, n_frequencies)
        The lower and the upper quantile over the draws.
    """

    omega: Array
    magnitude: Array
    phase: Array
    magnitude_band: Array
    phase_band: Array


def frequency_response_band(
    model: Any,
    draws: Sequence[LPVModel],
    rho: ArrayLike | None = None,
    *,
    operating_point: Any = None,
    omega: ArrayLike | None = None,
    confidence: float = 0.95,
) -> FrequencyBand:
    """Return a frequency response, with bands from posterior draws.

    It is that of the linearisation at an operating point, or else of the frozen system.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The model.
    draws : sequence of LPVModel
        From ``estimator.posterior_.sample(n)``.
    rho : array-like of shape (n_scheduling,), optional
        The scheduling value. By default, the middle of the training range.
    operating_point : OperatingPoint or array-like of shape (n_features,), optional
        The point, or its input, in place of `rho`. Each draw is linearised at its own
        equilibrium for that input, and the response is to every column of X.
    omega : array-like, optional
        The frequencies. By default, 200 up to the Nyquist frequency.
    confidence : float, default=0.95
        The share of the draws within the band, at each frequency.

    Returns
    -------
    FrequencyBand
    """
    check_confidence(confidence)
    model = as_model(model)
    if operating_point is None:
        rho = _checked(draws, rho)
        systems = [_frozen(one, rho) for one in (model, *draws)]
    elif rho is None:
        systems = linearisations(model, draws, operating_point)
    else:
        raise ValueError("Pass rho for a frozen system or operating_point, not both.")
    dt = model.dt or 1.0
    if omega is None:
        slowest = np.abs(1 - np.linalg.eigvals(systems[0].matrices[0])).min()
        omega = np.geomspace(np.clip(slowest / 10, 1e-5, 0.01), np.pi, 200) / dt
    frequencies = np.atleast_1d(np.asarray(omega, float))
    angles, tails = frequencies * dt, [(1 - confidence) / 2, (1 + confidence) / 2]
    responses = np.array([frequency_response(system.matrices, angles) for system in systems])
    nominal, drawn = responses[0], responses[1:]
    # Dead time turns the phase faster than any grid could unwrap.
    phase = np.unwrap(np.angle(nominal)) - np.outer(systems[0].lags, angles)
    return FrequencyBand(
        frequencies,
        np.abs(nominal),
        phase,
        np.quantile(np.abs(drawn), tails, axis=0),
        phase + np.quantile(np.angle(drawn * nominal.conj()), tails, axis=0),
    )


def pole_samples(draws: Sequence[LPVModel], rho: ArrayLike | None = None) -> Array:
    """Return the frozen poles of posterior draws, matched so that a column is one pole.

    Parameters
    ----------
    draws : sequence of LPVModel
        From ``estimator.posterior_.sample(n)``.
    rho : array-like of shape (n_scheduling,), optional
        The scheduling value. By default, the middle of the training range.

    Returns
    -------
    complex ndarray of shape (n_draws, n_states)
        Slowest first. Quantiles down a column give a band on that pole.
    """
    rho = _checked(draws, rho)
    matrices = np.array([draw.matrices(rho)[0] for draw in draws])
    centre = np.linalg.eigvals(matrices.mean(axis=0))
    centre = centre[np.lexsort((centre.imag, -np.abs(centre)))]
    return np.array(
        [
            p[linear_sum_assignment(np.abs(centre[:, None] - p))[1]]
            for p in np.linalg.eigvals(matrices)
        ],
        complex,
    )


def frequency_response(system: Matrices, angles: Array) -> Array:
    """C (z I - A)⁻¹ B + D on the unit circle, of shape (n_outputs, n_inputs, n_angles)."""
    A, B, C, D = system
    z = np.exp(1j * angles)[:, None, None]
    return np.moveaxis(C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None]) + D, 0, -1)


def linearisations(model: LPVModel, draws: Sequence[LPVModel], point: Any) -> list[Delayed]:
    """Linearise the model at an operating point or an input, then each draw at that input."""
    _checked(draws, None)
    u = as_vector(getattr(point, "u", point), model.feature_names, "An operating point's input")
    x = model.equilibrium(u, getattr(point, "x", None))[0]

    def linearised(one: LPVModel) -> Delayed:
        dead_time = DeadTime.of(one)
        try:
            rest = dead_time.core.equilibrium(u, x[dead_time.depth == 0])[0]
        except (ValueError, IndexError):  # none near x, or a model of another order
            rest = dead_time.core.equilibrium(u)[0]
        return Delayed(dead_time.core._jacobians(rest, u), dead_time.lags)

    return [linearised(one) for one in (model, *draws)]


def _frozen(model: LPVModel, rho: ArrayLike) -> Delayed:
    dead_time = DeadTime.of(model)
    return Delayed(dead_time.core.matrices(rho), dead_time.lags[model.input_columns])


def _checked(draws: Sequence[LPVModel], rho: ArrayLike | None) -> ArrayLike:
    if not isinstance(draws, Sequence) or not draws or not isinstance(draws[0], LPVModel):
        raise ValueError(
            "draws must be a list of models. Get one with estimator.posterior_.sample(n)."
        )
    return draws[0].scheduling_range.mean(axis=1) if rho is None else rho
