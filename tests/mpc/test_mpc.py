import pickle
import re
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize
from scipy.signal import lfilter
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklpv import BLAEstimator, LPVSSRegressor
from sklpv.exceptions import DivergenceWarning
from sklpv.mpc import MPC
from tests import plants
from tests.analysis import fits


def lag(x, u):
    return 0.9 * x + 0.2 * u[0]


def nonlinear(x, u):
    """One sample of `plants.nonlinear`."""
    pole = 0.5 + 0.3 * np.tanh(x[0])
    return np.array([0.6 * x[0] + 0.4 * x[1], -0.3 * x[0] + pole * x[1] + 0.8 * u[0]])


def close_loop(controller, plant, setpoints, *, x=(0.0, 0.0), noise=0.0, load=0.0):
    """Return the true outputs and the inputs. The output is the plant's first state."""
    rng, x, outputs, inputs = np.random.default_rng(0), np.array(x), [], []
    for setpoint in setpoints:
        outputs.append(x[0])
        inputs.append(controller.step(x[0] + noise * rng.normal(), setpoint))
        x = plant(x, inputs[-1] + load)
    return np.array(outputs), np.ravel(inputs)


def lag_record():
    u = plants.inputs(400, 0)
    return u, plants.noisy(lfilter([0, 0.2], [1, -0.9], u[:, 0]), 0)


@pytest.fixture(scope="module")
def fitted_lag():
    return plants.bla(n_states=1, feedthrough=False).fit(*lag_record())


def test_the_plan_minimises_the_stated_cost_within_the_limits(fitted_bla):
    weights, moves, before = np.array([1.0, 3.0]), np.array([0.2, 0.05]), np.array([0.1, -0.2])
    controller = MPC(
        fitted_bla,
        horizon=5,
        input_bounds=([-1, -0.3], [0.8, 1]),
        move_weight=moves,
        output_weight=weights,
        move_bounds=(-0.25, [0.4, np.inf]),
        output_bounds=(None, [0.7, np.inf]),
        violation_weight=50,
        initial_input=before,
    )
    known, reference = fitted_bla.make_filter(), np.outer([0.2, 0.5, 1, 1, 1], [1, -0.5])
    controller.step([np.nan, np.nan], reference)
    for _ in range(5):  # the plant has rested for a horizon
        known.update(before, [np.nan, np.nan])

    def cost(flat):
        plan = flat.reshape(5, 2)
        y = known.forecast(np.vstack([plan, plan[-1]]))[1:]
        change = np.diff(plan, axis=0, prepend=[before])
        excess = np.maximum(y[:, 0] - 0.7, 0)
        return ((y - reference) ** 2 @ weights + change**2 @ moves + 50 * excess**2).sum()

    start = np.append(before, np.zeros(8))
    limits = LinearConstraint(
        np.eye(10) - np.eye(10, k=-2), start - 0.25, start + np.tile([0.4, np.inf], 5)
    )
    best = minimize(
        cost, np.tile(before, 5), bounds=[(-1, 0.8), (-0.3, 1)] * 5, constraints=limits, tol=1e-12
    )
    assert_allclose(controller.plan.ravel(), best.x, atol=1e-3)


def test_the_forecast_and_its_gradient_are_those_of_make_filter():
    model, (X, y) = fits.with_everything(), fits.disturbed_record(20, 5)
    controller = MPC(model, 4, output_weight=[1, 1], drift=[1.0, 0.03])
    known = model.make_filter(drift=[0, 1.0, 0.03])
    for row, measurement in zip(X, y, strict=True):
        controller._memory = controller._correct(controller._memory, row, measurement)[0]
        controller._memory = controller._advance(controller._memory, row)[0]
        known.update(row, measurement)
    U, plan = X[:8].copy(), X[8:12, 1:]

    def expected(plan):
        return known.forecast(np.column_stack([U[:, 0], plan[np.minimum(range(8), 3)]]))[1:]

    outputs, gradient = controller._forecast(U.copy(), plan, controller._memory)
    assert_allclose(outputs, expected(plan), atol=1e-9)
    steps = 1e-4 * np.eye(8).reshape(8, 4, 2)
    differences = [(expected(plan + step) - expected(plan - step)).ravel() / 2e-4 for step in steps]
    assert_allclose(gradient.T, differences, atol=1e-7)


def test_a_load_leaves_no_offset_on_a_nonlinear_plant(fitted_lpv):
    offsets = [
        close_loop(MPC(fitted_lpv, 10, drift=drift), nonlinear, [0.6] * 150, load=0.3)[0][-1] - 0.6
        for drift in (None, 0)
    ]
    assert abs(offsets[0]) < 1e-4 < 0.05 < abs(offsets[1])


@pytest.mark.parametrize("options", [{}, {"output_bounds": (None, 1.2), "confidence": 0.95}])
def test_a_plant_that_rests_on_its_set_point_is_taken_over_without_a_bump(fitted_lpv, options):
    x = np.zeros(2)
    for _ in range(200):
        x = nonlinear(x, [0.4])
    controller = MPC(fitted_lpv, initial_input=0.4, **options)
    assert_allclose(close_loop(controller, nonlinear, [x[0]] * 10, x=x)[1], 0.4, atol=0.005)


def test_an_unreachable_set_point_saturates_the_input_without_wind_up(fitted_lpv):
    returns = []
    for length in 40, 300:
        controller = MPC(fitted_lpv, 10, input_bounds=(-0.5, 0.5))
        y, u = close_loop(controller, nonlinear, [50] * length + [0.1] * 20)
        assert_allclose(u[20 : length - 1], 0.5, atol=1e-6)
        assert np.abs(u).max() <= 0.5
        returns.append(y[length:])
    assert_allclose(*returns, atol=0.01)
    assert np.abs(returns[1][10:] - 0.1).max() < 0.02


def test_moves_stay_within_their_bounds(fitted_lag):
    controller = MPC(fitted_lag, move_bounds=(-0.05, 0.1), initial_input=0.0)
    y, u = close_loop(controller, lag, [2] * 60 + [-1] * 90)
    moves = np.diff(u, prepend=0)
    assert (moves.min(), moves.max()) == pytest.approx((-0.05, 0.1), abs=1e-12)
    assert y[-1] == pytest.approx(-1, abs=0.01)


def test_a_previewed_reference_is_met_on_time(fitted_lag):
    reference = np.sin(np.arange(120) / 5)
    previews = [reference[k + 1 : k + 21, None] for k in range(100)]
    ahead, late = (
        close_loop(MPC(fitted_lag), lag, setpoints)[0] for setpoints in (previews, reference[:100])
    )
    assert np.abs(ahead - reference[:100])[20:].max() < 0.03
    assert np.abs(late - reference[:100])[20:].max() > 0.2


def test_an_output_bound_is_kept_and_gives_way_when_it_must(fitted_lag):
    controller = MPC(fitted_lag, input_bounds=(-1, 1), output_bounds=(None, 1))
    y, u = close_loop(controller, lag, [1.5] * 80, x=[3.0])
    assert u[0] == pytest.approx(-1, abs=1e-9)
    assert_allclose(y[30:], 1, atol=0.005)


def test_backing_off_keeps_measurements_under_the_bound(fitted_lag):
    shares = []
    for confidence in None, 0.95:
        controller = MPC(fitted_lag, 8, output_bounds=(None, 1), confidence=confidence)
        y = close_loop(controller, lag, [1.5] * 250, noise=plants.NOISE)[0][50:]
        shares.append(np.mean(plants.noisy(y, 1) > 1))
        assert y.mean() > 0.9
    assert shares[1] <= 0.05 < 0.3 < shares[0]


def test_a_measured_input_is_countered_before_it_shows():
    X = pd.DataFrame(plants.inputs(400, 0, 2), columns=["wind", "heater"])
    y = plants.noisy(lfilter([0, 0.2], [1, -0.9], X.heater - X.wind), 0)
    model = plants.bla(n_states=1, feedthrough=False).fit(X, y)
    controller = MPC(model, move_weight=1e-4, measured_inputs=["wind"])
    x, wind, errors = 0.0, np.repeat([0.0, 1.0], 30), []
    for k in range(60):
        u = controller.step(x, 0.0, measured=wind[k:, None])
        errors.append(x := lag(x, u - wind[k]))
    assert u.shape == (1,)
    assert np.abs(errors[10:]).max() < 0.01
    with pytest.raises(ValueError, match=r"measured=.*wind"):
        controller.step(0.0, 0.0)


def test_an_unstable_plant_identified_under_feedback_is_stabilised():
    def plant(x, u):
        return 1.05 * x + 0.2 * u[0]

    rng, x, u, y = np.random.default_rng(0), 0.0, np.empty((800, 1)), np.empty(800)
    for k in range(800):
        y[k] = x + 0.01 * rng.normal()
        u[k] = -1.5 * y[k] + 0.5 * rng.normal()
        x = plant(x, u[k])
    model = BLAEstimator(random_state=0).fit(u, y)
    controller = MPC(model, input_bounds=(-2, 2))
    outputs, _ = close_loop(controller, plant, [0.5] * 200, x=[1.0], noise=0.01, load=0.1)
    assert np.abs(outputs[100:] - 0.5).max() < 0.04
    with pytest.warns(UserWarning, match=r"Keep the horizon.* within 3\d\d"):
        MPC(model, horizon=400)


def test_a_dead_time_beyond_the_horizon_is_controlled():
    u = np.repeat(plants.inputs(100, 0), 6, axis=0)
    y = plants.noisy(lfilter([0] * 26 + [0.2], [1, -0.9], u[:, 0]), 0)
    controller = MPC(plants.bla(n_states=1, delay=25).fit(u, y), horizon=10)

    def plant(x, u):
        return np.r_[lag(x[0], x[-1:]), u, x[1:-1]]

    outputs, _ = close_loop(controller, plant, [1.0] * 200, x=np.zeros(26), load=0.1)
    assert_allclose(outputs[150:], 1, atol=0.01)


def test_a_nonlinear_plant_is_controlled_through_a_long_dead_time():
    def plant(x, u):
        return np.r_[nonlinear(x[:2], x[-1:]), u, x[2:-1]]

    controller = MPC(fits.late(), horizon=10, input_bounds=(-2, 2))
    outputs, _ = close_loop(controller, plant, [0.6] * 500, x=np.zeros(82), load=0.2)
    assert_allclose(outputs[400:], 0.6, atol=0.01)


def test_a_plant_with_feedthrough_is_measured_under_the_last_input():
    u, y = lag_record()
    controller = MPC(plants.bla(n_states=1).fit(u, y + 2 * u[:, 0]), initial_input=0.0)
    x, u, outputs = 0.0, [0.0], []
    for _ in range(80):
        outputs.append(x + 2 * u[0])
        u = controller.step(outputs[-1], 1.0)
        x = lag(x, u)
    assert_allclose(outputs[15:], 1, atol=0.02)


def test_the_defaults_act_the_same_in_any_units(fitted_lag):
    u, y = lag_record()
    model = plants.bla(n_states=1, feedthrough=False).fit(1e5 + 1e4 * u, 1e-3 * y)
    expected = close_loop(MPC(fitted_lag, input_bounds=(-1, 1)), lag, [1.0] * 30)[0]
    outputs, _ = close_loop(
        MPC(model, input_bounds=(9e4, 1.1e5)),
        lambda x, u: 1e-3 * lag(1e3 * x, (u - 1e5) / 1e4),
        [1e-3] * 30,
    )
    assert_allclose(1e3 * outputs, expected, atol=1e-3)


def test_a_missing_measurement_is_replaced_by_the_forecast(fitted_lag):
    controller, x = MPC(fitted_lag), 0.0
    for k in range(60):
        x = lag(x, controller.step(x if k < 20 else np.nan, 0.5 * (k >= 30)))
    assert x == pytest.approx(0.5, abs=0.02)


def test_a_failed_solve_warns_and_holds_the_input(fitted_lag):
    controller = MPC(fitted_lag, input_bounds=(-1, 1))
    _, inputs = close_loop(controller, lag, [0.5] * 5)
    with pytest.warns(RuntimeWarning, match="holds the last input"):
        assert controller.step(0.4, 1e308) == inputs[-1]
    assert controller.step(0.4, -5) == pytest.approx(-1)


def test_a_wild_measurement_is_warned_of_and_survived(fitted_lag):
    controller = MPC(fitted_lag, input_bounds=(-1, 1))
    assert abs(controller.step(1e7, 0.5)) <= 1
    with pytest.warns(DivergenceWarning, match="afresh"):
        outputs, _ = close_loop(controller, lag, [0.5] * 60)
    assert outputs[-1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("initial_input", [None, 0.3])
def test_a_pickle_carries_on_and_a_reset_starts_again(fitted_lag, initial_input):
    controller = MPC(fitted_lag, initial_input=initial_input)
    _, first = close_loop(controller, lag, [1.0] * 5)
    assert pickle.loads(pickle.dumps(controller)).step(0.5, 1) == controller.step(0.5, 1)
    controller.reset()
    assert_allclose(close_loop(controller, lag, [1.0] * 5)[1], first)


def test_labelled_limits_and_weights_are_matched_by_name(fitted_bla):
    inputs, outputs = fitted_bla.model_.input_names, fitted_bla.model_.output_names
    upper, weight = pd.Series([0.1, 5], inputs), pd.Series([1, 30], outputs)
    plain = MPC(fitted_bla, input_bounds=(-1, [0.1, 5]), output_weight=[1, 30])
    turned = MPC(fitted_bla, input_bounds=(-1, upper[::-1]), output_weight=dict(weight[::-1]))
    assert_allclose(turned.step([0, 0], [3, 1]), plain.step([0, 0], [3, 1]))
    with pytest.raises(ValueError, match="exactly the labels"):
        MPC(fitted_bla, input_bounds=(-1, upper.rename({inputs[0]: "typo"})))


def test_one_glitch_does_not_lock_a_nonlinear_loop_at_a_limit():
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 60), 10)
    y = lfilter([0, 0.2], [1, -0.8], np.tanh(1.5 * u))
    model = LPVSSRegressor(random_state=0).fit(u[:, None], plants.noisy(y, 0, 0.01))
    controller, x = MPC(model, input_bounds=(-1, 1)), 0.0
    for k in range(150):
        x = 0.8 * x + 0.2 * np.tanh(1.5 * controller.step(-999 if k == 30 else x, 0.5)[0])
    assert x == pytest.approx(0.5, abs=0.01)


def test_a_pinned_input_leaves_the_other_free(fitted_bla):
    bounds = [-1, 0.3], [1, 0.3]
    plain = MPC(fitted_bla, input_bounds=bounds)
    doubly = MPC(fitted_bla, input_bounds=bounds, move_bounds=([-9, 0], [9, 0]))
    assert_allclose(doubly.step([0, 0], [1, 1]), plain.step([0, 0], [1, 1]))


def test_a_pair_of_limits_for_each_of_two_signals_is_warned_of(fitted_bla):
    with pytest.warns(UserWarning, match=re.escape("pass [[0.0, 0.0], [5.0, 10.0]]")):
        MPC(fitted_bla, input_bounds=[(0, 5), (0, 10)])


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize("weight", [0, 1e-6])
def test_an_output_bound_holds_in_any_unit(unit, weight):
    u, y = lag_record()
    model = plants.bla(n_states=1, feedthrough=False).fit(u, np.column_stack([y, unit * y]))
    bounds = (None, [np.inf, 0.5 * unit])
    controller, x = MPC(model, output_weight=[1, weight], output_bounds=bounds), 0.0
    for _ in range(100):
        x = lag(x, controller.step([x, unit * x], [1, unit]))
    assert x == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_bounds": (1, 0)}, "input_bounds are crossed"),
        ({"output_bounds": ([0, 2], 1)}, "output_bounds are crossed"),
        ({"move_bounds": (0.1, 1)}, "stay still"),
        ({"input_bounds": (0, [1, 2, 3])}, r"\(lower, upper\)"),
        ({"input_bounds": 5}, r"\(lower, upper\)"),
        ({"input_bounds": (np.nan, 1)}, "NaN"),
        ({"horizon": 0}, "horizon"),
        ({"move_weight": -1}, "move_weight"),
        ({"output_weight": 0}, "output_weight"),
        ({"confidence": 0.9}, "output_bounds"),
        ({"measured_inputs": ["wind"]}, "names or positions"),
        ({"measured_inputs": [0, 1]}, "none is left"),
        ({"input_bounds": (0, 1), "initial_input": [2, 0]}, "within input_bounds"),
    ],
)
def test_bad_options_get_clear_errors(fitted_bla, options, message):
    with pytest.raises(ValueError, match=message):
        MPC(fitted_bla, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0], [1, np.nan]), "setpoint contains NaN"),
        (([0, 0], [1, 2, 3]), "setpoint needs"),
        (([0, 0], np.ones((5, 1))), "setpoint needs"),
        (([0], [1, 1]), "y needs"),
        (([0, np.inf], [1, 1]), "y must be finite"),
        (([0, 0], [1, 1], 3), "no measured inputs"),
    ],
)
def test_a_bad_step_gets_a_clear_error_and_changes_nothing(fitted_bla, arguments, message):
    controller = MPC(fitted_bla)
    with pytest.raises(ValueError, match=message):
        controller.step(*arguments)
    assert_allclose(controller.step([0, 0], [1, 1]), MPC(fitted_bla).step([0, 0], [1, 1]))


def test_a_pipeline_that_rescales_is_refused(fitted_lag):
    with pytest.raises(ValueError, match="units of X"):
        MPC(make_pipeline(StandardScaler(), fitted_lag))


def test_without_casadi_the_error_names_the_extra(fitted_lag, monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"sklpv\[mpc\]"):
        MPC(fitted_lag)


@pytest.mark.slow
def test_the_manuals_story_holds_the_level():
    page = (Path(__file__).parents[2] / "doc" / "control.rst").read_text()
    code, names = re.search(r"python\n\n((?:   .*\n|\n)+)", page)[1], {}
    exec(textwrap.dedent(code), names)
    assert names["h"][1] == pytest.approx(6, abs=0.03)
