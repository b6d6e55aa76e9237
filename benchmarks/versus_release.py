"""Time this checkout beside another: ``python benchmarks/versus_release.py OTHER FILE.npz ...``.

Each fit runs on one core, from the launch of a process. The two take turns.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

FIT = """
import sys, numpy as np, sklpv
data = np.load(sys.argv[1])
model = sklpv.{}.set_params(random_state=0)
model.fit(data["u_train"], data["y_train"], records=data.get("records_train"))
"""


def seconds(checkout: Path, estimator: str, path: Path) -> float:
    command = [sys.executable, "-W", "ignore", "-c", FIT.format(estimator), str(path.resolve())]
    start = time.perf_counter()
    subprocess.run(command, cwd=checkout, check=True)  # -c imports from the working directory
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--estimator", default="LPVSSRegressor()")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

    print("set,other (s),this (s),ratio")
    ratios = []
    for path in arguments.files:
        other, this = (
            seconds(checkout, arguments.estimator, path)
            for checkout in (arguments.other, Path(__file__).parents[1])
        )
        ratios.append(other / this)
        print(f"{path.stem},{other:.1f},{this:.1f},{ratios[-1]:.2f}", flush=True)
    print(f"geometric mean,,,{np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()
