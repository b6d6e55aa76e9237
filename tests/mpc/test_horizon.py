import numpy as np
import pytest
from scipy.signal import lfilter

from sklpv.mpc import MPC
from tests import plants
from tests.analysis import fits


def inverse_response(delay):
    """A fast path that a slow one, of twice its gain, opposes."""
    u = plants.inputs(600, 0)
    late = np.append(np.zeros(delay), u[: len(u) - delay])
    y = lfilter([0, 0.14], [1, -0.93], late) - lfilter([0, 0.4], [1, -0.6], late)
    return plants.bla(n_states=2, delay=delay, disturbance="none").fit(40 * u, 1e3 * y)


def errors_on_the_model(controller, model, n):
    x, u, errors = np.zeros(model.n_states), np.zeros(1), []
    for _ in range(n):
        y = model.step(x, u)[1]
        u = controller.step(y, 300.0)
        x = model.step(x, u)[0]
        errors.append(abs(y.item() - 300))
    return np.array(errors)


@pytest.mark.parametrize("delay", [0, 6])
def test_a_horizon_too_short_for_a_stable_loop_is_named_with_one_that_works(delay):
    estimator = inverse_response(delay)
    with pytest.warns(UserWarning, match="loop is unstable") as caught:
        controller = MPC(estimator, horizon=12)
    message = str(caught[0].message)
    pole = float(message.split("modulus ")[1].split(". ")[0])
    errors = errors_on_the_model(controller, estimator.model_, 80)
    assert np.diff(errors)[-1] / np.diff(errors)[-2] == pytest.approx(pole, abs=2e-3)
    longer = MPC(estimator, horizon=int(message.split("horizon=")[-1][:-1]))
    assert errors_on_the_model(longer, estimator.model_, 400)[-1] < 3


@pytest.mark.filterwarnings("error")
def test_spare_inputs_are_no_instability():
    controller = MPC(fits.disturbed("output"), output_weight=[1, 0], move_weight=0)
    assert np.isfinite(controller.step([300, 0], [301, 0])).all()


def test_one_weight_for_outputs_in_unlike_units_is_warned_of():
    with pytest.warns(UserWarning, match=r"y\[0\] moved \d+ times as much as y\[1\]"):
        MPC(fits.disturbed("output"))
