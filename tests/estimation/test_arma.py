"""The first estimate of the ARMA model, and when it is kept."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklpv import LPVSSRegressor
from sklpv._estimation.arma import Arma, not_explosive
from sklpv._kernels.structure import Structure
from tests import cases


def poles(coefficients, ma_pole):
    n_y = len(coefficients)
    F, G = Structure(1, 1, n_y, n_lags=coefficients.shape[1] // n_y, ma_pole=ma_pole).lag_matrices
    return np.sort_complex(np.linalg.eigvals(F + G @ coefficients))


@pytest.mark.parametrize("seed", range(10))
def test_an_explosive_disturbance_has_all_its_poles_scaled_into_the_unit_circle(seed):
    rng = np.random.default_rng(seed)
    n_y, n_lags, ma_pole = *rng.integers(1, 4, 2), rng.choice([0, 0.5, 0.9])
    coefficients = rng.normal(size=(n_y, n_y * n_lags)) / (1 - ma_pole)
    before = poles(coefficients, ma_pole)
    after = not_explosive(Structure(1, 1, n_y), Arma(coefficients, ma_pole))
    assert_allclose(poles(after, ma_pole), before / max(np.abs(before).max(), 1), atol=1e-9)


def test_a_smooth_drift_that_just_explodes_keeps_its_predictor():
    coefficients = -np.poly([1.0002, 0.99 + 0.01j, 0.99 - 0.01j, 0.95])[None, 1:]
    after = not_explosive(Structure(1, 1, 1), Arma(coefficients, 0.0))
    assert_allclose(after, coefficients, rtol=1e-3)


def wiener_record(seed, colour):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (25, 2)), 16, axis=0)
    y = np.tanh(2 * cases.lag(cases.lag(u @ [1, 0.5], 12, 1), 4, 1))
    return u, y + lfilter(colour, 1, rng.normal(0, 0.02, len(y)))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_dip_that_a_fit_leaves_in_white_noise_is_no_disturbance(seed):
    model = LPVSSRegressor(random_state=0).fit(*wiener_record(seed, [1]))
    assert (model.selection_.linear, model.disturbance_) == (False, "none")


def test_a_true_dip_at_low_frequencies_is_kept():
    model = LPVSSRegressor(random_state=0).fit(*wiener_record(0, [1, -0.9]))
    assert np.sqrt(model.noise_covariance_.item()) == pytest.approx(0.02, rel=0.12)
