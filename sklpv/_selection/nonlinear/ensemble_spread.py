"""Turn held-out errors, and an ensemble's disagreement, into the bands' calibration."""

from dataclasses import replace
from functools import partial

import numpy as np

from sklpv._estimation.objective import simulate
from sklpv._selection.folds import SEARCH_MEASUREMENTS
from sklpv._selection.linear_search import LinearSearch
from sklpv._selection.nonlinear.ensemble import Ensemble
from sklpv._selection.nonlinear.restarts import Candidate
from sklpv._typing import Array
from sklpv._uncertainty.averages import central_mean
from sklpv._uncertainty.calibration import Member
from sklpv._uncertainty.identified import Identified, completed

MIN_SHARE = 0.5  # of the members' spread that enters the bands
_WORST = 10.0  # a member that errs this many times more than the final model is left out
_MEMBER_LAGS = 4


def calibrate(ensemble: Ensemble, identified: Identified, search: LinearSearch) -> Identified:
    own, noise = identified.calibration, identified.residual_std**2
    excess, spread = _held_out_variances(ensemble) * (not search.settings.unstable)
    # The spread is to account for the held-out error, and a constant for what it cannot.
    share = max(excess.sum() / spread.sum(), MIN_SHARE) if spread.sum() > excess.sum() else 1.0
    # Both shrink as the final fit sees more data than the search did.
    seen = min(SEARCH_MEASUREMENTS / search.data(identified.delay)[0].y.size, 1.0)
    # Coloured noise also spreads the members, so the inflation shrinks as their spread grows.
    unshown = float(np.mean(noise / (noise + seen * spread)))
    calibration = replace(
        own,
        inflation=1 + (own.inflation - 1) * unshown,
        structural_variance=np.maximum(seen * (excess - spread / 2), own.structural_variance),
        members=_members(ensemble, seen * share, identified, search),
    )
    return replace(identified, calibration=calibration)


def _members(
    ensemble: Ensemble, share: float, identified: Identified, search: LinearSearch
) -> tuple[Member, ...]:
    raw, delay, pasts = search.records, identified.delay, identified.pasts
    head = raw.delayed(delay, pasts).head(SEARCH_MEASUREMENTS)
    point = identified.fit.point._replace(x0=identified.fit.point.x0[: len(head.starts)])
    chosen = simulate(identified.structure, point, head)
    regressors, members = np.column_stack([chosen.states, np.ones(len(head))]), []
    worst = _WORST**2 * max(
        np.nanmean((chosen.outputs - head.y) ** 2), np.mean(identified.residual_std**2)
    )
    lags = min(identified.structure.n_lags, _MEMBER_LAGS)
    complete = partial(
        completed,
        raw=raw,
        records=search.data(delay)[0],
        delay=delay,
        max_lags=None if identified.disturbance == "none" else lags,
        settings=search.settings,
        pasts=pasts,
    )
    fits = search.workers.map(complete, ensemble.members)
    for weight, (fit, _) in zip(share * ensemble.weights, fits, strict=True):
        own = simulate(fit.structure, fit.point._replace(x0=fit.point.x0[: len(head.starts)]), head)
        if np.abs(own.states).max() < 1e6 and np.nanmean((own.outputs - head.y) ** 2) < worst:
            translation = np.linalg.lstsq(regressors, own.states, rcond=1e-6)[0]
            members.append(Member(float(weight), fit.structure, *fit.point, translation))
    return tuple(members)


def _held_out_variances(ensemble: Ensemble) -> Array:
    """The error of the members' mean beyond noise and chance, and their spread around it."""
    folds = np.array([c.fold.number for c in ensemble.candidates])
    variances, shares = [], []
    for number in np.unique(folds):
        weights = ensemble.weights[folds == number]
        peers = [c for c in ensemble.candidates if c.fold.number == number]
        variances.append(_excess_and_spread(peers, weights / weights.sum()))
        shares.append(weights.sum())
    return central_mean(np.array(variances), np.array(shares))


def _excess_and_spread(candidates: list[Candidate], weights: Array) -> Array:
    errors = np.array([c.score.errors[c.fold.held] for c in candidates if c.score])
    counts = np.maximum(np.isfinite(errors[0]).sum(axis=0), 1)
    mean = np.tensordot(weights, errors, 1)
    shared = np.nansum(mean**2, axis=0) / counts
    spread = weights @ np.nansum((errors - mean) ** 2, axis=1) / counts
    noise = weights @ [np.diag(c.covariances[1]) for c in candidates]
    kept = min(float(weights @ weights), 0.5)  # of the spread, by a mean of so few
    spread /= 1 - kept
    excess = shared - kept * spread - noise * (1 + 2 * np.sqrt(2 / counts))
    return np.array([np.maximum(excess, 0), spread])
