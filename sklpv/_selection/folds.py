"""The data of the search: pieces of the records, each with its end held out."""

from dataclasses import dataclass

import numpy as np

from sklpv._estimation.fitting import Fit, residuals_of
from sklpv._estimation.records import Records
from sklpv._typing import Array

SEARCH_ROWS = 12_000
N_PIECES = 6
MIN_PIECE, MAX_PIECE = 128, 750  # rows
MEMORIES = 3  # a piece outlasts the linear model's errors this many times, or it hides drift
HELD_OUT = 0.25


@dataclass(frozen=True)
class Fold:
    """No later sample steers a piece's end, so it is predicted as new data would be."""

    number: int
    pieces: Records
    held: Array  # which entries of their y are held out
    training: Records  # the pieces without those entries
    origins: Array  # the row of the whole data at which each piece begins

    @classmethod
    def of(cls, records: Records, linear: Fit, number: int) -> "Fold":
        pieces, origins = _cut(records, linear, number)
        held = np.zeros(pieces.y.shape, bool)
        for rows in pieces.slices:
            counts = np.cumsum(np.isfinite(pieces.y[rows]), axis=0)
            held[rows] = counts > np.ceil((1 - HELD_OUT) * counts[-1])
        kept = ~held.all(axis=1)
        starts = np.cumsum(kept)[pieces.starts] - 1
        training = Records(pieces.v[kept], np.where(held, np.nan, pieces.y)[kept], starts)
        return cls(number, pieces, held & np.isfinite(pieces.y), training, origins)


def _cut(records: Records, linear: Fit, number: int) -> tuple[Records, Array]:
    n_rows, residuals = min(len(records), SEARCH_ROWS), residuals_of(linear, records, robust=False)
    shortest = max(MIN_PIECE, MEMORIES * residuals.correlation_time if residuals else 0)
    count = max(min(max(N_PIECES, n_rows // MAX_PIECE), int(n_rows // shortest)), 2)
    if len(records) > SEARCH_ROWS:
        return records.excerpt(SEARCH_ROWS, count)
    pieces = records.cut(-(-n_rows // (count + number)))  # so that folds end in other places
    return pieces, pieces.starts
