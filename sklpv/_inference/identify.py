"""From records to a model with its uncertainty."""

from dataclasses import dataclass, replace

import numpy as np

from sklpv._inference import calibration, priors
from sklpv._inference.calibration import Calibration, Rival
from sklpv._inference.fitting import Fit, Settings, converge, objective, residuals
from sklpv._inference.initial_state import Belief, Observer, smooth_autocorrelation
from sklpv._inference.normal_equations import Point
from sklpv._inference.objective import X0_VARIANCE, Prior, simulate
from sklpv._inference.posterior import Laplace, log_evidence
from sklpv._inference.records import Records
from sklpv._inference.search import SEARCH_ROWS, Candidate, Probe, Trial, search
from sklpv._inference.workers import Workers
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

_REGIME_ROWS = 4000
_HEAD_ROWS = 128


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
    autocorrelation: Array  # of the residuals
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

    def regime_states(self) -> Array:
        v, starts = self.regime.v, self.regime.starts
        records = Records(v, np.empty((len(v), 0)), starts)
        return simulate(self.structure, Point(self.posterior.theta, self.regime.x0), records).states


class DivergenceError(ValueError):
    """No model could be simulated over the training records."""


def identify(
    structure: Structure,
    linear: Fit,
    records: Records,
    settings: Settings,
    n_restarts: int,
    seed: int,
    workers: Workers,
) -> Identified:
    """Search from the linear model, fit the winner to all the data, and conclude."""
    trial = Trial.of(records)
    if structure.n_scheduling and np.isfinite(trial.held_out).any():
        probe = Probe.of(records, linear, seed)
        candidates = search(structure, linear, records, trial, probe, settings, n_restarts, seed, workers)
        for rank, winner in enumerate(candidates):
            fit = _finish(winner, records, trial, settings, workers)
            if fit is not None and probe.passes(fit):
                optima = calibration.good_optima(candidates[rank:])
                found = conclude(fit, records, settings)
                return replace(
                    found,
                    calibration=replace(
                        found.calibration,
                        structural_variance=calibration.structural_variance(optima),
                        rivals=tuple(_rival(c, winner, fit, records, trial) for c in optima[1:]),
                    ),
                )
    # With its network at zero this model is on a saddle, and stays linear.
    fit = priors.embed(structure, linear, settings)
    with workers.progress("fit", total=settings.max_iter) as bar:
        return conclude(converge(fit, records, settings, bar.update), records, settings)


def resume(previous: Identified, records: Records, settings: Settings, workers: Workers) -> Identified:
    """Go on from an earlier fit, under its prior, on the same records or on new ones."""
    structure, theta = previous.structure, previous.posterior.theta
    std, known = np.sqrt(np.diag(previous.noise_covariance)), previous.posterior.x0
    guesses = np.vstack([known[:8], previous.regime.x0[:8]])
    x0 = _initial_states(structure, theta, records, std, [guesses] * len(records.starts))
    fit = replace(previous.fit, point=Point(theta, x0))
    if len(known) == len(x0):
        fit = min(fit, replace(fit, point=Point(theta, known)), key=lambda f: _log_rms(f, records, settings))
    with workers.progress("fit", total=settings.max_iter) as bar:
        found = conclude(converge(fit, records, settings, bar.update), records, settings)
    rivals = tuple(
        replace(rival, x0=_initial_states(structure, rival.theta, records, std, rival.translate(x0)[:, None]))
        for rival in previous.calibration.rivals
    )
    kept = replace(found.calibration, structural_variance=previous.calibration.structural_variance, rivals=rivals)
    return replace(found, calibration=kept)


def conclude(fit: Fit, records: Records, settings: Settings) -> Identified:
    """Take the Laplace posterior at a MAP estimate."""
    left = residuals(fit, records, settings.robust)
    if left is None:
        raise DivergenceError(
            "The model diverges on the training inputs. Fit without warm_start, or with stable=True."
        )
    cost = replace(objective(fit, records, left, settings), stability=None)
    # An automatic M_0 is centred on a fit to these same data, which must not count twice.
    weak = priors.is_lti(fit.structure) & fit.per_noise
    floor = weak * 1e-2
    cost = replace(cost, prior=Prior(cost.prior.mean, np.maximum(cost.prior.variance, floor)))
    at = cost.evaluate(fit.point)
    equations = cost.normal_equations(at)
    if not equations.is_finite():
        raise DivergenceError(
            "The model's sensitivities overflow on the training inputs. Fit with stable=True."
        )
    factors = equations.factor()
    posterior = Laplace.at(fit.point, factors)
    determined = float(np.sum(1 - np.sum(posterior.root**2, axis=1) / cost.prior.variance))
    inflation = calibration.inflation(cost, at, factors, determined)
    if settings.noise_covariance is None:
        covariance = left.covariance
        # Fitted residuals are smaller than the noise, by the share that the fit absorbed.
        absorbed = min((determined + fit.point.x0.size) / left.count, 0.9)
        structural = np.diag(covariance) * absorbed / (1 - absorbed) * (absorbed > 0.05)
    else:
        covariance = settings.noise_covariance
        structural = np.maximum(np.diag(left.covariance - 1.1 * covariance), 0)
    excerpt, origins = records.excerpt(_REGIME_ROWS)
    weighted = left.errors if left.weights is None else left.errors * left.weights
    return Identified(
        fit,
        cost.prior.variance,
        posterior,
        covariance,
        smooth_autocorrelation(weighted, records.starts),
        Calibration(inflation, structural),
        Regime(excerpt.v.copy(), excerpt.starts, at.states[origins]),
        log_evidence(cost, at, factors),
        determined,
        np.isfinite(records.y).sum(axis=0),
        np.sqrt(np.diag(left.covariance)),
    )


def _finish(
    winner: Candidate, records: Records, trial: Trial, settings: Settings, workers: Workers
) -> Fit | None:
    """Fit the winner to the whole records, under the prior that it won with."""
    fit = winner.fit
    if len(records) > 8 * SEARCH_ROWS:  # most of the way is cheaper on a part
        excerpt, _ = records.excerpt(3 * SEARCH_ROWS)
        fit = converge(_move(winner, fit, excerpt, None), excerpt, settings)
    with workers.progress("final fit", total=settings.max_iter) as bar:
        fit = converge(_move(winner, fit, records, trial), records, settings, bar.update)
    return fit if np.isfinite(_log_rms(fit, records, settings)) else None


def _move(candidate: Candidate, fit: Fit, records: Records, trial: Trial | None) -> Fit:
    """Give a model from the search an initial state for each of `records`."""
    piece_x0 = candidate.fit.point.x0
    known = dict(zip(trial.origins, piece_x0, strict=True)) if trial else {}
    x0 = np.zeros((len(records.starts), fit.structure.n_states))
    for k, rows in enumerate(records.slices):
        if rows.start in known:
            x0[k] = known[rows.start]
        else:
            head = Records.single(records.v[rows], records.y[rows])
            std = np.sqrt(np.diag(candidate.training.covariance))
            x0[k] = _initial_states(fit.structure, fit.point.theta, head, std, [piece_x0[:4]])[0]
    return replace(fit, point=Point(fit.point.theta, x0))


def _rival(candidate: Candidate, winner: Candidate, fit: Fit, records: Records, trial: Trial) -> Rival:
    chosen = simulate(fit.structure, winner.fit.point, trial.training).states
    own = simulate(fit.structure, candidate.fit.point, trial.training).states
    translation = np.linalg.lstsq(np.column_stack([chosen, np.ones(len(own))]), own, rcond=1e-6)[0]
    return Rival(candidate.fit.point.theta, _move(candidate, candidate.fit, records, trial).point.x0, translation)


def _initial_states(
    structure: Structure, theta: Array, records: Records, std: Array, guesses: list[Array] | Array
) -> Array:
    n = structure.n_states
    prior = Belief.independent(np.zeros(n), np.sqrt(X0_VARIANCE) * np.eye(n), len(theta))
    white = np.tile(np.eye(_HEAD_ROWS, 1), (1, structure.n_outputs))
    x0 = np.array([guess[0] for guess in guesses])
    for k, rows in enumerate(records.slices):
        v, y = records.v[rows][:_HEAD_ROWS], records.y[rows][:_HEAD_ROWS]
        if np.isfinite(y).any():
            x0[k] = Observer(v, y, std, white).estimate(structure, theta, prior, guesses[k]).mean
    return x0


def _log_rms(fit: Fit, records: Records, settings: Settings) -> float:
    left = residuals(fit, records, settings.robust)
    return left.log_rms if left else np.inf
