"""On a linear plant, sklpv's filter is the Kalman filter."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter

from tests.forecasting.cases import SHAKEN, model_of, new_record, shaken
from tests.forecasting.kalman import System
from tests.plants import bla, rms

LINEAR = ["none", "residual", "output", "innovation", "drift"]


def system_of(estimator):
    """The plant and its disturbance in the user's units. The last input is the constant 1."""
    model, R = estimator.model_, estimator.noise_covariance_
    A, C = model.A[0], model.C[0]
    B, D = np.c_[model.B[0], model.state_offset[0]], np.c_[model.D[0], model.output_offset[0]]

    # Nothing public holds K and Θ. x+ = f + K w, d+ = F d + G w and w = Θ d + e, for scaled y.
    found, spread = estimator._fitted.identified, estimator._fitted.units.y.spread
    weights, pole = found.structure.unpack(found.posterior.theta), found.structure.ma_pole
    n, n_y, n_d = len(A), len(C), weights.arma.shape[1]
    K = weights.gain / spread if weights.gain.size else np.zeros((n, n_y))
    Theta = spread[:, None] * weights.arma / np.resize(spread, n_d)
    F = np.eye(n_d, k=-n_y) + pole * np.diag(np.arange(n_d) < n_y)
    G = (1 - pole) * np.eye(n_d, n_y)

    A = np.block([[A, K @ Theta], [np.zeros((n_d, n)), F + G @ Theta]])
    E = np.vstack([K, G])
    return System(A, np.pad(B, ((0, n_d), (0, 0))), np.c_[C, Theta], D, E @ R @ E.T, R, E @ R)


def not_adapting(estimator):
    """Without the tracking of errors that the model does not expect, the match is exact."""
    plain, fitted = copy.copy(estimator), estimator._fitted
    plain._fitted = replace(fitted, identified=replace(fitted.identified, adaptive=False))
    return plain


def with_constant(u):
    return np.column_stack([u, np.ones(len(u))])


@pytest.mark.parametrize("name", LINEAR)
def test_the_state_and_its_covariance_are_the_kalman_filters(name):
    u, y = new_record(name, 60, lost=0.2)
    running = model_of(name).make_filter(drift=0)
    estimates = system_of(model_of(name)).filter(
        running.state, running.covariance, with_constant(u), y.reshape(len(u), -1)
    )
    for u_now, y_now, (x, P) in zip(u, y, estimates[1:], strict=True):
        running.update(u_now, y_now)
        assert_allclose(running.state, x, atol=1e-8)
        assert_allclose(running.covariance, P, atol=1e-10)


@pytest.mark.parametrize("horizon", [1, 2, 9])
@pytest.mark.parametrize("name", LINEAR)
def test_forecasts_are_the_kalman_filters_and_their_bands_a_little_wider(name, horizon):
    model, (u, y) = model_of(name), new_record(name, lost=0.2)
    y, start = y.reshape(len(u), -1), model.make_filter()
    expected, least = system_of(model).forecast(
        start.state, start.covariance, with_constant(u), y, horizon
    )
    deviations = (model.predict_ahead(u, y, horizon).reshape(y.shape) - expected) / least
    assert rms(deviations) < (1e-7 if name == "none" else 0.05)
    mean, std = not_adapting(model).predict_ahead(u, y, horizon, return_std=True)
    assert_allclose(mean.reshape(y.shape), expected, atol=1e-8)
    # The rest is the uncertainty of the parameters, which 1,500 rows leave small.
    widening = std.reshape(y.shape) / least
    assert 1 < widening.min() < np.median(widening) < 1.05


def test_forecasts_far_down_a_record_and_far_ahead_are_still_the_kalman_filters():
    model, (u, y) = not_adapting(model_of("drift")), new_record("drift", 2130)
    system, start, U, Y = system_of(model), model.make_filter(), with_constant(u), y[:, None]
    estimates = system.filter(start.state, start.covariance, U, Y)
    for horizon, rows in (3, [2047, 2048, 2049, 2050, 2129]), (2100, [2099, 2100, 2129]):
        mean = model.predict_ahead(u, y, horizon)
        for k in rows:
            blind = slice(k - horizon + 1, k)
            x, _ = system.filter(*estimates[blind.start], U[blind], np.nan * Y[blind])[-1]
            assert mean[k] == pytest.approx((system.C @ x + system.D @ U[k]).item(), abs=1e-8)


def test_the_error_is_within_five_percent_of_that_of_the_true_plants_filter():
    model, (u, y) = bla(n_states=None).fit(*shaken(1500, 0)), shaken(2000, 1)
    for horizon in 1, 5:
        best, _ = SHAKEN.forecast(np.zeros(2), np.eye(2), u, y, horizon)
        mean = model.predict_ahead(u, y, horizon)
        for k in range(2):
            assert rms((mean - y)[30:, k]) < 1.05 * rms((best - y)[30:, k])
    assert rms((model.predict(u) - y)[30:]) > 1.3 * rms((model.predict_ahead(u, y) - y)[30:])


def test_the_covariance_stays_definite_as_it_collapses_under_a_very_smooth_disturbance():
    """Low-pass filtered logs have huge ARMA coefficients, which magnify any rounding."""
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(1500, 1)), rng.normal(size=(1500, 2))
    y = lfilter(*butter(8, 0.2), noise, axis=0) + lfilter([0, 1], [1, -0.9], u, axis=0)
    live = bla(n_states=1, disturbance="residual").fit(u, y).make_filter(drift=0)
    for sample in zip(u[:100], y[:100], strict=True):
        covariance = live.update(*sample).covariance
        std = np.sqrt(np.abs(np.diag(covariance)))
        assert np.linalg.eigvalsh(covariance / np.outer(std, std)).min() > -1e-12
