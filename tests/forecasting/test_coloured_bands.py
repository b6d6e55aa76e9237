"""What a disturbance model does to the bands of a simulation, and what its absence means."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

from sklpv.metrics import coverage
from tests import plants
from tests.forecasting.cases import SHAKEN, model_of, new_record
from tests.plants import bla, lpv


def lag_one_correlation(draws):
    centred = draws - draws.mean(axis=-1, keepdims=True)
    return np.sum(centred[1:] * centred[:-1]) / np.sum(centred**2)


def test_the_band_grows_as_a_random_walk_does_and_holds_it():
    model, shares = model_of("drift"), []
    for seed in range(1, 21):
        u, y = plants.drifting(200, seed)
        mean, std = model.predict(u, y_init=y[:50], return_std=True)
        shares.append(coverage(y[50:], mean[50:], std[50:]))
    assert np.mean(shares) > 0.85
    steps = np.array([10, 40, 150])
    true = np.sqrt(plants.DRIFT**2 * steps + 0.03**2)
    assert_allclose(std[49 + steps], true, rtol=0.35)


@pytest.mark.parametrize("n_measured", [0, 30])
@pytest.mark.parametrize("name", ["innovation", "late", "drift", "nonlinear"])
def test_sampled_noise_is_coloured_and_has_the_predicted_moments(name, n_measured):
    model, (u, y) = model_of(name), new_record(name, 90)
    start = {"y_init": y[:n_measured]}
    draws = model.sample_y(u, 4000, random_state=0, **start)
    mean, std = model.predict(u, return_std=True, **start)
    assert_allclose(draws.std(axis=-1), std, rtol=0.06)
    assert np.abs((draws.mean(axis=-1) - mean) / std).max() < 0.08
    assert lag_one_correlation(draws[50:]) > 0.5


def test_sampled_noise_has_the_colour_of_the_plants():
    u = np.zeros((100, 2))
    true = np.stack([SHAKEN.record(u, seed) for seed in range(200)], axis=-1)[30:]
    draws = model_of("innovation").sample_y(u, 200, random_state=0)[30:]
    assert lag_one_correlation(draws) == pytest.approx(lag_one_correlation(true), abs=0.03)
    assert draws.std() == pytest.approx(true.std(), rel=0.1)


@pytest.mark.parametrize("name", ["late", "nonlinear"])
def test_a_disturbed_simulation_continued_in_blocks_equals_the_whole(name):
    model, (u, y) = model_of(name), new_record(name)
    whole, first = (model.simulate(rows, y_init=y[:20]) for rows in (u, u[:60]))
    rest = model.simulate(u[60:], x0=first.final_state)
    assert_allclose(rest.mean, whole.mean[60:], rtol=1e-9)
    assert_allclose(rest.std, whole.std[60:], rtol=1e-7)


def test_the_free_run_is_that_of_the_public_model_with_no_disturbance_state():
    for name in "innovation", "late", "nonlinear":
        model, (u, _) = model_of(name), new_record(name)
        expected = plants.numpy_simulation(model.model_, u, model.x0_)
        assert_allclose(model.predict(u).reshape(expected.shape), expected, atol=1e-8)
        assert model.n_states_ == 2 + model.delay_.sum()


@pytest.mark.parametrize(
    "estimator",
    [bla(disturbance="none"), lpv(disturbance="none"), lpv(n_scheduling=0, noise_covariance=0.01)],
    ids=["bla", "lpv", "noise_covariance"],
)
def test_with_no_disturbance_model_even_coloured_residuals_are_taken_as_white(estimator):
    u, y = new_record("nonlinear", 600)
    model = copy.copy(estimator).set_params(delay=2, uncertainty="laplace").fit(u, y)
    errors, variance = y - model.predict(u), model.noise_covariance_.item()
    assert model.disturbance_ == "none"
    assert np.corrcoef(errors[1:], errors[:-1])[0, 1] > 0.3
    assert variance == pytest.approx(
        model.get_params().get("noise_covariance") or errors.var(), 0.1
    )
    assert_allclose(model.predict_std(u, y_init=y[:20], kind="aleatoric") ** 2, variance)
    assert len(model.make_filter().state) == model.n_states_
    noise = model.sample_y(u, 200, 0) - model.sample_y(u, 200, 0, noise=False)
    assert abs(lag_one_correlation(noise)) < 0.02


def test_with_no_disturbance_model_the_estimate_minimises_the_simulation_error():
    u, y = plants.drifting(400, 0)
    options = {"feedthrough": False, "fit_intercept": False, "tol": 1e-8}
    model = bla(n_states=1, disturbance="none", **options).fit(u, y)

    def errors(p):
        return lfilter([0, p[1]], [1, -p[0]], u[:, 0]) + p[2] * p[0] ** np.arange(len(u)) - y

    best = least_squares(errors, [0.9, 0.2, 0], xtol=1e-14, ftol=1e-14)
    assert plants.rms(model.predict(u) - y) == pytest.approx(plants.rms(best.fun), rel=1e-3)
    assert model.model_.A.item() == pytest.approx(best.x[0], abs=0.003)


@pytest.mark.filterwarnings("error::sklpv.exceptions.DataWarning")
def test_the_first_rows_of_a_smooth_disturbance_do_not_pass_for_noise():
    """Its past is unknown there, so they err far more than the rest."""
    rng = np.random.default_rng(0)
    u, innovations = rng.normal(size=(2000, 1)), 1e-5 * rng.normal(size=3000)
    y = lfilter([0, 1], [1, -0.5], u[:, 0]) + lfilter([1], np.poly(5 * [0.9]), innovations)[1000:]
    model = bla(n_states=1, disturbance="output").fit(u, y)
    error = (model.predict_ahead(u, y) - y)[50:]
    assert np.sqrt(model.noise_covariance_.item()) == pytest.approx(error.std(), rel=0.1)
