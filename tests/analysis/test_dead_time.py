"""Everything that takes a model takes one that was fitted with a long dead time."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.optimize import approx_fprime

import sklpv
from sklpv import analysis
from sklpv.plotting import BodeDisplay, StepResponseDisplay
from tests import plants
from tests.analysis import fits
from tests.analysis.fits import DEAD_TIME
from tests.analysis.test_certificates import attack_gain
from tests.analysis.test_operating_point import settled
from tests.analysis.test_synthesis import advance


@pytest.fixture(scope="module")
def late():
    return fits.late()


def test_the_operating_point_is_the_plants_and_as_certain_as_without_dead_time(late, fitted_lpv):
    point, prompt = (analysis.operating_point(model, u=0.4) for model in (late, fitted_lpv))
    assert abs(point.gain - (settled(0.4 + 1e-5) - settled(0.4)) / 1e-5) < 4 * point.gain_std
    assert 0.5 < point.gain_std / prompt.gain_std < 2
    assert len(point.time_constants_std) == 2
    assert_allclose(late.model_.step(point.x, point.u)[0], point.x, atol=1e-9)


def test_the_step_plot_waits_for_the_dead_time(late):
    point = analysis.operating_point(late, u=0.4)
    display = StepResponseDisplay.from_estimator(late, operating_points=point, n_draws=3)
    plt.close(display.figure_)
    response = display.responses[0].ravel()
    up, held = (late.predict(np.full((len(response), 1), u), x0=point.x) for u in (0.400001, 0.4))
    assert_allclose(response, (up - held) / 1e-6, atol=1e-4)
    assert not display.bands[0, :, :DEAD_TIME].any()
    assert response[-1] == pytest.approx(point.gain.item(), rel=0.02)


def test_the_phase_is_unwrapped_through_the_dead_time(late):
    point = analysis.operating_point(late, u=0.4)
    for options in {"operating_points": point}, {}:
        display = BodeDisplay.from_estimator(late, n_draws=2, **options)
        plt.close(display.figure_)
        band, system = display.bands[0], point.system if options else None
        system = system or late.model_.frozen(display.rho[0])
        phase = band.phase.ravel()
        whole = system(np.exp(0.5j * band.omega[::20]))
        assert_allclose((band.magnitude.ravel() * np.exp(1j * phase))[::20], whole, atol=1e-9)
        assert np.abs(phase + DEAD_TIME * 0.5 * band.omega).max() < 2.1 * np.pi


def test_the_certificates_hold(late):
    assert analysis.quadratic_stability(late)
    certificate = analysis.l2_gain(late, box=late.model_.scheduling_range)
    rng = np.random.default_rng(0)
    assert 0.3 < attack_gain(late.model_, certificate, np.zeros(1), rng, 3 * DEAD_TIME) <= 1


def test_the_regulator_removes_a_load(late):
    point = analysis.operating_point(late, y=0.5)
    with pytest.warns(UserWarning, match="more than 32 states"):
        controller = analysis.synthesize_controller(
            late, operating_input=point, integral_weight=1e-4
        )
    state = np.append(point.x, np.zeros(controller.nstates))
    for _ in range(1000):
        state, y = advance(late.model_, controller, state, load=0.1)
    assert y.item() == pytest.approx(0.5, abs=1e-3)


def test_matlab_gets_a_sparse_covariance(late, tmp_path):
    tracemalloc.start()
    sklpv.export_mat(late, tmp_path / "late.mat")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24
    assert loadmat(tmp_path / "late.mat")["covariance"].shape == (late.model_.parameters.size,) * 2


def test_the_covariance_with_dead_time_gives_the_spread_of_the_gain(tmp_path):
    u, y = plants.record(plants.linear, 300)
    model = plants.bla(delay=2, disturbance="none").fit(5 + 3 * np.roll(u, -2), y)
    sklpv.export_mat(model, tmp_path / "model.mat")
    covariance = loadmat(tmp_path / "model.mat")["covariance"].toarray()
    assert_allclose(covariance, model.posterior_.covariance)

    def gain(parameters):
        A, B, _, C, D, _ = np.split(parameters, np.cumsum([16, 4, 4, 4, 1]))
        return C @ np.linalg.solve(np.eye(4) - A.reshape(4, 4), B) + D.item()

    slope = approx_fprime(model.posterior_.mean, gain)
    expected = analysis.operating_point(model, u=5).gain_std.item()
    assert np.sqrt(slope @ covariance @ slope) == pytest.approx(expected, rel=1e-3)
