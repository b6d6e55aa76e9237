"""What the Laplace formula leaves out: coloured residuals, structural error, other optima."""

from dataclasses import dataclass, replace

import numpy as np

from sklpv._estimation.noise import MIN_VARIANCE, correlation_time
from sklpv._estimation.normal_equations import Factorisation, Point
from sklpv._estimation.objective import Evaluation, Objective
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

REVISION = 11
_N_SHIFTS, _N_BLOCKS = 24, 8
_SHARES = np.arange(0, 1, 0.05)


@dataclass(frozen=True)
class Member:
    """A member of the ensemble: another good optimum, with a state basis of its own."""

    weight: float
    structure: Structure
    theta: Array
    x0: Array  # for each training record
    translation: Array  # from [x, 1] of the chosen model to this model's state, roughly

    def translate(self, x: Array) -> Array:
        return x @ self.translation[:-1] + self.translation[-1]

    def beside(self, before: Structure, after: Structure, x0: Array) -> "Member":
        """For a chosen model that has changed its disturbance model, and for new records."""
        translation = np.zeros((after.order + 1, self.structure.order))
        shared = min(before.order, after.order)
        translation[:shared], translation[-1] = self.translation[:shared], self.translation[-1]
        return replace(self, x0=x0, translation=translation)


@dataclass(frozen=True)
class Calibration:
    inflation: float  # of the parameters' covariance
    structural_variance: Array  # of each output
    members: tuple[Member, ...] = ()
    anchor: Member | None = None  # the model that the members spread about, if it has since moved
    revision: int = 1  # of the bands' formula; a saved model keeps the bands that it had
    drift_variance: Array | float = 0.0  # that each output gains in a row without a measurement
    leverage_share: Array | float = 0.0  # of each output's variance, that grows with the leverage

    @property
    def others(self) -> list[Member]:
        """The models that are simulated beside the chosen one."""
        return [*self.members, *([self.anchor] if self.anchor else [])]


def inflation(
    cost: Objective, at: Evaluation, factors: Factorisation, n_determined: float
) -> float:
    """How much more the residuals' colour disturbs θ than white noise would.

    This is the trace of a sandwich covariance over that of Laplace's. Residuals
    shifted in time, with the signs of long blocks flipped, keep their colour but
    are no longer fitted, so they stand in for fresh draws of the noise.
    """
    measured, records = cost.whitener.weights > 0, cost.records
    rng, disturbances = np.random.default_rng(0), []
    for share in np.linspace(0.1, 0.9, _N_SHIFTS):
        shifted = np.zeros_like(at.whitened)
        for k, rows in enumerate(measured.T):
            shifted[rows, k] = np.roll(at.whitened[rows, k], int(share * rows.sum()))
        signs = rng.choice([-1, 1], _N_BLOCKS)[np.arange(len(records)) * _N_BLOCKS // len(records)]
        shifted *= signs[:, None]
        w = cost.whitener.pull_back(shifted)
        pull = Point(*at.tangent.pull_back(w))
        reduced = pull.theta + np.tensordot(pull.x0, factors.x0_gain, 2)
        disturbances.append(reduced @ factors.solve(pull).theta)
    return max(float(np.mean(disturbances)) / max(n_determined, 1.0), 1.0)


def leverage(states: Array, seen: Array) -> Array:
    """The squared Mahalanobis distance from the `seen` states, scaled to average 1 over those."""
    centre = seen.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(seen.T, bias=True)))
    excited = variances > max(1e-8 * variances[-1], MIN_VARIANCE)
    if not excited.any():
        return np.ones(len(states))
    return np.mean(((states - centre) @ axes[:, excited]) ** 2 / variances[excited], axis=1)


def leverage_share(errors: Array, starts: Array, h: Array) -> Array:
    """For each output, the posterior mean of a, if the errors' variance is 1 - a + a h of its mean.

    A linear model is a tangent, so it errs more as the state's leverage h grows.
    """
    shares = []
    for column in errors.T:
        measured = np.isfinite(column)
        squares = column[measured] ** 2 + MIN_VARIANCE
        squares /= squares.mean()
        variances = (1 - a + a * h[measured] for a in _SHARES)
        deviance = np.array([np.sum(squares / v + np.log(v)) for v in variances])
        deviance /= correlation_time(column[:, None], starts)
        posterior = (1 - _SHARES) * np.exp((deviance.min() - deviance) / 2)
        shares.append(np.average(_SHARES, weights=posterior))
    return np.array(shares)
