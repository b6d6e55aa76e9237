"""Fits to the free run and to the one-step forecast at once."""

import numpy as np
import pytest

from sklpv._estimation.disturbance import with_arma, without_disturbance
from sklpv._estimation.fitting import Settings, residuals_of
from sklpv._estimation.free_run import Guesses, converge_with_guesses, reconcile
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from tests import cases

LAG = Structure(1, 1, 1)


def fitted_lag(u, disturbance, joint=False):
    records = Records.single(u[:, None], (cases.lag(u, 10, 4) + disturbance)[:, None])
    return linear.Starts(LAG, records, Settings(), 0).best(joint, False), records


def errors(fit, records):
    """Of the free run, and one step ahead."""
    both = without_disturbance(fit), with_arma(fit, records)
    return np.exp([residuals_of(one, records, False).log_rms for one in both])


@pytest.fixture
def with_a_false_feedthrough():
    """The plant has no D. A small one is lost in the slow disturbance of a free run."""
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(2, 2000))
    fit, records = fitted_lag(u, 0.1 * np.sin(np.arange(2000) / 40) + 1e-4 * noise)
    LAG.unpack(fit.point.theta).output[0, 0, 1] += 0.01
    return fit, records


def test_reconciling_mends_the_forecast_and_keeps_the_free_run(with_a_false_feedthrough):
    fit, records = with_a_false_feedthrough
    before = errors(fit, records)
    after = errors(reconcile(fit, records, Settings(), np.log(2e-4)), records)
    assert after[0] < 1.1 * before[0]
    assert after[1] < 0.1 * before[1]


def test_a_fit_follows_guesses_only_as_far_as_they_are_sure():
    rng = np.random.default_rng(0)
    u = rng.normal(size=500)
    fit, records = fitted_lag(u, 0.1 * cases.lag(rng.normal(size=500), 3, 3))
    step = np.ones((300, 1))

    def gain(variance):
        runs = Records(step, cases.lag(step[:, 0], 10, 5)[:, None], np.zeros(1, int), variance)
        refit = converge_with_guesses(fit, records, Guesses(runs, np.zeros((1, 1))), Settings())
        assert refit.point.x0.shape == fit.point.x0.shape
        weights = LAG.unpack(refit.point.theta)
        (a, b, _), (c, d, _) = weights.state[0, 0], weights.output[0, 0]
        return c * b / (1 - a) + d

    assert gain(1e3 * step) == pytest.approx(4, abs=0.15)
    assert gain(1e-6 * step) == pytest.approx(5, abs=0.15)


@pytest.mark.parametrize("solver", ["lm", "lbfgs"])
def test_a_drift_cannot_explain_a_guess_away(solver):
    u, noise = np.random.default_rng(0).normal(size=(2, 500))
    fit, records = fitted_lag(u, 0.1 * np.cumsum(noise), joint=True)
    v = np.zeros((30, 1))
    runs = Records(v, v + 5, np.zeros(1, int), v + 1e-4)
    refit = converge_with_guesses(fit, records, Guesses(runs, np.zeros((1, 1))), Settings(solver))
    (a, _, b), (c, _, d) = (m[0, 0] for m in refit.structure.unpack(refit.point.theta)[:3:2])
    assert c * b / (1 - a) + d == pytest.approx(5, abs=0.05)
