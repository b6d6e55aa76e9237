import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter

from sklpv import BLAEstimator, LPVSSRegressor
from sklpv._linear.basis import basis_directions
from sklpv.exceptions import DataWarning
from sklpv.metrics import coverage, in_confidence_region
from tests import plants
from tests.cases import lag, steps
from tests.plants import NOISE, bla, inputs, lpv, noisy, record, rms


def z_scores(estimator, draw_noise, n_draws):
    """The RMS error over the epistemic std, for the calibrated and for the Laplace bands."""
    u, new = inputs(400, 0), inputs(200, 1)
    scores = {"calibrated": [], "laplace": []}
    for seed in range(n_draws):
        estimator.fit(u, plants.linear(u) + draw_noise(noisy(np.zeros(400), seed)))
        errors = estimator.predict(new) - plants.linear(new)
        for uncertainty, rows in scores.items():
            bands = copy.copy(estimator).set_params(uncertainty=uncertainty)
            rows.append(errors / bands.predict_std(new, kind="epistemic"))
    return [rms(rows) for rows in scores.values()]


@pytest.mark.parametrize(
    "estimator",
    [bla(), *(pytest.param(lpv(n_scheduling=n), marks=pytest.mark.slow) for n in (0, 1))],
    ids=["bla", "bayesian-linear", "lpv"],
)
def test_on_a_linear_plant_the_error_is_as_large_as_the_epistemic_std(estimator):
    assert all(0.8 < z < 1.25 for z in z_scores(estimator, lambda white: white, 30))


def colour(white):
    return lfilter([1], [1, -0.85], white)


@pytest.mark.slow
def test_with_no_disturbance_model_calibration_allows_for_coloured_noise_and_laplace_does_not():
    calibrated, laplace = z_scores(bla(disturbance="none"), colour, 30)
    assert 0.8 < calibrated < 1.6
    assert laplace > 1.5 * calibrated


@pytest.mark.slow
def test_with_a_disturbance_model_both_bands_allow_for_coloured_noise():
    calibrated, laplace = z_scores(bla(), colour, 20)
    assert 0.8 < laplace < 1.4
    assert 0.5 < calibrated < 1.25  # held-out errors widen it further


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_default_bands_hold_inside_the_model_class_and_widen_outside_the_data(seed):
    model = LPVSSRegressor(2, n_restarts=6, random_state=seed).fit(
        *record(plants.nonlinear, 2500, seed)
    )
    u, y = record(plants.nonlinear, 2000, seed + 10)
    mean, std = model.predict(u, return_std=True)
    assert 0.92 < coverage(y, mean, std) < 0.99
    assert std.mean() < 1.3 * NOISE
    mean, wide = model.predict(3 * u, return_std=True)
    assert wide.mean() > 1.2 * std.mean()
    assert coverage(noisy(plants.nonlinear(3 * u), seed), mean, wide) > 0.85


def test_laplace_bands_are_the_papers_formula_in_the_public_parameters(fitted_lpv):
    estimator, u = copy.copy(fitted_lpv).set_params(uncertainty="laplace"), inputs(25, 3)
    model, columns = estimator.model_, []
    blocks = [getattr(model, n) for n in ("A", "B", "state_offset", "C", "D", "output_offset")]
    blocks += [array for layer in model.layers for array in layer]

    def response(vector):
        parts = np.split(vector, np.cumsum([block.size for block in blocks])[:-1])
        A, B, b, C, D, d, W1, b1, W2, b2 = (
            p.reshape(k.shape) for p, k in zip(parts, blocks, strict=True)
        )
        moved = replace(
            model, A=A, B=B, state_offset=b, C=C, D=D, output_offset=d, layers=((W1, b1), (W2, b2))
        )
        return plants.numpy_simulation(moved, u, np.zeros(2))[:, 0]

    for step in 1e-6 * np.eye(len(model.parameters)):
        columns.append(
            (response(model.parameters + step) - response(model.parameters - step)) / 2e-6
        )
    J = np.transpose(columns)
    expected = estimator.noise_covariance_.item() + np.diag(
        J @ estimator.posterior_.covariance @ J.T
    )
    assert_allclose(estimator.predict_std(u, x0=np.zeros(2)) ** 2, expected, rtol=1e-5)


def test_the_chi_squared_region_holds_its_share():
    model = bla(n_states=4).fit(*record(plants.two_outputs, 2000, columns=2))
    u, y = record(plants.two_outputs, 4000, 1, columns=2)
    assert in_confidence_region(y, *model.predict(u, return_cov=True)).mean() == pytest.approx(
        0.95, abs=0.015
    )


def test_updating_the_posterior_comes_close_to_a_refit_on_both_records():
    (u1, y1), (u2, y2), new = (
        record(plants.linear, 300),
        record(plants.linear, 1500, 1),
        inputs(200, 2),
    )
    options = {"uncertainty": "laplace", "n_scheduling": 0, "noise_covariance": NOISE**2}
    updated = lpv(**options).fit(u1, y1).update_posterior(u2, y2)
    refit = lpv(**options).fit(
        np.vstack([u1, u2]), np.append(y1, y2), records=np.repeat([0, 1], [300, 1500])
    )
    std = refit.predict_std(new, kind="epistemic")[40:]
    assert_allclose(updated.predict_std(new, kind="epistemic")[40:], std, rtol=0.03)
    assert rms((updated.predict(new) - refit.predict(new))[40:] / std) < 0.2


def test_updating_a_nonlinear_posterior_narrows_the_bands_and_keeps_the_fit(fitted_lpv):
    updated, new = (
        copy.copy(fitted_lpv).update_posterior(*record(plants.nonlinear, 4000, 1)),
        inputs(500, 2),
    )
    assert (
        updated.predict_std(new, kind="epistemic").mean()
        < 0.9 * fitted_lpv.predict_std(new, kind="epistemic").mean()
    )
    assert rms(updated.predict(new) - plants.nonlinear(new)) <= rms(
        fitted_lpv.predict(new) - plants.nonlinear(new)
    )


@pytest.mark.filterwarnings("error::sklpv.exceptions.DataWarning")
@pytest.mark.parametrize("disturbance", ["none", "innovation"])
def test_an_update_warns_of_a_record_that_contradicts_the_model(disturbance):
    model = bla(disturbance=disturbance).fit(*record(plants.linear))
    u, y = record(plants.linear, seed=1)
    model.update_posterior(u, np.where(np.arange(len(y)) % 5, y, np.nan))
    with pytest.warns(DataWarning, match="plant has changed"):
        model.update_posterior(u, 2 * y)


def test_an_update_warns_of_a_spike_that_steered_it():
    u, y = record(plants.linear, 300, seed=1)
    y[50] = 300 * NOISE
    with pytest.warns(DataWarning, match='use loss="robust"'):
        bla().fit(*record(plants.linear)).update_posterior(u, y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("loss", ["squared_error", "robust"])
def test_an_update_needs_no_reading_of_a_slow_output(loss):
    def plant(u):
        return np.outer(plants.linear(u), [1, 2])

    model, (u, y) = bla(loss=loss).fit(*record(plant, 100)), record(plant, 4000, 1)
    y[:, 1], before = np.nan, rms((model.predict(u) - plant(u))[50:, 0])
    assert rms((model.update_posterior(u, y).predict(u) - plant(u))[50:, 0]) < before / 2
    with pytest.raises(ValueError, match="All of column 0"):
        model.update_posterior(u, np.nan * y)


def test_an_error_that_an_update_shows_and_cannot_mend_stays_in_the_band(fitted_lpv):
    def changed(u):
        return 1.05 * plants.nonlinear(u)

    updated = copy.copy(fitted_lpv).update_posterior(*record(changed, 4000, 1))
    new = inputs(500, 2)
    error = rms(updated.predict(new) - changed(new))
    assert 0.7 < rms(updated.predict_std(new, kind="epistemic")) / error < 2


def test_models_drawn_from_the_posterior_spread_as_the_bands_say(fitted):
    estimator, u = (
        copy.copy(fitted).set_params(uncertainty="laplace"),
        inputs(100, 4, fitted.n_features_in_),
    )
    draws = estimator.posterior_.sample(60, random_state=0)
    spread = np.std([plants.numpy_simulation(draw, u, estimator.x0_) for draw in draws], axis=0)
    assert rms(spread[30:]) == pytest.approx(
        rms(estimator.predict_std(u, kind="epistemic")[30:]), rel=0.25
    )


def test_the_states_arbitrary_basis_does_not_widen_the_bands_after_y_init(fitted_lpv):
    found, (u, y) = fitted_lpv._fitted.identified, record(plants.nonlinear, 30, seed=5)
    turns = basis_directions(found.structure, found.posterior.theta)
    root = found.posterior.root + 3 * turns @ np.eye(turns.shape[1], len(turns))
    vague = copy.copy(fitted_lpv)
    vague._fitted = replace(
        vague._fitted, identified=replace(found, posterior=replace(found.posterior, root=root))
    )
    assert_allclose(*(m.predict_std(u, y_init=y[:1]) for m in (vague, fitted_lpv)), rtol=1e-6)
    vague.set_params(uncertainty="laplace")
    assert (
        vague.predict_std(u, y_init=y[:1]).max()
        > 1.2 * fitted_lpv.predict_std(u, y_init=y[:1]).max()
    )


@pytest.mark.parametrize("uncertainty", ["laplace", "calibrated"])
def test_an_exact_state_leaves_the_band_as_narrow_as_in_mid_simulation(uncertainty):
    u = inputs(400, 0)
    y = noisy(lfilter([0, 1], [1, -0.95], u[:, 0]), 0)
    model = bla(n_states=1, uncertainty=uncertainty).fit(u, y)
    whole = model.simulate(u)
    assert_allclose(model.predict_std(u[200:], x0=whole.states[200]), whole.std[200:], rtol=0.1)


def smoothly_disturbed(seed):
    """Finely sampled: the disturbance's ARMA model amplifies any roughness in its past."""
    u, shocks = np.random.default_rng(seed).normal(size=(2, 2500, 1))
    w = lfilter(*butter(4, 0.03), shocks[:, 0])[500:]
    return u[500:], plants.noisy(plants.linear(u[500:]) + 0.1 * w / w.std(), seed, 1e-6)


def as_revision_8(model):
    earlier = copy.deepcopy(model)
    object.__setattr__(earlier._fitted.identified.calibration, "revision", 8)
    return earlier


@pytest.mark.parametrize("seed", range(3))
def test_a_few_outputs_leave_a_smooth_disturbances_band_near_its_size(seed):
    model, (u, y) = plants.bla().fit(*smoothly_disturbed(seed)), smoothly_disturbed(seed + 50)
    now, before = (each.predict_std(u, y_init=y[:3]) for each in (model, as_revision_8(model)))
    assert 0.08 < plants.rms(now) < 0.2
    assert plants.rms(before) > 1


def test_a_few_outputs_start_a_finely_sampled_servo_about_as_well_as_many():
    model, (u, y) = plants.bla().fit(*plants.servo(4000, 2)), plants.servo(4000, 52)
    few, many = (plants.rms(model.predict(u, y_init=y[:n]) - y) for n in (3, 20))
    assert few < 1.5 * many
    assert plants.rms(as_revision_8(model).predict(u, y_init=y[:3]) - y) > 5 * many


@pytest.mark.parametrize("seed", range(3))
def test_early_gaps_in_the_first_outputs_hardly_move_the_forecast_after_them(seed):
    model, (u, y) = plants.bla().fit(*smoothly_disturbed(0)), smoothly_disturbed(seed + 50)
    gappy = y[:60].copy()
    gappy[:45][np.random.default_rng(seed).random(45) < 0.4] = np.nan
    mean, std = model.predict(u[:90], y_init=y[:60], return_std=True)
    assert np.all(np.abs(model.predict(u[:90], y_init=gappy) - mean)[60:] < std[60:])


@pytest.mark.parametrize("seed", range(4))
def test_a_lone_event_does_not_widen_a_linear_models_band_everywhere(seed):
    u = np.column_stack([steps(np.random.default_rng(seed), 20, 1200), np.zeros(1200)])
    u[700:730, 1] = 1
    model = BLAEstimator(random_state=0).fit(
        u, noisy(lag(u[:, 0], 8, 1) + lag(u[:, 1], 5, 1), seed)
    )
    assert np.median(model.predict_std(u * [1, 0])) == pytest.approx(NOISE, rel=0.15)
