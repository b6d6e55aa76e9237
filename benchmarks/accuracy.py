"""The manual's accuracy table: ``python benchmarks/accuracy.py FOLDER [NAME ...]``."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from arx import Arx
from common import Data, fit, load, score

from sklpv import LPVSSRegressor

HORIZONS = None, 1, 10


def figures(data: Data, parameters: dict[str, Any], yardstick: list[float]) -> list[float]:
    model = LPVSSRegressor(**parameters)
    seconds = fit(model, data)
    scores = [score(model, data, horizon) for horizon in HORIZONS]
    ratios = [one["error"] / arx for one, arx in zip(scores, yardstick, strict=True)]
    return [scores[0]["rmse"], *ratios, *(one["coverage"] for one in scores), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument(
        "--set", type=json.loads, default={}, help='parameters, as JSON: {"stable": true}'
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    print("set,RMSE,worse seed,free run,1 step,10 steps,coverage,1 step,10 steps,fit (s)")
    for path in sorted(arguments.folder.glob("*.npz")):
        if arguments.names and path.stem not in arguments.names:
            continue
        data, arx = load(path), Arx()
        fit(arx, data)
        yardstick = [score(arx, data, horizon)["error"] for horizon in HORIZONS]
        rows = [
            figures(data, {"random_state": seed, **arguments.set}, yardstick)
            for seed in range(arguments.seeds)
        ]
        rmse, *ratios, free_run, one, ten, seconds = np.mean(rows, axis=0)
        cells = [f"{x:.3g}" for x in (rmse, max(row[0] for row in rows))]
        cells += [f"{x:.2g}" if x < 0.1 else f"{x:.2f}" for x in (*ratios, free_run, one, ten)]
        print(path.stem, *cells, f"{seconds:.0f}", sep=",", flush=True)


if __name__ == "__main__":
    main()
