"""The negative log posterior, its gradient and its Gauss-Newton Hessian."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklpv._compat.functools import cached_property
from sklpv._estimation.noise import Whitener
from sklpv._estimation.normal_equations import NormalEquations, Point, accumulate
from sklpv._estimation.records import Records
from sklpv._estimation.stability import Barrier, PolePenalty
from sklpv._kernels import stream, thinning
from sklpv._kernels.structure import Structure
from sklpv._kernels.tangent import Tangent
from sklpv._parallel import prefetched
from sklpv._typing import Array

X0_VARIANCE = 10.0  # the prior on the plant's initial state, in the whitened basis
FROZEN = 1e-24  # a prior variance that holds a parameter still


class Prior(NamedTuple):
    """Independent Gaussians on θ."""

    mean: Array
    variance: Array

    def determined(self, posterior_root: Array) -> Array:
        """For each parameter, the share of this variance that the data removed."""
        return 1 - np.sum(posterior_root**2, axis=1) / self.variance


class Evaluation(NamedTuple):
    point: Point
    cost: float  # inf if the simulation diverges
    states: Array
    errors: Array  # prediction minus measurement; NaN where missing
    whitened: Array
    tangent: Tangent


class Solution(NamedTuple):
    """What a solver returns."""

    best: Evaluation
    n_iter: int
    converged: bool
    equations: NormalEquations | None = None  # at or next to `best`
    damping: float | None = None


def simulate(structure: Structure, point: Point, records: Records) -> stream.Trajectory:
    """Run the predictor. With no disturbance model, that is the free run."""
    return stream.simulate(structure, *point, records.v, records.starts, records.measured)


@dataclass(frozen=True)
class Objective:
    structure: Structure
    records: Records
    whitener: Whitener
    prior: Prior
    stability: tuple[Barrier | PolePenalty, ...] = ()
    overlap: bool = False
    z0_variance: Array | float = X0_VARIANCE  # of the prior on each record's initial state
    anchors: Array | None = None  # initial states, at which those of the real records are held

    def evaluate(self, point: Point) -> Evaluation:
        """½ Σ ‖ε_k‖² over the noise covariance, plus ½ ‖θ - μ‖² over the prior's."""
        states, outputs, _ = simulate(self.structure, point, self.records)
        with np.errstate(all="ignore"):  # a trial step may diverge
            errors = outputs - self.records.y
            whitened = self.whitener.whiten(errors)
            cost = np.vdot(whitened, whitened) / 2 + self.penalty(point)
        finite = np.isfinite(cost) and np.isfinite(outputs).all()
        v, starts, y = self.records.v, self.records.starts, self.records.measured
        tangent = Tangent(self.structure, point.theta, states, v, starts, y)
        return Evaluation(
            point, float(cost) if finite else np.inf, states, errors, whitened, tangent
        )

    def penalty(self, point: Point) -> float:
        squares = np.sum((point.theta - self.prior.mean) ** 2 / self.prior.variance)
        squares += np.sum((point.x0 - self._x0_mean) ** 2 / self.x0_variance)
        if not np.isfinite(squares):
            return np.inf
        return squares / 2 + sum(term.value(point.theta) for term in self.stability)

    def penalty_gradient(self, point: Point) -> Point:
        d_theta = (point.theta - self.prior.mean) / self.prior.variance
        for term in self.stability:
            d_theta += term.gradient(point.theta)
        return Point(d_theta, (point.x0 - self._x0_mean) / self.x0_variance)

    def gradient(self, at: Evaluation, jacobian_at: Evaluation | None = None) -> Point:
        """Jᵀ ε plus the prior's pull. The Jacobian may be that of a nearby point."""
        return self.penalty_gradient(at.point).plus(self._data_gradient(at, jacobian_at or at))

    def data_equations(self, at: Evaluation, thinned: bool = False) -> NormalEquations:
        """Σ J_kᵀ Σ_e⁻¹ J_k and Σ J_kᵀ Σ_e⁻¹ ε_k."""
        whitener, kept = self._sample if thinned else (self.whitener, None)
        chunks = at.tangent.jacobians(whitener, kept)
        with prefetched(chunks) if self.overlap else nullcontext(chunks) as chunks:
            # First, since it needs no chunk.
            gradient = None if kept is None else self._data_gradient(at, at)
            equations = accumulate(self.structure, chunks, at.whitened, self.records.starts, kept)
        return equations._replace(gradient=gradient or equations.gradient)

    def normal_equations(self, at: Evaluation, thinned: bool = False) -> NormalEquations:
        """P = Σ_o⁻¹ + Σ J_kᵀ Σ_e⁻¹ J_k, with the gradient."""
        data = self.data_equations(at, thinned)
        hessian = data.theta_theta + np.diag(1 / self.prior.variance)
        for term in self.stability:
            term.add_hessian(at.point.theta, hessian)
        return NormalEquations(
            hessian,
            data.x0_theta,
            data.x0_x0 + np.eye(self.structure.order) / self.x0_variance[:, None],
            data.gradient.plus(self.penalty_gradient(at.point)),
        )

    def _data_gradient(self, at: Evaluation, jacobian_at: Evaluation) -> Point:
        return Point(*jacobian_at.tangent.pull_back(self.whitener.pull_back(at.whitened)))

    @cached_property
    def _x0_mean(self) -> Array | float:
        return 0.0 if self.anchors is None else self.anchors * ~self.records.guessed[:, None]

    @cached_property
    def x0_variance(self) -> Array:
        """No disturbance acts on a guess. Its free decay would take up the plant's errors."""
        records = self.records
        variance = np.full((len(records.starts), self.structure.order), self.z0_variance)
        variance[records.guessed, self.structure.n_states :] = FROZEN
        if self.anchors is not None:
            variance[~records.guessed] = FROZEN
        return variance

    @cached_property
    def _sample(self) -> tuple[Whitener, Array | None]:
        """A whitener under which a few rows stand for all, and which rows those are."""
        weights = self.whitener.weights
        counts = thinning.row_weights(self.structure, weights > 0, self.records.starts)
        if counts is None:
            return self.whitener, None
        return replace(self.whitener, weights=weights * np.sqrt(counts[:, None])), counts > 0
