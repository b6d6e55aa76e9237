from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklpv import plotting
from sklpv.metrics import best_fit_rate
from tests import plants
from tests.forecasting.cases import model_of, new_record

U, Y = plants.record(plants.nonlinear, 1000, 4)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_prediction_plot_shows_the_simulation_under_its_names_through_a_pipeline():
    X, y = pd.DataFrame({"force": 9 * U[:, 0]}), pd.Series(Y, name="angle (rad)")
    pipe = make_pipeline(StandardScaler(), plants.bla(dt=0.5)).fit(X, y)
    (axis,) = plotting.PredictionDisplay.from_estimator(pipe, X, y).axes_
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("time (s)", "angle (rad)")
    assert_allclose(
        axis.lines[1].get_xydata(), np.column_stack([0.5 * np.arange(1000), pipe.predict(X)])
    )
    upper = pipe[-1].predict_interval(pipe[0].transform(X))[1]
    assert axis.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(upper.max())


@pytest.mark.parametrize("horizon", [None, 4])
def test_the_prediction_plot_shows_the_error_the_inputs_and_the_fit(horizon):
    model, (u, y) = model_of("late"), new_record("late", lost=0.1)
    display = plotting.PredictionDisplay.from_estimator(model, u, y, horizon=horizon)
    mean = model.predict_ahead(u, y, horizon) if horizon else model.predict(u)
    assert len(display.figure_.axes) == 6
    for k in range(2):
        assert_allclose(display.axes_[k].lines[1].get_ydata(), mean[:, k])
        assert_allclose(display.error_axes_[k].lines[0].get_ydata(), (y - mean)[:, k])
        assert_allclose(display.input_axes_[k].lines[0].get_ydata(), u[:, k])
        rate = best_fit_rate(y[horizon:, k], mean[horizon:, k])
        assert f"fit {rate:.4g}%" in display.axes_[k].get_title("right")


def test_the_prediction_plot_draws_only_the_panels_that_it_is_asked_for():
    model, (u, y) = model_of("late"), new_record("late")
    plot, (figure, axes) = plotting.PredictionDisplay.from_estimator, plt.subplots(2)
    assert list(plot(model, u, y, ax=axes).axes_) == figure.axes == list(axes)
    assert len(plot(model, u, y, ax=plt.subplots(6)[1]).input_axes_) == 2
    assert len(plot(model, u, y, show_errors=False, show_inputs=False).figure_.axes) == 2
    assert len(plot(model, u).error_axes_) == 0


def test_many_inputs_share_a_panel_and_a_constant_output_has_no_rate():
    ones = np.ones((50, 1))
    display = plotting.PredictionDisplay(
        mean=0 * ones, std=ones, output_names=["y"], y=ones, X=plants.inputs(50, 0, 5)
    ).plot()
    assert [len(axis.lines) for axis in display.input_axes_] == [5]
    assert display.axes_[0].get_title("right") == "RMSE 1, 100% in the band"


def test_a_forecast_is_drawn_at_the_times_of_its_rows():
    model, (u, y) = model_of("drift"), new_record("drift")
    kept = np.delete(np.arange(len(u)), [43, 44, 91])
    X = pd.DataFrame(u).iloc[kept]
    display = plotting.PredictionDisplay.from_estimator(model, X, y[kept], horizon=2)
    expected = np.column_stack([kept, model.predict_ahead(X, y[kept], 2)])
    assert_allclose(display.axes_[0].lines[1].get_xydata(), expected)


@pytest.mark.parametrize("options", [{}, {"y": Y, "y_init": Y[:5]}, {"y": Y, "x0": [0, 0]}])
def test_a_horizon_needs_y_and_no_other_start(fitted_lpv, options):
    with pytest.raises(ValueError, match="Give y, and neither x0 nor y_init"):
        plotting.PredictionDisplay.from_estimator(fitted_lpv, U, horizon=1, **options)


def test_the_bands_of_a_forecast_and_the_innovations_have_their_plots():
    model, data = model_of("drift"), new_record("drift", 2000)
    display = plotting.CalibrationDisplay.from_estimator(model, *data, horizon=2)
    assert_allclose(*display.axes_[0].lines[1].get_data(), atol=0.06)
    for kind, label in ("auto", "innovation of y[0]"), ("simulation", "residual of y[0]"):
        display = plotting.ResidualCorrelationDisplay.from_estimator(model, *data, kind=kind)
        assert display.axes_[0, 0].get_ylabel() == label


def test_the_selection_plot_shows_all_that_was_tried_and_rings_the_choice(fitted_lpv):
    for model in plants.bla(n_states=None).fit(*plants.record(plants.linear)), fitted_lpv:
        *lines, ring = plotting.SelectionDisplay.from_estimator(model).axes_[0].lines
        points = sorted(tuple(point) for line in lines for point in line.get_xydata())
        assert points == sorted((d.n_states, e) for d, e in model.selection_.errors.items())
        assert all(np.all(np.diff(line.get_xdata()) > 0) for line in lines)
        assert ring.get_label() == "chosen"
        assert ring.get_xydata()[0] == pytest.approx([2, min(e for _, e in points)], rel=0.05)
    alone = replace(model.selection_, errors={model.selection_.chosen: 1e-7})
    plotting.SelectionDisplay(selection=alone).plot().figure_.canvas.draw()
    with pytest.raises(ValueError, match="no held-out errors"):
        plotting.SelectionDisplay(selection=replace(model.selection_, errors={})).plot()


def test_a_calibrated_model_follows_the_diagonal(fitted_lpv):
    display = plotting.CalibrationDisplay.from_estimator(fitted_lpv, U, Y)
    assert_allclose(*display.axes_[0].lines[1].get_data(), atol=0.06)


def test_the_scheduling_plot_draws_on_the_given_axes(fitted_lpv, fitted_bla):
    _, axis = plt.subplots()
    plotting.SchedulingDisplay.from_estimator(fitted_lpv, U, ax=axis)
    assert_allclose(axis.lines[0].get_ydata(), fitted_lpv.simulate(U).scheduling[:, 0])
    with pytest.raises(ValueError, match="no scheduling"):
        plotting.SchedulingDisplay.from_estimator(fitted_bla, np.hstack([U, U]))


def test_the_residual_plot_has_a_panel_for_each_pair_of_signals(fitted_bla):
    data = plants.record(plants.two_outputs, columns=2)
    display = plotting.ResidualCorrelationDisplay.from_estimator(fitted_bla, *data)
    assert_allclose(
        display.axes_[1, 2].lines[0].get_ydata(), display.correlations.cross_correlation[:, 1, 1]
    )
    with pytest.raises(ValueError, match="2 by 3 axes"):
        display.plot(plt.subplots()[1])


def test_the_bode_plot_agrees_with_python_control(fitted):
    display = plotting.BodeDisplay.from_estimator(fitted, n_draws=3, random_state=0)
    omega, gain = display.axes_[0, 0].lines[-1].get_data()
    system = fitted.model_.frozen(display.rho[-1])[0, 0]
    assert_allclose(gain, 20 * np.log10(np.abs(system(np.exp(0.1j * omega)))))
