"""State feedback for a quadratic cost. An observer's gain solves the dual problem."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth, solve_discrete_are

from sklpv._typing import Array
from sklpv.analysis import _lmi

# The inequalities take minutes beyond this, which a long dead time soon passes.
MAX_STATES = 32


class Problem(NamedTuple):
    """Minimise Σ ‖C x + D u‖² + uᵀ diag(R) u, for x⁺ = A x + B u. Matrices stack as a model's."""

    A: Array
    B: Array
    C: Array
    D: Array
    R: Array
    n_integrals: int = 0  # the last states, which are in the outputs' units

    def at(self, rho: Array) -> list[Array]:
        """The four matrices at each rho, for inputs that are scaled to cost 1."""
        basis, root = np.insert(rho, 0, 1.0, axis=-1), np.sqrt(self.R)
        return [np.tensordot(basis, M, 1) for M in (self.A, self.B / root, self.C, self.D / root)]

    def is_stabilised(self, K: Array, rho: Array) -> bool:
        A, B, gain = (np.tensordot(np.append(1.0, rho), M, 1) for M in (self.A, self.B, K))
        return bool(np.abs(np.linalg.eigvals(A - B @ gain)).max() < 1 - 1e-9)


def riccati_gain(problem: Problem, rho: Array) -> tuple[Array, Array] | None:
    """Return the optimal K at rho, stacked as a constant, and its cost matrix P."""
    A, B, C, D = problem.at(rho)
    R, cross = np.eye(B.shape[1]) + D.T @ D, C.T @ D
    try:
        P = solve_discrete_are(A, B, C.T @ C, R, s=cross)
    except ValueError:  # a LinAlgError is one
        return None
    K = np.zeros_like(problem.B.mT)
    K[0] = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T) / np.sqrt(problem.R)[:, None]
    return (K, P) if problem.is_stabilised(K, rho) else None


def scheduled_gain(problem: Problem, corners: Array) -> tuple[Array, Array] | None:
    """Return the stacked K and the P that bound the cost under u = -K(rho) x, over a box."""
    cp, (A, B, C, D) = _lmi.cvxpy(), problem.at(corners)
    n, m = B.shape[1:]
    if n > MAX_STATES:
        return None
    # A small cost on the plant's states keeps P definite. The Riccati solution scales the problem.
    cost, plant = np.mean(C.mT @ C, axis=0), np.arange(n) < n - problem.n_integrals
    floor = 1e-4 * np.diag(cost)[plant].mean() * np.diag(plant)
    try:
        nominal = solve_discrete_are(A.mean(axis=0), B.mean(axis=0), cost + floor, np.eye(m))
        T = np.linalg.cholesky(nominal).T
    except ValueError:
        return None
    inverse = np.linalg.inv(T)
    H = np.hstack([C, np.broadcast_to(np.sqrt(floor), A.shape), np.zeros_like(B.mT)]) @ inverse
    J = np.hstack([D, np.zeros_like(B), np.broadcast_to(np.eye(m), (len(B), m, m))])
    # Only the norm of H x + J u counts, so rows beyond its rank are waste.
    rows = orth(np.hstack([*H, *J])).T
    F, G = np.hstack([T @ A @ inverse, rows @ H]), np.hstack([T @ B, rows @ J])

    X, bound = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), symmetric=True)
    # K X, affine in rho, in an orthonormal basis of the affine functions on the corners.
    basis = np.insert(corners, 0, 1.0, axis=1)
    planes, k = orth(basis), len(rows)
    terms = [cp.Variable((m, n)) for _ in planes.T]
    Y: list[Any] = [sum(w * term for w, term in zip(row, terms, strict=True)) for row in planes]
    constraints = [cp.bmat([[bound, np.eye(n)], [np.eye(n), X]]) >> 0]
    weights = cp.bmat([[X, np.zeros((n, k))], [np.zeros((k, n)), np.eye(k)]])
    # B(rho) K(rho) is quadratic in rho, so the closed loop is a mean over pairs of corners.
    for i in range(len(corners)):
        for j in range(i + 1):
            closed = ((F[i] + F[j]) @ X - G[i] @ Y[j] - G[j] @ Y[i]) / 2
            constraints.append(_lmi.symmetric(cp.bmat([[X, closed.T], [closed, weights]])) >> 0)
    if not _lmi.solve(cp.Minimize(cp.trace(bound)), constraints):
        return None

    P = _lmi.symmetric(T.T @ np.linalg.inv(X.value) @ T)
    K = np.tensordot(np.linalg.pinv(basis), [gain.value for gain in Y], 1)
    K = K @ np.linalg.inv(X.value) @ T
    pairs = A[:, None] - B[:, None] @ np.tensordot(basis, K, 1)
    if not _lmi.contraction((pairs + pairs.swapaxes(0, 1)) / 2, P) < 1:
        return None
    return K / np.sqrt(problem.R)[:, None], P
