"""Find the faults of a log: readings that are not what the plant did."""

import numpy as np
from scipy.ndimage import maximum_filter

from sklpv._estimation.arma import moving_average
from sklpv._estimation.noise import spikes
from sklpv._estimation.records import Records
from sklpv._typing import Array

_LEAST_READINGS = 10
_FROZEN = 20  # equal readings in a row
_LEAST_DROPOUTS = 5
_TAIL = 0.02  # of the rows, which may be faults and so set no scale
_GROSS = 6.0  # times that scale
_MAX_LEAD = 24  # rows
_POLES = 0.0, 0.6, 0.85, 0.95, 0.99  # of lags that span a plant's response between them
_MAX_ROWS = 4000


def hold_lengths(records: Records) -> list[int]:
    """For how many rows each output repeats a reading, if it does so on a clock; or else 1."""
    steps = np.diff(records.y, axis=0, prepend=np.nan)
    changed = (np.abs(steps) > 0) & (records.ages > 0)[:, None]
    n_moves = records.moved.sum()

    def length(step: Array, change: Array) -> int:
        sizes = np.abs(step[change])
        # A coarse sensor mostly moves by its least step, and a static plant when its input does.
        if len(sizes) < _LEAST_READINGS or np.median(sizes) < 1.5 * sizes.min():
            return 1
        if abs(len(sizes) - n_moves) <= len(records.starts):
            return 1
        rows = np.flatnonzero(change)
        shortest, usual = np.quantile(np.diff(rows), [0.05, 0.5], method="lower")
        repeats = np.mean(step[rows - 1] == 0) > 0.5  # rather than missing rows
        return int(usual) if repeats and shortest >= max(usual - 1, 2) else 1

    return [length(*column) for column in zip(steps.T, changed.T, strict=True)]


def frozen_stretches(output: Array) -> list[slice]:
    """Where a lively output stops dead."""
    rows = np.flatnonzero(np.isfinite(output))
    firsts = np.flatnonzero(np.diff(output[rows], prepend=np.nan) != 0)
    lengths, values = np.diff(firsts, append=len(rows)), output[rows[firsts]]
    if len(values) <= _FROZEN:
        return []
    # An output that settles, or a coarse one, comes to rest by its least step.
    steps = np.abs(np.diff(values))
    least, extremes = max(1.5 * steps.min(), np.median(steps) / 10), (values.min(), values.max())
    # A limit is an extreme, and a dead zone holds the output at one value time and again.
    long = np.flatnonzero(lengths >= _FROZEN)
    _, first, counts = np.unique(values[long], return_index=True, return_counts=True)
    return [
        slice(rows[firsts[k]], rows[firsts[k] + lengths[k] - 1] + 1)
        for k in np.sort(long[first[counts == 1]])
        if k >= _FROZEN and values[k] not in extremes and steps[k - 1] > least
    ]


def dropouts(output: Array, errors: Array) -> Array:
    """Which entries hold a value that the output leaps to time and again, against the forecast."""
    steps = np.diff(output, prepend=np.nan)
    sizes = np.abs(steps[np.abs(steps) > 0])
    if not len(sizes):
        return np.zeros(len(output), bool)
    leaps = (np.abs(steps) > _GROSS * np.median(sizes)) & (steps * errors > steps**2 / 2)
    values, counts = np.unique(output[leaps], return_counts=True)
    marked = output == values[counts.argmax()] if leaps.any() else leaps
    brief = 2 * np.sum(marked & leaps) > marked.sum()  # a plant that is switched off stays so
    return marked & (brief and marked.sum() >= _LEAST_DROPOUTS)


def wild_inputs(records: Records) -> Array:
    """Which entries of v dwarf all the others, with no answer from the plant."""
    v, y = records.v, records.y
    low, high = np.quantile(v, [_TAIL, 1 - _TAIL], axis=0)
    wild = (np.abs(v - v.clip(low, high)) > _GROSS * (high - low)) & (high > low)
    squares = (v - np.median(v, axis=0)) ** 2
    wild &= np.sum(squares * wild, axis=0) > squares.sum(axis=0) / 2
    # After a true pulse, some output soon reaches its peak.
    peaks = np.nanargmax(np.abs(y - np.nanmedian(y, axis=0)), axis=0)
    lags = peaks[:, None] - np.arange(len(v))
    soon_before = np.any((lags >= 0) & (lags < len(v) // 10), axis=0)
    return wild & ~wild[soon_before].any(axis=0)


def jumps(records: Records, errors: Array) -> Array:
    """Which entries of y leap to a new level, against the prediction, between calm rows."""
    steps = np.nan_to_num(np.diff(records.y, axis=0, prepend=np.nan)) * (records.ages > 0)[:, None]
    around = (np.arange(-3, 4) != 0)[:, None]
    sudden = np.abs(steps) > 2 * maximum_filter(np.abs(steps), footprint=around)
    sizes = np.abs(np.where(np.isfinite(errors).any(axis=0), errors, 0))
    gross = sizes > _GROSS * np.nanquantile(sizes, 1 - _TAIL, axis=0)
    return gross & sudden & (steps * errors > errors**2 / 2) & ~spikes(records.y, errors)


def leads(records: Records, model_errors: Array) -> list[int]:
    """By how many rows each output comes before the inputs that explain it, or else 0.

    Such a log looks like one under feedback, and its model errs by `model_errors`.
    """
    records, lagged = records.excerpt(_MAX_ROWS)[0], []
    for pole in _POLES:
        signals = records.v
        for _ in range(3):
            lagged.append(moving_average(signals, pole, records.starts))
            signals = np.roll(lagged[-1], 1, axis=0)
    X = np.column_stack([*lagged, np.ones(len(records))])

    def lead(output: Array, model_error: float) -> int:
        measured = np.isfinite(output)
        rows = np.flatnonzero(records.ages >= _MAX_LEAD)
        earlier = rows[:, None] - np.arange(_MAX_LEAD + 1)
        if min(len(rows), measured.sum()) < 4 * X.shape[1]:
            return 0
        targets = np.interp(earlier, np.flatnonzero(measured), output[measured])
        errors = np.std(targets - X[rows] @ np.linalg.lstsq(X[rows], targets)[0], axis=0)
        best = int(np.argmax(errors <= 1.1 * errors.min()))
        # The inverse of a controller, which is seldom more than a row late, explains y too.
        return best if best > 1 and errors[best] < min(0.7 * errors[0], model_error / 4) else 0

    return [lead(*each) for each in zip(records.y.T, model_errors, strict=True)]
