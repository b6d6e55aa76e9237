"""Fold a new record into the posterior, without a refit."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sklpv._estimation import noise
from sklpv._estimation.fitting import Residuals
from sklpv._estimation.gaps import error_spread
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import X0_VARIANCE, Objective, Prior
from sklpv._estimation.records import Records
from sklpv._estimation.stability import Barrier
from sklpv._linear.linear import despiked
from sklpv._typing import Array
from sklpv._uncertainty.calibration import Member
from sklpv._uncertainty.identified import Identified, Regime
from sklpv._uncertainty.posterior import matrix_root, woodbury
from sklpv._uncertainty.predictive import Predictor
from sklpv.exceptions import DataWarning

_BLOCK = 64  # rows of the Jacobian in one Woodbury update
_REGIME_ROWS = 1000
_CONTRADICTS = 3.0  # times the noise: a 95% band then holds under half


def fold_in(model: Identified, record: Records, robust: bool) -> Identified:
    """Update the Gaussian by the record's linearisation, with its initial state unknown."""
    structure, n = model.structure, model.structure.order
    posterior = replace(model.posterior, root=model.root_in_fixed_basis())
    record = despiked(record, robust)
    start = Predictor(model, calibrated=False).start.observed(record.v, record.y, False)
    record = record.delayed(model.delay, start.past[None])
    point = Point(posterior.theta, start.belief.mean[None])
    flat = Prior(posterior.theta, np.full(len(posterior.theta), np.inf))
    cost = Objective(structure, record, noise.Whitener.of(model.noise_covariance, record.y), flat)
    at = cost.evaluate(point)
    if not at.cost < 1e20:
        raise ValueError(
            "The model diverges on this record, so it cannot be folded in. Refit on all records."
        )
    spread = error_spread(structure, point.theta, record, at.states, at.errors)
    weights = Residuals.of(at.errors, record.starts, robust, spread).weights
    cost = replace(cost, whitener=noise.Whitener.of(model.noise_covariance, record.y, weights))
    at = cost.evaluate(point)

    # In units of the present standard deviations the recursion starts from I, and keeps its digits.
    def blocks() -> Iterator[tuple[Array, Array]]:
        for rows, chunk, _ in at.tangent.jacobians(cost.whitener):
            J, errors = chunk.reshape(-1, chunk.shape[2]), at.whitened[rows].ravel()
            J = np.hstack([J[:, :n] * np.sqrt(X0_VARIANCE), J[:, n:] @ posterior.root])
            for k in range(0, len(J), _BLOCK):
                yield J[k : k + _BLOCK], errors[k : k + _BLOCK]

    shift, covariance = woodbury(np.eye(n + len(point.theta)), blocks())
    step = Point(posterior.root @ shift[n:], np.sqrt(X0_VARIANCE) * shift[None, :n])
    barrier = None if model.fit.norm is None else Barrier(structure, model.fit.norm)

    root = posterior.root @ matrix_root(covariance[n:, n:], 1e-15)

    def expected_cost(share: float) -> float:
        """Far from where it was taken, the covariance no longer fits the model, and costs too."""
        trial = cost.evaluate(point.plus(step, share))
        if trial.cost > at.cost or (barrier and barrier.value(trial.point.theta) == np.inf):
            return np.inf
        spread = np.sum(cost.data_equations(trial).theta_theta @ root * root)
        return trial.cost + float(spread + share**2 * shift[n:] @ shift[n:]) / 2

    share = min([0.0, *0.5 ** np.arange(6)], key=expected_cost)
    left = cost.evaluate(point.plus(step, share)).whitened
    _warn_of_misfit(np.where(np.isfinite(record.y), left, np.nan))
    untaken = (1 - share) * shift[n:]  # which stays an error of the model
    root = posterior.root @ matrix_root(covariance[n:, n:] + np.outer(untaken, untaken), 1e-15)
    calibration = model.calibration
    if calibration.members and not calibration.anchor:
        calibration = replace(
            calibration,
            anchor=Member(0.0, structure, posterior.theta, posterior.x0, np.eye(n + 1, n)),
        )
    seen, origins = record.excerpt(_REGIME_ROWS, 2)
    regime = Regime(
        np.vstack([model.regime.v, seen.v]),
        np.append(model.regime.starts, len(model.regime.v) + seen.starts),
        np.vstack([model.regime.x0, at.states[origins]]),
        None if model.regime.y is None else np.vstack([model.regime.y, seen.y]),
    )
    return replace(
        model,
        posterior=replace(posterior.moved(share * step.theta), root=root),
        calibration=calibration,
        regime=regime,
    )


def _warn_of_misfit(whitened: Array) -> None:
    """By the errors as the loss weighs them, so that a spike counts if it steered the update."""
    sizes = np.sqrt(np.nanmean(whitened[:, np.isfinite(whitened).any(axis=0)] ** 2, axis=0))
    if np.any(sizes > _CONTRADICTS):
        warnings.warn(
            f"After the update, the model errs on a new record by {sizes.max():.0f} times its "
            "noise, so the bands may not hold. Refit: the plant has changed, or its regime. If "
            'the sensor has faults, use loss="robust", or put NaN in their place.',
            DataWarning,
            stacklevel=4,
        )
