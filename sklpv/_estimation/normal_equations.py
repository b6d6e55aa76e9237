"""Normal equations in θ and every record's initial state.

An initial state touches only its own record, so the matrix is an arrow. Its
Schur complement keeps the cost linear in the number of records.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrs

from sklpv._kernels.structure import Structure
from sklpv._kernels.tangent import JacobianChunk
from sklpv._typing import Array


class Point(NamedTuple):
    """The unknowns, or a direction among them."""

    theta: Array
    x0: Array  # (n_records, n_states)

    def plus(self, other: "Point", times: float = 1.0) -> "Point":
        return Point(self.theta + times * other.theta, self.x0 + times * other.x0)

    def dot(self, other: "Point") -> float:
        return float(self.theta @ other.theta + np.vdot(self.x0, other.x0))


class Factorisation(NamedTuple):
    cholesky: Array  # lower, of θ's precision with the initial states marginalised
    x0_root: Array  # of each initial state's covariance, given θ
    x0_gain: Array  # how each initial state's optimum moves with θ

    def solve(self, b: Point) -> Point:
        reduced = b.theta + b.x0.ravel() @ self.x0_gain.reshape(b.x0.size, -1)
        theta = dpotrs(self.cholesky.T, reduced)[0]  # cho_solve's checks would take longer
        local = self.x0_root @ (self.x0_root.mT @ b.x0[..., None])
        return Point(theta, local[..., 0] + self.x0_gain @ theta)

    def covariance_root(self) -> Array:
        """R with R Rᵀ the covariance of θ."""
        identity = np.eye(len(self.cholesky))
        return solve_triangular(self.cholesky, identity, lower=True, check_finite=False).T

    def log_determinant(self) -> float:
        x0_part = np.log(np.diagonal(self.x0_root, axis1=1, axis2=2)).sum()
        return 2 * float(np.log(np.diag(self.cholesky)).sum() - x0_part)


class NormalEquations(NamedTuple):
    theta_theta: Array
    x0_theta: Array  # (n_records, n_states, n_parameters)
    x0_x0: Array  # (n_records, n_states, n_states)
    gradient: Point

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.theta_theta).all() and np.isfinite(self.x0_x0).all())

    def x0_root(self, damping: float = 0.0) -> Array:
        """A square root of each initial state's covariance, given θ."""
        x0_x0 = self.x0_x0 + damping * np.eye(self.x0_x0.shape[1])
        # An upper triangle needs no pivots, which would mix a frozen state's scale into the others.
        return np.linalg.inv(cholesky(x0_x0, x0_x0).mT)

    def factor(self, theta_damping: Array | float = 0.0, x0_damping: float = 0.0) -> Factorisation:
        x0_root = self.x0_root(x0_damping)
        coupling = x0_root.mT @ self.x0_theta
        stacked = coupling.reshape(-1, coupling.shape[2])
        schur = self.theta_theta + theta_damping
        schur -= stacked.T @ stacked
        return Factorisation(cholesky(schur, self.theta_theta), x0_root, -x0_root @ coupling)


def cholesky(matrix: Array, source: Array) -> Array:
    """Factor a matrix that is definite but for the rounding errors of summing `source`."""
    for exponent in range(-15, 0, 2):
        jittered = matrix.copy()
        np.einsum("...ii->...i", jittered)[:] += 10.0**exponent * source.diagonal(0, -2, -1)
        try:
            return np.linalg.cholesky(jittered)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("The Gauss-Newton Hessian is not positive definite.")


def accumulate(
    structure: Structure,
    chunks: Iterable[JacobianChunk],
    residuals: Array,
    starts: Array,
    kept: Array | None = None,
    with_theta: bool = True,
) -> NormalEquations:
    """Sum JᵀJ and Jᵀε chunk by chunk, so that no whole Jacobian is ever held.

    With `kept`, the chunks hold only the rows that it marks, and Jᵀε is left at zero.
    """
    n_x, n_y = structure.order, structure.n_outputs
    width = n_x + structure.n_parameters
    gram, gradient = np.zeros((width if with_theta else n_x, width)), np.zeros(width)
    x0_gram, x0_gradient = np.zeros((len(starts), n_x, width)), np.zeros((len(starts), n_x))
    pending: list[Array] = []
    with np.errstate(all="ignore"):  # callers ask `is_finite`
        for rows, J, _ in chunks:
            first, last = np.searchsorted(starts, [rows.start, rows.stop - 1], side="right") - 1
            edges = np.array([rows.start, *starts[first + 1 : last + 1], rows.stop]) - rows.start
            if kept is None:
                gradient += residuals[rows].ravel() @ J.reshape(-1, width)
                pulls = np.einsum("ky,kyx->kx", residuals[rows], J[..., :n_x])
                x0_gradient[first : last + 1] += np.add.reduceat(pulls, edges[:-1])
            else:
                edges = np.searchsorted(np.flatnonzero(kept[rows]), edges)
            J = J.reshape(-1, width)
            pending.append(J)
            # A product of few rows would cost more to store than to compute.
            if sum(map(len, pending)) >= 2 * width:
                _add_products(gram, pending)
            for record, (a, b) in enumerate(pairwise(n_y * edges), first):
                x0_gram[record] += J[a:b, :n_x].T @ J[a:b]
        _add_products(gram, pending)
    return NormalEquations(
        gram[n_x:, n_x:], x0_gram[..., n_x:], x0_gram[..., :n_x], Point(gradient[n_x:], x0_gradient)
    )


def _add_products(gram: Array, pending: list[Array]) -> None:
    """Add JᵀJ of the pending rows, and empty their list."""
    if pending:
        J = np.vstack(pending) if len(pending) > 1 else pending[0]
        gram += J[:, : len(gram)].T @ J
        pending.clear()
