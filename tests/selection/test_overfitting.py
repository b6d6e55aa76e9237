"""Short records, on which a finely tuned model looks better than it is."""

import numpy as np
import pytest
from scipy.signal import lfilter

from sklpv import LPVSSRegressor
from tests import cases, plants


def five_inputs(n, seed):
    """Steps into three lags, which two outputs see through a smooth disturbance."""
    rng = np.random.default_rng(seed)
    B, C = rng.normal(size=(5, 3)), rng.normal(size=(3, 2))
    u = np.column_stack([np.repeat(rng.normal(size=n), rng.integers(1, 20, n))[:n] for _ in B])
    x = np.column_stack([cases.lag(u @ b, tau, 1) for b, tau in zip(B.T, (1, 4, 16), strict=True)])
    return u, x @ C + lfilter([0.01], np.poly([0.8, 0.7]), rng.normal(size=(n, 2)), axis=0)


def test_short_records_of_many_inputs_seldom_earn_a_spare_state():
    records = (five_inputs(400, seed) for seed in range(8))
    orders = [plants.bla(n_states=None).fit(u[:200], y[:200]).n_states_ for u, y in records]
    assert sum(max(order - 3, 0) for order in orders) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_white_residuals_do_not_excuse_a_missed_echo(seed):
    """Of a white input, what a smaller model misses is white too."""
    u, noise = np.random.default_rng(seed).normal(size=(2, 300))
    y = lfilter([0, 1, 0, 0, 0.3], 1, u) + 0.01 * cases.lag(noise, 10, 3)
    model = plants.bla(n_states=None).fit(u[:, None], y)
    assert plants.rms(model.predict(u[:, None]) - y) < 0.02


def test_the_final_fit_does_not_trade_the_free_run_for_a_trifle_one_step_ahead():
    rng = np.random.default_rng(30)
    u = cases.lag(cases.lag(rng.normal(size=200), 4, 4), 2, 1)
    y = np.column_stack([cases.lag(u, tau, 1) for tau in (1, 4, 24)]) @ rng.normal(size=(3, 3))
    noise = lfilter([0.002], np.poly([0.95, 0.8]), rng.normal(size=y.shape), axis=0)
    noise += 0.01 * rng.normal(size=y.shape)
    model = plants.bla(n_states=3, disturbance="innovation").fit(u[:, None], y + noise)
    assert plants.rms(model.predict(u[:, None]) - y - noise) < plants.rms(noise)


@pytest.mark.parametrize("seed", range(4))
def test_the_disturbances_start_does_not_stand_in_for_a_slow_step_response(seed):
    lags, u = np.poly([0.987, 0.98, 0.96]), 1.0 * (np.arange(600) >= 10)
    response = lfilter([0, lags.sum()], lags, u)
    noise = lfilter([0.01], [1, -0.85], np.random.default_rng(seed).normal(size=600))
    model = plants.bla(n_states=None).fit(u[:, None], response + noise)
    assert np.abs(model.predict(u[:, None]) - response).max() < 0.2


@pytest.mark.parametrize("seed", range(2))
def test_a_hundred_odd_rows_reveal_a_plain_nonlinearity(seed):
    model = LPVSSRegressor(random_state=0).fit(*plants.record(plants.nonlinear, 120, seed))
    u = plants.inputs(500, 99)
    y = plants.nonlinear(u)
    own, prior = (plants.rms(m.predict(u, y_init=y[:20]) - y) for m in (model, model.prior_))
    assert own < prior / 2


@pytest.mark.parametrize("seed", [0, 3, 4])  # which the usual margin takes for nonlinear
def test_a_hundred_odd_rows_of_uneven_noise_are_no_nonlinearity(seed):
    u, load = plants.inputs(110, seed), cases.lag(plants.inputs(110, seed + 100)[:, 0], 8, 0.5)
    y = plants.linear(u) + load * (1 + np.abs(u[:, 0]))
    assert LPVSSRegressor(random_state=0).fit(u, y).selection_.linear


def unequal_sensors(seed):
    """A random plant under an unmeasured load, with up to 0.2 of noise on each output."""
    rng = np.random.default_rng(seed)
    n, n_u, n_y = rng.integers(2, 7), rng.integers(1, 4), rng.integers(2, 6)
    rows = rng.integers(250, 800) + 400
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = Q @ np.diag(1 - 10 ** rng.uniform(-1.7, -0.3, n)) @ Q.T
    B, C, hold = rng.normal(size=(n, n_u)), rng.normal(size=(n_y, n)), rng.integers(1, 15)
    u = rng.normal(size=(rows // hold + 1, n_u)).repeat(hold, axis=0)[:rows]
    load, x, y = 10 ** rng.uniform(-1.5, 0), np.zeros(n), np.zeros((rows, n_y))
    for k in range(rows):
        y[k], x = C @ x, A @ x + B @ u[k] + load * rng.normal(size=n)
    return u, y / y.std(axis=0) + 10 ** rng.uniform(-3.5, -0.7, n_y) * rng.normal(size=y.shape)


def test_a_gain_that_sums_the_errors_does_not_ruin_the_forecast():
    u, y = unequal_sensors(4)
    model = plants.bla(n_states=None).fit(u[:-400], y[:-400])
    u, y = u[-400:], y[-400:]
    forecast, free_run = model.predict_ahead(u, y, 10), model.predict(u, y_init=y[:20])
    assert plants.rms((forecast - y)[40:]) < 1.2 * plants.rms((free_run - y)[40:])
