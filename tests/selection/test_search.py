"""The parts that the automatic prior is made of."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm
from scipy.stats import trim_mean

from sklpv import BLAEstimator
from sklpv._estimation.fitting import Fit, Settings, objective, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.records import Records
from sklpv._estimation.solvers import trust_region
from sklpv._kernels import thinning
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._parallel import Workers
from sklpv._selection import final_fit, linear_choice
from sklpv._selection.folds import make_folds
from sklpv._selection.linear_search import LinearSearch
from sklpv._selection.nonlinear import structure_search
from sklpv._selection.nonlinear.ensemble import Ensemble
from sklpv._selection.nonlinear.probe import Probe
from sklpv._selection.nonlinear.restarts import Candidate
from sklpv._selection.report import Design
from sklpv._uncertainty.averages import central_mean
from tests import plants

LINEAR = Structure(2, 1, 1)


@pytest.fixture(scope="module")
def case():
    u, y = plants.record(plants.linear, 6000)
    records = Records.single(u, y[:, None])
    return linear.Starts(LINEAR, records, Settings(), 0).best(False, False), records


@given(st.integers(0, 2**32), st.integers(1, 5))
def test_the_central_mean_is_the_interquartile_mean_of_repeated_values(seed, count):
    rng = np.random.default_rng(seed)
    values, repeats = rng.normal(size=(count, 3)), 4 * rng.integers(1, 4, count)
    expected = trim_mean(np.repeat(values, repeats, axis=0), 0.25)
    assert_allclose(central_mean(values, repeats), expected, atol=1e-12)


@given(st.integers(0, 2**32), st.integers(2000, 9000))
def test_thinning_stands_for_every_measured_row_and_no_other(seed, n):
    rng = np.random.default_rng(seed)
    measured, starts = rng.uniform(size=(n, 1)) < 0.9, np.array([0, rng.integers(1, n)])
    weights = thinning.row_weights(LINEAR, measured, starts)
    assume(weights is not None)
    assert weights.sum() == measured.sum()
    assert not weights[~measured[:, 0]].any()
    assert_array_equal(weights[starts], measured[starts, 0])


def test_thinned_equations_have_the_exact_gradient_and_nearly_the_hessian(case):
    fit, records = case
    cost = objective(fit, records, residuals_of(fit, records, False), Settings())
    at = cost.evaluate(fit.point._replace(theta=0.99 * fit.point.theta))
    exact, thinned = cost.normal_equations(at), cost.normal_equations(at, thinned=True)
    assert_allclose(thinned.gradient.theta, exact.gradient.theta, rtol=1e-8)
    assert_allclose(thinned.gradient.x0, exact.gradient.x0, rtol=1e-8)
    ratios = np.linalg.eigvals(np.linalg.solve(exact.theta_theta, thinned.theta_theta)).real
    assert 1e-3 < np.abs(ratios - 1).max() < 0.25


def test_the_trust_region_is_the_root_of_each_equations_own_curvature():
    J = np.random.default_rng(0).normal(size=(50, LINEAR.n_parameters))
    metric, typical = trust_region.metric(LINEAR, J.T @ J, np.ones(LINEAR.n_parameters))
    own = np.kron(np.eye(3), np.ones((4, 4)))
    assert_allclose(metric, sqrtm(own * (J.T @ J) / typical), atol=1e-10)


def test_each_fold_holds_out_a_different_quarter_and_trains_on_the_rest(case):
    _, records = case
    folds = make_folds(records)
    for fold in folds:
        assert_allclose(fold.held.mean(), 0.225, atol=0.005)  # less the rows that set a state
        assert_array_equal(fold.training.y, records.y[~fold.held])
        assert_array_equal(fold.training.v[fold.training.starts], records.v[fold.origins])
    assert_array_equal(np.sum([fold.held for fold in folds], axis=0), ~folds[0].warm)


def test_a_final_fit_that_spoils_the_free_run_gives_way_to_the_free_run_model():
    u, y = plants.record(plants.linear, 13_000)
    records, forms = Records.single(u, y[:, None]), ["output", "residual"]
    search = LinearSearch(LINEAR, records, Settings(), 0, Workers(), (0,), forms)
    model = search.model(Design(2, "output", (0,)))
    final_fit.of_linear(search, model)
    assert linear_choice.reconsider(search, model) is model
    fit = search.finished[model.design]
    fit.structure.unpack(fit.point.theta).state[:, 0, 2] *= 1.5
    assert linear_choice.reconsider(search, model).design == Design(2, "residual", (0,))


@pytest.mark.parametrize(("offset", "confirmed"), [(1.5, True), (2.5, False)])
def test_a_confirming_model_must_answer_within_twice_the_linear_error(case, offset, confirmed):
    fit, records = case
    theta = fit.point.theta.copy()
    theta[-1] += offset * plants.NOISE
    shifted = replace(fit, point=fit.point._replace(theta=theta))
    assert Probe.of(LINEAR, fit, records, 0).is_confirmed(shifted, [fit]) is confirmed


def test_near_the_training_inputs_each_record_starts_from_its_own_state(case):
    """Two models that differ only in how the second record begins must not confirm each other."""
    fit, records = case
    twice = Records.single(records.v[:20], records.y[:20])
    twice = twice.followed_by(twice)

    def starting_at(shift):
        return replace(fit, point=fit.point._replace(x0=fit.point.x0 + np.c_[[0, shift]]))

    probe = Probe.of(LINEAR, starting_at(0), twice, 0)
    assert probe.is_confirmed(starting_at(0), [starting_at(0.01)])
    assert not probe.is_confirmed(starting_at(0), [starting_at(100)])


@pytest.mark.parametrize(("gain", "passes"), [(0.5, True), (0.01, False)])
def test_an_unstable_plant_needs_a_predictor_that_forgets_its_start(gain, passes):
    """From the true state both fit every row, since there is no noise."""
    u, y = np.random.default_rng(0).normal(size=(300, 1)), np.ones((300, 1))
    for k in range(299):
        u[k] -= y[k]
        y[k + 1] = 1.05 * y[k] + 0.5 * u[k]
    structure = Structure(1, 1, 1, feedthrough=False, intercept=False, corrected=True)
    theta, records = np.array([1.05, 0.5, 1.0, gain]), Records.single(u, y)
    fit = Fit(structure, Point(theta, y[:1]), theta, np.ones(4), np.zeros(4, bool))
    assert np.abs(residuals_of(fit, records, False).errors).max() < 1e-6
    assert Probe.of(structure, fit, records, 0, unstable=True).passes(fit) is passes


def test_a_member_keeps_its_last_refit_that_passes_the_probe(case):
    fit, records = case
    theta = fit.point.theta.copy()
    LINEAR.unpack(theta).output[:] *= 0.2
    timid = replace(fit, point=fit.point._replace(theta=theta))
    ensemble = Ensemble([Candidate(None, timid, None, None)], [timid], np.ones(1))
    probe = Probe.of(LINEAR, fit, records, 0)
    strict = replace(probe, limit=0.1 * probe.limit)
    assert strict.passes(timid)
    free, held = (ensemble.refitted(records, p, Settings(), Workers()) for p in (probe, strict))
    assert not strict.passes(free.members[0])
    assert strict.passes(held.members[0])


def test_each_recipe_is_tried_and_the_better_half_meets_every_fold(monkeypatch):
    race, restarts = structure_search.race, []

    def recorded(*arguments):
        restarts.extend(results := race(*arguments))
        return results

    monkeypatch.setattr(structure_search, "race", recorded)
    plants.lpv(n_restarts=15, disturbance="none").fit(*plants.record(plants.nonlinear))
    first, later = sorted(restarts[:6], key=lambda c: -c.gain), restarts[6:]
    assert len({c.recipe for c in first}) == 6
    assert {c.recipe for c in later} == {c.recipe for c in first[:3]}
    assert len({(c.recipe, c.fold.number) for c in restarts}) == 15


def test_a_clear_dead_time_is_not_raced_against_ever_more_states():
    u = plants.inputs(1000, 0)
    y = plants.noisy(np.pad(plants.linear(u), (15, 0))[:1000], 0)
    selection = BLAEstimator(random_state=0).fit(u, y).selection_
    assert (selection.chosen.n_states, selection.chosen.delay) == (2, (15,))
    assert max(design.n_states for design in selection.errors) <= 6


@pytest.mark.parametrize(("n", "linear"), [(600, False), (13_000, True)])
def test_only_a_long_records_lone_optimum_needs_another_to_confirm_it(monkeypatch, n, linear):
    monkeypatch.setattr(Probe, "is_confirmed", lambda *_: False)
    selection = plants.lpv().fit(*plants.record(plants.nonlinear, n)).selection_
    assert selection.linear is linear
    assert ("disagree" in selection.reason) is linear


@pytest.mark.parametrize(
    ("merits", "nonlinear", "order"),
    [
        ({1: 0, 2: 1, 3: 0.9, 4: 2, 5: 1.9, 6: 1.9, 8: 3}, True, 4),
        ({1: 0, 2: 1, 3: 0.9, 4: 0.9, 5: 3}, True, 2),
        ({1: 0, 2: 1, 3: 0.9, 4: 2}, False, 2),
    ],
)
def test_a_winning_search_looks_beyond_one_idle_order(monkeypatch, merits, nonlinear, order):
    class Scripted(structure_search.StructureSearch):
        _is_long = _may_grow = False

        def _is_promising(self, design):
            return design.n_states in merits

        def _merit(self, design):
            return merits[design.n_states]

    monkeypatch.setattr(structure_search, "beats_chance", lambda _: nonlinear)
    search = Scripted(*6 * [None])
    assert search._climb(Design(2, "none", (0,)), "n_states", range(1, 9)).n_states == order
