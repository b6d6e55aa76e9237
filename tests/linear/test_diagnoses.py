"""The tests that a fit makes of its data, against plants where the truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter

from sklpv import BLAEstimator
from sklpv._estimation.fitting import Settings
from sklpv._estimation.records import Records
from sklpv._estimators import base
from sklpv._kernels.structure import Structure
from sklpv._linear import dead_time, linear, nonlinearity
from sklpv._linear.dead_time import estimate_delays
from sklpv._linear.feedback import inspect_loop
from sklpv._linear.relevance import idle_inputs
from sklpv.exceptions import DivergenceWarning
from tests import cases, plants


def scaled(u, y):
    return Records.single((u - u.mean(axis=0)) / u.std(axis=0), ((y - y.mean()) / y.std())[:, None])


@pytest.mark.parametrize("case", [cases.drift, cases.unmeasured_load, cases.dead_time])
def test_an_open_loop_shows_no_feedback(case):
    assert not any(inspect_loop(scaled(*case(seed)), 1).feedback for seed in range(5))


@pytest.mark.parametrize("hold", [8, 12, 25])
def test_steps_on_a_fixed_clock_show_no_feedback(hold):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.uniform(-1, 1, 3000 // hold), hold)
        y = cases.lag(cases.lag(u, 15, 1), 3, 1) + rng.normal(0, 0.001, len(u))
        assert not inspect_loop(scaled(u[:, None], y), 1).feedback


@pytest.mark.parametrize("dither", [0, 0.01, 0.03])
def test_a_controller_that_acts_within_the_sample_rules_out_feedthrough(dither):
    for seed in range(5):
        loop = inspect_loop(scaled(*cases.under_pi_control(seed, dither=dither)), 1)
        assert (loop.feedback, loop.feedthrough, loop.hidden) == (True, False, False)


def set_point_test(seed, n_steps, late=0):
    """A PI loop through a few steps of its set point, as it is logged for retuning."""
    rng = np.random.default_rng(seed)
    setpoint = np.repeat(np.arange(n_steps + 1) % 2, 80)
    y, u, x, integral = 0.02 * rng.normal(size=len(setpoint)), np.zeros(len(setpoint)), 0.0, 0.0
    for k in range(len(u)):
        y[k] += x
        error = setpoint[k] - y[max(k - late, 0)]
        integral += 0.1 * error
        u[k] = 1.5 * error + integral
        x += (u[k] - x) / 15
    return u[:, None], y


@pytest.mark.parametrize("n_steps", [1, 2])
@pytest.mark.parametrize(("late", "decimals"), [(0, 12), (1, 12), (0, 2)])
def test_a_loop_shows_in_a_step_or_two_of_its_set_point(n_steps, late, decimals):
    records = (set_point_test(seed, n_steps, late) for seed in range(10))
    loops = [inspect_loop(scaled(u.round(decimals), y), 1) for u, y in records]
    assert sum(loop.feedback and not loop.feedthrough for loop in loops) >= 9


def test_a_real_feedthrough_survives_slow_feedback():
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=2000), 0.3 * rng.normal(size=2000)
    for k in range(1, 2000):
        u[k] -= 0.4 * y[k - 1]
        y[k] += 0.8 * y[k - 1] + u[k]
    loop = inspect_loop(scaled(u[:, None], y), 1)
    assert (loop.feedback, loop.feedthrough, loop.unstable) == (True, True, False)


def with_gaps(y, share, seed):
    return np.where(np.random.default_rng(seed).random(len(y)) < share, np.nan, y)


@pytest.mark.parametrize("seed", range(3))
def test_gaps_do_not_hide_an_unstable_pole(seed):
    u, y = cases.unstable(seed)
    model = BLAEstimator(random_state=0).fit(u, with_gaps(y, 0.4, seed))
    assert np.abs(model.to_control().poles()).max() == pytest.approx(1.05, abs=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_a_plant_is_unstable_even_if_a_stable_linear_model_forecasts_it_better(seed):
    u, y = cases.unstable(seed, lambda u: 0.7 * np.tanh(2 * u) + 0.4 * u, n=600)
    assert np.abs(BLAEstimator(random_state=0).fit(u, y).to_control().poles()).max() > 1.02


def briefly_held(seed, n):
    """A pole at 1.08, under a controller that answers a sample late."""
    rng = np.random.default_rng(seed)
    u, y = rng.normal(size=n), np.zeros(n)
    for k in range(1, n):
        u[k] -= 0.6 * y[k - 1]
        y[k] = 1.08 * y[k - 1] + 0.5 * u[k - 1] + 0.1 * rng.normal()
    return u[:, None], y


def test_most_short_records_of_an_unstable_plant_raise_the_suspicion():
    assert (
        sum(inspect_loop(scaled(*briefly_held(seed, 100)), 1).unstable for seed in range(40)) > 20
    )


def test_the_free_run_of_a_short_unstable_record_is_not_trusted():
    u, y = briefly_held(4, 60)
    model = BLAEstimator(random_state=0).fit(u, y)
    with pytest.warns(DivergenceWarning, match="plant is unstable"):
        model.predict(u[:10])


def test_a_drift_that_speeds_up_is_seldom_taken_for_an_unstable_plant():
    """An ARX model gives it an unstable pole, but no controller is to be seen."""
    alarms = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        u, drift = rng.normal(size=150), 3 * np.exp(np.linspace(-6, 0, 150))
        y = lfilter([0, 0.2], [1, -0.8], u) + drift + 0.003 * rng.normal(size=150)
        alarms += inspect_loop(scaled(u[:, None], y), 1).unstable
    assert alarms <= 2


@pytest.mark.parametrize("seed", range(3))
def test_an_oscillation_that_grows_fast_is_found(seed):
    rng = np.random.default_rng(seed)
    u, y, a1, a2 = rng.normal(size=400), np.zeros(400), 2 * 1.25 * np.cos(0.4), -(1.25**2)
    for k in range(2, 400):
        y[k] = a1 * y[k - 1] + a2 * y[k - 2] + u[k - 1] + 0.2 * rng.normal()
        u[k] -= (a1 - 0.8) * y[k] + a2 * y[k - 1]
    poles = BLAEstimator(random_state=0).fit(u[:, None], y).to_control().poles()
    assert np.abs(poles - 1.25 * np.exp(0.4j)).min() < 0.05


def test_a_false_suspicion_of_an_unstable_plant_changes_nothing(monkeypatch):
    u, y = cases.under_pi_control(0)
    trusted = BLAEstimator(random_state=0).fit(u, y)
    monkeypatch.setattr(base, "inspect_loop", lambda *a: inspect_loop(*a)._replace(unstable=True))
    suspected = BLAEstimator(random_state=0).fit(u, y)
    assert suspected.selection_ == trusted.selection_
    assert np.array_equal(suspected.predict_std(u), trusted.predict_std(u))


@pytest.mark.parametrize("seed", range(3))
def test_a_servo_forecasts_pulses_that_its_smooth_training_input_lacked(seed):
    model = plants.bla(n_states=2).fit(*plants.servo(6000, seed))
    u, y = plants.servo(2000, seed + 10, pulse=3.0)
    effect = 0.4 * 3.0 * 0.01**2 / 2  # of a pulse, after ten samples
    assert not model.model_.D.any()
    assert np.abs(model.predict_ahead(u, y, 10) - y)[100:].max() < effect


@pytest.mark.filterwarnings("error:.*a second time")
@pytest.mark.parametrize("seed", [3, 11])  # on which that model wins
def test_a_servo_model_that_is_chosen_for_its_free_run_forecasts_pulses_too(seed):
    model = plants.bla(n_states=None).fit(*plants.servo(16000, seed))
    u, y = plants.servo(2000, seed + 10, pulse=3.0)
    effect = 0.4 * 3.0 * 0.01**2 / 2
    assert model.selection_.chosen.disturbance == "residual"
    assert plants.rms((model.predict_ahead(u, y, 10) - y)[100:]) < effect / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_input_logged_with_noise_shows_no_feedback_and_keeps_a_real_feedthrough(seed):
    u = cases.lag(cases.lag(np.random.default_rng(seed).normal(size=6000), 1, 40), 1, 40)
    logged = plants.noisy(u, seed, 0.01 * u.std())[:, None]
    loop = inspect_loop(scaled(logged, 0.3 * u + cases.lag(u, 1, 10)), 1)
    assert (loop.feedback, loop.feedthrough) == (False, True)


def test_each_input_gets_its_own_dead_time():
    u = plants.inputs(1500, 0, 2)
    y = cases.lag(np.roll(u[:, 0], 30), 5, 1) + cases.lag(np.roll(u[:, 1], 7), 3, -1)
    assert estimate_delays(scaled(u, plants.noisy(y, 0)), 2) == (30, 7)


@pytest.mark.parametrize("seed", range(3))
def test_a_dead_time_is_found_where_a_row_moves_the_output_less_than_the_noise(seed):
    u = np.arange(600.0)[:, None].clip(99, 100) - 99
    y = cases.lag(cases.lag(np.pad(u[:-60, 0], (60, 0)), 50, 1), 15, 1)
    assert estimate_delays(scaled(u, plants.noisy(y, seed, 0.03)), 1)[0] == pytest.approx(
        60, abs=15
    )


def test_the_bic_at_each_lag_is_that_of_a_plain_regression():
    u, pole = plants.inputs(200, 0, 2), 0.7
    y = plants.noisy(plants.two_outputs(u), 0)
    records = Records(u, y, np.array([0, 120]))
    usable = records.ages > 1

    def filtered(signal, lag):
        parts = [signal[rows] for rows in records.slices]
        parts = [
            lfilter([0] * lag + [1 - pole], [1, -pole], x - x[0], axis=0) + x[0] for x in parts
        ]
        return np.concatenate(parts)[usable]

    def bic(*own):
        X = np.column_stack([np.ones(usable.sum()), filtered(y, 1), filtered(u[:, 1], 3), *own])
        return len(X) * np.log(np.linalg.lstsq(X, y[usable])[1]).sum() + 2 * X.shape[1] * np.log(
            len(X)
        )

    found = dead_time._LaguerreArx.of(records, usable, pole, 1, 6).bic(0, {0: 0, 1: 3})
    assert_allclose(found, [*(bic(filtered(u[:, 0], lag)) for lag in range(6)), bic()], atol=0.01)


def test_a_slowly_sampled_output_does_not_shorten_the_dead_time():
    u = cases.steps(np.random.default_rng(0), 20, 1000)[:, None]
    y = np.column_stack([cases.lag(np.roll(u[:, 0], 9), tau, 1) for tau in (5, 8)])
    y = plants.noisy(y, 0, 0.003)
    y[np.arange(1000) % 10 > 0, 1] = np.nan
    assert estimate_delays(Records.single(u, y), 1) == (9,)


def p_value(plant, seed, misplaced=0.0):
    records, structure = scaled(*plants.record(plant, seed=seed)), Structure(2, 1, 1)
    fit = linear.Starts(structure, records, Settings(), 0).best(joint=False, corrected=False)
    fit = replace(fit, point=fit.point._replace(x0=fit.point.x0 + misplaced))
    return nonlinearity.p_value(fit, structure, records, Settings(white=bool(misplaced)))


def test_the_score_test_has_its_level_on_a_linear_plant_and_finds_a_nonlinear_one():
    values = np.array([p_value(plants.linear, seed) for seed in range(20)])
    assert 0.3 < values.mean() < 0.7
    assert np.sum(values < 0.01) <= 1
    assert p_value(plants.nonlinear, 0) < 1e-6


def test_a_transient_neither_hides_a_nonlinearity_nor_passes_for_one():
    values = np.array([p_value(plants.linear, seed, misplaced=0.3) for seed in range(20)])
    assert 0.3 < values.mean() < 0.7
    assert p_value(lambda u: plants.linear(u + 0.02 * u**2), 0, misplaced=1.0) < 1e-6


def smooth_and_bent(seed):
    """Its one-step errors are tiny, but only once the ARMA model has a past."""
    u = lfilter(*butter(4, 0.1), plants.inputs(720, seed), axis=0)
    return u, plants.noisy(plants.linear(np.tanh(3 * u)), seed, 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_score_test_looks_past_the_first_rows_of_many_records(seed):
    records, structure = scaled(*smooth_and_bent(seed)).cut(60), Structure(2, 1, 1)
    fit = linear.Starts(structure, records, Settings(), 0).best(joint=True, corrected=False)
    assert nonlinearity.p_value(fit, structure, records, Settings()) < 0.01


@pytest.mark.parametrize("seed", range(8))
def test_many_slow_idle_inputs_get_no_dead_time(seed):
    rng = np.random.default_rng(seed)
    u = lfilter(*butter(2, 0.05), rng.normal(size=(400, 14)), axis=0)
    u[:, 0] = cases.steps(rng, 15, 400)
    y = cases.lag(np.pad(u[:-8, 0], (8, 0)), 10, 2) + 0.05 * rng.normal(size=400)
    first, *others = estimate_delays(scaled(u, y), 14)
    assert abs(first - 8) < 3
    assert not any(others)


@pytest.mark.parametrize("seed", range(3))
def test_only_inputs_without_an_effect_are_idle(seed):
    idle = idle_inputs(scaled(*cases.twenty_inputs(seed)), 20)
    assert min(idle) >= 3
    assert len(idle) >= 14
