"""A fitted model takes on more states."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklpv import LPVSSRegressor
from sklpv._estimation.fitting import Fit, Settings, converge, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._selection.nonlinear.growth import grown
from tests import plants

LPV = Structure(2, 2, 2, n_scheduling=2, hidden=(3, 2))
STRUCTURES = [
    LPV,
    replace(LPV, n_states=1, hidden=(), scheduling_map="unbounded", intercept=False),
    replace(LPV, n_measured=2, scheduling_map="measured", feedthrough=False),
    replace(LPV, n_measured=1, corrected=True, n_lags=2, ma_pole=0.5),
]


@pytest.mark.parametrize("structure", STRUCTURES)
def test_new_states_move_but_change_neither_the_response_nor_the_priors_pull(structure):
    rng, n, p = np.random.default_rng(0), structure.n_states, structure.n_parameters
    v = rng.normal(size=(600, structure.n_inputs + structure.n_measured))
    records = Records(v, rng.normal(size=(600, 2)), np.array([0, 250]))
    point = Point(0.15 * rng.normal(size=p), rng.normal(size=(2, structure.order)))
    fit = Fit(structure, point, rng.normal(size=p), rng.uniform(1, 2, p), rng.random(p) < 0.5)
    larger = grown(fit, n + 3, records, rng)
    before, after = (simulate(f.structure, f.point, records) for f in (fit, larger))
    assert_allclose(after.outputs, before.outputs, atol=1e-12)
    assert_allclose(after.states[:, n : n + 3].std(axis=0), 1)
    pulls = [np.sum((f.point.theta - f.prior_mean) ** 2 / f.prior_variance) for f in (fit, larger)]
    assert pulls[1] == pytest.approx(pulls[0])


@pytest.mark.parametrize("seed", range(3))
def test_a_grown_model_learns_the_mode_that_it_lacked(seed):
    u, y = plants.record(plants.linear, seed=seed)
    records = Records.single(u, y[:, None])
    fit = linear.Starts(Structure(1, 1, 1), records, Settings(), 0).best(False, False)
    larger = converge(grown(fit, 2, records, np.random.default_rng(seed)), records, Settings())
    before, after = (np.exp(residuals_of(f, records, False).log_rms) for f in (fit, larger))
    assert before > 5 * plants.NOISE
    assert after < 1.1 * plants.NOISE


def echoes(u):
    """They are even in the input, so a linear model has no use for the states that carry them."""
    return u[:, 0] + lfilter(0.7 ** np.arange(4), 1, np.cos(1.5 * u[:, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("stable", [False, True])
def test_a_long_record_finds_the_states_that_only_the_nonlinearity_needs(stable):
    model = LPVSSRegressor(stable=stable, random_state=1).fit(*plants.record(echoes, 13_000, 1))
    new = plants.inputs(500, 9)
    assert plants.rms((model.predict(new) - echoes(new))[20:]) < plants.NOISE
    assert stable or model.n_states_ <= 4
