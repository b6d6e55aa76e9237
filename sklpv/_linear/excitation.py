"""How much of a plant's dynamics the records can show."""

import numpy as np

from sklpv._estimation.records import Records
from sklpv._typing import Array

_N_LAGS = 24
_LEAST_MOVES = 3  # fewer share a clock with the readings by chance


def excitation_orders(records: Records, n_inputs: int) -> Array:
    """How many independent shifted copies each input has: 2 for a sinusoid, 0 for a constant.

    Short records show only whether it is constant.
    """
    span = min(records.lengths.max() // 4, 2000)
    if span < _N_LAGS:
        return np.where(np.ptp(records.v[:, :n_inputs], axis=0) > 0, _N_LAGS, 0)
    # Lags over a long span, since neighbouring samples of any smooth signal are alike.
    lags = np.unique(np.geomspace(1, span, _N_LAGS).astype(int)) - 1
    firsts = np.concatenate([np.arange(r.start, r.stop - span) for r in records.slices])
    firsts = firsts[:: -(-len(firsts) // 4000), None]
    # Few of the lags reach a record's last rows, so they are also counted back from the end.
    return np.maximum(*(_ranks(records.v[firsts + k, :n_inputs]) for k in (lags, span - lags)))


def _ranks(shifted: Array) -> Array:
    centred = np.moveaxis(shifted - shifted.mean(axis=0), -1, 0)
    values = np.linalg.svd(centred, compute_uv=False)
    return np.sum(values > np.maximum(0.02 * values[:, :1], 1e-6), axis=1)


def common_period(records: Records) -> int:
    """The period of the clock on which the inputs move and the outputs are read, in rows.

    Above 1, the records are those of a slower model, and leave open the rows in between.
    """
    moved = records.moved
    if moved.sum() < _LEAST_MOVES:
        return 1
    events = np.array([moved, np.isfinite(records.y).any(axis=1)])
    spacings = [np.diff(np.flatnonzero(e[rows])) for e in events for rows in records.slices]
    return max(int(np.gcd.reduce(np.concatenate(spacings))), 1)
