"""Questions about the data: do they excite the plant, and is a new input like them?"""

import numpy as np
from scipy.spatial import KDTree

from sklpv._inference.identified import Identified
from sklpv._inference.records import Records
from sklpv._typing import Array

_N_LAGS = 24
_N_BLOCKS = 8


def excitation_orders(records: Records, n_inputs: int) -> Array | None:
    """How many independent shifted copies each input has: 2 for a sinusoid, 0 for a constant.

    Return None if the records are too short to tell.
    """
    span = min(records.lengths.max() // 4, 2000)
    if span < _N_LAGS:
        return None
    # Lags over a long span, since neighbouring samples of any smooth signal are alike.
    lags = np.unique(np.geomspace(1, span, _N_LAGS).astype(int)) - 1
    firsts = np.concatenate([np.arange(r.start, r.stop - span) for r in records.slices])
    shifted = records.v[firsts[:: -(-len(firsts) // 4000), None] + lags, :n_inputs]
    centred = np.moveaxis(shifted - shifted.mean(axis=0), -1, 0)
    values = np.linalg.svd(centred, compute_uv=False)
    return np.sum(values > np.maximum(0.02 * values[:, :1], 1e-6), axis=1)


def novelty(model: Identified, states: Array, v: Array) -> Array:
    """The distance from each (x, u) to the nearest in training, over what is usual there."""
    seen = np.hstack([model.regime_states(), model.regime.v])
    spread = np.maximum(seen.std(axis=0), 1e-3)
    seen = seen / spread
    # Usual is measured across blocks of time, since consecutive samples are always close.
    usual = [
        KDTree(np.delete(seen, block, axis=0)).query(seen[block])[0]
        for block in np.array_split(np.arange(len(seen)), min(_N_BLOCKS, len(seen)))
    ]
    unit = max(np.quantile(np.concatenate(usual), 0.95), 1e-2)
    points = np.nan_to_num(np.hstack([states, v]), nan=1e50).clip(-1e50, 1e50) / spread
    return KDTree(seen).query(points)[0] / unit
