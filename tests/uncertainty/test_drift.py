"""The random walk that the bands add to the disturbance model."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

import sklpv
from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._uncertainty import drift
from sklpv._uncertainty.initial_state import Belief, estimate, with_level
from sklpv.metrics import coverage
from tests import plants
from tests.forecasting.cases import model_of

ONE_RECORD = np.zeros(1, int)


def walks(rng, shape, step=0.05):
    return np.cumsum(step * rng.normal(size=shape), axis=0) + 0.1 * rng.normal(size=shape)


@pytest.mark.parametrize("starts", [[0], [0, 300, 700]])
@pytest.mark.parametrize("lost", [0.0, 0.3])
def test_a_walks_rate_is_found_despite_gaps_and_each_records_level(starts, lost):
    rng = np.random.default_rng(0)
    errors = walks(rng, (1000, 200))
    errors += 50 * np.searchsorted(starts, np.arange(1000), "right")[:, None]
    errors[rng.random(errors.shape) < lost] = np.nan
    assert drift.drift_variance(errors, np.array(starts)).mean() == pytest.approx(0.05**2, rel=0.3)


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_errors_that_return_gain_little_over_a_whole_record(pole):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=(2000, 200)), axis=0)
    assert np.median(2000 * drift.drift_variance(errors, ONE_RECORD)) < 0.05 * errors.var()


def test_no_measurements_and_no_errors_give_no_drift():
    errors = np.column_stack([np.full(50, np.nan), np.zeros(50), np.r_[1, np.full(49, np.nan)]])
    assert_allclose(drift.drift_variance(errors, ONE_RECORD), 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_walk_starts_anew_at_each_measurement(seed):
    rng = np.random.default_rng(seed)
    history, before = np.where(rng.random((40, 2)) < 0.1, 1.0, np.nan), rng.integers(9, size=2)
    expected = [before]
    for row in history:
        expected.append(np.where(np.isnan(row), expected[-1] + 1, 0))
    unseen = drift.rows_unseen(history, before)
    assert_allclose(unseen, expected)
    n_steps = np.maximum(unseen - 3, 0)
    draws = drift.draw_walks(n_steps, rng.normal(size=(41, 2, 8000)))
    assert_allclose(draws.var(axis=2), n_steps, rtol=0.08)


def test_the_band_holds_a_walk_far_beyond_a_short_training_record():
    shares = []
    for seed in range(25):
        u, y = plants.drifting(1000, seed)
        model = plants.bla(n_states=1).fit(u[:400], y[:400])
        mean, std = model.predict(u[400:], y_init=y[400:420], return_std=True)
        shares.append(coverage(y[420:], mean[20:], std[20:]))
    assert np.mean(shares) > 0.83


def test_draws_blocks_and_files_carry_the_walk(tmp_path):
    model, (u, y) = model_of("drift"), plants.drifting(1500, 1)
    whole, first = (model.simulate(rows, y_init=y[:20]) for rows in (u, u[:700]))
    assert whole.std[-1] > 1.2 * whole.std[700]
    assert_allclose(model.simulate(u[700:], x0=first.final_state).std, whole.std[700:], rtol=1e-7)
    draws = model.sample_y(u[700:], 3000, random_state=0, x0=first.final_state)
    assert_allclose(draws.std(axis=-1), whole.std[700:], rtol=0.07)
    sklpv.save(model, tmp_path / "model.sklpv")
    assert_allclose(sklpv.load(tmp_path / "model.sklpv").predict_std(u, y_init=y[:20]), whole.std)


@pytest.mark.parametrize("seed", range(4))
def test_the_level_and_the_state_are_those_of_least_squares(seed):
    rng, structure = np.random.default_rng(seed), Structure(2, 1, 2, n_lags=1, ma_pole=0.5)
    theta, y = 0.3 * rng.normal(size=structure.n_parameters), rng.normal(size=(15, 2))
    y[rng.random(y.shape) < 0.2] = np.nan
    record, noise = Records.single(rng.normal(size=(15, 1)), y), np.diag([0.25, 0.25])
    prior, variance = Belief.independent(np.zeros(4), np.eye(4), len(theta)), np.array([2.0, 0.1])
    belief, _ = estimate(structure, theta, record, noise, prior, prior.mean[None])
    belief, level = with_level(structure, theta, record, noise, belief, variance)

    def errors(unknowns):
        z, c = np.split(unknowns, [4])
        outputs = stream.simulate(structure, theta, z[None], record.v, ONE_RECORD, y - c).outputs
        return np.r_[(outputs + c - y)[np.isfinite(y)] / 0.5, z, c / np.sqrt(variance)]

    assert_allclose(np.r_[belief.mean, level], least_squares(errors, np.zeros(6)).x, atol=1e-5)


def test_a_simulation_keeps_the_level_that_a_walk_has_reached_unless_saved_before_it_did():
    errors = []
    for seed in range(10):
        u, y = plants.drifting(800, seed)
        model, later = plants.bla(n_states=1).fit(u[:400], y[:400]), y[400:] + 1
        earlier = copy.deepcopy(model)
        object.__setattr__(earlier._fitted.identified.calibration, "revision", 5)
        runs = [each.predict(u[400:], y_init=later[:20]) for each in (model, earlier)]
        errors.append([plants.rms(run - later) for run in runs])
    now, before = np.mean(errors, axis=0)
    assert now < 0.75 * before
