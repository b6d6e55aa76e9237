"""What a fit leaves behind: the model, its posterior, and a sample of its training regime."""

from dataclasses import dataclass, replace

import numpy as np

from sklpv._estimation.fitting import Fit, Settings, objective, residuals_of
from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._linear.basis import basis_directions
from sklpv._typing import Array
from sklpv._uncertainty.calibration import REVISION, Calibration, inflation
from sklpv._uncertainty.posterior import Laplace, log_evidence

_REGIME_ROWS = 4000


@dataclass(frozen=True)
class Regime:
    """A sample of the training inputs, with the state at the start of each piece."""

    v: Array
    starts: Array
    x0: Array


@dataclass(frozen=True)
class Identified:
    """All that a fitted estimator knows, in scaled units."""

    fit: Fit  # enough to resume
    prior_variance: Array  # as the posterior used it
    posterior: Laplace
    noise_covariance: Array
    correlation_time: float  # of the residuals
    calibration: Calibration
    regime: Regime
    log_evidence: float
    n_determined: float  # the effective number of parameters
    counts: Array  # of the measurements of each output in the fit
    residual_std: Array

    @property
    def structure(self) -> Structure:
        return self.fit.structure

    @property
    def n_measurements(self) -> int:
        return int(self.counts.sum())

    def root_in_fixed_basis(self) -> Array:
        """The posterior's root, less the changes of state basis, which alter no response.

        They are as wide as the prior, and harmless only to first order.
        """
        std = np.sqrt(self.prior_variance)[:, None]
        Q = np.linalg.qr(basis_directions(self.structure, self.posterior.theta) / std)[0]
        root = self.posterior.root / std
        return (root - Q @ (Q.T @ root)) * std

    def regime_states(self) -> Array:
        regime = self.regime
        return stream.simulate(
            self.structure, self.posterior.theta, regime.x0, regime.v, regime.starts
        ).states


def conclude(fit: Fit, records: Records, settings: Settings) -> Identified:
    """Take the Laplace posterior at a MAP estimate."""
    residuals = residuals_of(fit, records, settings.robust)
    if residuals is not None:
        covariance = (
            residuals.covariance if settings.noise_covariance is None else settings.noise_covariance
        )
        cost = objective(fit, records, residuals, replace(settings, noise_covariance=covariance))
        cost = replace(cost, stability=())
        at = cost.evaluate(fit.point)
        equations = cost.normal_equations(at)
    if residuals is None or not equations.is_finite():
        raise ValueError(
            "The model diverges on the training inputs. Use stable=True, and no warm_start."
        )
    factors = equations.factor()
    posterior = Laplace.at(fit.point, factors)
    determined = float(cost.prior.determined(posterior.root).sum())
    # Residuals fall short of new errors by the share of the data that the fit absorbed.
    absorbed = min((determined + fit.point.x0.size) / residuals.count, 0.9)
    unexplained = np.diag(residuals.covariance / (1 - absorbed) - covariance)
    chance = 2 * np.sqrt(2 * len(covariance) / residuals.count) * np.diag(covariance)
    excerpt, origins = records.excerpt(_REGIME_ROWS)
    return Identified(
        fit=fit,
        prior_variance=cost.prior.variance,
        posterior=posterior,
        noise_covariance=covariance,
        correlation_time=residuals.correlation_time,
        calibration=Calibration(
            inflation(cost, at, factors, determined),
            unexplained * (unexplained > chance),
            revision=REVISION,
        ),
        regime=Regime(excerpt.v.copy(), excerpt.starts, at.states[origins]),
        log_evidence=log_evidence(cost, at, factors),
        n_determined=determined,
        counts=np.isfinite(records.y).sum(axis=0),
        residual_std=np.sqrt(np.diag(residuals.covariance)),
    )
