"""Disturbed plants, and a model of each, which is fitted once for all the tests."""

from functools import cache

import numpy as np
from scipy.signal import lfilter

from tests import plants
from tests.forecasting.kalman import System
from tests.plants import bla, inputs, lpv, noisy

# Process noise shakes both states, and each of two sensors has its own noise.
SHAKEN = System(
    A=np.array([[0.8, 0.3], [-0.2, 0.9]]),
    B=np.array([[0.5, 0.0], [0.1, 0.4]]),
    C=np.array([[1.0, 0.0], [0.5, 1.0]]),
    D=np.zeros((2, 2)),
    Q=np.diag([0.05, 0.03]) ** 2,
    R=np.diag([0.03, 0.05]) ** 2,
    S=np.zeros((2, 2)),
)


def shaken(n, seed):
    u = inputs(n, seed, 2)
    return u, SHAKEN.record(u, seed)


def white(n, seed):
    return plants.record(plants.two_outputs, n, seed, columns=2)


def late(n, seed):
    """The first input arrives three samples late. Neither signal is centred or of unit size."""
    u, y = shaken(n + 3, seed)
    return np.column_stack([u[3:, 0], u[:-3, 1]]) * [10, 0.1] + 5, y[:-3] * [0.01, 100] - 7


def nonlinear(n, seed):
    """Two samples late, under a slow load, with a sensor that is noisier at times."""
    u = inputs(n + 2, seed)
    load = lfilter([0.02], [1, -0.95], inputs(n, seed + 100)[:, 0])
    sensor = noisy(np.zeros(n), seed) * np.where(np.arange(n) % 300 < 100, 2, 0.3)
    return u[2:], plants.nonlinear(u)[:-2] + load + sensor


CASES = {
    "none": (white, bla(n_states=4, disturbance="none")),
    "residual": (shaken, bla(disturbance="residual")),
    "output": (shaken, bla(disturbance="output")),
    "innovation": (shaken, bla(disturbance="innovation")),
    "late": (late, bla(disturbance="innovation", delay=[3, 0])),
    "drift": (plants.drifting, bla(n_states=1)),
    "nonlinear": (nonlinear, lpv(disturbance="output", delay=2, loss="robust")),
}


@cache
def model_of(name):
    """Shared between tests: copy it before changing it."""
    plant, estimator = CASES[name]
    return estimator.fit(*plant(1500, 0))


def new_record(name, n=150, lost=0.0):
    """It begins in mid-motion, and a share of its outputs is lost."""
    u, y = (signal[50:] for signal in CASES[name][0](n + 50, 1))
    return u, np.where(np.random.default_rng(2).uniform(size=y.shape) < lost, np.nan, y)


def filter_after(name, u, y):
    running = model_of(name).make_filter()
    for sample in zip(u, y, strict=True):
        running.update(*sample)
    return running
