"""How fast a disturbance may walk away, which an ARMA model that returns to its mean leaves out.

The method follows Müller and Watson, "Low-Frequency Econometrics" (2015):
the slowest cosine transforms of a record are nearly independent and Gaussian.
"""

import numpy as np
from scipy.fft import dct

from sklpv._estimation.noise import MIN_VARIANCE
from sklpv._typing import Array

ONSET = 0.1  # of a training record's length; over fewer rows the ARMA model follows a walk
_N_COSINES = 32
_STRENGTHS = np.geomspace(2, 200, 9)  # of the slow part, against the white one
_RATES = 0.0, 30.0  # of its return, in time constants a record; a random walk has none


def drift_variance(errors: Array, starts: Array) -> Array:
    """For each output, the posterior mean of the variance that a random walk gains in a row."""
    return np.array([_walk_variance(np.split(column, starts[1:])) for column in errors.T])


def _walk_variance(records: list[Array]) -> float:
    frequencies, powers = np.hstack([_periodogram(record) for record in records])
    if not len(powers):
        return 0.0
    slowest, length = np.argsort(frequencies)[:_N_COSINES], max(map(len, records))
    frequencies, powers = length * frequencies[slowest], powers[slowest]
    # Half the prior goes to no slow part at all.
    strength, rate = (np.append(0, grid) for grid in np.meshgrid(_STRENGTHS, _RATES))
    prior = np.where(strength, 1, len(strength) - 1)
    spectra = 1 + strength[:, None] ** 2 / (frequencies**2 + rate[:, None] ** 2)
    white = np.mean(powers / spectra, axis=1) + MIN_VARIANCE
    log_likelihood = -np.log(white[:, None] * spectra).sum(axis=1) / 2
    posterior = prior * np.exp(log_likelihood - log_likelihood.max())
    return float(np.average(white * (strength / length) ** 2 * (rate == 0), weights=posterior))


def _periodogram(record: Array) -> Array:
    """The slowest cosines' frequencies, and their squared weights. Lines bridge the gaps."""
    measured = np.flatnonzero(np.isfinite(record))
    if len(measured) < 2:
        return np.zeros((2, 0))
    bridged = np.interp(np.arange(measured[0], measured[-1] + 1), measured, record[measured])
    k = np.arange(1, min(_N_COSINES + 1, len(measured)))
    return np.array([np.pi * k / len(bridged), dct(bridged, norm="ortho")[k] ** 2])


def rows_unseen(history: Array, before: Array | int) -> Array:
    """For each row, and the one after the last, the rows just before it with no measurement."""
    rows = np.arange(len(history) + 1)[:, None]
    measured = np.vstack([np.zeros(history.shape[1], bool), np.isfinite(history)])
    return rows - np.maximum.accumulate(np.where(measured, rows, -before), axis=0)


def draw_walks(n_steps: Array, normals: Array) -> Array:
    """Random walks with steps of variance 1, that have taken `n_steps` by each row."""
    steps = normals.copy()
    steps[0] *= np.sqrt(n_steps[0])[:, None]
    walks = np.cumsum(steps, axis=0)
    origins = (np.arange(len(n_steps))[:, None] - n_steps)[..., None]
    return walks - (origins > 0) * np.take_along_axis(walks, origins.clip(0), axis=0)
