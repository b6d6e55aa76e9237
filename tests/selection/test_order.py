"""The climb to a high linear order, and the ARX model that shows the way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter

from sklpv import BLAEstimator, LPVSSRegressor
from sklpv._estimation.records import Records
from sklpv._linear import subspace
from sklpv._linear.arx import Arx
from tests.plants import rms

NOISE = 1e-3


def six_resonances(seed):
    rng = np.random.default_rng(seed)
    u = lfilter(*butter(3, 0.5), rng.normal(size=1500))
    y = np.zeros(len(u))
    for angle in rng.uniform(0.05, 0.75 * np.pi, 6):
        radius = np.exp(-angle * rng.uniform(0.03, 0.3))
        mode = lfilter([0, 1, rng.normal()], [1, -2 * radius * np.cos(angle), radius**2], u)
        y += mode / mode.std() * rng.normal()
    return u[:, None], y / y.std() + NOISE * rng.normal(size=len(u))


@pytest.mark.parametrize("seed", [9, 10])  # on the second, orders 3 and 4 gain nothing over 2
def test_the_climb_crosses_a_plateau(seed):
    u, y = six_resonances(seed)
    model = BLAEstimator(random_state=0).fit(u[:700], y[:700])
    assert rms((model.predict(u) - y)[700:]) < 2 * NOISE


def test_no_states_are_spent_on_a_smooth_noise():
    """ARX forecasts such noise far better, but more states only spoil the free run."""
    u, noise = np.random.default_rng(0).normal(size=(2, 1500))
    y = lfilter([0, 1], [1, -0.9], u) + lfilter(*butter(8, 0.2), noise)
    assert BLAEstimator(random_state=0).fit(u[:, None], y).n_states_ == 1


def test_the_final_prediction_error_is_that_on_new_data():
    rng, stated, found = np.random.default_rng(0), [], []
    for _ in range(200):
        u, e = rng.normal(size=(2, 1100))
        y = lfilter([0, 0, 0, 0, 1], [1, -0.5], u) + 0.1 * lfilter([1], [1, -0.5], e)
        arx = Arx.of(Records.single(u[:100, None], y[:100, None]), 1, feedthrough=False)
        errors = y.copy()
        for lag, (b, a) in enumerate(arx.coefficients[..., 0], 1):
            errors -= b * np.roll(u, lag) + a * np.roll(y, lag)
        stated.append(arx.variances[0])
        found.append(errors[100:].var())
    assert_allclose(np.mean(stated), np.mean(found), rtol=0.05)  # the training error is 18% lower


@pytest.mark.parametrize("seed", range(3))
def test_a_dead_time_that_is_too_long_leaves_a_stable_start(seed):
    """The output then runs ahead of the input, which no state can explain."""
    u = lfilter(*butter(3, 0.15), np.random.default_rng(seed).normal(size=(800, 1)), axis=0)
    y = lfilter([0, 1], [1, -1.6, 0.8], u, axis=0)
    A, _ = subspace.moesp(Records.single(u[:-2], y[2:]), 1, 4, 24, intercept=True)
    poles = np.linalg.eigvals(subspace.stabilise(A))
    assert np.abs(poles).max() < 1
    assert np.abs(poles - (0.8 + 0.4j)).min() < 0.02


def test_without_noise_arx_has_the_order_of_the_plant():
    u = np.random.default_rng(0).normal(size=(600, 1))
    y = lfilter([0, 0, 0, 0, 1], [1, -0.5], u, axis=0)
    arx = Arx.of(Records.single(u, np.hstack([y, 2 * y])), 1, feedthrough=False)
    assert arx.n_lags >= 4
    assert arx.order == 4  # not a state for each lag and output
    assert arx.realisation(arx.order, feedthrough=False)


@pytest.mark.slow
def test_a_plant_with_many_outputs_gets_the_states_that_they_need():
    """Four resonances take eight states, and with five inputs over 600 parameters."""

    def plant(u):
        drives = (u[:, :4] * (1 + 0.4 * np.tanh(u[:, 4:])) + 0.3 * u[:, 4:]).T
        poles = 0.9 * np.exp(1j * np.array([0.3, 0.5, 0.8, 1.1]))
        filters = (np.poly([pole, pole.conjugate()]) for pole in poles)
        return np.column_stack(
            [lfilter([0, 1], a, v) for a, v in zip(filters, drives, strict=True)]
        )

    rng = np.random.default_rng(0)
    u, new = rng.normal(size=(2, 1200, 5))
    y, truth = plant(u), plant(new)
    model = LPVSSRegressor(random_state=0).fit(u, y + 0.02 * rng.normal(size=y.shape))
    own, linear = (rms((m.predict(new) - truth)[50:]) for m in (model, model.prior_))
    assert model.n_states_ >= 8
    assert own < 0.1 * linear
