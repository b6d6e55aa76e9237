"""A staircase test, on which a curved gain and a slow mode look alike."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

import sklpv
from sklpv import BLAEstimator, LPVSSRegressor
from sklpv._selection.curved_gain import _squares
from sklpv.exceptions import DataWarning
from tests import cases
from tests.plants import rms

HOLD, DOUBT = 45, "a slow mode and a gain that changes"
STAIRS = np.linspace(0, 1, 7).repeat(HOLD)[HOLD // 2 :]


def curved(u):
    return cases.lag(cases.lag(u + u**2, 15, 0.5), 5, 1)


def integrating(u):
    return np.cumsum(cases.lag(u, 5, 0.005))


def slow(u):
    return cases.lag(u, 10, 0.5) + cases.lag(u, 150, 0.5)


def staircase(plant, seed, noise_std=0.02):
    noise = noise_std * np.random.default_rng(seed).normal(size=len(STAIRS))
    return STAIRS[:, None], plant(STAIRS) + noise


def check_on_new_steps(model):
    """A model with the slow mode errs by more than the output's spread."""
    u = np.r_[np.zeros(HOLD), np.random.default_rng(9).uniform(size=10).repeat(HOLD)]
    y = curved(u)
    mean, std = model.predict(u[:, None], return_std=True, y_init=y[:20])
    assert rms(mean - y) < 0.5 * y.std()
    assert np.mean(np.abs(mean - y) < 1.96 * std) > 0.9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("estimator", [LPVSSRegressor, BLAEstimator])
def test_a_curved_gain_is_not_taken_for_a_slow_mode(estimator, seed):
    with pytest.warns(DataWarning, match=DOUBT):
        model = estimator(random_state=seed).fit(*staircase(curved, seed))
    check_on_new_steps(model)


def test_a_pipeline_hands_the_limit_on():
    pipeline = make_pipeline(BLAEstimator(random_state=0), LPVSSRegressor(random_state=0))
    with pytest.warns(DataWarning, match=DOUBT):
        model = pipeline.fit(*staircase(curved, 0))[-1]
    check_on_new_steps(model)
    assert model.predict_std(STAIRS[:, None]).min() > 0.3 * curved(STAIRS).std()


def test_a_saved_model_keeps_the_limit_for_a_warm_start(tmp_path):
    with pytest.warns(DataWarning, match=DOUBT):
        model = LPVSSRegressor(n_scheduling=0, random_state=0).fit(*staircase(curved, 0))
    sklpv.save(model, tmp_path / "model.npz")
    loaded = sklpv.load(tmp_path / "model.npz").set_params(warm_start=True)
    check_on_new_steps(loaded.fit(*staircase(curved, 0)))
    assert loaded._fitted.identified.slowest == model._fitted.identified.slowest < np.inf


def test_a_prior_from_other_records_sets_no_limit():
    with pytest.warns(DataWarning, match=DOUBT):
        prior = BLAEstimator(random_state=0).fit(*staircase(curved, 0))
    rng = np.random.default_rng(1)
    u = np.r_[np.zeros(HOLD), rng.uniform(size=15).repeat(HOLD)]
    y = curved(u) + 0.01 * rng.normal(size=len(u))
    model = LPVSSRegressor(prior=FrozenEstimator(prior), random_state=0).fit(u[:, None], y)
    assert np.median(model.predict_std(u[:, None])) < 0.1 * y.std()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("plant", [integrating, slow])
def test_a_true_slow_mode_stays_where_the_noise_lets_it_show(plant, seed):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{DOUBT}")
        model = BLAEstimator(random_state=seed).fit(*staircase(plant, seed, 0.003))
    assert np.abs(np.linalg.eigvals(model.model_.A[0])).max() > np.exp(-1 / 75)


@pytest.mark.parametrize("seed", range(5))
def test_a_square_keeps_only_what_a_line_cannot_give(seed):
    rng = np.random.default_rng(seed)
    u = np.column_stack([rng.exponential(size=200), rng.uniform(size=200) < 0.2, np.ones(200)])
    z = (u[:, 0] - u[:, 0].mean()) / u[:, 0].std()
    assert_allclose(_squares(u), (z**2 - np.polyval(np.polyfit(z, z**2, 1), z))[:, None])
