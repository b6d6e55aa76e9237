"""The manual's accuracy table: ``python benchmarks/accuracy.py FOLDER [NAME ...]``."""

import argparse
import json
from pathlib import Path

import numpy as np
from common import fit, load, score

from sklpv import LPVSSRegressor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--set", type=json.loads, default={}, help='parameters, as JSON: {"stable": true}'
    )
    arguments = parser.parse_args()

    print("set,linear RMSE,median RMSE,worst RMSE,coverage,least,most,NLPD,linear NLPD,fit (s)")
    for path in sorted(arguments.folder.glob("*.npz")):
        if arguments.names and path.stem not in arguments.names:
            continue
        data, rows = load(path), []
        for seed in range(arguments.seeds):
            model = LPVSSRegressor(**{"n_jobs": -1, "random_state": seed, **arguments.set})
            seconds = fit(model, data)
            rows.append(
                [*score(model, data).values(), *score(model.prior_, data).values(), seconds]
            )
        rmse, coverage, nlpd, linear, _, linear_nlpd, times = np.transpose(rows)
        print(
            f"{path.stem},{np.median(linear):.3g},{np.median(rmse):.3g},{rmse.max():.3g},"
            f"{np.median(coverage):.3f},{coverage.min():.3f},{coverage.max():.3f},"
            f"{np.median(nlpd):.2f},{np.median(linear_nlpd):.2f},{np.median(times):.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
