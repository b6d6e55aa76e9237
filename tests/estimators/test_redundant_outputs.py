"""A log's columns that say nothing new must not spoil the model of the others."""

import numpy as np
import pytest

from sklpv import BLAEstimator, LPVSSRegressor
from tests import cases, plants

COLUMNS = {
    "a stuck sensor": lambda u, y: np.full(len(y), 3.0),
    "a copy of the inputs": lambda u, y: u,
    "a filtered input": lambda u, y: cases.lag(u[:, 0], 10, 1),
    "the output in other units": lambda u, y: 1.8 * y + 32,
}


def record(plant, seed, load=0.0):
    u = plants.inputs(334, seed, 2).repeat(3, axis=0)
    disturbance = cases.lag(plants.inputs(len(u), 9)[:, 0], 10, load)
    return u, plants.noisy(plant(u[:, :1]) + cases.lag(u[:, 1], 4, 0.5), seed) + disturbance


def forecast(model, u, y):
    """The first output's error and usual std, ten steps ahead. The last column now jitters."""
    y = y.reshape(len(y), -1)
    model.fit(u[:600], y[:600])
    u, y = u[600:], y[600:].copy()
    y[:, -1] = plants.noisy(y[:, -1], 0, 1e-3)
    mean, std = (a.reshape(y.shape) for a in model.predict_ahead(u, y, 10, return_std=True))
    return np.array([plants.rms((mean - y)[40:, 0]), np.median(std[40:, 0])])


@pytest.mark.parametrize("seed", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("column", [name for name in COLUMNS if name != "a filtered input"])
def test_a_disturbance_model_is_not_spoilt_by(column, seed):
    u, y = record(plants.linear, seed, load=0.2)
    alone = forecast(BLAEstimator(random_state=0), u, y)
    beside = forecast(BLAEstimator(random_state=0), u, np.column_stack([y, COLUMNS[column](u, y)]))
    assert np.all(beside < 1.3 * alone)


@pytest.mark.parametrize("seed", [pytest.param(3, marks=pytest.mark.slow), 4])
def test_an_output_without_noise_gets_a_state_of_its_own(seed):
    """Its jitter is news to the model, so the band may widen."""
    u, y = record(plants.linear, seed, load=0.2)
    both = np.column_stack([y, COLUMNS["a filtered input"](u, y)])
    alone, beside = (forecast(BLAEstimator(random_state=0), u, outputs) for outputs in (y, both))
    assert beside[0] < 1.3 * alone[0]


@pytest.mark.slow
@pytest.mark.parametrize("column", ["a stuck sensor", "a copy of the inputs", "a filtered input"])
def test_a_nonlinearity_is_found_beside(column):
    u, y = record(plants.nonlinear, 0)
    y = np.column_stack([y, COLUMNS[column](u, y)])
    error, std = forecast(LPVSSRegressor(random_state=0), u, y)
    assert error < 1.25 * plants.NOISE
    assert std < 2 * plants.NOISE
