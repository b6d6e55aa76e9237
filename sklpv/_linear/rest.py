"""Take a record that begins with a still input to begin at rest, unless the data object.

After a single step, a free initial state and the gain can stand in for each other.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from sklpv._estimation.fitting import Fit, Residuals, Settings, converge, residuals_of
from sklpv._estimation.records import LONE, Records
from sklpv._typing import Array

_STILL = 5  # rows
_MAX_ROWS = 3000  # a longer record tells the two apart
_LEVEL = 0.01


def begins_still(records: Records) -> bool:
    """A lone step counts too: a log may begin just before it, or hold a noisy input."""
    return all(_is_still(records.v[rows]) or _is_step(records.v[rows]) for rows in records.slices)


def is_one_step(records: Records) -> bool:
    return len(records.starts) == 1 and _is_step(records.v)


def if_plausible(
    fit: Fit, records: Records, whole: Records, settings: Settings
) -> tuple[Fit, Records]:
    """Return the linear model and what it is fitted to. `whole` has every record's first rows."""
    if not begins_still(whole) or len(whole) > _MAX_ROWS or settings.unstable:
        return fit, records
    padded = whole.at_rest_before(whole.lengths)
    resting = converge(fit, padded, settings)
    free = residuals_of(fit, records, settings.robust)
    tied = residuals_of(resting, padded, settings.robust)
    if free is None or tied is None:
        return fit, records
    shared = padded.ages >= np.repeat(padded.lengths - records.lengths, padded.lengths)
    spread = np.broadcast_to(tied.spread, tied.errors.shape)[shared]
    tied = Residuals.of(tied.errors[shared], records.starts, settings.robust, spread)
    deviance = 2 * (tied.log_rms - free.log_rms) * free.count / free.correlation_time
    if deviance > chdtri(fit.point.x0.size + 1, _LEVEL):
        return fit, records
    return replace(resting, converged=fit.converged), padded


def _is_still(v: Array) -> bool:
    return not np.ptp(v[:_STILL], axis=0).any()


def _is_step(v: Array) -> bool:
    moves = np.sum(np.diff(v, axis=0) ** 2, axis=1)
    return bool(moves.max() > LONE * (moves.sum() - moves.max()))
