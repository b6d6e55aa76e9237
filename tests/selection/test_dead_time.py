"""A bare fit, where the experiment or the plant makes a dead time hard to place."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklpv import BLAEstimator, LPVSSRegressor
from sklpv.analysis import operating_point
from sklpv.exceptions import DataWarning
from tests import plants
from tests.cases import lag, steps
from tests.plants import noisy, rms


def late(u, n_rows):
    return np.pad(u, (n_rows, 0))[: len(u)]


def two_paths(u, n_rows):
    return np.column_stack([lag(u, 5, 2), lag(late(u, n_rows), 8, 1.5)])


def gain(model):
    return operating_point(model, u=np.full(model.n_features_in_, 0.5)).gain


@pytest.mark.parametrize("seed", range(3))
def test_one_step_into_a_slow_plant_of_second_order_gives_its_gain_and_a_tight_band(seed):
    u = 1.0 * (np.arange(600) >= 70)
    y = noisy(lag(lag(late(u, 45), 45, 1), 45, 1), seed, 0.03)
    model = LPVSSRegressor(random_state=seed).fit(u[:, None], y)
    point = operating_point(model, u=[1.0])
    assert "single step" in model.selection_.reason
    assert abs(point.gain.item() - 1) < 3 * point.gain_std.item() < 0.1


def test_a_start_up_that_dwarfs_the_later_moves_does_not_hide_a_nonlinearity():
    u = (10 + 0.4 * steps(np.random.default_rng(0), 12, 600)) * (np.arange(600) >= 30)
    model = plants.lpv(n_states=1).fit(u[:, None], noisy(lag(u**2, 5, 0.01), 0, 0.001))
    assert not model.selection_.linear


def test_a_stated_prior_gives_a_nonlinear_model_of_one_step_too():
    u = 1.0 * (np.arange(300) >= 30)
    model = plants.lpv(prior_variance=1.0).fit(u[:, None], noisy(lag(u, 20, 1), 0))
    assert not model.selection_.linear


@pytest.mark.parametrize("seed", range(3))
def test_a_pulse_through_a_fractional_dead_time_is_no_sign_of_a_nonlinearity(seed):
    def plant(u):
        return lag(0.8 * late(u, 10) + 0.2 * late(u, 11), 20, 2)

    u, new = 1.0 * (np.abs(np.arange(250) - 31) < 2), steps(np.random.default_rng(0), 5, 600)
    model = LPVSSRegressor(random_state=seed).fit(u[:, None], noisy(plant(u), seed, 0.005))
    assert model.selection_.linear
    assert rms((model.predict(new[:, None]) - plant(new))[20:]) < 0.03 * plant(new).std()


@pytest.mark.parametrize("seed", range(3))
def test_a_staircase_does_not_lengthen_the_dead_time_by_a_stair(seed):
    u = np.arange(800) // 100 / 7
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*a second time")
        y = noisy(lag(late(u**2, 3), 12, 2), seed, 0.01)
        assert BLAEstimator(random_state=0).fit(u[:, None], y).delay_ <= 4


def test_a_square_wave_that_is_faster_than_the_dead_time_does_not_flip_the_gain():
    u = 1.0 * (np.arange(600) // 25 % 2)
    model = BLAEstimator(random_state=0).fit(u[:, None], noisy(lag(late(u, 30), 10, 2), 0))
    assert model.delay_ == 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*a second time")
@pytest.mark.parametrize("seed", [5, 24])
def test_a_dead_time_that_a_poor_linear_model_found_by_chance_is_dropped(seed):
    rng = np.random.default_rng(seed)
    u = np.column_stack([steps(rng, hold, 600) for hold in (37, 43)])
    model = LPVSSRegressor(random_state=0).fit(u, noisy(u.prod(axis=1), seed, 0.01))
    assert model.prior_.delay_.any()
    assert not model.delay_.any()
    new = rng.uniform(-0.7, 0.7, (20, 2)).repeat(30, axis=0)
    assert rms(model.predict(new) - new.prod(axis=1)) < 0.2 * new.prod(axis=1).std()


def test_a_second_path_gets_the_states_that_its_dead_time_takes():
    u = steps(np.random.default_rng(0), 20, 600)
    model = BLAEstimator(random_state=0).fit(u[:, None], noisy(two_paths(u, 50), 0, 0.05))
    assert_allclose(gain(model)[:, 0], [2, 1.5], rtol=0.05)


@pytest.mark.slow
def test_a_path_too_late_for_any_order_gets_a_warning():
    u = steps(np.random.default_rng(0), 3, 1200)
    with pytest.warns(DataWarning, match=r"u\[0\] .* 200 samples later.* twice"):
        LPVSSRegressor(random_state=0).fit(u[:, None], noisy(two_paths(u, 200), 0, 0.05))


def test_each_copy_of_a_column_gets_a_dead_time_of_its_own():
    u = steps(np.random.default_rng(0), 3, 1200)
    X = np.column_stack([u, u])
    model = LPVSSRegressor(random_state=0).fit(X, noisy(two_paths(u, 200), 0, 0.05))
    assert sorted(model.delay_) == [0, 200]
    assert_allclose(gain(model).sum(axis=1), [2, 1.5], rtol=0.03)


def slow_record(seed):
    """Its first rows alone cannot tell the two modes apart."""
    rng = np.random.default_rng(seed)
    u = steps(rng, 600, 7000)
    response = lag(lag(late(u, 5), 1500, 1), 400, 3)[3000:]
    return u[3000:, None], response, lag(rng.normal(size=4000), 3, 0.03)


@pytest.mark.parametrize("disturbance", ["none", "residual"])
@pytest.mark.parametrize("seed", range(2))
def test_a_dead_time_does_not_cost_a_slow_plant_its_initial_state(seed, disturbance):
    u, response, noise = slow_record(seed)
    model = BLAEstimator(2, delay=5, disturbance=disturbance, random_state=0)
    assert rms(model.fit(u, response + noise).predict(u) - response) < 0.2 * rms(noise)


def test_fault_codes_do_not_reach_the_initial_state_of_a_robust_fit():
    u, response, noise = slow_record(0)
    y = np.where(np.arange(len(u)) % 300 == 100, -999, response + noise)
    model = BLAEstimator(2, delay=5, disturbance="none", loss="robust", random_state=0).fit(u, y)
    assert rms(model.predict(u) - response) < 0.2 * rms(noise)


def read_every(n_rows, phase, y):
    return np.where(np.arange(len(y)) % n_rows == phase, y, np.nan)


@pytest.mark.parametrize(("seed", "phase"), [(0, 0), (0, 5), (1, 5), (0, 9)])
def test_readings_in_step_with_the_input_get_a_warning_and_no_false_dead_time(seed, phase):
    u = steps(np.random.default_rng(seed), 10, 1200)
    y = read_every(10, phase, noisy(lag(u, 4.5, 1), seed, 0.03))
    with pytest.warns(DataWarning) as caught:
        model = BLAEstimator(random_state=0).fit(u[:, None], y)
    assert ["on a clock of 10 rows" in str(warning.message) for warning in caught] == [True]
    assert model.delay_ == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("hold", "time_constant"), [(23, 4), (100, 60)])
def test_slow_readings_place_a_dead_time_if_out_of_step_or_of_a_slow_plant(hold, time_constant):
    u = steps(np.random.default_rng(0), hold, 1500)
    clean = lag(late(u, 24), time_constant, 1)
    model = BLAEstimator(random_state=0).fit(u[:, None], read_every(10, 3, noisy(clean, 0, 0.01)))
    assert abs(model.delay_[0] - 24) <= 2
    assert rms(model.predict(u[:, None]) - clean) < 0.005


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::sklpv.exceptions.DataWarning")
def test_a_start_that_diverges_between_readings_is_left_out():
    rng = np.random.default_rng(2)
    clean = lag(u := steps(rng, 8, 1600), -1 / np.log(0.8), 1)[100:]
    y = read_every(8, 0, clean + rng.normal(0, 0.03, 1600)[100:])
    model = BLAEstimator(random_state=0).fit(u[100:, None], y)
    assert np.nanstd(model.predict(u[100:, None]) - y) < 0.035


@pytest.mark.parametrize("seed", range(3))
def test_a_record_without_noise_gives_an_exact_model_and_a_tight_band(seed):
    """It begins in mid-motion, and one output tells the other's future."""

    def experiment(seed):
        rng = np.random.default_rng(seed)
        u = np.column_stack([steps(rng, 37, 400), steps(rng, 21, 400)])
        first = lag(late(u[:, 0], 12) + 0.4 * u[:, 1], 2, 1)
        y = np.column_stack([lag(first, 9, 1), lag(late(u[:, 0], 12) - u[:, 1], 4, 1)])
        return u[80:], y[80:]

    model, (u, y) = BLAEstimator(random_state=0).fit(*experiment(seed)), experiment(9)
    mean, std = model.predict(u, y_init=y[:30], return_std=True)
    assert 10 <= model.delay_[0] <= 12  # states may hold the last rows just as exactly
    assert model.delay_[1] == 0
    assert max(np.abs(mean - y)[60:].max(), std[60:].max()) < 1e-4


@pytest.mark.parametrize("scatter", [0, 0.02])
@pytest.mark.parametrize("seed", range(2))
def test_inputs_that_move_together_share_a_dead_time_and_their_gains_stay_open(seed, scatter):
    rng = np.random.default_rng(seed)
    u = np.outer(steps(rng, 20, 500), [1, 2]) + rng.normal(0, [0, scatter], (500, 2))
    y = noisy(lag(late(u @ [1, 0.5], 6), 9, 1), seed)
    model = BLAEstimator(random_state=0).fit(u, y)
    point = operating_point(model, u=[0, 0])
    assert model.delay_.tolist() == [6, 6]
    assert np.all(np.abs(point.gain - [1, 0.5]) < 3 * point.gain_std)
