"""A slow mode stays if the inputs move it. `test_plants` has those that follow a drift."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklpv import LPVSSRegressor
from sklpv._estimation.fitting import Fit
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._selection.folds import make_folds
from sklpv._selection.nonlinear.slow_modes import as_trend, slow_modes
from tests import cases
from tests.cases import lag
from tests.plants import noisy, rms


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slow", [[[0.999]], [[0.998, 0.003], [-0.003, 0.998]]])
def test_a_slow_mode_becomes_a_ramp_and_the_fast_one_is_untouched(seed, slow):
    rng, n = np.random.default_rng(seed), len(slow) + 1
    modal, T = np.pad(slow, (1, 0)), rng.normal(size=(n, n))
    modal[0, 0] = 0.5
    structure = Structure(n, 1, 1)
    theta = rng.normal(size=structure.n_parameters)
    structure.unpack(theta).state[:, 0, :n] = T @ modal @ np.linalg.inv(T)
    fold = make_folds(Records.single(*rng.normal(size=(2, 1000, 1))))[0]
    records, unused = fold.training, np.ones_like(theta)
    fit = Fit(structure, Point(theta, rng.normal(size=(4, n))), unused, unused, unused)

    modes = slow_modes(fit, fold)
    assert len(modes) == len(slow)
    before, after = (
        np.linalg.solve(T, simulate(structure, f.point, records).states.T).T
        for f in (fit, as_trend(modes[0], fit, fold))
    )
    within = records.ages[1:] > 0
    rate = np.diff(before[:, 1:], axis=0)[within].mean(axis=0)
    assert_allclose(after[:, 0], before[:, 0], atol=1e-7)
    assert_allclose(np.diff(after[:, 1:], axis=0)[within] - rate, 0, atol=1e-7)


def room(u):
    """The air answers in 5 rows, and the walls in 150."""
    heat = np.tanh(3 * u) + 0.6 * u**2
    return lag(heat, 5, 1) + lag(heat, 150, 1.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_thermal_mass_is_not_taken_for_a_drift(seed):
    """Without its slow mode, a model errs by over 40% on long steps."""
    rng = np.random.default_rng(seed)
    u = cases.steps(rng, 12, 1000)
    y = room(u) + lfilter([0.05], [1, -0.7], rng.normal(size=1000))
    model = LPVSSRegressor(random_state=0).fit(u[:, None], y)
    u = cases.steps(np.random.default_rng(0), 150, 900)
    y = room(u)
    assert rms(model.predict(u[:, None], y_init=y[:20]) - y) < 0.3 * y.std()


@pytest.mark.slow
def test_a_fit_to_the_free_run_may_not_follow_a_drift_either():
    """On this record it would win, and move the second output by twice its spread."""
    rng = np.random.default_rng(7)
    u = cases.steps(rng, 25, 800)
    y = noisy(np.column_stack([lag(np.tanh(2 * u), 8, 1), np.cumsum(rng.normal(0, 0.1, 800))]), 7)
    model = LPVSSRegressor(random_state=0).fit(u[:, None], y)
    u = cases.steps(np.random.default_rng(99), 100, 800)
    assert model.predict(u[:, None])[:, 1].std() < 0.1 * y[:, 1].std()
