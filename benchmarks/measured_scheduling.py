"""What measured scheduling adds: ``python benchmarks/measured_scheduling.py FILE.npz``.

The file needs ``p_train`` and ``p_test``, the measured scheduling signals.
"""

import sys
from pathlib import Path

import numpy as np
from common import fit, load, score

from sklpv import LPVSSRegressor

if __name__ == "__main__":
    data = load(Path(sys.argv[1]))
    columns = list(range(-data["p_train"].shape[1], 0))
    for part in "train", "test":
        data[f"u_{part}"] = np.hstack([data[f"u_{part}"], data[f"p_{part}"]])
    print("scheduling_map,RMSE,coverage,fit (s)")
    for scheduling_map in "measured", "bounded":
        model = LPVSSRegressor(
            scheduling_features=columns, scheduling_map=scheduling_map, random_state=0
        )
        seconds = fit(model, data)
        rmse, _, coverage, _ = score(model, data).values()
        print(f"{scheduling_map},{rmse:.3g},{coverage:.3f},{seconds:.0f}", flush=True)
