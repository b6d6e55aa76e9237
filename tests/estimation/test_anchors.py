"""Initial states that rest on the first rows cannot tell a model which record it is in."""

from dataclasses import replace

import numpy as np
import pytest

from sklpv import LPVSSRegressor
from sklpv._estimation.anchors import N_ROWS, anchors, begin_alike
from sklpv._estimation.fitting import Settings, converge, objective, residuals_of, stage
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._linear.basis import Affine

LENGTH = 260


def zigzag(rudder, rng):
    """A ship's yaw rate, while the rudder turns over whenever the heading passes a limit."""
    speed, rate, heading, angle = 1.0, 0.0, 0.0, 0.0
    side, limit, rows = rng.choice([-1, 1]), rng.uniform(5, 15), []
    for _ in range(LENGTH):
        side = -side if side * heading > limit else side
        angle += np.clip(side * rudder - angle, -0.2, 0.2)
        rows.append((angle, rate + 0.016 * rng.normal()))
        heading += rate
        rate += 0.036 * speed**2 * angle + 0.011 * speed * rate - 0.07 * rate**3
        speed += 0.015 * (1 - speed**2) - 0.028 * rate**2 - 0.004 * (angle * speed) ** 2
    return np.hsplit(np.array(rows), 2)


def trials(seed):
    rng = np.random.default_rng(seed)
    u, y = map(np.vstack, zip(*(zigzag(rudder, rng) for rudder in (0.3, 0.6, 1.0)), strict=True))
    return Records(u, y, LENGTH * np.arange(3))


@pytest.fixture(scope="module")
def records():
    return trials(0)


@pytest.fixture(scope="module")
def fit(records):
    return linear.Starts(Structure(2, 1, 1), records, Settings(), 0).best(False, False)


def anchors_of(fit, records):
    residuals = residuals_of(fit, records, False)
    cost = objective(fit, records, residuals, Settings())
    return anchors(cost, fit.point, residuals.covariance, residuals.correlation_time)


@pytest.mark.parametrize("n_missing", [0, 30])
def test_they_are_the_posterior_mean_given_the_first_measured_rows(fit, records, n_missing):
    records = replace(records, y=np.where(records.ages[:, None] < n_missing, np.nan, records.y))
    model, residuals = Affine.unpack(fit.structure, fit.point.theta), residuals_of(fit, records, 0)
    ages, mean = np.arange(n_missing, n_missing + N_ROWS), fit.point.x0.mean(axis=0)
    H = np.vstack([model.C @ np.linalg.matrix_power(model.A, age) for age in ages])
    P = np.cov(simulate(fit.structure, fit.point, records).states.T, bias=True)
    R = residuals.covariance * min(residuals.correlation_time, N_ROWS) * np.eye(N_ROWS)
    usual = simulate(fit.structure, fit.point._replace(x0=np.tile(mean, (3, 1))), records).outputs
    surprises = (records.y - usual)[records.starts[:, None] + ages, 0]
    expected = mean + surprises @ np.linalg.solve(H @ P @ H.T + R, H @ P)
    np.testing.assert_allclose(anchors_of(fit, records), expected, atol=1e-4)


@pytest.mark.parametrize("solver", ["lm", "lbfgs"])
def test_a_solver_leaves_them_and_moves_the_model(fit, records, solver):
    moved = stage(fit, records, Settings(solver, same_start=True)).fit.point
    np.testing.assert_allclose(moved.x0, anchors_of(fit, records), atol=1e-9)
    assert np.abs(moved.x0 - fit.point.x0).max() > 0.01
    assert np.abs(moved.theta - fit.point.theta).max() > 1e-3


def test_an_anchored_fit_converges(fit, records):
    assert converge(fit, records, Settings(same_start=True)).converged


def test_a_given_prior_keeps_its_stated_cost(fit, records):
    fits = [stage(fit, records, Settings(variance=1.0, same_start=flag)).fit for flag in (0, 1)]
    np.testing.assert_array_equal(fits[0].point.x0, fits[1].point.x0)


def test_only_several_records_from_one_level_begin_alike(records):
    assert begin_alike(records)
    assert begin_alike(replace(records, y=np.column_stack([records.y, np.ones(len(records))])))
    assert not begin_alike(records.head(LENGTH))
    assert not begin_alike(records.cut(100))
    assert not begin_alike(replace(records, y=np.where(records.ages[:, None], records.y, np.nan)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 8, 9])  # without anchors they err by 0.33, 2.1 and 0.29
def test_a_few_zigzags_predict_another(seed):
    records, (u, y) = trials(seed), zigzag(0.8, np.random.default_rng(100 + seed))
    model = LPVSSRegressor(random_state=0)
    model.fit(records.v, records.y, records=np.repeat(range(3), LENGTH))
    error = model.predict(u, y_init=y[:20]) - y
    assert np.sqrt(np.mean(error**2)) < 0.25 * y.std()
