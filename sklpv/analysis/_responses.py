"""Frequency responses and poles of models drawn from the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from sklpv._estimators.base import check_confidence
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array
from sklpv.analysis._lmi import as_model


@dataclass(frozen=True, eq=False)
class FrequencyBand:
    """A frozen frequency response, with pointwise bands.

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
    omega: ArrayLike | None = None,
    confidence: float = 0.95,
) -> FrequencyBand:
    """Return the frozen frequency response, with bands from posterior draws.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The model.
    draws : sequence of LPVModel
        From ``estimator.posterior_.sample(n)``.
    rho : array-like of shape (n_scheduling,), optional
        The scheduling value. By default, the middle of the training range.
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
    dt, rho = model.dt or 1.0, _checked(draws, rho)
    if omega is None:
        slowest = np.abs(1 - np.linalg.eigvals(model.matrices(rho)[0])).min()
        omega = np.geomspace(np.clip(slowest / 10, 1e-5, 0.01), np.pi, 200) / dt
    frequencies = np.atleast_1d(np.asarray(omega, float))

    def response(one: LPVModel) -> Array:
        A, B, C, D = one.matrices(rho)
        z = np.exp(1j * frequencies * dt)[:, None, None]
        return np.moveaxis(C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None]) + D, 0, -1)

    nominal, drawn = response(model), np.array([response(draw) for draw in draws])
    phase, tails = np.unwrap(np.angle(nominal)), [(1 - confidence) / 2, (1 + confidence) / 2]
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


def _checked(draws: Sequence[LPVModel], rho: ArrayLike | None) -> ArrayLike:
    if not isinstance(draws, Sequence) or not draws or not isinstance(draws[0], LPVModel):
        raise ValueError(
            "draws must be a list of models. Get one with estimator.posterior_.sample(n)."
        )
    return draws[0].scheduling_range.mean(axis=1) if rho is None else rho
