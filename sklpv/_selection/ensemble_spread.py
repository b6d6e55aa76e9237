"""Turn an ensemble's disagreement, and its held-out error, into the bands' calibration."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit, residuals_of
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._selection.ensemble import Ensemble
from sklpv._selection.folds import SEARCH_ROWS
from sklpv._selection.search import Candidate
from sklpv._typing import Array
from sklpv._uncertainty.averages import central_mean
from sklpv._uncertainty.calibration import Calibration, Member
from sklpv._uncertainty.identified import Identified

MIN_SHARE = 0.5  # of the members' spread that enters the bands
_WORST = 10.0  # a member that errs this many times more than the final model is left out


def calibrate(
    ensemble: Ensemble, identified: Identified, records: Records, robust: bool
) -> Calibration:
    own, noise = identified.calibration, np.diag(identified.noise_covariance)
    excess, spread = _held_out_variances(ensemble)
    # The spread is to account for the held-out error, and a constant for what it cannot.
    share = max(excess.sum() / spread.sum(), MIN_SHARE) if spread.sum() > excess.sum() else 1.0
    # Both shrink as the final fit sees more data than the search did.
    seen = min(SEARCH_ROWS / len(records), 1.0)
    # Coloured noise also spreads the members, so the inflation shrinks as their spread grows.
    unshown = float(np.mean(noise / (noise + seen * spread)))
    weights = seen * share * ensemble.weights
    return replace(
        own,
        inflation=1 + (own.inflation - 1) * unshown,
        structural_variance=np.maximum(seen * (excess - spread / 2), own.structural_variance),
        members=_members(ensemble.members, weights, identified, records, robust),
    )


def _members(
    fits: list[Fit], weights: Array, identified: Identified, records: Records, robust: bool
) -> tuple[Member, ...]:
    head = records.head(SEARCH_ROWS)

    def states(fit: Fit) -> Array:
        point = fit.point._replace(x0=fit.point.x0[: len(head.starts)])
        return simulate(fit.structure, point, head).states

    chosen = np.column_stack([states(identified.fit), np.ones(len(head))])
    members, worst = [], np.log(_WORST * identified.residual_std).mean()
    for weight, member in zip(weights, fits, strict=True):
        residuals, own = residuals_of(member, records, robust), states(member)
        if residuals and residuals.log_rms < worst and np.abs(own).max() < 1e6:
            translation = np.linalg.lstsq(chosen, own, rcond=1e-6)[0]
            members.append(Member(float(weight), *member.point, translation))
    return tuple(members)


def _held_out_variances(ensemble: Ensemble) -> Array:
    """The error of the members' mean beyond noise and chance, and their spread around it."""
    folds = np.array([c.fold.number for c in ensemble.candidates])
    variances, shares = [], []
    for fold in np.unique(folds):
        weights = ensemble.weights[folds == fold]
        peers = [c for c in ensemble.candidates if c.fold.number == fold]
        variances.append(_excess_and_spread(peers, weights / weights.sum()))
        shares.append(weights.sum())
    return central_mean(np.array(variances), np.array(shares))


def _excess_and_spread(candidates: list[Candidate], weights: Array) -> Array:
    held_out = [c.held_out for c in candidates]
    errors = np.array([h.errors if h.weights is None else h.errors * h.weights for h in held_out])
    counts = np.maximum(np.isfinite(errors[0]).sum(axis=0), 1)
    mean = np.tensordot(weights, errors, 1)
    shared = np.nansum(mean**2, axis=0) / counts
    spread = weights @ np.nansum((errors - mean) ** 2, axis=1) / counts
    noise = weights @ [np.diag(c.training.covariance) for c in candidates]
    kept = min(float(weights @ weights), 0.5)  # of the spread, by a mean of so few
    spread /= 1 - kept
    excess = shared - kept * spread - noise * (1 + 2 * np.sqrt(2 / counts))
    return np.array([np.maximum(excess, 0), spread])
