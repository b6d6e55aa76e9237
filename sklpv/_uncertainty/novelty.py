"""How far a simulation is from the training regime."""

import numpy as np
from scipy.spatial import KDTree

from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified

_N_BLOCKS = 8


def novelty(model: Identified, states: Array, v: Array) -> Array:
    """The distance from each (x, u) to the nearest in training, over what is usual there."""
    n = model.structure.n_states
    seen = np.hstack([model.regime_states()[:, :n], model.regime.v])
    spread = np.maximum(seen.std(axis=0), 1e-3)
    seen = seen / spread
    # Usual is measured across blocks of time, since consecutive samples are always close.
    usual = [
        KDTree(np.delete(seen, block, axis=0)).query(seen[block])[0]
        for block in np.array_split(np.arange(len(seen)), min(_N_BLOCKS, len(seen)))
    ]
    unit = max(np.quantile(np.concatenate(usual), 0.95), 1e-2)
    points = np.nan_to_num(np.hstack([states[:, :n], v]), nan=1e50).clip(-1e50, 1e50) / spread
    return KDTree(seen).query(points)[0] / unit
