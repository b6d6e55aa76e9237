from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklpv import LPVSSRegressor, analysis
from sklpv.exceptions import DataWarning
from tests import cases, plants
from tests.analysis.models import delayed, plant, random_model


def settled(u):
    return plants.nonlinear(np.full((300, 1), u))[-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("u", [-0.6, 0.4])
def test_the_level_and_the_gain_are_the_plants_within_their_uncertainty(fitted_lpv, u):
    point, gain = analysis.operating_point(fitted_lpv, u=u), (settled(u + 1e-5) - settled(u)) / 1e-5
    assert abs(point.y - settled(u)) < 4 * point.y_std < 0.03
    assert abs(point.gain - gain) < 4 * point.gain_std < 0.1 * gain
    assert point.system.dcgain() == pytest.approx(point.gain.item())
    back = analysis.operating_point(fitted_lpv, y=point.y)
    assert_allclose([*back.u, *back.x], [u, *point.x], atol=1e-7)


@pytest.mark.slow
def test_the_spread_is_that_of_repeated_experiments_in_physical_units():
    points, time = [], pd.to_timedelta(5 * np.arange(300), unit="s")
    for seed in range(20):
        u = plants.inputs(300, seed)
        y = plants.noisy(lfilter([0, 0.2], [1, -0.9], u[:, 0]), seed)
        X = pd.DataFrame({"t": time, "pressure": 1e5 + 1e3 * u[:, 0]})
        model = plants.bla(n_states=1).fit(X, 300 + 10 * y)
        points.append(analysis.operating_point(model, u={"pressure": 1.002e5}))
    for name, truth in {"y": 304, "gain": 0.02, "time_constants": -5 / np.log(0.9)}.items():
        scores = [(getattr(p, name) - truth) / getattr(p, f"{name}_std") for p in points]
        assert 0.5 < plants.rms(scores) < 1.5, name
    assert "gain from pressure" in str(points[0])


def test_a_members_spare_pole_does_not_pass_for_doubt_about_a_time_constant(monkeypatch):
    u = plants.inputs(600, 0)
    fast, slow = (cases.lag(u[:, 0], tau, 2) for tau in (5, 50))
    model = plants.bla(n_states=1).fit(u, plants.noisy(fast, 0))
    member = plants.bla(n_states=2).fit(u, cases.lag(u[:, 0], 6, 2) + slow / 10).model_
    monkeypatch.setattr(type(model.posterior_), "_ensemble", lambda _: [(1.0, member)])
    assert analysis.operating_point(model, u=0).time_constants_std == pytest.approx(1, abs=0.2)


def test_a_point_outside_the_training_regime_is_warned_of(fitted_lpv):
    with pytest.warns(DataWarning, match=r"u\[0\] = 6, where training saw"):
        analysis.operating_point(fitted_lpv, u=6)
    u = plants.inputs(600, 0)  # white noise never lets a slow plant settle at its extremes
    slow = plants.bla(n_states=1).fit(u, plants.noisy(lfilter([0, 1], [1, -0.98], u[:, 0]), 0))
    with pytest.warns(DataWarning, match="never came near"):
        analysis.operating_point(slow, u=1.5)


def test_dead_time_changes_neither_the_gains_nor_the_time_constants():
    model = random_model(0)
    point, late = (analysis.operating_point(m, u=[0.2, 1]) for m in (model, delayed(model, 80)))
    for name in "y", "gain", "time_constants":
        assert_allclose(getattr(late, name), getattr(point, name))
    assert_allclose(delayed(model, 80).step(late.x, late.u)[0], late.x)
    assert_allclose(late.system.dcgain(), point.gain)
    assert np.all(np.diff(point.time_constants) <= 0)
    assert np.isnan(point.gain_std).all()


def test_a_wanted_output_is_held_at_given_scheduling_signals():
    model = random_model(1, scheduling_map="measured")
    point = analysis.operating_point(model, u=[np.nan, np.nan, 0.5], y=[1, 2])
    assert point.u[2] == 0.5
    assert_allclose(model.equilibrium(point.u)[1], [1, 2])
    with pytest.raises(ValueError, match="scheduling signals"):
        analysis.operating_point(model, y=[1, 2])


def test_an_output_that_is_not_asked_for_settles_where_it_will():
    model = plant([[[0.5]]], [[1]], [[1], [3]])
    point = analysis.operating_point(model, y=[np.nan, 6])
    assert_allclose([*point.u, *point.y], [1, 2, 6])


def test_unstable_and_integrating_plants_say_so():
    unstable = analysis.operating_point(replace(plant([[[1.1]]], [[1]], [[1]]), dt=2.0), y=1)
    assert (unstable.stable, unstable.u.item()) == (False, pytest.approx(-0.1))
    assert unstable.time_constants == pytest.approx(-2 / np.log(1.1))
    tank = analysis.operating_point(plant([[[1.0]]], [[1]], [[1]]), y=3)
    assert (tank.stable, tank.gain.item(), tank.time_constants.item()) == (False, np.inf, np.inf)


@pytest.mark.parametrize("seed", range(3))
def test_the_gain_of_a_fitted_integrator_comes_with_a_warning(seed):
    u = plants.inputs(600, seed)
    level = plants.noisy(lfilter([0, 0.05], [1, -1], u[:, 0] - u.mean()), seed)
    model = plants.bla(n_states=1, dt=1e-3).fit(u, level)
    with pytest.warns(DataWarning, match="training lasted 600. The plant may integrate"):
        analysis.operating_point(model, y=level.mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Pass u"),
        ({"u": 0, "y": [0, 0]}, "not both"),
        ({"u": [0, 1]}, "one number for each"),
        ({"u": np.nan}, "finite"),
        ({"y": [0, np.inf]}, "finite"),
        ({"y": [np.nan, np.nan]}, "NaN for every output"),
        ({"y": [1, 1]}, "out of reach"),
    ],
)
def test_a_bad_request_gets_a_clear_error(arguments, message):
    with pytest.raises(ValueError, match=message):
        analysis.operating_point(plant([[[0.5]]], [[1]], [[1], [2]]), **arguments)


def test_an_unstable_point_is_not_compared_with_where_a_member_settles():
    """A pendulum near its top: the other good optima, left alone, fall to the bottom."""
    rng, x, u, y = np.random.default_rng(0), 0.0, np.empty(1000), np.empty(1000)
    for k, setpoint in enumerate(np.repeat(rng.uniform(-1, 1, 40), 25)):
        y[k] = x + rng.normal(0, 0.01)
        u[k] = 3 * (setpoint - y[k]) + rng.normal(0, 0.1)
        x += 0.05 * np.sin(x) + 0.1 * u[k]
    model = LPVSSRegressor(random_state=0).fit(u[:, None], y)
    point = analysis.operating_point(model, y=0.5)
    assert not model.selection_.linear
    assert abs(point.gain + 2 / np.cos(0.5)) < 3 * point.gain_std < 0.2
    gains = [analysis.operating_point(m, y=0.5).gain for m in model.posterior_.sample(20, 0)]
    assert 0.2 < np.std(gains) / point.gain_std < 2
