"""A bare fit, on plants that drift, run under feedback, or have dead time.

Each check runs for one seed, and among the slow tests must hold for nine seeds of ten.
"""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, cheby1, filtfilt, lfilter

from sklpv import BLAEstimator, LPVSSRegressor, analysis
from sklpv.exceptions import DataWarning, DivergenceWarning
from tests import cases, plants
from tests.cases import bent, straight
from tests.plants import rms


def bare(u, y, seed, n=1000):
    return LPVSSRegressor(random_state=seed).fit(u[:n], y[:n])


def swing(level, n):
    """Inputs that rest, and then step down or up for n rows."""
    return [np.pad(np.full(n, to), (400, 0))[:, None] for to in (-level, level)]


def half_swing(model, level, n):
    down, up = (model.predict(u)[-1] for u in swing(level, n))
    return (up - down) / 2


def odd_part(shape, level):
    return (shape(level) - shape(-level)) / 2


def gain_under_drift(seed, shape):
    u, y = cases.drift(seed, shape)
    model = bare(u, y, seed)
    assert half_swing(model, 0.8, 300) == pytest.approx(2 * odd_part(shape, 0.8), rel=0.1)
    std = model.predict_std(u, y_init=y[:1000])
    assert std[-1] > 2 * std[1005]


def response_under_pi_control(seed, shape):
    model = bare(*cases.under_pi_control(seed, shape), seed, 1500)
    assert model.selection_.feedback
    assert "feedback" in model.summary()
    found, truth = half_swing(model, 0.5, 31), 1.9 * odd_part(shape, 0.5)
    assert found == pytest.approx(truth, rel=0.25)
    down, up = (model.sample_y(u, 200, 0, noise=False)[-1] for u in swing(0.5, 31))
    assert abs(found - truth) < 3 * np.std((up - down) / 2)


def warning_of_a_hidden_plant(seed, shape):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bare(*cases.under_pi_control(seed, shape, amplitude=0), seed, 1500)
    messages = [str(w.message) for w in caught if w.category is DataWarning]
    assert any("hides the plant" in text and "set point" in text for text in messages)


def unstable_pole(seed, shape):
    u, y = cases.unstable(seed, shape)
    model = bare(u, y, seed)
    poles = model.model_.linearize(np.zeros(model.n_states_), [0]).poles()
    assert np.abs(poles).max() == pytest.approx(1.05, abs=0.015)
    assert rms((model.predict_ahead(u, y) - y)[1000:]) < 0.03
    with pytest.warns(DivergenceWarning):
        model.predict(u)


def arx_forecast(u, y, horizon, order=4):
    past = np.column_stack([np.roll(s, k) for s in (y, u[:, 0]) for k in range(1, order + 1)])
    past = np.column_stack([past, np.ones(len(y))])
    a, b = np.split(np.linalg.lstsq(past[order:1000], y[order:1000])[0], [order])
    outputs, drive = past[:, :order], past[:, order:] @ b
    for _ in range(horizon):
        forecast = outputs @ a + drive
        outputs = np.roll(np.column_stack([forecast, outputs[:, :-1]]), 1, axis=0)
    return forecast


def forecasts_under_a_load(seed, shape):
    u, y = cases.unmeasured_load(seed, shape)
    model = bare(u, y, seed)
    for horizon in 1, 6, 24:
        ours, theirs = model.predict_ahead(u, y, horizon), arx_forecast(u, y, horizon)
        assert rms((ours - y)[1000:]) < 1.1 * rms((theirs - y)[1000:])


def long_dead_time(seed):
    u, y = cases.dead_time(seed)
    model = bare(u, y, seed)
    assert (model.delay_.tolist(), model.n_states_) == ([80], 81)
    assert rms((model.predict(u) - cases.dead_time(seed, noise=0)[1])[1000:]) < 0.01


def gain_from_one_step(seed):
    model = bare(*cases.step_test(seed), seed)
    assert 2 * half_swing(model, 25, 1000) == pytest.approx(0.6 * 50, rel=0.05)


def gains_of_idle_inputs(seed):
    model = BLAEstimator(random_state=seed).fit(*cases.twenty_inputs(seed))
    point = analysis.operating_point(model, u=np.zeros(20))
    assert_allclose(point.gain[0, :3], [2, -1, 1], atol=0.3)
    assert np.abs(point.gain[0, 3:]).max() < 0.15
    assert np.all(np.abs(point.gain[0, 3:]) < 3 * point.gain_std[0, 3:])


DISTURBED = (
    gain_under_drift,
    response_under_pi_control,
    warning_of_a_hidden_plant,
    unstable_pole,
    forecasts_under_a_load,
)
LINEAR, NONLINEAR = (
    {f"{check.__name__}-{shape.__name__}": partial(check, shape=shape) for check in DISTURBED}
    for shape in (straight, bent)
)
LINEAR |= {c.__name__: c for c in (long_dead_time, gain_from_one_step, gains_of_idle_inputs)}


@pytest.mark.parametrize("name", [*LINEAR, "gain_under_drift-bent"])
def test_a_bare_fit_gets_the(name):
    (LINEAR | NONLINEAR)[name](0)


@pytest.mark.parametrize("seed", range(3))
def test_a_step_that_comes_sooner_than_the_dead_time_gives_the_gain(seed):
    u, y = cases.step_test(seed, at=5, delay=15, noise=0)
    y = plants.noisy(cases.lag(y - 22, 10, 1), seed, 0.1)
    model = BLAEstimator(random_state=0).fit(u, y)
    assert 2 * half_swing(model, 25, 1000) == pytest.approx(0.6 * 50, rel=0.05)


@pytest.mark.parametrize("at", [1, 3])
def test_a_log_that_begins_just_before_its_step_gives_the_gain(at):
    model = bare(*cases.step_test(0, at), 0)
    assert 2 * half_swing(model, 25, 1000) == pytest.approx(0.6 * 50, rel=0.02)


def test_a_better_disturbance_model_does_not_pass_for_a_nonlinearity():
    """The output was smoothed, so the form that simulates best is easy to beat in forecasts."""
    rng, n = np.random.default_rng(0), 1500
    u = np.repeat(rng.normal(size=n), rng.choice([2, 8]))[:n]
    pole = rng.uniform(0.7, 0.97)
    load = lfilter([0.02], [1, -rng.choice([0.9, 0.99])], rng.normal(size=n))
    y = lfilter([0, 1 - pole], [1, -pole], u) + load + 0.05 * rng.normal(size=n)
    y = filtfilt(*butter(3, rng.uniform(0.08, 0.3)), y)
    assert LPVSSRegressor(random_state=0).fit(u[:1000, None], y[:1000]).selection_.linear


def test_a_warm_start_keeps_the_gain_of_a_step_test():
    model = LPVSSRegressor(random_state=0, warm_start=True)
    for seed in 2, 2, 12:
        model.fit(*cases.step_test(seed, at=6, delay=0, noise=1))
        assert 2 * half_swing(model, 25, 1000) == pytest.approx(0.6 * 50, rel=0.05)


@pytest.mark.slow
def test_no_spare_state_follows_a_trend():
    """On this seed a second state, with its pole at 1, halves the held-out error."""
    gain_under_drift(5, bent)


def test_a_drift_is_no_reason_to_search_for_a_nonlinearity():
    """On this seed the drift spoils the free run, and a nonlinear model would fit some of it."""
    assert "no sign of a nonlinearity" in bare(*cases.drift(5), 5).selection_.reason


@pytest.mark.slow
@pytest.mark.parametrize("name", LINEAR | NONLINEAR)
def test_nine_seeds_of_ten_get_the(name):
    failures = {}
    for seed in range(10):
        try:
            (LINEAR | NONLINEAR)[name](seed)
        except AssertionError as error:
            failures[seed] = str(error).partition("\n")[0]
    assert len(failures) <= 1, failures


def test_a_linear_result_says_so_and_why():
    model = LPVSSRegressor(random_state=0).fit(*plants.record(plants.linear))
    selection = model.selection_
    assert selection.linear
    assert selection.chosen[:3] == (2, "none", (0,))
    assert f"linear: {selection.reason}" in model.summary()
    assert selection.errors[selection.chosen] < 1.1 * min(selection.errors.values())


@pytest.mark.slow
def test_the_order_is_that_of_the_nonlinear_model_and_not_of_its_prior():
    """The sensor drops the sign, so the linear model sees no dynamics at all."""
    u, new = plants.inputs(1000, 0), plants.inputs(500, 1)
    model = LPVSSRegressor(random_state=0).fit(u, plants.noisy(np.abs(plants.linear(u)), 0))
    truth = np.abs(plants.linear(new))
    assert model.n_states_ >= 2
    assert rms((model.predict(new) - truth)[20:]) < 0.2 * truth.std()


@pytest.mark.slow
def test_a_valve_with_a_dead_zone_is_seldom_taken_for_linear():
    """It saturates too, so that a line is a fair fit and a gentle curve no better."""

    def plant(u):
        valve = np.clip(u - np.clip(u, -0.4, 0.4), -1.2, 1.2)
        return lfilter([0, 0.11, 0.1], [1, -1.47, 0.67], valve[:, 0])

    errors = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        u, new = lfilter([0.6], [1, -0.8], rng.normal(size=(2, 500, 1)), axis=1)
        y, truth = plant(u), plant(new)
        y += 0.02 * y.std() * rng.normal(size=len(y))
        model = LPVSSRegressor(2, random_state=seed).fit(u, y)
        errors.append(rms((model.predict(new) - truth)[20:]) / truth.std())
    assert np.sum(np.array(errors) > 0.08) <= 2, errors  # a linear model errs by 0.16


@pytest.mark.slow
def test_dynamics_that_the_linear_model_misses_whole_are_found():
    """The output is so smooth that the score test sees nothing in the innovations."""
    rng = np.random.default_rng(2)
    u, noise = rng.uniform(-1, 1, 80).repeat(5), 0.03 * rng.normal(size=400)
    new = cases.steps(rng, 5, 500)
    y, truth = (np.abs(lfilter(*cheby1(3, 4, 0.1), signal)) for signal in (u, new))
    model = bare(u[:, None], y + y.std() * noise, 2)
    assert rms((model.predict(new[:, None]) - truth)[100:]) < 0.2 * truth.std()
