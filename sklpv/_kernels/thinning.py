"""The sample of rows from which a solver estimates JᵀJ.

The gradient and the cost use every row, so the optimum stays where it is. The
Hessian only shapes the steps, and a few rows for each parameter shape them as well.
"""

import numpy as np

from sklpv._kernels.structure import Structure
from sklpv._typing import Array

ROWS_PER_PARAMETER = 5
_MIN_ROWS = 1200
_MAX_STRIDE = 16
_HEAD = 4  # measurements for each state at the start of a record, and at least a row


def row_weights(structure: Structure, measured: Array, starts: Array) -> Array | None:
    """How many rows each row stands for: one of every few is drawn, and the others get 0.

    Return None if most rows are needed.
    """
    rows = np.flatnonzero(measured.any(axis=1))
    wanted = max(ROWS_PER_PARAMETER * structure.n_parameters, _MIN_ROWS)
    stride = int(
        np.clip(measured.sum(axis=0).min() * structure.n_outputs // wanted, 1, _MAX_STRIDE)
    )
    # Only a record's first rows tell of a fast initial state, so all of them stay.
    first = np.searchsorted(rows, starts)[np.searchsorted(starts, rows, side="right") - 1]
    head = np.arange(len(rows)) - first < structure.order * max(_HEAD // structure.n_outputs, 1)
    weights, rest = np.zeros(len(measured)), rows[~head]
    weights[rows[head]] = 1
    # Drawn at random, since a fixed stride could keep step with a periodic input.
    edges = np.arange(0, len(rest), stride)
    sizes = np.diff(edges, append=len(rest))
    weights[rest[edges + np.random.default_rng(0).integers(sizes)]] = sizes
    return weights if np.mean(weights > 0) < 2 / 3 else None
