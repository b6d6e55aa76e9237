"""What a fit leaves behind: the model, its posterior, and a sample of its training regime."""

from dataclasses import dataclass, replace

import numpy as np

from sklpv._estimation.disturbance import (
    MAX_LAGS,
    innovations_of,
    starting_from,
    with_arma,
    without_disturbance,
)
from sklpv._estimation.fitting import Fit, Residuals, Settings, objective, prior_of, residuals_of
from sklpv._estimation.gaps import error_variance, noise_model
from sklpv._estimation.noise import inliers
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._kernels.tangent import Tangent
from sklpv._linear.basis import basis_directions
from sklpv._linear.linear import despiked
from sklpv._typing import Array
from sklpv._uncertainty import initial_state
from sklpv._uncertainty.calibration import (
    REVISION,
    Calibration,
    inflation,
    leverage,
    leverage_share,
)
from sklpv._uncertainty.drift import drift_variance
from sklpv._uncertainty.posterior import Laplace, log_evidence

_REGIME_ROWS = 4000
_GROWTH = 1.007  # of an error in each row, which is a thousandfold in a thousand rows
_RULED_OUT = 0.1  # of an output's variance, for a slow mode that may hide behind a curved gain
_WHITE = 1.5  # samples of correlation time


@dataclass(frozen=True)
class Regime:
    """A sample of the training inputs, with the state at the start of each piece."""

    v: Array
    starts: Array
    x0: Array
    y: Array | None = None  # only where a disturbance model needs it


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
    residual_std: Array  # of the free run; of the forecast, for an unstable plant
    disturbance: str = "none"
    delay: tuple[int, ...] = ()  # of each input
    pasts: Array | None = None  # for each record, the rows of v before it, if there is a delay
    adaptive: bool = False  # whether forecasts track the innovations' bias and variance
    unstable: bool = False
    slowest: float = np.inf  # the limit on the time constants that it was fitted under

    @property
    def structure(self) -> Structure:
        return self.fit.structure

    @property
    def n_measurements(self) -> int:
        return int(self.counts.sum())

    @property
    def record_length(self) -> Array:
        """The measurements of each output in an average training record."""
        return self.counts / len(self.posterior.x0)

    def root_in_fixed_basis(self) -> Array:
        """The posterior's root, less the changes of state basis, which alter no response.

        They are as wide as the prior, and harmless only to first order.
        """
        std = np.sqrt(self.prior_variance)[:, None]
        Q = np.linalg.qr(basis_directions(self.structure, self.posterior.theta) / std)[0]
        root = self.posterior.root / std
        return (root - Q @ (Q.T @ root)) * std

    def sensor_noise(self) -> Array:
        """The largest white noise that each output can hold: the floor of its noise spectrum."""
        structure = self.structure
        if not structure.has_disturbance:
            return np.sqrt(np.diag(self.noise_covariance))
        A, C, K = noise_model(structure, self.posterior.theta, self.regime_states(), self.regime.v)
        shifts = np.exp(1j * np.linspace(0.05, np.pi, 64))[:, None, None] * np.eye(len(A))
        H = np.eye(len(C)) + C @ np.linalg.solve(shifts - A, K[None])
        return np.sqrt(
            np.einsum("wij,jk,wik->wi", H, self.noise_covariance, H.conj()).real.min(axis=0)
        )

    def regime_states(self) -> Array:
        regime = self.regime
        return stream.simulate(
            self.structure, self.posterior.theta, regime.x0, regime.v, regime.starts, regime.y
        ).states


def completed(
    fit: Fit,
    raw: Records,
    records: Records,
    delay: tuple[int, ...],
    max_lags: int | None,
    settings: Settings,
    pasts: Array | None = None,
) -> tuple[Fit, Array | None]:
    """Give a fit to `records` its last ARMA model, and states at the start of the `raw` records."""
    final = fit if max_lags is None else with_arma(fit, records, max_lags, settings.robust)
    if len(raw) == len(records) and not any(delay):
        return final, pasts
    errors, innovations = (residuals_of(f, records, settings.robust) for f in (fit, final))
    if not (errors and innovations):
        return final, pasts
    raw = despiked(raw, settings.robust)
    if any(delay) and pasts is None:
        pasts = _pasts(final, innovations, raw, delay)
    # Only all the rows, under the cost that was fitted, show the state of a slow mode.
    whole, (theta, guesses), noise = raw.delayed(delay, pasts), fit.point, errors.covariance
    x0 = initial_state.for_records(
        fit.structure, theta, whole, noise, guesses[:8], variance=errors.z0_variance, all_rows=True
    )
    if final is fit:
        return replace(fit, point=fit.point._replace(x0=x0)), pasts
    return starting_from(final, x0[:, : fit.structure.n_states], whole), pasts


def _pasts(fit: Fit, residuals: Residuals, raw: Records, delay: tuple[int, ...]) -> Array:
    structure, theta, noise = fit.structure, fit.point.theta, residuals.covariance
    n, poles = structure.order, initial_state.persistence(raw.v, raw.starts)
    prior = initial_state.Belief.independent(
        np.zeros(n), np.sqrt(residuals.z0_variance) * np.eye(n), len(theta)
    )
    records = (Records.single(raw.v[rows], raw.y[rows]) for rows in raw.slices)
    return np.array(
        [
            initial_state.inputs_before(structure, theta, record, delay, noise, prior, poles)
            for record in records
        ]
    )


def conclude(
    fit: Fit,
    raw: Records,
    records: Records,
    delay: tuple[int, ...],
    disturbance: str,
    settings: Settings,
) -> Identified:
    """Take the Laplace posterior of the plant and its disturbance model, at an estimate.

    `records` are those that it was fitted to: the `raw` ones, delayed, less their first rows.
    """
    fit, pasts = completed(
        fit, raw, records, delay, None if disturbance == "none" else MAX_LAGS, settings
    )
    records = raw.delayed(delay, pasts)
    identified = _with_posterior(fit, records, disturbance, settings)
    if _is_imprint_of_fit(identified):
        identified = _with_posterior(without_disturbance(fit), records, disturbance, settings)
    return replace(identified, delay=delay, pasts=pasts)


def _is_imprint_of_fit(identified: Identified) -> bool:
    """Whether the ARMA model shows only that the plant's parameters absorbed the slow noise.

    Such a model has a dip at low frequencies, and gains under a nat for each parameter.
    """
    structure, innovations = identified.structure, np.sqrt(np.diag(identified.noise_covariance))
    if structure.corrected or not structure.n_lags:
        return False
    arma, n_y = structure.unpack(identified.posterior.theta).arma, structure.n_outputs
    steady_gains = np.einsum("iki->i", arma.reshape(n_y, structure.n_lags, n_y))
    gain = identified.counts @ np.log(identified.residual_std / innovations)
    return bool(np.all(steady_gains < 0) and gain < identified.n_determined)


def _with_posterior(fit: Fit, records: Records, disturbance: str, settings: Settings) -> Identified:
    plant, disturbed = without_disturbance(fit), fit.structure.has_disturbance
    residuals, free_run = innovations_of(fit, records, settings.robust), None
    if disturbed and not settings.unstable:
        free_run = residuals_of(plant, records, settings.robust)
    if residuals is not None:
        covariance = (
            residuals.covariance if settings.noise_covariance is None else settings.noise_covariance
        )
        cost = objective(fit, records, residuals, replace(settings, noise_covariance=covariance))
        cost = replace(cost, stability=())
        if free_run and disturbance == "residual":  # whose prior was scaled by the free run's noise
            cost = replace(cost, prior=prior_of(fit, free_run, settings))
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
    whitened = disturbed and residuals.correlation_time < _WHITE
    calibration = Calibration(
        1.0 if whitened else inflation(cost, at, factors, determined),
        unexplained * (unexplained > chance) + _RULED_OUT * np.isfinite(settings.slowest),
        revision=REVISION,
    )
    if free_run:
        errors = inliers(free_run.errors) if settings.robust else free_run.errors
        calibration = _with_growth(calibration, plant, records, errors, at.states)
        calibration = _with_shortfall(calibration, fit, records, at.states, covariance, free_run)
    return Identified(
        fit=fit,
        prior_variance=cost.prior.variance,
        posterior=posterior,
        noise_covariance=covariance,
        correlation_time=residuals.correlation_time,
        calibration=calibration,
        regime=Regime(
            excerpt.v.copy(),
            excerpt.starts,
            at.states[origins],
            excerpt.y.copy() if disturbed else None,
        ),
        log_evidence=log_evidence(cost, at, factors),
        n_determined=determined,
        counts=np.isfinite(records.y).sum(axis=0),
        residual_std=np.sqrt(np.diag((free_run or residuals).covariance)),
        disturbance=disturbance if disturbed else "none",
        unstable=settings.unstable and _grows(fit, at.states, records),
        adaptive=disturbance != "none",
        slowest=settings.slowest,
    )


def _with_growth(
    calibration: Calibration, plant: Fit, records: Records, errors: Array, seen: Array
) -> Calibration:
    """Add how the free run's errors grow with time and, for a linear model, with the state."""
    calibration = replace(calibration, drift_variance=drift_variance(errors, records.starts))
    if plant.structure.n_scheduling:  # its ensemble spreads where the data end
        return calibration
    states = simulate(plant.structure, plant.point, records).states
    h = leverage(states, seen[:, : plant.structure.n_states])
    return replace(calibration, leverage_share=leverage_share(errors, records.starts, h))


def _with_shortfall(
    calibration: Calibration,
    fit: Fit,
    records: Records,
    states: Array,
    noise: Array,
    free_run: Residuals,
) -> Calibration:
    """Add what the disturbance model and a drift leave unexplained of the free run's variance."""
    head, observed = records.head(_REGIME_ROWS), np.diag(free_run.covariance)
    blind = replace(head, y=np.full(head.y.shape, np.nan))
    variances = error_variance(fit.structure, fit.point.theta, blind, states, noise)
    implied = np.fmin(variances.max(axis=0), observed)
    shortfall = observed - implied - calibration.drift_variance * records.lengths.mean() / 2
    # A structural variance enters the bands in the share that the disturbance has reached.
    structural = np.maximum(calibration.structural_variance, shortfall * observed / implied)
    return replace(calibration, structural_variance=structural)


def _grows(fit: Fit, states: Array, records: Records) -> bool:
    """Whether a small error in the state grows, on average, along the first rows."""
    plant, head = without_disturbance(fit), records.head(_REGIME_ROWS // 4)
    x = states[: len(head), : plant.structure.n_states]
    chunks = Tangent(plant.structure, plant.point.theta, x, head.v, head.starts[:1]).jacobians()
    *_, last = chunks
    return not np.abs(last.final_sensitivity[:, : x.shape[1]]).max() < _GROWTH ** len(head)
