"""A nonlinear plant among inputs that do nothing."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

import sklpv
from sklpv import BLAEstimator, LPVSSRegressor, analysis
from sklpv._estimation.fitting import Fit
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import relevance
from sklpv._selection.nonlinear import structure_search
from tests import cases
from tests.plants import rms

DRIVING, SCHEDULING, N_INPUTS = 3, 7, 12
IDLE = [j for j in range(N_INPUTS) if j not in (DRIVING, SCHEDULING)]


def experiment(seed, n=600):
    """One input drives the plant, and one only moves its gain."""
    rng = np.random.default_rng(seed)
    u = np.column_stack([cases.steps(rng, rng.integers(3, 12), n) for _ in range(N_INPUTS)])
    truth = cases.lag(np.tanh(2 * u[:, DRIVING]) * (1 + 0.5 * u[:, SCHEDULING]), 6, 1)
    return u, truth + 0.02 * rng.normal(size=n), truth


def left_out(model):
    line = "".join(line for line in model.summary().splitlines() if "left out" in line)
    return [int(j) for j in re.findall(r"u\[(\d+)\]", line)]


@pytest.fixture(scope="module")
def model():
    return LPVSSRegressor(random_state=0).fit(*experiment(0)[:2])


def test_idle_inputs_cost_little_accuracy(model):
    (u, y, _), (new, _, truth), used = experiment(0), experiment(1), [DRIVING, SCHEDULING]
    told = LPVSSRegressor(random_state=0).fit(u[:, used], y)
    error, least = (rms((p - truth)[30:]) for p in (model.predict(new), told.predict(new[:, used])))
    assert error < 1.5 * least


def test_the_summary_names_the_inputs_that_were_left_out(model):
    assert set(left_out(model)) <= set(IDLE)
    assert len(left_out(model)) >= len(IDLE) - 1  # one may pass its test by chance


def test_a_pipeline_leaves_them_out_too(model):
    (u, y, _), (new, _, truth) = experiment(0), experiment(1)
    pipe = make_pipeline(BLAEstimator(random_state=0), LPVSSRegressor(random_state=0)).fit(u, y)
    assert left_out(pipe[-1]) == left_out(model)
    error, bare = (rms((m.predict(new) - truth)[30:]) for m in (pipe, model))
    assert error < 1.5 * bare


def test_a_prior_from_other_records_keeps_every_input():
    (u, y, _), (first, first_y, _) = experiment(0), experiment(2)
    prior = BLAEstimator(random_state=0).fit(first, first_y)
    model = LPVSSRegressor(prior=FrozenEstimator(prior), n_restarts=4, random_state=0).fit(u, y)
    assert not model.selection_.linear
    assert not left_out(model)


def test_the_bands_do_not_rule_out_an_effect_of_theirs(model):
    point = analysis.operating_point(model, u=np.zeros(N_INPUTS))
    assert_allclose(point.gain[0, left_out(model)], 0, atol=1e-12)
    assert np.all(point.gain_std[0, left_out(model)] > 1e-3)
    u, y, _ = experiment(1)
    mean, std = model.predict(u, return_std=True, y_init=y[:20])
    assert np.mean(np.abs(mean - y)[20:] < 1.96 * std[20:]) > 0.9


def test_a_warm_start_learns_an_effect_that_comes_later(model, tmp_path):
    sklpv.save(model, tmp_path / "model.npz")
    later, (u, y, _) = sklpv.load(tmp_path / "model.npz"), experiment(2)
    j = left_out(later)[0]
    later.set_params(warm_start=True).fit(u, y + cases.lag(u[:, j], 6, 0.3))
    gain = analysis.operating_point(later, u=np.zeros(N_INPUTS)).gain[0, j]
    assert gain == pytest.approx(0.3, rel=0.25)
    assert not left_out(later)


def test_an_input_that_the_screen_misses_gets_its_turn():
    """The sensor drops the sign, so the input has no linear effect."""
    rng = np.random.default_rng(0)
    u, new = rng.uniform(-1, 1, (2, 500, 4))
    y, truth = (np.abs(cases.lag(v[:, 0], 4, 1)) for v in (u, new))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(relevance, "idle_inputs", lambda *_: [0, 1, 2])
        patch.setattr(relevance, "scheduling_inputs", lambda *_: [])
        model = LPVSSRegressor(random_state=0).fit(u, y + 0.005 * rng.normal(size=500))
    assert rms((model.predict(new) - truth)[30:]) < 0.3 * truth.std()


@pytest.mark.parametrize("lag", range(3))
def test_the_screen_finds_two_inputs_that_act_only_as_a_product(lag):
    rng = np.random.default_rng(lag)
    u = rng.normal(size=(600, 6))
    y = lfilter([0] * lag + [0.6], [1, -0.8], u[:, 1] * u[:, 4]) + 0.05 * rng.normal(size=600)
    assert relevance.scheduling_inputs(Records.single(u, y[:, None]), [1, 2, 3, 4, 5]) == [1, 4]


def test_a_model_stays_within_its_limit_once_it_has_all_inputs(monkeypatch):
    monkeypatch.setattr(structure_search, "_MAX_WIDENED", 150)  # one state takes 214
    assert "too large" in LPVSSRegressor(random_state=0).fit(*experiment(0)[:2]).selection_.reason


def test_the_screen_tells_an_input_that_schedules_from_idle_ones():
    found = []
    for seed in range(20):
        u, y, _ = experiment(seed)
        records = Records.single(u / u.std(axis=0), (y / y.std())[:, None])
        found.append(relevance.scheduling_inputs(records, sorted([*IDLE, SCHEDULING])))
    assert all(SCHEDULING in inputs for inputs in found)
    assert sum(map(len, found)) - len(found) <= 3  # of 200


@pytest.mark.parametrize("seed", range(8))
def test_a_widened_model_answers_as_before_and_narrows_back(seed):
    rng = np.random.default_rng(seed)
    n_states, n_inputs, n_outputs, n_idle = rng.integers(1, 4, 4)
    feedthrough, intercept, corrected, n_measured = rng.integers(2, size=4).tolist()
    structure = Structure(n_states, n_inputs, n_outputs, n_measured, 2, (3, 2), n_lags=2)
    structure = replace(
        structure, feedthrough=feedthrough, intercept=intercept, corrected=corrected
    )
    theta, variance = 0.1 * rng.normal(size=(2, structure.n_parameters))
    point = Point(theta, rng.normal(size=(1, structure.order)))
    fit = Fit(structure, point, -theta, variance**2, variance > 0)
    idle = sorted(rng.permutation(n_inputs + n_idle)[:n_idle].tolist())
    v, y = (rng.normal(size=(40, n)) for n in (n_inputs + n_idle + n_measured, n_outputs))
    records = Records.single(v, y)

    wide = relevance.thaw_inputs(relevance.with_idle_inputs(fit, idle), idle)
    expected = simulate(structure, point, records.without_inputs(idle)).outputs
    assert_allclose(simulate(wide.structure, wide.point, records).outputs, expected, atol=1e-12)
    assert relevance.ignored_inputs(wide) == idle
    back = relevance.without_inputs(wide, idle)
    assert back.structure == structure
    assert_allclose([back.point.theta, back.prior_variance], [theta, variance**2])
