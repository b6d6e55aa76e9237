from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklpv import analysis
from tests import plants
from tests.analysis.models import plant
from tests.plants import bla, inputs, lpv, record


def test_the_exported_system_responds_as_predict_does_in_the_users_units(make):
    u, y = record(plants.nonlinear)
    X = pd.DataFrame({"pump.flow": 50 * u[:, 0] + 200})
    model = make(dt=0.5).fit(X, pd.Series(3 * y + 300, name="level"))
    system, signals = model.to_control(), X.to_numpy().T
    assert (system.input_labels, system.output_labels, system.dt) == (["pump_flow"], ["level"], 0.5)
    if make is bla:
        assert isinstance(system, control.StateSpace)
        assert_allclose(system.params["output_offset"], model.model_.output_offset[0])
        system, signals = model.to_control(offset_input=True), np.vstack([signals, np.ones(600)])
    response = control.input_output_response(system, 0.5 * np.arange(600), signals, model.x0_)
    assert_allclose(response.outputs.ravel(), model.predict(X), atol=1e-8, rtol=0)


def test_the_exported_system_works_in_interconnect(fitted_lpv):
    delay = control.ss(0, 1, 1, 0, 0.1, inputs="r", outputs="u[0]")
    both = control.interconnect([delay, fitted_lpv.to_control()], inputs="r", outputs="y[0]")
    r = inputs(50, 0)[:, 0]
    response = control.input_output_response(both, 0.1 * np.arange(50), r, [0, fitted_lpv.x0_])
    assert_allclose(response.outputs, fitted_lpv.predict(np.append(0, r[:-1])[:, None]), atol=1e-8)


def test_the_equilibrium_and_the_linearisation_agree_with_the_plant_and_python_control(fitted_lpv):
    model = fitted_lpv.model_
    x, y = model.equilibrium([0.4])
    assert y.item() == pytest.approx(plants.nonlinear(np.full((300, 1), 0.4))[-1], abs=0.01)
    ours, theirs = model.linearize(x, [0.4]), control.linearize(model.to_control(), x, [0.4])
    for name in "ABCD":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)
    frozen = model.frozen(model.scheduling(x, [0.4]))
    assert_allclose(frozen.A @ x + frozen.B @ [0.4] + frozen.params["state_offset"], x, atol=1e-9)
    assert np.abs(frozen.A - ours.A).max() > 0.01


def test_an_integrator_has_no_equilibrium():
    with pytest.raises(ValueError, match="no equilibrium"):
        plant([[[1.0]]], [[1]], [[1]]).equilibrium([1])


def test_the_vertices_span_the_scheduling_of_the_training_record(fitted_lpv):
    rho, model = fitted_lpv.simulate(inputs(1500, 0)).scheduling, fitted_lpv.model_
    for vertex, value in zip(model.vertices(), (rho.min(), rho.max()), strict=True):
        assert_allclose(vertex.A, model.A[0] + value * model.A[1])


@pytest.mark.parametrize(("radius", "scale"), [(0.5, 1), (0.95, 1e-4), (0.999, 1e4)])
def test_without_scheduling_the_gain_bound_is_the_h_infinity_norm(radius, scale):
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), scale * rng.normal(size=(3, 4))
    model = plant([A * radius / np.abs(np.linalg.eigvals(A)).max()], B, C, 0.3 * scale)
    omega = np.append(np.linspace(0, np.pi, 5000), np.abs(np.angle(np.linalg.eigvals(A))))
    peak = np.linalg.norm(model.frozen()(np.exp(1j * omega)), 2, axis=(0, 1)).max()
    assert peak <= analysis.l2_gain(model).gain <= 1.01 * peak


@pytest.mark.parametrize(
    "A",
    [
        [[[0.7, 0], [0, 0.5]], [[0.31, 0], [0, 0]]],
        [[[0, 0.75], [0.75, 0]], [[0, 0.75], [-0.75, 0]]],
    ],
    ids=["an unstable vertex", "stable vertices that switching destabilises"],
)
def test_an_unstable_system_gets_no_certificate_and_no_verdict(A):
    model = plant(A, [[1], [0]], [[1, 0]])
    for result in analysis.quadratic_stability(model), analysis.l2_gain(model):
        assert (bool(result), result.P, result.gain) == (False, None, None)
        assert "unstable" not in str(result)
    assert analysis.quadratic_stability(model, box=[[-0.1, 0.1]])


def test_no_trajectory_breaks_a_certified_bound():
    model = plant([[[0.6, 0.4], [-0.3, 0.5]], [[0, 0], [0, 0.3]]], [[0], [0.8]], [[1, 0]])
    found, ratios = analysis.l2_gain(model), []
    for omega in np.linspace(0, 1.5, 12):
        for size in 0.1, 3, 100:
            u = size * np.cos(omega * np.arange(200))[:, None]
            ratios.append(
                np.linalg.norm(plants.numpy_simulation(model, u, np.zeros(2))) / np.linalg.norm(u)
            )
    assert found.gain / 3 < max(ratios) <= found.gain
    for x in inputs(100, 0, 2):
        after = model.step(x, [0])[0]
        assert after @ found.P @ after <= found.rate**2 * (x @ found.P @ x)
    assert found.share_covered([model, replace(model, B=2 * model.B)]) == 0.5


def test_a_stable_fit_is_certified_and_its_draws_are_counted():
    model = lpv(stable=True).fit(*record(plants.nonlinear, 1500))
    assert analysis.quadratic_stability(model)
    visited = analysis.quadratic_stability(model, model.model_.scheduling_range)
    draws, P = model.posterior_.sample(10, 0), visited.P
    worst = [
        max(np.linalg.eigvalsh(v.A.T @ P @ v.A - P)[-1] for v in draw.vertices()) for draw in draws
    ]
    assert 0 < visited.share_covered(draws) == np.mean(np.less(worst, 0))


def test_stable_holds_through_refits_on_a_plant_that_is_not():
    def data(seed, low, high, gain=1.0):
        """The pole is `gain` times the second column."""
        u, x = inputs(300, seed)[:, 0], [0.0]
        p = (high + low) / 2 + (high - low) / 2 * np.sin(np.arange(300) / 3)
        for force, pole in zip(u[:-1], gain * p, strict=False):
            x.append(pole * x[-1] + force)
        return np.column_stack([u, p]), plants.noisy(np.array(x), seed)

    def slowest(model):
        return max(abs(vertex.A.item()) for vertex in model.model_.vertices())

    options = {"scheduling_features": [1], "scheduling_map": "measured", "n_restarts": 1}
    model = lpv(n_states=1, stable=True, warm_start=True, **options).fit(*data(0, 0.2, 0.6))
    for refit in model.fit, model.update_posterior:
        with pytest.raises(ValueError, match="range of the first fit"):
            refit(*data(1, 0.2, 1.1))
    assert slowest(model) == pytest.approx(0.6, abs=0.01)
    for refit in model.fit, model.update_posterior:
        refit(*data(2, 0.201, 0.599, gain=2.0))
        assert 0.95 < slowest(model) < 1
        assert analysis.quadratic_stability(model)


def test_bands_on_the_frequency_response_and_poles_hold_the_truth():
    model, true = bla().fit(*record(plants.linear)), control.tf([0.3, 0.15], [1, -1.2, 0.52], True)
    draws = model.posterior_.sample(100, 0)
    band = analysis.frequency_response_band(model, draws, confidence=0.99)
    response, (lower, upper) = true(np.exp(1j * band.omega)), band.magnitude_band[:, 0, 0]
    assert np.mean((lower < np.abs(response)) & (np.abs(response) < upper)) > 0.85
    assert np.median(upper / lower) < 1.03
    poles = analysis.pole_samples(draws)
    assert np.all(
        np.abs(poles.mean(axis=0) - np.sort_complex(true.poles())) < 3 * poles.std(axis=0)
    )
    assert poles.std(axis=0).max() < 0.005


def test_without_scheduling_the_synthesis_is_lqg():
    A, B, C = np.array([[1.05, 0.2], [0, 0.9]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
    gains = analysis.synthesize_controller(
        plant([A], B, C), input_weight=2, noise_variance=0.1
    ).params
    assert_allclose(gains["K"][0], control.dlqr(A, B, C.T @ C, 2)[0], rtol=0.01)
    assert_allclose(gains["L"][0], control.dlqe(A, B, C, [[1]], [[0.1]])[0], rtol=0.01)


def test_the_controller_stabilises_an_unstable_scheduled_plant():
    model = plant([[[1.0, 0.3], [0, 0.8]], [[0.1, 0], [0, 0.1]]], [[0], [1]], [[1, 0]])
    loop = control.interconnect(
        [model.to_control(), analysis.synthesize_controller(model)], inplist=[], outlist=["y0"]
    )
    assert (
        np.abs(
            control.input_output_response(loop, np.arange(100), 0, [2, 0, 0, 0]).outputs[..., -1]
        )
        < 1e-6
    )
    assert plants.numpy_simulation(model, np.zeros((100, 1)), np.array([2, 0]))[-1] > 100


def test_an_uncontrollable_plant_gets_a_clear_error():
    with pytest.raises(ValueError, match="Found no state feedback"):
        analysis.synthesize_controller(plant([[[1.1, 0], [0, 0.5]]], [[0], [1]], [[1, 1]]))


def test_the_model_reads_a_row_by_its_labels(fitted_bla):
    model, row = fitted_bla.model_, pd.Series({"u[1]": 0.7, "u[0]": -0.2})
    x, y = model.equilibrium([-0.2, 0.7])
    assert_allclose(model.equilibrium(row)[1], y)
    assert_allclose(model.step(x, row)[1], y)
