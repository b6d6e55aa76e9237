from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._kernels.tangent import Tangent
from sklpv._kernels.xla.equations import predictor
from sklpv._model.units import Scale, Units
from tests.plants import numpy_simulation

PAPER = Structure(6, 2, 2, 0, 1, (3, 3), "tanh", "unbounded", feedthrough=False, intercept=False)
STRUCTURES = [
    PAPER,
    Structure(2, 1, 1),
    Structure(3, 2, 2, 1, 2, (4,), "softplus"),
    Structure(2, 1, 1, 2, 2, (), scheduling_map="measured"),
    Structure(2, 2, 2, feedthrough=False, corrected=True, n_lags=2, ma_pole=0.5),
    Structure(2, 1, 2, 0, 2, (3,), corrected=True, n_lags=1, ma_pole=0.7),
    Structure(2, 1, 1, 0, 1, (3,), n_lags=3),
]

pytestmark = pytest.mark.usefixtures("either_backend")


def problem(structure, n, starts):
    rng = np.random.default_rng(0)
    theta = 0.15 * rng.normal(size=structure.n_parameters)
    v = 0.5 * rng.normal(size=(n, structure.n_inputs + structure.n_measured))
    y = rng.normal(size=(n, structure.n_outputs))
    y[rng.uniform(size=y.shape) < 0.2 * (np.arange(n)[:, None] < 200)] = np.nan
    return theta, rng.normal(size=(len(starts), structure.order)), v, np.array(starts), y


def jacobian(structure, theta, x0, v, starts, y):
    states = stream.simulate(structure, theta, x0, v, starts, y).states
    return np.concatenate(
        [c.J for c in Tangent(structure, theta, states, v, starts, y).jacobians()]
    )


def test_the_papers_structure_has_the_papers_number_of_parameters():
    assert PAPER.n_parameters + PAPER.n_states == 168


@pytest.mark.parametrize("structure", STRUCTURES)
def test_sensitivities_agree_with_automatic_differentiation(structure):
    theta, x0, v, starts, y = problem(structure, 300, [0])

    def outputs(x, theta):
        step = partial(predictor, structure, structure.unpack(theta))
        return jax.lax.scan(lambda z, row: step(z, *row), x, (v, y))[1]

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        expected = np.concatenate(jax.jacfwd(outputs, (0, 1))(x0[0], theta), axis=-1)
    assert_allclose(jacobian(structure, theta, x0, v, starts, y), expected, atol=1e-12)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_sensitivities_and_adjoint_agree_with_finite_differences_across_records(structure):
    theta, x0, v, starts, y = problem(structure, 2300, [0, 1, 256, 700, 2048, 2299])
    rng = np.random.default_rng(1)
    d_theta, d_x0 = rng.normal(size=theta.shape), rng.normal(size=x0.shape)
    ahead, behind = (
        stream.simulate(structure, theta + h * d_theta, x0 + h * d_x0, v, starts, y).outputs
        for h in (1e-6, -1e-6)
    )
    expected = (ahead - behind) / 2e-6

    J_x0, J_theta = np.split(
        jacobian(structure, theta, x0, v, starts, y), [structure.order], axis=2
    )
    own = d_x0.repeat(np.diff(starts, append=len(v)), axis=0)
    assert_allclose(J_theta @ d_theta + np.einsum("kij,kj->ki", J_x0, own), expected, atol=1e-6)

    w, states = (
        rng.normal(size=expected.shape),
        stream.simulate(structure, theta, x0, v, starts, y).states,
    )
    g_theta, g_x0 = Tangent(structure, theta, states, v, starts, y).pull_back(w)
    assert_allclose(g_theta @ d_theta + np.vdot(g_x0, d_x0), np.vdot(w, expected), rtol=1e-6)


def test_simulation_agrees_with_a_numpy_loop_on_50000_samples():
    theta, x0, v, starts, _ = problem(PAPER, 50_000, [0])
    same = Scale(np.zeros(2), np.ones(2))
    model = Units(same, same, (), ("a", "b"), ("c", "d"), None, False).model(
        PAPER, theta, np.zeros((1, 2))
    )
    outputs = stream.simulate(PAPER, theta, x0, v, starts).outputs
    assert_allclose(outputs, numpy_simulation(model, v, x0[0]), atol=1e-12)
