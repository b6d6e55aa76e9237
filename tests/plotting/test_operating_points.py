import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklpv import analysis
from sklpv.plotting import BodeDisplay, StepResponseDisplay
from tests import plants


def true_step(u, n):
    """The plant's response to a small step from rest, per unit."""
    held = np.full((300 + n, 1), u)
    moved = held + 1e-6 * (np.arange(300 + n) >= 300)[:, None]
    return (plants.nonlinear(moved) - plants.nonlinear(held))[300:] / 1e-6


def test_the_step_plot_shows_the_plants_small_steps_within_its_bands(fitted_lpv):
    points = [-0.5, analysis.operating_point(fitted_lpv, u=0.5)]
    display = StepResponseDisplay.from_estimator(
        fitted_lpv, operating_points=points, n_draws=12, random_state=0
    )
    plt.close(display.figure_)
    for u, line, band in zip((-0.5, 0.5), display.axes_[0, 0].lines, display.bands, strict=True):
        time, response = line.get_data()
        truth, (lower, upper) = true_step(u, len(time)), band[..., 0, 0]
        assert_allclose(time, 0.1 * np.arange(len(time)))
        assert_allclose(response, truth, atol=0.03)
        assert truth[-1] == pytest.approx(true_step(u, 200)[-1], rel=0.02)
        assert np.mean(np.abs(truth - (lower + upper) / 2) < upper - lower) > 0.8
        assert (upper - lower).max() < 0.1


def test_the_bode_plot_at_an_operating_point_is_the_plants_not_the_frozen_one(fitted_lpv):
    display = BodeDisplay.from_estimator(
        fitted_lpv, operating_points=[[0.5]], omega=[0.1, 3, 6], n_draws=3, random_state=0
    )
    plt.close(display.figure_)
    omega, decibels = display.axes_[0, 0].lines[0].get_data()
    impulse = np.diff(true_step(0.5, 200), prepend=0)
    truth = np.abs(np.exp(-0.1j * np.outer(omega, np.arange(200))) @ impulse)
    assert_allclose(10 ** (decibels / 20), truth, rtol=0.03)
    assert abs(fitted_lpv.model_.frozen(display.rho[0]).dcgain() / truth[0] - 1) > 0.03


def test_each_pair_of_signals_has_a_panel(fitted_bla):
    display = StepResponseDisplay.from_estimator(fitted_bla, n_samples=30, n_draws=2)
    plt.close(display.figure_)
    expected = fitted_bla.predict(np.tile([0.0, 1.0], (30, 1))) - fitted_bla.predict(
        np.zeros((30, 2))
    )
    for axis, response in zip(display.axes_[:, 1], expected.T, strict=True):
        assert_allclose(axis.lines[0].get_ydata(), response, atol=1e-9)


@pytest.mark.parametrize("display", [BodeDisplay, StepResponseDisplay])
def test_a_pipeline_that_rescales_is_refused(display, fitted_lpv):
    with pytest.raises(ValueError, match="units of X"):
        display.from_estimator(make_pipeline(StandardScaler(), fitted_lpv))
