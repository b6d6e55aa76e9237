import copy

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.exceptions import NotFittedError

from sklpv._uncertainty.calibration import REVISION
from sklpv._uncertainty.starts import Starter
from sklpv.metrics import coverage
from tests.forecasting.cases import CASES, model_of, new_record
from tests.plants import bla, inputs, linear, noisy, rms


@pytest.mark.filterwarnings("ignore::sklpv.exceptions.DivergenceWarning")
@pytest.mark.parametrize("name", CASES)
@settings(max_examples=25)
@given(
    horizon=st.integers(1, 70),
    row=st.integers(0, 59),
    change=st.sampled_from([0.3, -1e3, 1e9, np.nan]),
    lost=st.sampled_from([0, 0.3]),
)
def test_no_forecast_depends_on_an_output_within_its_horizon(name, horizon, row, change, lost):
    model, (u, y) = model_of(name), new_record(name, 60, lost)
    changed = y.copy()
    changed[row] = np.nan_to_num(y[row]) + change
    changed[row + 1 :] = y[:row:-1]
    before, after = (
        np.array(model.predict_ahead(u, outputs, horizon, return_std=True))[:, : row + horizon]
        for outputs in (y, changed)
    )
    assert_array_equal(after, before)


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("name", ["innovation", "late", "drift", "nonlinear"])
def test_a_forecast_uses_the_output_at_its_horizon_and_no_later_input(name, horizon):
    model, (u, y) = model_of(name), new_record(name, 80)
    mean, other_u, other_y = model.predict_ahead(u, y, horizon), u.copy(), y.copy()
    other_u[50] += u.std(axis=0)
    other_y[50] += 0.02 * y.std(axis=0)
    assert np.all(model.predict_ahead(u, other_y, horizon)[50 + horizon] != mean[50 + horizon])
    assert_array_equal(model.predict_ahead(other_u, y, horizon)[:50], mean[:50])


@pytest.mark.parametrize("name", ["innovation", "late", "drift", "nonlinear"])
def test_the_bands_grow_with_the_horizon_and_hold(name):
    model, (u, y) = model_of(name), new_record(name, 3000)
    widths = []
    for horizon in 1, 4, 16:
        mean, std = (part[50:] for part in model.predict_ahead(u, y, horizon, return_std=True))
        assert 0.87 < coverage(y[50:], mean, std) < 0.985
        widths.append(std.mean(axis=0))
    assert np.all(np.diff(widths, axis=0) > 0.03 * widths[0])


def test_the_bands_hold_the_models_own_uncertainty():
    u, y = new_record("none")
    model = bla(n_states=4, disturbance="none").fit(u[:60], y[:60])
    usual, large = (
        model.predict_ahead(size * u, size * y, 10, return_std=True)[1][50:] for size in (1, 10)
    )
    assert large.mean() > 1.5 * usual.mean()


def test_small_innovations_refute_the_models_own_uncertainty():
    """Far from the training data, the plant happens to be just as the model says."""
    u, y = new_record("none", 400)
    model = bla(n_states=4).fit(u[:60], y[:60])
    mean, noise = model.predict(30 * u), np.sqrt(np.diag(model.noise_covariance_))
    y = mean + noise * np.random.default_rng(0).normal(size=mean.shape)
    mean, std = (part[200:] for part in model.predict_ahead(30 * u, y, return_std=True))
    assert np.median(model.predict_std(30 * u) / noise) > 4
    assert np.median(std / noise) < 1.3
    assert coverage(y[200:], mean, std) > 0.9


@pytest.mark.filterwarnings("ignore::sklpv.exceptions.DataWarning")
@pytest.mark.parametrize(("revision", "least", "most"), [(REVISION, 0.5, 1.5), (9, 3, 30)])
def test_a_bias_that_the_forecast_corrects_does_not_widen_its_band(revision, least, most):
    """Far from its training, the model is unsure and wrong. Older models keep their bands."""
    u = inputs(900, 0)
    model = bla(disturbance="residual").fit(u[:100], noisy(linear(u[:100]), 0))
    object.__setattr__(model._fitted.identified.calibration, "revision", revision)
    y = noisy(linear(u + 300), 1) + 2
    mean, std = (part[400:] for part in model.predict_ahead(u + 300, y, return_std=True))
    assert least < np.median(std) / rms(mean - y[400:]) < most
    assert coverage(y[400:], mean, std) > 0.9


@pytest.mark.filterwarnings("ignore::sklpv.exceptions.DataWarning")
def test_a_bias_is_corrected_in_full_where_the_state_stays_uncertain():
    """A smooth load, seen on every other row, is known far less well than the noise suggests."""
    u, load = inputs(1400, 0), lfilter([3e-4], np.poly([0.97, 0.97, 0.9]), inputs(1400, 5)[:, 0])
    y = linear(u) + load
    model = bla(disturbance="residual").fit(u[:700], y[:700])
    y = y[700:] + 20 + 0.1 * np.arange(700)
    seen = np.where(np.arange(700) % 2, np.nan, y)
    mean, std = model.predict_ahead(u[700:], seen, return_std=True)
    assert coverage(y[301::2], mean[301::2], std[301::2]) > 0.9  # the rows that nothing checks

    object.__setattr__(model._fitted.identified.calibration, "revision", 9)
    older = model.predict_ahead(u[700:], seen)
    assert rms((mean - seen)[300:]) < rms((older - seen)[300:]) / 4


def test_the_band_far_ahead_holds_a_plant_that_the_model_only_approximates():
    """Its one-step errors are tiny, but they add up."""

    def bent_lag(n, seed):
        u, x = inputs(n, seed), np.zeros(n)
        for k in range(n - 1):
            x[k + 1] = x[k] - 0.08 * x[k] * (1 + 0.5 * np.tanh(x[k])) + 0.2 * u[k, 0]
        return u, noisy(x, seed, 0.002)

    shares = []
    for seed in range(6):
        model, (u, y) = bla().fit(*bent_lag(200, seed)), bent_lag(600, seed + 50)
        mean, std = model.predict_ahead(u, y, 20, return_std=True)
        shares.append(coverage(y[50:], mean[50:], std[50:]))
    assert 0.89 < np.mean(shares) < 0.98


@pytest.mark.parametrize(("revision", "least", "most"), [(REVISION, 0, 0.05), (7, 0.15, 1)])
def test_an_offset_that_training_never_saw_leaves_no_steady_error(revision, least, most):
    """But a model that was saved without lasting biases forecasts as it did."""
    model, (u, y) = copy.deepcopy(model_of("innovation")), new_record("innovation", 600)
    object.__setattr__(model._fitted.identified.calibration, "revision", revision)
    offset = 10 * y.std(axis=0)
    error = (y + offset - model.predict_ahead(u, y + offset, 20))[200:] / offset
    assert least <= np.abs(error.mean(axis=0)).max() < most


@pytest.mark.parametrize(("revision", "least", "most"), [(REVISION, 0, 0.4), (10, 0.9, 1.1)])
def test_a_smooth_error_that_training_never_saw_is_extrapolated(revision, least, most):
    """A bias alone trails it by a row, which is what an older model's forecast does."""
    u, wave = inputs(900, 0), np.sin(0.15 * np.arange(900))
    model = bla(disturbance="residual").fit(u, noisy(linear(u), 0, 0.001))
    object.__setattr__(model._fitted.identified.calibration, "revision", revision)
    y = noisy(linear(u), 1, 0.001) + wave
    mean, std = (part[300:] for part in model.predict_ahead(u, y, return_std=True))
    assert least < rms(mean - y[300:]) / rms(np.diff(wave)) < most
    assert coverage(y[300:], mean, std) > 0.9


def test_a_trend_does_not_spoil_the_forecast_far_ahead():
    """There the wave has turned, so a bias that lasts is worse than one that fades."""
    u = inputs(900, 0)
    model = bla(disturbance="residual").fit(u, noisy(linear(u), 0, 0.001))
    y = noisy(linear(u), 1, 0.001) + np.sin(0.15 * np.arange(900))
    errors = []
    for revision in REVISION, 10:
        object.__setattr__(model._fitted.identified.calibration, "revision", revision)
        errors.append(rms((model.predict_ahead(u, y, 20) - y)[300:]))
    assert errors[0] < 1.01 * errors[1]


def test_the_bands_follow_the_size_of_the_noise():
    u, y = new_record("nonlinear", 1500)
    _, std = model_of("nonlinear").predict_ahead(u, y, return_std=True)
    phase = (np.arange(1500) + 50) % 300
    assert np.median(std[(phase > 50) & (phase < 100)]) > 1.3 * np.median(std[phase > 200])


def test_the_band_widens_over_missing_outputs_and_narrows_after_them():
    u, y = new_record("drift")
    y[60:100] = np.nan
    _, std = model_of("drift").predict_ahead(u, y, return_std=True)
    assert std[100] > 2 * std[60]
    assert std[149] == pytest.approx(std[60], rel=0.05)


@pytest.mark.parametrize("name", ["late", "nonlinear"])
def test_each_record_is_forecast_on_its_own(name):
    model, (u, y) = model_of(name), new_record(name, 100)
    labels = np.repeat(list("abac"), [30, 40, 28, 2])
    together = np.array(model.predict_ahead(u, y, 3, records=labels, return_std=True))
    for rows in (labels == label for label in "abc"):
        assert_allclose(
            together[:, rows], model.predict_ahead(u[rows], y[rows], 3, return_std=True)
        )


def test_rows_that_were_lost_count_in_the_horizon():
    model, (u, y) = model_of("drift"), new_record("drift")
    kept = np.delete(np.arange(len(u)), [43, 44, 91])  # while the input is held
    frame = pd.DataFrame(u, index=0.1 * np.arange(len(u))).iloc[kept]
    whole = model.predict_ahead(u, np.where(np.isin(np.arange(len(u)), kept), y, np.nan), 3)
    assert_allclose(model.predict_ahead(frame, y[kept], 3), whole[kept])


@pytest.mark.parametrize("name", ["innovation", "late", "drift", "nonlinear"])
def test_y_init_forecasts_from_all_the_history(name, monkeypatch):
    model, (u, y) = model_of(name), new_record(name, 330)
    seen = y.copy()
    seen[300:] = np.nan
    expected, band = (part[300:] for part in model.predict_ahead(u, seen, return_std=True))
    mean, std = (part[300:] for part in model.predict(u, y_init=y[:300], return_std=True))
    assert np.median(std / band) == pytest.approx(1, abs=0.25)
    # The filter keeps no drift's level, which moves the mean by a small part of the band.
    monkeypatch.setattr(Starter, "_level_variance", np.zeros(1))
    without_level = model.predict(u, y_init=y[:300])[300:]
    assert np.abs((without_level - expected) / band).max() < 0.1
    assert np.abs((mean - without_level) / band).max() < 0.25


def test_more_history_makes_the_forecast_no_worse():
    model, (u, y) = model_of("drift"), new_record("drift", 2000)

    def error(n_rows):
        ends = np.arange(400, 2000, 25)
        last = [model.predict(u[k - n_rows : k + 1], y_init=y[k - n_rows : k])[-1] for k in ends]
        return rms(last - y[ends])

    assert error(400) < 1.02 * min(error(20), error(3))
    assert error(400) < 0.2 * rms(model.predict(u) - y)


@pytest.mark.parametrize("horizon", [0, -1, 1.5, 2.0, "1", None, True, np.nan])
def test_a_horizon_that_is_no_positive_integer_is_refused(horizon):
    with pytest.raises(ValueError, match="horizon must be a positive integer"):
        model_of("none").predict_ahead(*new_record("none"), horizon)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda u, y: (u, y[:-1]), "150 rows and y has 149"),
        (lambda u, y: (u, y[:, 0]), "1 columns, but the model has 2 outputs"),
        (lambda u, y: (u, y[..., None]), "dim 3"),
        (lambda u, y: (u, np.inf * y), "infinity"),
        (lambda u, y: (u, None), "y.* None"),
        (lambda u, y: (u[:, :1], y), "1 features"),
        (lambda u, y: (np.where(u == u[17, 1], np.nan, u), y), "NaN.*row 17"),
    ],
)
def test_bad_data_get_a_clear_error(spoil, message):
    with pytest.raises(ValueError, match=message):
        model_of("none").predict_ahead(*spoil(*new_record("none")))


def test_an_unfitted_estimator_says_so():
    with pytest.raises(NotFittedError):
        bla().predict_ahead(*new_record("none"))
    with pytest.raises(NotFittedError):
        bla().make_filter()
