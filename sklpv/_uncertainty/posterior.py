"""The Laplace posterior over θ and the initial states, and its Woodbury update."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sklpv._estimation.normal_equations import Factorisation, Point
from sklpv._estimation.objective import Evaluation, Objective
from sklpv._typing import Array
from sklpv._uncertainty.initial_state import Belief


@dataclass(frozen=True)
class Laplace:
    """θ is `theta + root ξ`. Given θ, each initial state is a `Belief`."""

    theta: Array
    root: Array
    x0: Array
    x0_gain: Array
    x0_root: Array

    @classmethod
    def at(cls, point: Point, factors: Factorisation) -> "Laplace":
        """Σ_ap = P⁻¹, kept as a square root, which stays definite."""
        return cls(
            point.theta, factors.covariance_root(), point.x0, factors.x0_gain, factors.x0_root
        )

    def initial_state(self, record: int) -> Belief:
        return Belief(self.x0[record], self.x0_gain[record], self.x0_root[record])

    def moved(self, step: Array) -> "Laplace":
        return replace(self, theta=self.theta + step, x0=self.x0 + self.x0_gain @ step)


def log_evidence(cost: Objective, at: Evaluation, factors: Factorisation) -> float:
    """ln p(D) by Laplace's method, for scaled outputs."""
    whitener = cost.whitener
    diagonals = np.diagonal(whitener.factors, axis1=1, axis2=2)[whitener.pattern]
    measured = diagonals > 0
    normaliser = np.log(diagonals[measured]).sum() - measured.sum() * np.log(2 * np.pi) / 2
    return float(normaliser - at.cost + log_occam_factor(cost, at.point, factors))


def log_occam_factor(cost: Objective, point: Point, factors: Factorisation) -> float:
    """The log of the posterior's volume over the prior's."""
    prior_volume = np.log(np.append(cost.prior.variance, cost.z0_variance + 0 * point.x0)).sum()
    return -float(prior_volume + factors.log_determinant()) / 2


def woodbury(covariance: Array, blocks: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Fold in whitened Jacobians and errors: Σ ← Σ - Σ Jᵀ (I + J Σ Jᵀ)⁻¹ J Σ.

    Return the shift of the mean, and the covariance. A block may hold any
    number of samples; the result is the same.
    """
    shift = np.zeros(len(covariance))
    for J, errors in blocks:
        projected = J @ covariance
        values, vectors = np.linalg.eigh(projected @ J.T)
        whiten = (vectors / np.sqrt(1 + np.maximum(values, 0))).T
        gain = whiten @ projected
        shift = shift - gain.T @ (whiten @ (errors + J @ shift))
        covariance = covariance - gain.T @ gain
    return shift, covariance


def matrix_root(covariance: Array, floor: float = 0.0) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, floor))
