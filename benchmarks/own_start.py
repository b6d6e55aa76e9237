"""One fit, reported as peer_start.py reports: ``own_start.py FILE.npz N_JOBS``."""

import json
import sys
import time
from pathlib import Path

from common import fit, load, score

from sklpv import LPVSSRegressor

if __name__ == "__main__":
    data = load(Path(sys.argv[1]))
    order = int(data["n_states"])  # which the peer is told too
    model = LPVSSRegressor(order, random_state=0, n_jobs=int(sys.argv[2]))
    fit(model, data)
    finished = time.time()
    print(json.dumps({"finished": finished, "test_rmse": score(model, data)["rmse"]}))
