"""Fitted estimators that several folders share. Copy one before changing it."""

from functools import cache

import numpy as np
from scipy.signal import lfilter

from tests import plants

DEAD_TIME = 80


@cache
def late():
    """The nonlinear plant, behind a long dead time."""
    u = plants.inputs(1200, 0)
    y = plants.noisy(plants.nonlinear(np.roll(u, DEAD_TIME, axis=0)), 0)
    return plants.lpv(delay=DEAD_TIME, disturbance="none", dt=0.5).fit(u, y)


def disturbed_record(n=500, seed=0):
    """A load, a late heater and a fan; two outputs that drift, with bursts of noise."""
    u, rng = plants.inputs(n, seed, 3), np.random.default_rng(seed + 1)
    lag = lfilter([0, 0.3], [1, -0.7], np.roll(u[:, 1], 3) * (1 + 0.3 * np.tanh(u[:, 0])) - u[:, 2])
    noise = 0.05 * rng.normal(size=(n, 2)) * np.where(np.arange(n) % 200 < 50, 4, 1)[:, None]
    drift = 0.03 * rng.normal(size=(n, 2)).cumsum(axis=0)
    y = np.column_stack([lag, 0.5 * u[:, 2] - lag]) + drift + noise
    return [3, 200, -1] + u * [0.5, 50, 2], [300, 0] + y * [4, 0.01]


@cache
def disturbed(disturbance):
    model = plants.bla(n_states=1, delay=[0, 3, 1], disturbance=disturbance)
    return model.fit(*disturbed_record())


@cache
def with_everything():
    options = {"disturbance": "innovation", "loss": "robust", "delay": [3, 0], "max_iter": 20}
    model = plants.lpv(n_states=1, scheduling_features=[0], **options)
    return model.fit(*disturbed_record())
