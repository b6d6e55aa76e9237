"""Small simulated plants, written without sklpv."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from sklpv import BLAEstimator, LPVSSRegressor

NOISE = 0.02
DRIFT = 0.02


def inputs(n, seed, columns=1):
    return np.random.default_rng(seed).normal(size=(n, columns))


def noisy(y, seed, std=NOISE):
    return y + std * np.random.default_rng([seed, 1]).normal(size=y.shape)


def linear(u):
    return lfilter([0, 0.3, 0.15], [1, -1.2, 0.52], u[:, 0])


def nonlinear(u):
    """Inside the model class: the second state's pole moves with the first state."""
    x, y = np.zeros(2), np.empty(len(u))
    for k, (force,) in enumerate(u):
        y[k] = x[0]
        pole = 0.5 + 0.3 * np.tanh(x[0])
        x = np.array([0.6 * x[0] + 0.4 * x[1], -0.3 * x[0] + pole * x[1] + 0.8 * force])
    return y


def two_outputs(u):
    return np.column_stack([linear(u), lfilter([0.1, 0.2], [1, -1.2, 0.52], u[:, -1])])


def record(plant, n=600, seed=0, columns=1):
    u = inputs(n, seed, columns)
    return u, noisy(plant(u), seed)


def drifting(n, seed):
    """Steps into a lag of gain 2, plus a random walk and the sensor's noise."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, -(-n // 20)).repeat(20)[:n]
    y = lfilter([0, 0.2], [1, -0.9], u) + np.cumsum(DRIFT * rng.normal(size=n))
    return u[:, None], noisy(y, seed, 0.03)


def servo(n, seed, pulse=0.0):
    """A mass with dry friction and an encoder, led along a smooth path, at 1 kHz."""
    rng, dt = np.random.default_rng(seed), 1e-3
    speeds = rng.uniform(0.03, 0.15, n // 500) * np.resize([1, 1, -1, -1], n // 500)
    speeds = uniform_filter1d(uniform_filter1d(speeds.repeat(500), 80), 40)
    path, pulses = dt * np.cumsum(speeds), pulse * rng.integers(-1, 2, n // 250).repeat(250)
    (u, y), position, speed, last = np.empty((2, n)), path[0], speeds[0], 0.0
    for k in range(n):
        y[k] = np.round(position, 7)
        u[k] = 200 * (100 * (path[k] - y[k]) - (y[k] - last) / dt) + pulses[k]
        acceleration = 0.4 * u[k] - 2 * speed - 0.25 * np.tanh(speed / 1e-3)
        position += dt * speed + dt**2 / 2 * acceleration
        speed, last = speed + dt * acceleration, y[k]
    return u[:, None], y


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def bla(**options):
    return BLAEstimator(**{"n_states": 2, "random_state": 0, **options})


def lpv(**options):
    """One small structure for most tests, so that it compiles once."""
    small = {"n_states": 2, "n_scheduling": 1, "hidden_layer_sizes": (3,), "n_restarts": 2}
    return LPVSSRegressor(**{**small, "random_state": 0, **options})


def numpy_simulation(model, X, x):
    """The equations of the manual, from the public arrays alone."""
    outputs = []
    for row in X:
        a = np.concatenate([x, row])
        for depth, (W, b) in enumerate(model.layers):
            a = W @ (np.tanh(a) if depth else a) + b
        rho = np.tanh(a) if model.bounded else a
        basis, u = np.append(1, rho[: model.n_scheduling]), np.delete(row, model.scheduling_columns)
        outputs.append(basis @ (model.C @ x + model.D @ u + model.output_offset))
        x = basis @ (model.A @ x + model.B @ u + model.state_offset)
    return np.array(outputs)
