"""Small experiments with drift, feedback, loads and dead time, on a first-order lag.

`shape` is a static nonlinearity on the plant's input.
"""

import numpy as np
from scipy.signal import lfilter


def straight(u):
    return u


def bent(u):
    return u + 0.3 * np.tanh(2 * u) + 0.15 * u**2


def steps(rng, hold, n):
    return rng.uniform(-1, 1, n // hold + 1).repeat(hold)[:n]


def lag(u, time_constant, gain):
    pole = np.exp(-1 / time_constant)
    return lfilter([0, gain * (1 - pole)], [1, -pole], u)


def drift(seed, shape=straight, n=1500):
    rng = np.random.default_rng(seed)
    u = steps(rng, 20, n)
    walk = np.cumsum(0.002 + 0.02 * rng.normal(size=n))
    return u[:, None], lag(shape(u), 10, 2) + walk + 0.03 * rng.normal(size=n)


def under_pi_control(seed, shape=straight, amplitude=0.5, dither=0.0, n=1500):
    rng, pole = np.random.default_rng(seed), np.exp(-0.1)
    setpoint = amplitude * steps(rng, 100, n)
    y = lfilter([0.05], [1, -0.99], rng.normal(size=n)) + 0.01 * rng.normal(size=n)
    u, x, integral = dither * rng.normal(size=n), 0.0, 0.0
    for k in range(n):
        y[k] += x
        integral += 0.1 * (setpoint[k] - y[k])
        u[k] += setpoint[k] - y[k] + integral
        x = pole * x + 2 * (1 - pole) * shape(u[k])
    return u[:, None], y


def unstable(seed, shape=straight, n=1500):
    """A pole at 1.05, held by a proportional controller with a dither."""
    rng = np.random.default_rng(seed)
    u, y, x = 0.3 * rng.normal(size=n), 0.01 * rng.normal(size=n), 0.0
    for k in range(n):
        y[k] += x
        u[k] -= 0.8 * y[k]
        x = 1.05 * x + 0.5 * shape(u[k]) + 0.01 * rng.normal()
    return u[:, None], y


def unmeasured_load(seed, shape=straight, n=1500):
    rng = np.random.default_rng(seed)
    u, load = steps(rng, 12, n), lfilter([0.06], [1, -0.98], rng.normal(size=n))
    return u[:, None], lag(shape(u) + load, 10, 2) + 0.02 * rng.normal(size=n)


def dead_time(seed, delay=80, noise=0.03, n=1500):
    rng = np.random.default_rng(seed)
    u = steps(rng, 10, n + delay)
    return u[delay:, None], lag(u, 8, 2)[:n] + noise * rng.normal(size=n)


def step_test(seed, at=10, delay=5, noise=0.2):
    u = 50.0 * (np.arange(300) >= at)
    y = 22 + lag(np.pad(u, (delay, 0))[:300], 40, 0.6)
    return u[:, None], y + noise * np.random.default_rng(seed).normal(size=300)


def twenty_inputs(seed, n=1000):
    """The first three have gains of 2, -1 and 1, and the others none."""
    rng = np.random.default_rng(seed)
    u = np.column_stack([steps(rng, rng.integers(5, 30), n) for _ in range(20)])
    y = lag(u[:, 0], 10, 2) + lag(u[:, 1], 4, -1) + lag(u[:, 2], 20, 1)
    return u, y + 0.05 * rng.normal(size=n)
