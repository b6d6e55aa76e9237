"""What a second job gains: ``python benchmarks/jobs.py FILE.npz ...``.

Each fit has a new process, so it starts its own workers. One job and two take turns. The
ceiling is what the machine itself gains by running two separate fits at once.
"""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

FIT = """
import sys, time, numpy as np, sklpv
data = np.load(sys.argv[1])
model = sklpv.{}.set_params(random_state=0, n_jobs=int(sys.argv[2]))
start = time.perf_counter()
model.fit(data["u_train"], data["y_train"], records=data.get("records_train"))
print(time.perf_counter() - start, model.log_evidence_)
"""


def measure(estimator: str, path: Path, n_jobs: int) -> list[float]:
    """The seconds from launch, those of the fit, and a figure that tells two models apart."""
    command = [sys.executable, "-W", "ignore", "-c", FIT.format(estimator), str(path), str(n_jobs)]
    start = time.perf_counter()
    printed = subprocess.check_output(command)
    return [time.perf_counter() - start, *map(float, printed.split())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--estimator", default="LPVSSRegressor()")
    parser.add_argument("--pairs", type=int, default=3)
    arguments = parser.parse_args()

    print("set,one job from launch (s),gain from launch,gain of the fit alone,ceiling,same result")
    for path in arguments.files:
        fit = partial(measure, arguments.estimator, path)
        with ThreadPoolExecutor(2) as threads:
            runs = [(fit(1), fit(2), max(threads.map(fit, (1, 1)))) for _ in range(arguments.pairs)]
        one, two, both = np.swapaxes(runs, 0, 1)
        gains = *np.median(one / two, axis=0)[:2], 2 * np.median(one / both, axis=0)[0]
        figures = f"{np.median(one[:, 0]):.1f}", *(f"{gain:.2f}" for gain in gains)
        print(path.stem, *figures, np.array_equal(one[:, 2], two[:, 2]), sep=",", flush=True)


if __name__ == "__main__":
    main()
