from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklpv import analysis
from tests.analysis.models import delayed, plant, random_model

FALLBACK = "ignore:.*the constant LQG gain"


def advance(model, controller, state, load=0.0):
    """One sample of the loop, with the plant's state first. Also return the output."""
    x, own = np.split(state, [model.n_states])
    u = controller.output(0, own, np.zeros(controller.ninputs))
    x_next, y = model.step(x, u + load)
    return np.append(x_next, controller.dynamics(0, own, y)), y


def test_with_feedthrough_the_gains_are_those_of_lqg():
    A, B, C = np.array([[1.05, 0.2], [0, 0.9]]), np.array([[0], [1.0]]), np.array([[1.0, 0.3]])
    model = plant([A], B, C, 2.0)
    gains = analysis.synthesize_controller(
        model, input_weight=0.1, output_weight=3, disturbance_variance=0.5
    ).params
    assert_allclose(gains["K"][0], control.dlqr(A, B, 3 * C.T @ C, 12.1, 6 * C.T)[0])
    P = np.eye(2)  # the Kalman recursion, where one disturbance moves both x and y
    for _ in range(2000):
        L = (A @ P @ C.T + 0.5 * B * 2) / (C @ P @ C.T + 0.5 * 4 + 0.01)
        P = A @ P @ A.T + 0.5 * B @ B.T - L @ L.T * (C @ P @ C.T + 2.01)
    assert_allclose(gains["L"][0], L)


@pytest.mark.filterwarnings(FALLBACK)
@pytest.mark.parametrize("seed", range(8))
def test_the_loop_is_stable_at_the_set_point_whatever_the_offsets_carry(seed):
    model = random_model(seed, strength=1.5)
    model = delayed(model, 40) if seed == 0 else model
    controller = analysis.synthesize_controller(
        model, operating_input=[0.3, -0.1], integral_weight=[0.1 * (seed % 2), 0]
    )
    rest = np.append(model.equilibrium([0.3, -0.1])[0], np.zeros(controller.nstates))
    assert_allclose(advance(model, controller, rest)[0], rest, atol=1e-8)
    jacobian = [
        (advance(model, controller, rest + step)[0] - advance(model, controller, rest - step)[0])
        for step in 1e-6 * np.eye(len(rest))
    ]
    assert np.abs(np.linalg.eigvals(jacobian)).max() / 2e-6 < 1


def test_the_offsets_may_reverse_the_sign_of_the_frozen_input_matrix():
    model = replace(
        plant([[[0.9]], [[0.0]]], [[-1]], [[1]]),
        state_offset=[[0.0], [2.0]],
        layers=((np.array([[0.0, 1.0]]), np.zeros(1)),),
    )
    controller, state = analysis.synthesize_controller(model), np.array([0.1, 0])
    for _ in range(30):
        state, y = advance(model, controller, state)
    assert abs(y) < 0.1 * 0.9**30 / 10


def test_integral_action_removes_the_offset_of_a_load(fitted_lpv):
    model, point, offsets = fitted_lpv.model_, analysis.operating_point(fitted_lpv, y=0.5), []
    for weight in 0, 0.05:
        controller = analysis.synthesize_controller(
            model, operating_input=point, integral_weight=weight
        )
        state = np.append(point.x, np.zeros(controller.nstates))
        for _ in range(300):
            state, y = advance(model, controller, state, load=0.2)
        offsets.append(abs(y.item() - 0.5))
    assert offsets[1] < 1e-6 < 0.05 < offsets[0]


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e3, 1e6])
def test_the_gains_do_not_depend_on_the_outputs_unit(unit):
    def gains(unit):
        model = plant([[[0.8, 0.1], [0, 0.7]], [[0.05, 0], [0, 0.1]]], [[0], [1]], [[unit, 0]])
        params = analysis.synthesize_controller(
            model,
            output_weight=unit**-2,
            integral_weight=0.01 * unit**-2,
            noise_variance=0.01 * unit**2,
            box=[[-1, 1]],
        ).params
        return np.append(params["K"] * [1, 1, unit], params["L"] * unit)

    assert_allclose(gains(unit), gains(1.0), atol=2e-3)


def test_integral_action_on_more_outputs_than_inputs_is_refused():
    with pytest.raises(ValueError, match="integral_weight to 0"):
        analysis.synthesize_controller(plant([[[0.5]]], [[1]], [[1], [2]]), integral_weight=1)


def test_a_box_with_no_solution_is_refused_if_given_and_otherwise_warned_of():
    model = replace(plant([[[1.1]], [[0.0]]], [[1]], [[1]]), B=[[[1.0]], [[2.0]]])
    with pytest.raises(ValueError, match="smaller box"):
        analysis.synthesize_controller(model, box=[[-1, 1]])
    with pytest.warns(UserWarning, match="constant LQG gain"):
        K = analysis.synthesize_controller(model).params["K"]
    assert_allclose(K.ravel(), [control.dlqr(1.1, 1, 1, 1)[0].item(), 0])


def test_the_controller_honours_params():
    controller = analysis.synthesize_controller(plant([[[0.9]]], [[1]], [[1]]))
    K, L = controller.params["K"], controller.params["L"]
    assert controller.output(0, [1.0], [0.0], params={"K": 2 * K}) == -2 * K.item()
    assert controller.dynamics(0, [0.0], [1.0], params={"L": 3 * L}) == 3 * L.item()
