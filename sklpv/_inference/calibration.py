"""What the Laplace formula leaves out: coloured residuals, structural error, other optima."""

from dataclasses import dataclass

import numpy as np

from sklpv._inference.normal_equations import Factorisation, Point
from sklpv._inference.objective import Evaluation, Objective
from sklpv._inference.search import Candidate
from sklpv._kernels import stream
from sklpv._typing import Array

N_RIVALS = 4
RIVAL_SLACK = 1.5  # a rival's held-out error may be this many times the winner's
_N_SHIFTS = 16


@dataclass(frozen=True)
class Rival:
    """Another good optimum, with a state basis of its own."""

    theta: Array
    x0: Array  # for each training record
    translation: Array  # from [x, 1] of the chosen model to this model's state, roughly

    def translate(self, x: Array) -> Array:
        return x @ self.translation[:-1] + self.translation[-1]


@dataclass(frozen=True)
class Calibration:
    inflation: float  # of the parameters' covariance
    structural_variance: Array  # of each output
    rivals: tuple[Rival, ...] = ()
    anchor: Rival | None = None  # the model that the rivals rivalled, if it has since moved


def inflation(cost: Objective, at: Evaluation, factors: Factorisation, n_determined: float) -> float:
    """How much more the residuals' colour disturbs θ than white noise would.

    This is the trace of a sandwich covariance over that of Laplace's. Residuals
    shifted in time keep their colour but are no longer fitted, so they stand in
    for fresh draws of the noise.
    """
    measured, records = cost.whitener.weights > 0, cost.records
    disturbances = []
    for share in np.linspace(0.1, 0.9, _N_SHIFTS):
        shifted = np.zeros_like(at.whitened)
        for k, rows in enumerate(measured.T):
            shifted[rows, k] = np.roll(at.whitened[rows, k], int(share * rows.sum()))
        w = cost.whitener.pull_back(shifted)
        pull = Point(*stream.pull_back(cost.structure, at.point.theta, at.states, records.v, records.starts, w))
        reduced = pull.theta + np.tensordot(pull.x0, factors.x0_gain, 2)
        disturbances.append(reduced @ factors.solve(pull).theta)
    return max(float(np.mean(disturbances)) / max(n_determined, 1.0), 1.0)


def good_optima(candidates: list[Candidate]) -> list[Candidate]:
    """The winner, and those that the held-out data can hardly tell from it."""
    best = candidates[0].held_out
    # Where only white noise is left, a small excess error is a large, real difference.
    slack = min(np.log(RIVAL_SLACK), 3 * np.sqrt(best.correlation_time / max(best.count, 1)))
    close = [c for c in candidates if c.held_out.log_rms <= best.log_rms + slack]
    return close[: 1 + N_RIVALS]


def structural_variance(optima: list[Candidate]) -> Array:
    """The error on held-out blocks that neither the noise nor chance explains.

    It is averaged over the good optima, because the winner was picked for doing
    well on these very blocks.
    """
    held_out = np.mean([np.diag(c.held_out.covariance) for c in optima], axis=0)
    training = np.mean([np.diag(c.training.covariance) for c in optima], axis=0)
    counts = np.maximum(np.isfinite(optima[0].held_out.errors).sum(axis=0), 1)
    return np.maximum(held_out - training * (1 + 2 * np.sqrt(2 / counts)), 0)
