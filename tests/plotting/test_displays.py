import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklpv import plotting
from tests import plants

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
