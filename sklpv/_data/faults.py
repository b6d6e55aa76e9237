"""Find the faults of a log: readings that are not what the plant did."""

import numpy as np

from sklpv._estimation.records import Records
from sklpv._typing import Array

_LEAST_READINGS = 10


def hold_lengths(records: Records) -> list[int]:
    """For how many rows each output repeats a reading, if it does so on a clock; or else 1."""
    steps = np.diff(records.y, axis=0, prepend=np.nan)
    changed = (np.abs(steps) > 0) & (records.ages > 0)[:, None]
    n_moves = np.sum(np.diff(records.v, axis=0, prepend=0).any(axis=1) & (records.ages > 0))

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
