"""Inputs of the kinds that break identification tools."""

import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV

from sklpv.exceptions import DataWarning, DivergenceWarning
from tests import plants
from tests.plants import NOISE, bla, inputs, lpv, noisy, record, rms

U, Y = record(plants.linear)
NEW = inputs(300, 1)


def test_an_offset_and_a_start_in_mid_transient_cost_nothing(make):
    u, y = (signal[100:] for signal in record(plants.linear, 300, 1))
    assert rms(make().fit(U, Y + 300).predict(u, y_init=y[:10] + 300) - 300 - y) < 1.15 * NOISE


def test_means_bands_and_exports_follow_the_units(make):
    u, y = record(plants.two_outputs, columns=2)
    a, b = np.array([1e-6, 1e6]), np.array([1e6, 1e-6])
    plain, scaled = make(n_states=4).fit(u, y), make(n_states=4).fit(u * a, y * b)
    for one, other in zip(
        plain.predict(u, return_std=True), scaled.predict(u * a, return_std=True), strict=True
    ):
        assert_allclose(other / b, one, atol=1e-4)
    assert_allclose(
        plants.numpy_simulation(scaled.model_, u * a, scaled.x0_) / b, plain.predict(u), atol=1e-4
    )


def test_one_sinusoid_gets_a_warning_and_wide_bands_on_a_richer_input(make):
    u = np.sin(0.2 * np.arange(600))[:, None]
    with pytest.warns(DataWarning, match="Poor excitation"):
        model = make().fit(u, noisy(plants.linear(u), 0))
    assert model.predict_std(NEW).mean() > 2 * model.predict_std(u).mean()


def test_a_constant_input_gets_its_warning_on_a_short_record_too():
    u, y = record(plants.linear, 60)
    with pytest.warns(DataWarning, match=r"Poor excitation: u\[1\] is constant"):
        bla().fit(np.column_stack([u, np.full(60, 3.0)]), y)


@pytest.mark.filterwarnings("error:Poor excitation")
@pytest.mark.parametrize("idle", [(2200, 0), (0, 2200)])
def test_steps_beside_a_long_idle_stretch_are_no_poor_excitation(idle):
    u = np.pad(inputs(14, 0)[:, 0].repeat(15), idle)[:, None]
    model = bla().fit(u, noisy(plants.linear(u), 0))
    assert plants.rms(model.predict(NEW) - plants.linear(NEW)) < 2 * plants.NOISE


def test_one_sinusoid_gets_its_warning_also_where_no_linear_model_is_fitted():
    u = np.sin(0.2 * np.arange(600))[:, None]
    y, trained = noisy(plants.linear(u), 0), record(plants.linear)
    given = lpv(prior=bla().fit(*trained).to_control())
    for model in given, lpv(warm_start=True).fit(*trained):
        with pytest.warns(DataWarning, match="Poor excitation"):
            model.fit(u, y)


@pytest.mark.parametrize("pole", [0.999, 1.0])
def test_a_slow_pole_and_an_integrator_are_fitted(make, pole):
    u = inputs(3000, 0)
    model = make(n_states=1).fit(u, noisy(lfilter([0, 0.05], [1, -pole], u[:, 0]), 0))
    found = model.model_.linearize(model.x0_, [0]).poles().item()
    assert found == pytest.approx(pole, abs=1e-4)


def test_an_unstable_plant_under_feedback_is_fitted_and_its_free_run_warns(make):
    r, u, y = inputs(600, 0)[:, 0], np.zeros(600), np.zeros(601)
    for k, noise in enumerate(noisy(np.zeros(600), 0)):
        u[k] = r[k] - 0.5 * (y[k] + noise)
        y[k + 1] = 1.05 * y[k] + u[k]
    X, y = u[:, None], noisy(y[:-1], 0)
    with pytest.warns(DivergenceWarning, match="unstable.*feedback"):
        white = make(n_states=1, disturbance="none").fit(X, y)
    assert np.isfinite(white.predict(X, return_std=True)).all()
    model = make(n_states=1).fit(X, y)
    assert rms((model.predict_ahead(X, y) - y)[10:]) < 1.2 * NOISE
    with pytest.warns(DivergenceWarning, match="unstable.*feedback"):
        assert np.isfinite(model.predict(X, return_std=True)).all()


def test_four_inputs_three_outputs_two_states(make):
    u, rng = inputs(600, 0, 4), np.random.default_rng(0)
    states = np.column_stack([lfilter([0, 1], [1, -p], u @ rng.normal(size=4)) for p in (0.9, 0.4)])
    y = states @ rng.normal(size=(2, 3))
    assert rms(make().fit(u, noisy(y, 0)).predict(u) - y) < NOISE / 2


@pytest.mark.parametrize("shape", [(), (1,), (2,)])
def test_results_come_back_in_the_shape_of_y(make, shape):
    y = np.column_stack([Y, noisy(-Y, 5)]) if shape == (2,) else Y.reshape(-1, *shape)
    model = make().fit(U, y)
    for result in (
        *model.predict(NEW, return_std=True),
        *model.predict_interval(NEW),
        model.sample_y(NEW)[..., 0],
    ):
        assert result.shape == (300, *shape)


@pytest.mark.parametrize("pattern", ["scattered", "slow sensor", "long gap"])
def test_missing_outputs_drop_out(make, pattern):
    u = inputs(1000, 0)
    y = noisy(plants.two_outputs(u), 0)
    if pattern == "scattered":
        y[np.random.default_rng(0).uniform(size=y.shape) < 0.1] = y[0] = np.nan
    elif pattern == "slow sensor":
        y[np.arange(1000) % 5 > 0, 1] = np.nan
    else:
        y[:400] = np.nan
    model = make().fit(u, y)
    assert rms((model.predict(NEW) - plants.two_outputs(NEW))[30:]) < NOISE / 3
    assert_allclose(np.diag(model.noise_covariance_), NOISE**2, rtol=0.25)
    assert model.score(u, y, y_init=y[:420]) > 0.99


@pytest.mark.filterwarnings("ignore::sklpv.exceptions.DataWarning")
@pytest.mark.parametrize(
    "case", ["constant input", "twin inputs", "constant output", "twin outputs", "no noise"]
)
def test_degenerate_data_give_a_finite_fit_and_finite_bands(make, case):
    X = np.hstack([U, {"constant input": 0 * U + 0.1, "twin inputs": U}.get(case, inputs(600, 3))])
    y = np.column_stack(
        [Y, {"constant output": 0 * Y + 0.1, "twin outputs": Y}.get(case, noisy(Y, 4))]
    )
    if case == "no noise":
        y = np.column_stack([plants.linear(U), -plants.linear(U)])
    mean, std = make().fit(X, y).predict(X, return_std=True)
    assert rms(mean - y) < 1.5 * NOISE
    assert np.all((std > 0) & (std < 0.1))


def test_twenty_times_the_amplitude_gives_wider_bands(fitted):
    u = inputs(300, 1, fitted.n_features_in_)
    epistemic = [fitted.predict_std(size * u, kind="epistemic").mean() for size in (1, 20)]
    assert epistemic[1] > 5 * epistemic[0]


@pytest.fixture(scope="module")
def fragile():
    """A plant whose pole leaves the unit circle where the input is large."""
    u, y = 0.5 * inputs(600, 0), np.zeros(601)
    for k in range(600):
        y[k + 1] = (0.5 + 0.2 * u[k, 0]) * y[k] + u[k, 0]
    options = {"n_states": 1, "scheduling_map": "unbounded", "hidden_layer_sizes": ()}
    return lpv(**options), u, noisy(y[:-1], 0)


def test_a_divergence_warns_with_its_sample_and_is_neither_zero_nor_nan(fragile):
    model, u, y = fragile
    with pytest.warns(DivergenceWarning, match=r"from sample 1[01]\d"):
        mean, std = model.fit(u, y).predict(
            np.vstack([u[:100], np.full((900, 1), -20)]), return_std=True
        )
    assert np.isfinite([mean, std]).all()
    assert np.abs(mean[200:]).min() > 1e6
    assert std[200:].min() > 1e6


def test_a_diverging_candidate_ranks_last_and_the_search_finishes(fragile):
    model, u, y = fragile
    X, y = np.vstack([u, np.full((900, 1), -20)]), np.append(y, np.linspace(0, 1, 900))
    search = GridSearchCV(
        model, {"n_scheduling": [1, 0]}, cv=[(np.arange(600), np.arange(600, 1500))], refit=False
    )
    with pytest.warns(DivergenceWarning):
        assert list(search.fit(X, y).cv_results_["rank_test_score"]) == [2, 1]


def test_too_few_samples_give_a_smaller_order_or_an_error_with_both_numbers(make):
    assert make(n_states=None).fit(U[:12], Y[:12]).n_states_ == 1
    with pytest.raises(ValueError, match=r"at least 17 samples.*got 12"):
        make(n_states=8).fit(U[:12], Y[:12])


def test_dt_changes_the_export_and_not_the_matrices(make):
    slow, fast = (make(dt=dt).fit(U, Y) for dt in (1, 1e-3))
    assert np.array_equal(slow.model_.parameters, fast.model_.parameters)
    assert (slow.to_control().dt, fast.to_control().dt) == (1, 1e-3)


@pytest.mark.slow
def test_a_long_record_needs_no_square_array():
    u, y = record(plants.linear, 100_000)
    tracemalloc.start()
    model = bla().fit(u, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(u) ** 2 / 10
    assert rms(model.predict(NEW) - plants.linear(NEW)) < NOISE / 2


def test_an_ordinary_fit_warns_of_nothing(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make().fit(*record(plants.nonlinear)).predict(NEW, return_std=True)
    assert [str(warning.message) for warning in caught] == []


def test_records_that_each_hold_one_input_get_a_warning_and_no_feedthrough():
    rng, time = np.random.default_rng(0), np.arange(50)
    levels, starts = rng.uniform(-1, 1, (2, 8, 1))
    y = 2 * levels + (starts - 2 * levels) * np.exp(-time / 25)
    with pytest.warns(DataWarning, match="never move within one"):
        model = bla(n_states=1).fit(
            levels.repeat(50, axis=0), noisy(y.ravel(), 0), records=np.arange(8).repeat(50)
        )
    step = model.predict(np.pad(np.ones((50, 1)), ((400, 0), (0, 0))))[400:]
    assert_allclose(step, 2 - 2 * np.exp(-time / 25), atol=0.05)
