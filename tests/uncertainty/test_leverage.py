"""A linear model's bands widen as the state leaves the middle of the training data."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm

import sklpv
from sklpv._uncertainty.calibration import leverage, leverage_share
from tests import plants

ONE_RECORD = np.zeros(1, int)


def softening(seed, amplitude):
    """A lag behind a valve that closes gently, with a coloured disturbance."""
    rng = np.random.default_rng(seed)
    u = amplitude * rng.normal(size=40).repeat(15)
    noise = lfilter([0.01], [1, -0.8], rng.normal(size=len(u)))
    return u[:, None], lfilter([0, 0.2], [1, -0.8], 3 * np.tanh(u / 3)) + noise


def without_share(model):
    earlier = copy.deepcopy(model)
    calibration = earlier._fitted.identified.calibration
    object.__setattr__(calibration, "leverage_share", 0.0)
    object.__setattr__(calibration, "revision", 6)
    return earlier


@pytest.mark.parametrize("seed", range(3))
def test_leverage_is_that_of_a_regression_in_any_basis_and_despite_a_dead_state(seed):
    rng = np.random.default_rng(seed)
    seen = rng.normal(size=(200, 3)) + 5
    X = np.column_stack([seen, np.ones(200)])
    hat = np.diag(X @ np.linalg.pinv(X))
    states = seen @ rng.normal(size=(3, 4))
    assert_allclose(leverage(states, states), (200 * hat - 1) / 3, rtol=1e-6)


def test_states_that_never_moved_change_no_band():
    assert_allclose(leverage(np.arange(6.0).reshape(3, 2), np.ones((10, 2))), 1)


@pytest.mark.parametrize("lost", [0.0, 0.5])
def test_each_outputs_share_is_found(lost):
    rng, shares = np.random.default_rng(0), np.array([0.0, 0.3, 0.8])
    states = rng.normal(size=(20_000, 1))
    errors = np.sqrt(1 - shares + shares * states**2) * rng.normal(size=(20_000, 3))
    errors[rng.random(errors.shape) < lost] = np.nan
    assert_allclose(leverage_share(errors, ONE_RECORD, states[:, 0] ** 2), shares, atol=0.04)


def test_the_band_suits_a_larger_test_better_and_a_like_one_as_well():
    scores = []
    for seed in range(6):
        model = plants.bla(n_states=1).fit(*softening(seed, 0.7))
        for u, y in softening(seed + 100, 0.7), softening(seed + 100, 1.4):
            for each in model, without_share(model):
                mean, std = each.predict(u, y_init=y[:20], return_std=True)
                scores.append(norm.logpdf(y, mean, std)[20:].mean())
    (like, like_before), (larger, larger_before) = np.reshape(scores, (-1, 2, 2)).mean(axis=0)
    assert like > like_before - 0.02
    assert larger > larger_before + 1


def test_draws_and_files_carry_the_widening_and_an_older_file_has_none(tmp_path):
    model, u = plants.bla(n_states=1).fit(*softening(0, 0.7)), softening(1, 2.0)[0]
    std, earlier = model.predict_std(u), without_share(model)
    assert (std / earlier.predict_std(u)).max() > 2
    assert_allclose(model.sample_y(u, 3000, random_state=0).std(axis=-1), std, rtol=0.07)
    for each in model, earlier:
        sklpv.save(each, tmp_path / "model.sklpv")
        assert_allclose(sklpv.load(tmp_path / "model.sklpv").predict_std(u), each.predict_std(u))
