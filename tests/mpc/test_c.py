"""The controller in C is the one in Python."""

import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sklpv.mpc import MPC
from tests import plants
from tests.analysis import fits
from tests.export.test_exports import compiled
from tests.mpc.test_mpc import close_loop, lag, lag_record, nonlinear


class CController:
    def __init__(self, controller, folder, u=None):
        self.c = compiled(controller.export_c(folder, "plant"))
        self.memory, self.u, self.codes = np.zeros(10_000), np.empty(controller.plan.shape[1]), []
        self.c.plant_mpc_init(self.memory.ctypes, None if u is None else np.array(u).ctypes)

    def step(self, y, setpoint, measured=None):
        signals = [
            None if values is None else np.array(values, float).ctypes
            for values in (y, setpoint, measured)
        ]
        self.codes.append(self.c.plant_mpc_step(self.memory.ctypes, *signals, self.u.ctypes))
        return self.u.copy()


@pytest.mark.parametrize(
    "options",
    [
        {"input_bounds": (-1, 0.8)},
        {"horizon": 1},
        {"input_bounds": (-1, 1), "move_bounds": (-0.2, 0.2), "output_bounds": (-0.7, 0.6)},
    ],
)
@pytest.mark.filterwarnings("ignore:With horizon=1 ")
def test_the_loop_on_a_nonlinear_plant_is_the_same(fitted_lpv, options, tmp_path):
    controller, setpoints = MPC(fitted_lpv, **options), np.repeat([0.5, 5, -0.4, -1], 25)
    exported = CController(controller, tmp_path)
    ours, theirs = (
        close_loop(each, nonlinear, setpoints, noise=0.02, load=0.1)[1]
        for each in (exported, controller)
    )
    assert_allclose(ours, theirs, atol=1e-5)
    assert not any(exported.codes)


def test_dead_time_measured_inputs_gaps_and_move_limits_carry_over(tmp_path):
    (X, y), start = fits.disturbed_record(60, 5), [210.0, -1.5]
    y[10:13], y[20, 0] = np.nan, np.nan
    controller = MPC(
        fits.with_everything(),
        horizon=6,
        input_bounds=([150, -np.inf], [260, 2]),
        move_bounds=([-20, -np.inf], [15, np.inf]),
        output_weight=[1, 1e4],
        initial_input=start,
    )
    exported, inputs = CController(controller, tmp_path, start), []
    setpoints = np.repeat([[301, 0.003], [280, 0.003], [320, 0.003]], 20, axis=0)
    for sample in zip(y, setpoints, X[:, :1], strict=True):
        inputs.append(exported.step(*sample))
        assert_allclose(inputs[-1], controller.step(*sample), atol=1e-4)
    moves = np.diff(inputs, axis=0)[:, 0]
    assert (moves.min(), moves.max()) == pytest.approx((-20, 15))


@pytest.mark.parametrize("move", [0.05, 0.1, 0.2])
@pytest.mark.filterwarnings("ignore:With horizon=20 ")
def test_a_ramp_that_lands_exactly_on_its_bound_is_planned(move, tmp_path):
    """The limits that then hold are linearly dependent."""

    def inverse_response(x, u):
        slow, fast = 0.9 * (x[0] + x[1]) / 2 + 0.1 * u[0], 0.6 * x[1] + 0.4 * u[0]
        return np.array([2 * slow - fast, fast])

    u = plants.inputs(400, 0)
    y = lfilter([0, 0.2], [1, -0.9], u[:, 0]) - lfilter([0, 0.4], [1, -0.6], u[:, 0])
    model = plants.bla(n_states=2).fit(u, plants.noisy(y, 0))
    controller = MPC(model, input_bounds=(-1, 1), move_bounds=(-move, move), initial_input=0)
    exported, setpoints = CController(controller, tmp_path, [0.0]), np.repeat([0.8, -0.8], 100)
    (outputs, ours), (_, theirs) = (
        close_loop(each, inverse_response, setpoints) for each in (exported, controller)
    )
    assert not any(exported.codes)
    assert_allclose(ours, theirs, atol=1e-4)
    assert outputs[-1] == pytest.approx(-0.8, abs=0.05)


def test_trouble_is_reported_and_the_input_stays_safe(fitted_lpv, tmp_path):
    exported = CController(MPC(fitted_lpv, 5, input_bounds=(-1, 1)), tmp_path, [7.0])
    before = exported.memory.copy()
    assert exported.step(0, np.nan) == exported.step(np.inf, 0) == 1
    assert_array_equal(exported.memory, before)
    assert exported.step(0, 0.2) == exported.step(0, 1e308)
    assert abs(exported.step(1e9, 0.2)) <= 1
    assert exported.codes[:4] == [-1, -1, 0, 2]
    assert close_loop(exported, nonlinear, [0.2] * 60)[0][-1] == pytest.approx(0.2, abs=0.01)
    symbols = subprocess.check_output(["nm", tmp_path / "plant_mpc.so"], text=True)
    assert not any(word in symbols for word in ("alloc", "printf", "puts"))


def test_a_state_that_ran_away_starts_afresh_and_says_so(tmp_path):
    model = plants.bla(n_states=1, feedthrough=False).fit(*lag_record())
    exported = CController(MPC(model, 5, input_bounds=(-1, 1)), tmp_path)
    assert abs(exported.step(1e9, 0.2)) <= 1
    assert close_loop(exported, lag, [0.2] * 60)[0][-1] == pytest.approx(0.2, abs=0.01)
    assert exported.codes[1] == 1


def test_what_cannot_be_exported_is_refused(fitted_lpv, tmp_path):
    with pytest.raises(ValueError, match="confidence cannot be exported"):
        MPC(fitted_lpv, output_bounds=(None, 1), confidence=0.9).export_c(tmp_path)
    with pytest.raises(ValueError, match="C identifier"):
        MPC(fitted_lpv).export_c(tmp_path, "../up")
    assert not list(tmp_path.iterdir())
