import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklpv import LPVSSRegressor
from tests import plants
from tests.plants import NOISE, inputs, rms


def new_inputs(estimator, n=700):
    return inputs(n, 7, estimator.n_features_in_)


def test_predict_is_the_simulation_of_the_public_model(fitted):
    u = new_inputs(fitted)
    expected = plants.numpy_simulation(fitted.model_, u, fitted.x0_)
    assert_allclose(fitted.predict(u).reshape(expected.shape), expected, atol=1e-10)


def test_prediction_of_a_prefix_is_a_prefix_of_the_prediction(fitted):
    u = new_inputs(fitted)
    for whole, part in zip(
        *(fitted.predict(v, return_std=True) for v in (u, u[:300])), strict=True
    ):
        assert_allclose(part, whole[:300], rtol=1e-12)


def test_an_input_moves_later_outputs_and_no_earlier_one(fitted):
    u = new_inputs(fitted)
    changed = u.copy()
    changed[400] += 1
    difference = fitted.predict(changed) - fitted.predict(u)
    assert not difference[:400].any()
    assert np.abs(difference[402]).max() > 0.1


def test_the_parts_of_the_uncertainty_add_up(fitted):
    u = new_inputs(fitted)
    total, epistemic, aleatoric = (
        fitted.predict_std(u, kind=k) for k in ("total", "epistemic", "aleatoric")
    )
    mean, covariance = fitted.predict(u, return_cov=True)
    assert_allclose(total**2, epistemic**2 + aleatoric**2)
    assert_allclose(np.diagonal(covariance, axis1=1, axis2=2).ravel(), total.ravel() ** 2)
    assert_allclose(
        fitted.predict_interval(u, confidence=0.9),
        [mean - 1.644854 * total, mean + 1.644854 * total],
        atol=1e-6,
    )


def test_sampled_trajectories_have_the_predicted_moments(fitted):
    u = 2 * new_inputs(fitted, 60)
    for noise, kind in (True, "total"), (False, "epistemic"):
        draws, std = (
            fitted.sample_y(u, 4000, random_state=0, noise=noise),
            fitted.predict_std(u, kind=kind),
        )
        assert_allclose(draws.std(axis=-1), std, rtol=0.06)
        assert np.abs((draws.mean(axis=-1) - fitted.predict(u)) / std).max() < 0.08


def test_a_simulation_continued_in_blocks_equals_the_whole(fitted):
    u = 2 * new_inputs(fitted)
    start = {"y_init": fitted.predict(u, x0=np.ones(2))[:10]}
    whole, parts = fitted.simulate(u, **start), []
    for block in np.split(u, [10, 11, 300]):
        parts.append(fitted.simulate(block, **start))
        start = {"x0": parts[-1].final_state}
    for name in "mean", "covariance", "states", "scheduling":
        assert_allclose(
            np.concatenate([getattr(p, name) for p in parts]), getattr(whole, name), atol=1e-12
        )


def test_the_final_state_of_another_model_is_refused(fitted_bla, fitted_lpv):
    with pytest.raises(ValueError, match="another model"):
        fitted_lpv.predict(inputs(5, 0), x0=fitted_bla.simulate(inputs(5, 0, 2)).final_state)


def test_y_init_finds_the_state_and_its_uncertainty_enters_the_bands(fitted_lpv):
    u, y = (signal[100:] for signal in plants.record(plants.nonlinear, 200, seed=5))
    assert rms((fitted_lpv.predict(u) - y)[:5]) > 5 * NOISE
    assert rms(fitted_lpv.predict(u, y_init=y[:10]) - y) < 1.3 * NOISE
    one, ten = (fitted_lpv.predict_std(u, y_init=y[:n], kind="epistemic") for n in (1, 10))
    assert one[2] > 5 * ten[2]


def test_threads_can_share_one_estimator(fitted):
    batches = [k * new_inputs(fitted, 300 + k) for k in range(1, 9)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(fitted.predict_std, batches))
    assert all(
        np.array_equal(r, fitted.predict_std(u)) for r, u in zip(results, batches, strict=True)
    )


def test_the_model_is_immutable(fitted):
    with pytest.raises(ValueError, match="read-only"):
        copy.deepcopy(fitted).model_.A[0] = 0
    with pytest.raises(AttributeError):
        fitted.model_.dt = 2


def test_novelty_is_low_on_familiar_inputs_and_high_on_larger_ones(fitted):
    u = new_inputs(fitted)
    assert 0.88 < np.mean(fitted.novelty(u) < 1) < 0.995
    assert np.median(fitted.novelty(6 * u)) > 2


def test_the_summary_states_the_size_and_the_evidence(fitted):
    assert "2 state" in fitted.summary()
    assert f"{fitted.log_evidence_:.1f}" in fitted.summary()


def test_the_evidence_prefers_the_model_that_explains_the_data(fitted_lpv):
    assert fitted_lpv.log_evidence_ > fitted_lpv.prior_.log_evidence_ + 1000


def test_the_evidence_of_a_free_run_fit_is_under_the_prior_that_it_had():
    """Scaled by the far smaller innovations, that prior would rule out the estimate itself."""
    rng = np.random.default_rng(1)
    u = lfilter([0.3], [1, -0.95], rng.normal(size=400))
    drift = lfilter([0.001], np.poly([0.9, 0.9]), rng.normal(size=400))
    y = np.tanh(lfilter([0, 0.1], [1, -0.9], u)) + drift
    model = LPVSSRegressor(n_states=1, n_restarts=4, disturbance="residual", random_state=0)
    model.fit(u[:, None], y)
    assert model.log_evidence_ > model.prior_.log_evidence_ + 150
