"""The first estimate of the ARMA model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklpv._estimation.arma import Arma, not_explosive
from sklpv._kernels.structure import Structure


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
