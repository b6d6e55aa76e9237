import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklpv.exceptions import DivergenceWarning
from tests.forecasting.cases import CASES, filter_after, model_of, new_record, shaken
from tests.plants import bla, rms


@pytest.mark.parametrize("name", CASES)
def test_the_filter_agrees_with_predict_ahead(name):
    model, (u, y) = model_of(name), new_record(name, 70, lost=0.2)
    y[30:36], y[50] = np.nan, y[50] + 3 * np.nanstd(y, axis=0)
    running, forecasts = model.make_filter(), []
    for k in range(65):
        forecasts.append(running.forecast(u[k : k + 5], return_std=True))
        running.update(u[k], y[k])
    for horizon in 1, 2, 5:
        expected = np.array(model.predict_ahead(u, y, horizon, return_std=True))
        found = np.array(forecasts)[:, :, horizon - 1].swapaxes(0, 1)
        assert_allclose(found, expected[:, horizon - 1 :][:, :65], rtol=1e-8, atol=1e-10)


def test_they_also_agree_on_a_model_large_enough_for_library_products():
    u, y = shaken(400, 0)
    model = bla(n_states=32, disturbance="none", max_iter=1).fit(u, y)
    running = model.make_filter()
    for sample in zip(u[:40], y[:40], strict=True):
        running.update(*sample)
    expected = np.array(running.forecast(u[40:47], return_std=True))[:, -1]
    found = np.array(model.predict_ahead(u[:47], y[:47], 7, return_std=True))[:, -1]
    assert_allclose(found, expected, rtol=1e-7)


def test_the_adjoint_counts_a_drifting_input_as_the_filter_does():
    forecaster = model_of("late").make_filter(drift=[0.5, 0.001])._forecaster
    prior, v = forecaster.constants.prior, np.random.default_rng(0).normal(size=(9, 2))
    vague = np.arange(9) < forecaster.n_past
    stepped = np.array(forecaster.run(prior, v, None, vague, 1))
    for horizon in range(2, 10):
        jumped = np.array(forecaster.run(prior, v, np.full((1, 2), np.nan), vague, horizon))
        assert_allclose(jumped[:, 0], stepped[:, horizon - 1], rtol=1e-8)


def test_the_head_of_the_state_is_that_of_the_public_model():
    u, y = new_record("late", 100)
    model = bla(delay=[3, 0], disturbance="none").fit(u, y)
    running = model.make_filter()
    for sample in zip(u[:60], y[:60], strict=True):
        running.update(*sample)
    assert running.covariance.shape == (model.n_states_, model.n_states_) == (5, 5)
    assert_allclose(running.forecast(u[60:]), model.predict(u[60:], x0=running.state))


@pytest.mark.parametrize("name", ["late", "nonlinear"])
def test_a_pickled_filter_goes_on_as_the_original_does(name):
    u, y = new_record(name, 60)
    original = filter_after(name, u[:30], y[:30])
    restarted, twin = pickle.loads(pickle.dumps(original)), copy.copy(original)
    for running in original, restarted:
        for sample in zip(u[30:50], y[30:50], strict=True):
            running.update(*sample)
    assert_array_equal(*(f.forecast(u[50:], return_std=True) for f in (restarted, original)))
    assert_array_equal(twin.state, filter_after(name, u[:30], y[:30]).state)


def test_the_filter_does_not_grow_with_the_samples_that_it_takes():
    u, y = new_record("late", 200)
    sizes = [len(pickle.dumps(filter_after("late", u[:n], y[:n]))) for n in (10, 200)]
    assert sizes[0] == sizes[1]


def test_neither_a_forecast_nor_a_refit_of_the_estimator_changes_the_filter():
    model, (u, y) = copy.deepcopy(model_of("innovation")), new_record("innovation")
    running = model.make_filter().update(u[0], y[0])
    before = running.forecast(u[1:9], return_std=True)
    running.state[:], running.covariance[:] = 0, 0
    model.fit(u, -y)
    assert_array_equal(running.forecast(u[1:9], return_std=True), before)


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        ([1, np.nan], [0, 0], "u contains NaN"),
        ([1, np.inf], [0, 0], "u contains NaN or infinity"),
        ([1], [0, 0], r"u must have shape \(2,\)"),
        ([[1, 1], [1, 1]], [0, 0], r"u must have shape \(2,\)"),
        (["a", 1], [0, 0], "u must hold numbers"),
        ([1, 1], 0, r"y must have shape \(2,\)"),
        ([1, 1], [0, 0, 0], r"y must have shape \(2,\)"),
        ([1, 1], [0, np.inf], "infinity.*NaN"),
    ],
)
def test_a_refused_update_leaves_the_filter_as_it_was(u, y, message):
    running = filter_after("late", *new_record("late", 20))
    before = pickle.dumps(running)
    with pytest.raises(ValueError, match=message):
        running.update(u, y)
    assert pickle.dumps(running) == before


@pytest.mark.parametrize(
    ("U", "message"),
    [([[1, np.nan]], "U contains NaN"), (np.ones((4, 3)), "shape"), (np.ones((0, 2)), "shape")],
)
def test_bad_inputs_to_a_forecast_get_a_clear_error(U, message):
    with pytest.raises(ValueError, match=message):
        model_of("late").make_filter().forecast(U)


def test_drifts_are_read_by_their_labels(fitted_bla):
    by_label = fitted_bla.make_filter(drift=pd.Series({"u[1]": 0.2, "u[0]": 0.01}))
    assert_allclose(by_label.covariance, fitted_bla.make_filter(drift=[0.01, 0.2]).covariance)


def test_samples_are_read_by_their_labels():
    u, y = shaken(300, 0)
    log = pd.DataFrame(np.hstack([u, y]), columns=["pump", "valve", "level", "flow"])
    model = bla().fit(log[["pump", "valve"]], log[["level", "flow"]])
    row = log.iloc[0, ::-1]
    by_label, by_place = model.make_filter().update(row, dict(row)), model.make_filter()
    assert_allclose(
        by_label.forecast(log.iloc[1:5, ::-1]), by_place.update(u[0], y[0]).forecast(u[1:5])
    )
    with pytest.raises(ValueError, match=r"labels.*'pump', 'valve'"):
        by_label.update({"pump": 1, "speed": 2}, y[1])


def test_a_filter_that_runs_away_says_so_and_recovers():
    u, y = new_record("innovation")
    running = filter_after("innovation", u[:20], y[:20]).update(u[20], [1e12, 0])
    with pytest.warns(DivergenceWarning, match="started afresh"):
        running.update(u[21], y[21])
    for sample in zip(u[22:140], y[22:140], strict=True):
        running.update(*sample)
    assert_allclose(
        running.forecast(u[140:]),
        filter_after("innovation", u[:140], y[:140]).forecast(u[140:]),
        atol=1e-3,
    )


def test_a_drift_of_the_inputs_removes_an_error_that_training_never_saw():
    model, (u, y) = model_of("none"), new_record("none", 400)
    load, errors = np.array([0.5, -0.3]), []
    for running in model.make_filter(), model.make_filter(drift=0.01):
        for sample in zip(u[:350] - load, y[:350], strict=True):
            running.update(*sample)
        errors.append(rms(running.forecast(u[350:] - load) - y[350:]))
    assert errors[1] < 0.1 * errors[0]
    assert_allclose(running.state[-2:], load, atol=0.05)
    with pytest.raises(ValueError, match="drift must be"):
        model.make_filter(drift=-1)


def test_a_filter_pickled_before_the_bands_faded_goes_on_with_its_own():
    u, y = new_record("drift")
    new, old = (filter_after("drift", u[:60], y[:60]) for _ in range(2))
    constants = old._forecaster.constants
    old._forecaster.constants = type(constants)(*constants[:-1])  # as such a pickle rebuilds it
    old = pickle.loads(pickle.dumps(old))
    (mean, wide), (same, narrow) = (
        running.update(u[60], y[60]).forecast(u[61:81], return_std=True) for running in (new, old)
    )
    assert np.allclose(same, mean)
    assert narrow[0] == pytest.approx(wide[0])
    assert narrow[-1] < wide[-1]
