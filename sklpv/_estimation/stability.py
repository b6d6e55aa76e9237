"""Terms of the cost that keep a model stable."""

from dataclasses import dataclass, field
from itertools import product
from typing import Self

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from sklpv._compat.functools import cached_property
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

_MAX_GAIN = 1 - 1e-6
_STIFFNESS = 10.0
_CORNER_HORIZON = 50


@dataclass(frozen=True)
class _CornerTerm:
    """A function of A(rho) at the corners of the scheduling box."""

    structure: Structure

    @cached_property
    def corners(self) -> Array:
        """[1, rho] at each corner of the box |rho_i| ≤ 1."""
        return np.array([(1.0, *c) for c in product((-1, 1), repeat=self.structure.n_scheduling)])

    @cached_property
    def indices(self) -> Array:
        """Where A_0, A_1, ... sit in θ."""
        blocks = self.structure.unpack(np.arange(self.structure.n_parameters))
        return blocks.state[:, :, : self.structure.n_states].swapaxes(0, 1).ravel()

    def matrices(self, theta: Array) -> Array:
        n = self.structure.n_states
        return (self.corners @ theta[self.indices].reshape(-1, n * n)).reshape(-1, n, n)

    def spread(self, d_corners: Array) -> Array:
        """Turn derivatives with respect to the corners' matrices into a gradient in θ."""
        gradient = np.zeros(self.structure.n_parameters)
        gradient[self.indices] = (self.corners.T @ d_corners.reshape(len(d_corners), -1)).ravel()
        return gradient


@dataclass(frozen=True)
class PolePenalty(_CornerTerm):
    """A price on the log time constant of every pole, which turns steep at the unit circle.

    Left free, a spare mode becomes a clock that fits the drift of the training
    record and ruins any other. A slow pole that the data need pays gladly.

    The price has a kink where a complex pair meets on the real axis, which its radius alone
    does not see coming. So the Hessian resists a pole's turn as much as its growth. A solver
    then slides along the kink, where it would otherwise halt.
    """

    # Each has a row for each point of the scheduling box at which the poles are priced.
    points: Array  # [1, rho]
    horizon: Array  # time constants beyond this many samples all cost the same
    weight: Array
    free: Array  # time constants below horizon / free cost next to nothing
    slowest: Array  # if finite, the price turns steep at this time constant already
    _last: dict[bytes, tuple[Array, Array, Array]] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls,
        structure: Structure,
        n_samples: int,
        weight: float,
        corner_weight: float = 0.0,
        slowest: float = np.inf,
    ) -> Self:
        """At the centre of the box, and more gently at its corners.

        The data may never visit a corner, and a wall there would stall the solver.
        """
        points, prices = np.eye(1, structure.n_scheduling + 1), [(n_samples, weight, 3.0, slowest)]
        if corner_weight:
            corners, horizon = _CornerTerm(structure).corners, min(n_samples, _CORNER_HORIZON)
            points = np.vstack([points, corners])
            prices += len(corners) * [(horizon, corner_weight / len(corners), 1.0, np.inf)]
        return cls(structure, points, *np.array(prices).T[..., None])

    @cached_property
    def corners(self) -> Array:
        return self.points

    def value(self, theta: Array) -> float:
        decay = self._decay(np.linalg.eigvals(self.matrices(theta)))
        growth = np.maximum(-decay, 0)
        price = np.log1p(self.free / (1 + np.maximum(decay, 0)))
        price += growth * self.free / (1 + self.free) + _STIFFNESS * growth**2 / 2
        return float(np.sum(self.weight * price))

    def gradient(self, theta: Array) -> Array:
        d_decay, slope, _ = self._linearise(theta)
        return self.spread(np.einsum("ck,ckj->cj", slope, d_decay.real))

    def add_hessian(self, theta: Array, hessian: Array) -> None:
        d_decay, _, curvature = self._linearise(theta)
        J = np.einsum("ck,cr,ckj->ckrj", np.sqrt(curvature), self.corners, d_decay)
        hessian[np.ix_(self.indices, self.indices)] += _gram(J.reshape(curvature.size, -1))

    def _decay(self, poles: Array) -> Array:
        return (1 - np.abs(poles) ** 2 - 2 / self.slowest) * self.horizon / 2

    def _linearise(self, theta: Array) -> tuple[Array, Array, Array]:
        """A solver asks for the gradient and the Hessian at one point."""
        if (key := theta.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self._derivatives(theta)
        return self._last[key]

    def _derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        """Of each decay in its matrix, the turn as imaginary part; and two of the price in it."""
        poles, right = np.linalg.eig(self.matrices(theta))
        d_decay = np.einsum("ck,cki,cjk->ckij", poles.conj(), _inverse(right), right)
        decay, weight = self._decay(poles), self.weight
        near, far = (1 / (shift + np.maximum(decay, 0)) for shift in (1, 1 + self.free))
        return (
            -self.horizon[..., None] * d_decay.reshape(*poles.shape, -1),
            weight * (_STIFFNESS * np.minimum(decay, 0) + far - near),
            weight * np.where(decay < 0, _STIFFNESS, near**2 - far**2),
        )


@dataclass(frozen=True)
class PredictorPenalty(PolePenalty):
    """The same price on the poles of A_0 - K C_0.

    With its initial state free, an unstable predictor can fit one record, and no other.
    """

    def matrices(self, theta: Array) -> Array:
        weights, n = self.structure.unpack(theta), self.structure.n_states
        return (weights.state[:, 0, :n] - weights.gain @ weights.output[:, 0, :n])[None]

    def gradient(self, theta: Array) -> Array:
        d_decay, slope, _ = self._linearise(theta)
        return slope[0] @ self._chain(theta, d_decay[0].real)

    def add_hessian(self, theta: Array, hessian: Array) -> None:
        d_decay, _, curvature = self._linearise(theta)
        hessian += _gram(np.sqrt(curvature.T) * self._chain(theta, d_decay[0]))

    def _chain(self, theta: Array, d_matrix: Array) -> Array:
        weights, n = self.structure.unpack(theta), self.structure.n_states
        at, d = self.structure.unpack(np.arange(len(theta))), d_matrix.reshape(n, n, n)
        J = np.zeros((n, len(theta)), d.dtype)
        J[:, at.state[:, 0, :n]] = d
        J[:, at.output[:, 0, :n]] = -weights.gain.T @ d
        J[:, at.gain] = -d @ weights.output[:, 0, :n].T
        return J


@dataclass(frozen=True)
class Barrier(_CornerTerm):
    """-log det(I - GᵀG), averaged over G = L A(rho) L⁻¹ at the corners.

    It is finite only where ‖G‖ < 1 at every corner and so, by convexity, in the
    whole box. A solver that never accepts an infinite cost never leaves that set.
    """

    L: Array
    weight: float = 1.0

    def value(self, theta: Array) -> float:
        gains = np.linalg.svd(self._G(theta), compute_uv=False)
        if gains.max() >= 1:
            return np.inf
        return -self.weight * float(np.log1p(-(gains**2)).mean(axis=0).sum())

    def gradient(self, theta: Array) -> Array:
        G = self._G(theta)
        d_G = 2 * self.weight / len(G) * G @ np.linalg.inv(np.eye(len(self.L)) - G.mT @ G)
        return self.spread(d_G.reshape(len(G), -1) @ self._A_to_G)

    def add_hessian(self, theta: Array, hessian: Array) -> None:
        identity, weight = np.eye(len(self.L)), self.weight / len(self.corners)
        for corner, G in zip(self.corners, self._G(theta), strict=True):
            right, left = np.linalg.inv(identity - G.T @ G), np.linalg.inv(identity - G @ G.T)
            twist = np.einsum("il,kj->ijkl", G @ right, G @ right).reshape(G.size, G.size)
            d2_A = 2 * weight * self._A_to_G.T @ (np.kron(left, right) + twist) @ self._A_to_G
            hessian[np.ix_(self.indices, self.indices)] += np.kron(np.outer(corner, corner), d2_A)

    @cached_property
    def _A_to_G(self) -> Array:
        return np.kron(self.L, np.linalg.inv(self.L).T) / _MAX_GAIN

    def _G(self, theta: Array) -> Array:
        A = self.matrices(theta)
        return (A.reshape(len(A), -1) @ self._A_to_G.T).reshape(A.shape)


def _gram(J: Array) -> Array:
    """The real part of JᴴJ."""
    parts = np.vstack([J.real, J.imag])
    return parts.T @ parts


def _inverse(eigenvectors: Array) -> Array:
    try:
        return np.linalg.inv(eigenvectors)
    except np.linalg.LinAlgError:  # a Jordan block, such as a pure delay
        return np.linalg.pinv(eigenvectors)


def contracting_norm(A: Array) -> Array:
    """Return L such that the stable matrix `A` shrinks ‖L x‖."""
    rate = (_MAX_GAIN + np.abs(np.linalg.eigvals(A)).max()) / 2
    P = solve_discrete_lyapunov(A.T / rate, np.eye(len(A)), method="bilinear")
    return np.linalg.cholesky((P + P.T) / 2).T
