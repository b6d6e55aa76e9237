"""Turn a committee's disagreement, and its held-out error, into the bands' calibration."""

from dataclasses import replace

import numpy as np

from sklpv._inference.averages import central_mean
from sklpv._inference.calibration import Calibration, Rival
from sklpv._inference.committee import Committee
from sklpv._inference.fitting import Fit, residuals
from sklpv._inference.holdout import SEARCH_ROWS
from sklpv._inference.identified import Identified
from sklpv._inference.objective import simulate
from sklpv._inference.records import Records
from sklpv._inference.search import Candidate
from sklpv._typing import Array

MIN_SHARE = 0.5  # of the members' spread that enters the bands
_WORST = 10.0  # a member that errs this many times more than the final model is no rival


def calibrate(
    committee: Committee, found: Identified, records: Records, robust: bool
) -> Calibration:
    own, noise = found.calibration, np.diag(found.noise_covariance)
    excess, spread = _held_out_variances(committee)
    # The spread is to account for the held-out error, and a constant for what it cannot.
    share = max(excess.sum() / spread.sum(), MIN_SHARE) if spread.sum() > excess.sum() else 1.0
    # Both shrink as the final fit sees more data than the search did.
    seen = min(SEARCH_ROWS / len(records), 1.0)
    # Optima that differ by more than the noise show already what the inflation would add.
    unshown = float(np.mean(noise / (noise + seen * spread)))
    weights = seen * share * committee.weights
    return replace(
        own,
        inflation=1 + (own.inflation - 1) * unshown,
        structural_variance=np.maximum(seen * (excess - spread / 2), own.structural_variance),
        rivals=_rivals(committee.members, weights, found, records, robust),
    )


def _rivals(
    members: list[Fit], weights: Array, found: Identified, records: Records, robust: bool
) -> tuple[Rival, ...]:
    head = records.head(SEARCH_ROWS)

    def states(fit: Fit) -> Array:
        point = fit.point._replace(x0=fit.point.x0[: len(head.starts)])
        return simulate(fit.structure, point, head).states

    chosen = np.column_stack([states(found.fit), np.ones(len(head))])
    rivals, worst = [], np.log(_WORST * found.residual_std).mean()
    for weight, member in zip(weights, members, strict=True):
        left, own = residuals(member, records, robust), states(member)
        if left and left.log_rms < worst and np.abs(own).max() < 1e6:
            translation = np.linalg.lstsq(chosen, own, rcond=1e-6)[0]
            rivals.append(Rival(float(weight), *member.point, translation))
    return tuple(rivals)


def _held_out_variances(committee: Committee) -> Array:
    """The error of the members' mean beyond noise and chance, and their spread around it."""
    folds = np.array([c.trial.fold for c in committee.candidates])
    variances, shares = [], []
    for fold in np.unique(folds):
        weights = committee.weights[folds == fold]
        peers = [c for c in committee.candidates if c.trial.fold == fold]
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
