import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from sklpv._estimation import noise
from sklpv._estimation.normal_equations import NormalEquations, Point
from sklpv._estimation.objective import FROZEN, X0_VARIANCE, Objective, Prior, simulate
from sklpv._estimation.records import Records
from sklpv._estimation.solvers import levenberg_marquardt
from sklpv._estimation.stability import Barrier, PolePenalty
from sklpv._kernels.structure import Structure
from sklpv._linear.basis import basis_directions
from sklpv._uncertainty.posterior import log_evidence, woodbury

STRUCTURE = Structure(2, 1, 2, 0, 2, (3,))
NOISE = np.array([[0.5, 0.2], [0.2, 0.3]])


@pytest.fixture
def case():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 2))
    y[rng.uniform(size=y.shape) < 0.2] = np.nan
    records = Records(rng.normal(size=(300, 1)), y, np.array([0, 40, 270]))
    point = Point(0.2 * rng.normal(size=STRUCTURE.n_parameters), rng.normal(size=(3, 2)))
    prior = Prior(0.1 * point.theta, rng.uniform(0.5, 2, size=len(point.theta)))
    return Objective(STRUCTURE, records, noise.Whitener.of(NOISE, y), prior), point


def differences(function, vector, h=1e-6):
    steps = h * np.eye(len(vector))
    return np.array([function(vector + s) - function(vector - s) for s in steps]).T / (2 * h)


def test_the_cost_is_the_gaussian_likelihood_of_the_measured_entries(case):
    cost, point = case
    at = cost.evaluate(point)
    squares = sum(
        e[m] @ np.linalg.solve(NOISE[np.ix_(m, m)], e[m])
        for e in at.errors
        for m in [np.isfinite(e)]
    )
    assert_allclose(at.cost - cost.penalty(point), squares / 2)


def test_the_arrow_factorisation_agrees_with_the_dense_normal_equations(case):
    cost, point = case
    p, at = len(point.theta), cost.evaluate(point)

    def unflatten(vector):
        return Point(vector[:p], vector[p:].reshape(3, 2))

    flat = np.append(*point)
    J = differences(lambda vector: cost.evaluate(unflatten(vector)).whitened.ravel(), flat)
    precision = J.T @ J + np.diag(1 / np.append(cost.prior.variance, [X0_VARIANCE] * 6))
    gradient = differences(lambda vector: cost.evaluate(unflatten(vector)).cost, flat)

    equations = cost.normal_equations(at)
    factors = equations.factor()
    root = factors.covariance_root()
    assert_allclose(np.append(*equations.gradient), gradient, atol=1e-5)
    assert_allclose(np.append(*cost.gradient(at)), gradient, atol=1e-5)
    assert_allclose(
        np.append(*factors.solve(equations.gradient)),
        np.linalg.solve(precision, gradient),
        atol=1e-5,
    )
    assert_allclose(root @ root.T, np.linalg.inv(precision)[:p, :p], atol=1e-6)
    assert_allclose(factors.log_determinant(), np.linalg.slogdet(precision)[1], rtol=1e-7)


def test_the_log_evidence_is_exact_where_the_model_is_linear_in_its_unknowns():
    structure, rng = Structure(1, 1, 1), np.random.default_rng(0)
    records = Records.single(rng.normal(size=(40, 1)), rng.normal(size=(40, 1)))
    # A = 0.5 and C = 1 are held still, which leaves B, D, the offsets and x0.
    prior = Prior(np.array([0.5, 0, 0, 1, 0, 0]), np.array([1e-18, 2, 2, 1e-18, 2, 2]))
    cost = Objective(structure, records, noise.Whitener.of(np.array([[0.7]]), records.y), prior)
    point = Point(prior.mean, np.zeros((1, 1)))
    equations = cost.normal_equations(cost.evaluate(point))
    at = cost.evaluate(point.plus(equations.factor().solve(equations.gradient), -1))

    direct = np.column_stack([records.v, np.ones(40)])
    basis = np.sqrt(2) * np.hstack([direct, lfilter([0, 1], [1, -0.5], direct, axis=0)])
    free = np.sqrt(X0_VARIANCE) * 0.5 ** np.arange(40)
    marginal = multivariate_normal(cov=0.7 * np.eye(40) + basis @ basis.T + np.outer(free, free))
    assert_allclose(
        log_evidence(cost, at, cost.normal_equations(at).factor()), marginal.logpdf(records.y[:, 0])
    )


@pytest.mark.parametrize("rows", [1, 7])
def test_the_woodbury_recursion_gives_the_inverse_of_the_hessian(rows):
    rng = np.random.default_rng(0)
    J, errors, prior = rng.normal(size=(70, 9)), rng.normal(size=70), np.diag(rng.uniform(1, 9, 9))
    shift, covariance = woodbury(
        prior, zip(J.reshape(-1, rows, 9), errors.reshape(-1, rows), strict=True)
    )
    expected = np.linalg.inv(np.linalg.inv(prior) + J.T @ J)
    assert_allclose(covariance, expected, atol=1e-12)
    assert_allclose(shift, -expected @ J.T @ errors, atol=1e-12)


@pytest.mark.parametrize("slowest", [np.inf, 3.0])
@pytest.mark.parametrize("size", [0.3, 3.0])
def test_the_pole_penalty_has_the_gradient_it_claims(case, size, slowest):
    penalty, theta = PolePenalty.of(STRUCTURE, 80, 2.0, 3.0, slowest), size * case[1].theta
    assert_allclose(
        penalty.gradient(theta), differences(penalty.value, theta), rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_solver_slides_along_a_double_pole_at_the_wall(seed):
    """The data pull two poles out of the unit circle, so they meet at 1, on the price's kink."""
    structure = Structure(2, 1, 1, feedthrough=False, intercept=False)
    u, theta = np.random.default_rng(seed).normal(size=(60, 1)), np.zeros(structure.n_parameters)
    y = lfilter([0, 0.02], np.poly([1.02, 1.02]), u, axis=0)
    weights = structure.unpack(theta)
    weights.state[:, 0], weights.output[0, 0, 0] = [[0.9, 0.1, 0], [-0.1, 0.9, 0.2]], 1
    penalty, prior = PolePenalty.of(structure, 60, 3.0), Prior(theta, np.ones(len(theta)))
    whitener = noise.Whitener.of(np.eye(1) * y.var() / 100, y)
    cost = Objective(structure, Records(u, y, np.zeros(1, int)), whitener, prior, (penalty,))
    start = cost.evaluate(Point(theta, np.zeros((1, 2))))
    solution = levenberg_marquardt.minimise(cost, start, 60, 1e-9)
    assert_allclose(np.linalg.eigvals(penalty.matrices(solution.best.point.theta)), 1, atol=0.03)
    assert solution.damping < 1e6  # a solver caught on the kink ends above 1e11


def test_the_barrier_has_the_derivatives_it_claims_and_is_infinite_outside(case):
    barrier, theta = Barrier(STRUCTURE, np.array([[1, 0.3], [0, 0.8]]), 2.0), 0.5 * case[1].theta
    hessian = np.zeros((len(theta), len(theta)))
    barrier.add_hessian(theta, hessian)
    assert_allclose(barrier.gradient(theta), differences(barrier.value, theta), atol=1e-7)
    assert_allclose(hessian, differences(barrier.gradient, theta), atol=1e-6)
    assert barrier.value(20 * theta) == np.inf


def test_a_change_of_basis_moves_no_output_once_the_start_is_forgotten(case):
    cost, point = case

    def outputs(step):
        moved = point._replace(theta=point.theta + step)
        return simulate(STRUCTURE, moved, cost.records).outputs[200:270]

    for direction in basis_directions(STRUCTURE, point.theta).T:
        assert_allclose(
            (outputs(1e-6 * direction) - outputs(-1e-6 * direction)) / 2e-6, 0, atol=1e-7
        )


@pytest.mark.parametrize("pole", [0.0, 0.9, -0.9])
def test_the_correlation_time_of_an_autoregression_is_its_closed_form(pole):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=50_000))[:, None]
    assert noise.correlation_time(errors, np.array([0])) == pytest.approx(
        (1 + pole**2) / (1 - pole**2), rel=0.1
    )


@pytest.mark.parametrize("seed", range(3))
def test_frozen_states_that_would_explode_leave_the_equations_solvable(seed):
    """As the lags of an unstable ARMA model do, in a run that nothing disturbs."""
    rng = np.random.default_rng(seed)
    J = rng.normal(size=(100, 24))
    J[:, 4:14] = np.linspace(1.2, 1.6, 4) ** np.arange(100)[:, None] @ rng.normal(size=(4, 10))
    H = J.T @ J + np.diag(np.repeat([1, 1 / FROZEN, 1], [4, 10, 10]))
    equations = NormalEquations(H[14:, 14:], H[None, :14, 14:], H[None, :14, :14], None)
    root = equations.factor().covariance_root()
    others = np.r_[:4, 14:24]
    expected = np.diag(np.linalg.inv(H[np.ix_(others, others)]))[4:]
    assert_allclose(np.sum(root**2, axis=1), expected, rtol=0.25)  # a few rows go to the states
