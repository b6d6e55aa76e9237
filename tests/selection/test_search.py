"""The parts that the automatic prior is made of."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm
from scipy.stats import trim_mean

from sklpv._estimation import thinning
from sklpv._estimation.fitting import Settings, objective, residuals_of
from sklpv._estimation.records import Records
from sklpv._estimation.solvers import trust_region
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._parallel import Workers
from sklpv._selection.folds import Fold
from sklpv._selection.probe import Probe
from sklpv._uncertainty.averages import central_mean
from tests import plants

LINEAR = Structure(2, 1, 1)


@pytest.fixture(scope="module")
def case():
    u, y = plants.record(plants.linear, 6000)
    records = Records.single(u, y[:, None])
    return linear.fit_linear(LINEAR, records, Settings(), 0, Workers()), records


@given(st.integers(0, 2**32), st.integers(1, 5))
def test_the_central_mean_is_the_interquartile_mean_of_repeated_values(seed, count):
    rng = np.random.default_rng(seed)
    values, repeats = rng.normal(size=(count, 3)), 4 * rng.integers(1, 4, count)
    expected = trim_mean(np.repeat(values, repeats, axis=0), 0.25)
    assert_allclose(central_mean(values, repeats), expected, atol=1e-12)


@given(st.integers(0, 2**32), st.integers(2, 9000))
def test_thinning_stands_for_every_measured_row_and_no_other(seed, n):
    rng = np.random.default_rng(seed)
    measured, starts = rng.uniform(size=(n, 1)) < 0.9, np.array([0, rng.integers(1, n)])
    weights = thinning.row_weights(LINEAR, measured, starts)
    assert weights.sum() == measured.sum()
    assert not weights[~measured[:, 0]].any()
    assert_array_equal(weights[starts], measured[starts, 0])


def test_thinned_equations_have_the_exact_gradient_and_nearly_the_hessian(case):
    fit, records = case
    cost = objective(fit, records, residuals_of(fit, records, False), Settings())
    at = cost.evaluate(fit.point._replace(theta=0.99 * fit.point.theta))
    exact, thinned = cost.normal_equations(at), cost.normal_equations(at, thinned=True)
    assert_allclose(thinned.gradient.theta, cost.gradient(at).theta, rtol=1e-8)
    ratios = np.linalg.eigvals(np.linalg.solve(exact.theta_theta, thinned.theta_theta)).real
    assert 1e-3 < np.abs(ratios - 1).max() < 0.25


def test_the_trust_region_is_the_root_of_each_equations_own_curvature():
    J = np.random.default_rng(0).normal(size=(50, LINEAR.n_parameters))
    metric, typical = trust_region.metric(LINEAR, J.T @ J, np.ones(LINEAR.n_parameters))
    own = np.kron(np.eye(3), np.ones((4, 4)))
    assert_allclose(metric, sqrtm(own * (J.T @ J) / typical), atol=1e-10)


def test_each_fold_holds_out_a_different_quarter_and_trains_on_the_rest(case):
    fit, records = case
    trials = [Fold.of(records, fit, fold) for fold in range(3)]
    for trial in trials:
        assert_allclose(trial.held.mean(), 0.25, atol=0.005)
        assert_array_equal(trial.training.y[:, 0], records.y[~trial.held])
        assert_array_equal(trial.training.v[trial.training.starts], records.v[trial.origins])
    assert np.any([trial.held for trial in trials], axis=0).mean() > 0.4


@pytest.mark.parametrize(("offset", "confirmed"), [(1.5, True), (2.5, False)])
def test_a_confirming_model_must_answer_within_twice_the_linear_error(case, offset, confirmed):
    fit, records = case
    theta = fit.point.theta.copy()
    theta[-1] += offset * plants.NOISE
    shifted = replace(fit, point=fit.point._replace(theta=theta))
    assert Probe.of(LINEAR, fit, records, 0).is_confirmed(shifted, [fit]) is confirmed
