"""The C recursions, beside those of NumPy and XLA."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from sklpv import LPVSSRegressor
from sklpv._estimation.noise import Whitener
from sklpv._kernels import stream
from sklpv._kernels.native import calls
from sklpv._kernels.partials import ACTIVATIONS
from sklpv._kernels.structure import Structure
from sklpv._kernels.tangent import Tangent
from tests import plants
from tests.kernels.test_kernels import PAPER, problem

pytestmark = pytest.mark.skipif(not calls.library, reason="installed without a C compiler")


def with_and_without(compute):
    with patch.object(calls, "library", None):
        expected = compute()
    return zip(compute(), expected, strict=True)


@st.composite
def structures(draw):
    n_measured, n_lags = draw(st.integers(0, 2)), draw(st.integers(0, 3))
    kind = draw(st.sampled_from(["bounded", "unbounded"] + ["measured"] * bool(n_measured)))
    return Structure(
        n_states=draw(st.integers(1, 9)),
        n_inputs=draw(st.integers(1, 3)),
        n_outputs=draw(st.sampled_from([1, 2, 3, 13])),
        n_measured=n_measured,
        n_scheduling=n_measured if kind == "measured" else draw(st.integers(0, 3)),
        hidden=tuple(draw(st.lists(st.integers(1, 6), max_size=2))),
        activation=draw(st.sampled_from(list(ACTIVATIONS))),
        scheduling_map=kind,
        feedthrough=draw(st.booleans()),
        intercept=draw(st.booleans()),
        corrected=draw(st.booleans()),
        n_lags=n_lags,
        ma_pole=0.6 * bool(n_lags),
    )


@settings(max_examples=60)
@given(structures(), st.integers(1, 300), st.integers(0, 9), st.sampled_from([0.02, 0.3, 1.0]))
def test_any_model_has_the_same_run_gradient_and_jacobian(structure, n, n_cuts, share):
    rng = np.random.default_rng(n)
    theta, z0, v, starts, y = problem(structure, n, np.unique([0, *rng.integers(n, size=n_cuts)]))
    theta, w, kept = theta / 2, rng.normal(size=y.shape), rng.random(n) < share
    whitener = Whitener.of(np.eye(structure.n_outputs) + 0.5, y)
    kept[0] = True

    def compute():
        run = stream.simulate(structure, theta, z0, v, starts, y)
        tangent = Tangent(structure, theta, run.states, v, starts, y)
        chunks = list(tangent.jacobians(whitener, kept))
        J = np.concatenate([chunk.J for chunk in chunks])
        return *run, *tangent.pull_back(w), J, chunks[-1].final_sensitivity

    for own, expected in with_and_without(compute):
        assert_allclose(own, expected, atol=1e-10)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_a_divergence_is_not_hidden(activation):
    structure = Structure(2, 1, 1, 0, 2, (3,), activation)
    theta, z0, v, starts, _ = problem(structure, 2000, [0])
    structure.unpack(theta).state[:, 0, :2] = 5 * np.eye(2)
    assert not np.isfinite(stream.simulate(structure, theta, z0, v, starts).outputs[1000:]).any()


def test_a_record_that_diverges_leaves_the_others_as_they_were():
    theta, z0, v, starts, y = problem(PAPER, 90, [0, 10, 40, 45, 80])
    sound = stream.simulate(PAPER, theta, z0, v, starts, y).outputs
    z0[0] = np.nan
    spoilt = stream.simulate(PAPER, theta, z0, v, starts, y).outputs
    assert np.isnan(spoilt[:10]).all()
    assert_array_equal(spoilt[10:], sound[10:])


@pytest.mark.parametrize(
    ("activation", "exact", "largest", "rtol"),
    [
        ("tanh", np.tanh, 1e300, 0),
        ("logistic", expit, 1e300, 0),
        # These are unbounded, so rho times u would overflow.
        ("softplus", lambda a: np.logaddexp(a, 0), 1e150, 2e-16),
        ("relu", lambda a: np.maximum(a, 0), 1e150, 0),
        ("identity", lambda a: a, 1e150, 0),
    ],
)
def test_an_activation_is_exact_to_rounding_for_any_argument(activation, exact, largest, rtol):
    """The output is one neuron of the input."""
    structure = Structure(1, 1, 1, 0, 1, (1,), activation, "unbounded", True, intercept=True)
    theta, sizes = np.zeros(structure.n_parameters), np.geomspace(1e-300, largest, 999)
    weights = structure.unpack(theta)
    (first, _), (second, _) = structure.layers(weights.network)
    first[0, 1] = second[0, 0] = weights.output[0, 1, -1] = 1
    v = np.r_[np.linspace(-40, 40, 9999), sizes, -sizes][:, None]
    run = stream.simulate(structure, theta, np.zeros((1, 1)), v, np.zeros(1, int))
    assert_allclose(run.outputs, exact(v), rtol=rtol, atol=5e-16)


@pytest.mark.parametrize("short", ["theta", "v", "y", "z0"])
def test_an_array_of_the_wrong_size_never_reaches_c(short):
    arrays = dict(
        zip(["theta", "z0", "v", "starts", "y"], problem(PAPER, 50, [0]), strict=True),
    )
    with pytest.raises(ValueError, match="shape"):
        calls.simulate(PAPER, **arrays | {short: arrays[short][..., :-1]})


def test_c_never_reads_more_scheduling_signals_than_there_are():
    structure = Structure(2, 1, 1, n_measured=1, n_scheduling=2, scheduling_map="measured")
    with pytest.raises(ValueError, match="more scheduling variables"):
        calls.simulate(structure, *problem(structure, 50, [0]))


def test_a_default_fit_does_not_depend_on_a_compiler():
    u, y = plants.record(plants.nonlinear, 300)

    def compute():
        return LPVSSRegressor(random_state=0).fit(u, y).predict(u, return_std=True)

    for own, expected in with_and_without(compute):
        assert_allclose(own, expected, atol=1e-5)
