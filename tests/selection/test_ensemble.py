"""One model learns from several, on branches off the training records."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklpv._estimation.fitting import Fit, Settings
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._linear.basis import Affine
from sklpv._selection.nonlinear.branches import Branches
from sklpv._selection.nonlinear.ensemble import Ensemble
from sklpv._selection.nonlinear.probe import Probe
from tests import cases

LAG = Structure(1, 2, 1)


@pytest.fixture(scope="module")
def case():
    """The two inputs move as one, so the records leave open which of them acts."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=400)
    y = cases.lag(u, 5, 2) + 0.05 * rng.normal(size=400)
    records = Records(np.c_[u, u], y[:, None], np.array([0, 250]))
    fit = linear.Starts(LAG, records, Settings(), 0).best(False, False)
    return fit, Branches.of(Probe.of(LAG, fit, records, 0), records, 2, 0)


def leaning(fit, lean):
    """The same fit to the records, with its feedthrough moved from one input to the other."""
    theta = fit.point.theta.copy()
    LAG.unpack(theta).output[0, 0, 1:3] += lean, -lean
    return replace(fit, point=fit.point._replace(theta=theta))


def test_a_model_answers_alike_in_any_basis(case):
    fit, branches = case
    T, origin = np.array([[-3.0]]), np.array([0.7])
    theta = Affine.unpack(LAG, fit.point.theta).in_basis(T, origin).pack(LAG)
    other = replace(fit, point=Point(theta, (fit.point.x0 - origin) @ T.T))
    assert_allclose(branches.response(other), branches.response(fit), atol=1e-10)


def test_a_branch_with_the_training_inputs_repeats_the_training_run(case):
    fit, branches = case
    records, rows = branches.records, np.r_[30:80, 300:350]
    same = replace(branches, origins=rows[::50], v=records.v[rows], starts=np.array([0, 50]))
    assert_allclose(same.response(fit), simulate(LAG, fit.point, records).outputs[rows])


def test_measured_scheduling_stays_in_its_range_and_inputs_need_not(case):
    fit, branches = case
    records = replace(branches.records, v=branches.records.v.clip(-1, 1))
    v = Branches.of(Probe.of(LAG, fit, records, 0), records, 1, 0).v
    assert np.abs(v[len(v) // 2 :]).max(axis=0)[0] > 1 == np.abs(v[len(v) // 2 :, 1]).max()


def test_where_the_records_are_silent_the_student_follows_the_many_and_not_a_runaway(case):
    fit, branches = case
    members = [leaning(fit, lean) for lean in (0.48, 0.49, 0.5, 0.5, 0.51, 0.52, 1e3)]
    ensemble = Ensemble([], members, np.full(7, 1 / 7))
    assert ensemble.most_typical(branches) in (2, 3, 4)
    firm = replace(fit, prior_variance=np.full(LAG.n_parameters, 1e-3))
    student = ensemble.distil(firm, branches, Settings())
    moved = LAG.unpack(student.point.theta - fit.point.theta).output[0, 0, 1]
    assert moved == pytest.approx(0.5, abs=0.02)


def test_joined_branches_answer_as_they_did_apart(case):
    fit, branches = case
    holds = branches.holds(np.array([10, 300]))
    both = branches.followed_by(holds)
    assert_allclose(both.response(fit), np.vstack([branches.response(fit), holds.response(fit)]))
    assert len(both.peaks(both.response(fit))) == len(branches.starts) + 2


def with_spare_state(gain):
    """A lag, and a state that is unstable only while the scheduling signal stays at 1."""
    structure = Structure(2, 1, 1, 1, 1, scheduling_map="measured")
    theta = np.zeros(structure.n_parameters)
    state, _, output, *_ = structure.unpack(theta)
    state[:, 0, :3], state[1, 1, 1] = [[0.5, 0, 1], [0, 0.8, 1]], 0.25
    output[0, 0, :2] = 1, gain
    ones = np.ones(len(theta))
    return Fit(structure, Point(theta, np.zeros((1, 2))), theta, ones, ones == 0)


@pytest.mark.parametrize("members_gain", [0, 0.01])
def test_a_student_runs_away_under_a_held_input_only_if_the_members_do(members_gain):
    rng, member = np.random.default_rng(0), with_spare_state(members_gain)
    v = np.c_[rng.normal(size=600), rng.choice([-1.0, 1.0], 600)]
    y = simulate(member.structure, member.point, Records.single(v, 0 * v[:, :1])).outputs
    records = Records.single(v, y + 0.1 * rng.normal(size=y.shape))
    starts = np.arange(0, 600, 50)
    branches = Branches(records, starts, v[::-1], starts, 20.0)
    holds = branches.holds(np.arange(10, 30))
    ensemble = Ensemble([], 2 * [member], np.full(2, 0.5))
    first = ensemble.distil(member, branches, Settings())
    _, final = ensemble.student(branches, Settings())
    assert holds.peaks(holds.response(first)).max() == 1  # the noise lends the spare state a gain
    if members_gain:
        assert np.array_equal(first.point.theta, final.point.theta)
    else:
        assert_allclose(holds.response(final), holds.response(member), atol=0.1)
