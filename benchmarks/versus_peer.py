"""Race jax-sysid on the same data and cores: ``python benchmarks/versus_peer.py FOLDER``.

Times are cold: they run from the launch of a process, so they include import and
compilation. Both tools get `--cores` cores, and share their starts among them.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import venv
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
STARTS = {"msd": 16, "silverbox": 1}


class Result(NamedTuple):
    progress: list[tuple[float, float]]  # seconds, and the test RMSE of the model one would keep
    best_rmse: float  # of any start, which only the test record can tell
    peak_mib: float  # of the largest process


def peer_python(folder: Path) -> Path:
    """jax-sysid pins an old JAX, so it gets an environment of its own."""
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "jax-sysid==1.1.0"], check=True)
    return python


def race(commands: list[list[Any]]) -> Result:
    launched = time.time()
    processes = [
        subprocess.Popen(
            list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        )
        for command in commands
    ]
    starts, peak = [], 0.0
    for process, command in zip(processes, commands, strict=True):
        starts += [json.loads(line) for line in process.stdout or () if line.startswith("{")]
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"Failed; run it to see why: {' '.join(map(str, command))}")
        peak = max(peak, usage.ru_maxrss / 1024)
    starts.sort(key=lambda start: start["finished"])
    progress = [
        (
            start["finished"] - launched,
            min(starts[: k + 1], key=lambda s: s.get("train_rmse", 0))["test_rmse"],
        )
        for k, start in enumerate(starts)
    ]
    return Result(progress, min(start["test_rmse"] for start in starts), peak)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=list(STARTS), choices=STARTS)
    parser.add_argument("--output", type=Path, default=HERE / "results")
    parser.add_argument("--peer", type=Path, default=HERE / "results" / "peer-venv")
    parser.add_argument("--cores", type=int, default=1)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: arguments.cores])
    peer, cores = peer_python(arguments.peer), len(os.sched_getaffinity(0))

    figure, axes = plt.subplots(
        1, len(arguments.sets), figsize=(9, 3.5), layout="constrained", squeeze=False
    )
    print("set,tool,cores,seconds,test RMSE,best test RMSE of any start,peak MiB")
    for name, axis in zip(arguments.sets, axes[0], strict=True):
        path, seeds = arguments.folder / f"{name}.npz", range(STARTS[name])
        shares = [seeds[k::cores] for k in range(min(cores, len(seeds)))]
        contenders = {
            "sklpv": [[sys.executable, HERE / "own_start.py", path, cores]],
            "jax-sysid": [[peer, HERE / "peer_start.py", path, *share] for share in shares],
        }
        for tool, commands in contenders.items():
            result = race(commands)
            seconds, rmse = result.progress[-1]
            figures = f"{seconds:.1f},{rmse:.3g},{result.best_rmse:.3g},{result.peak_mib:.0f}"
            print(f"{name},{tool},{cores},{figures}", flush=True)
            axis.step(
                *zip(*result.progress, strict=True), "o-", where="post", markersize=4, label=tool
            )
        axis.set(
            xscale="log",
            yscale="log",
            xlabel="seconds since launch",
            ylabel="test RMSE",
            title=name,
        )
        axis.legend()
    figure.savefig(arguments.output / "versus_peer.png", dpi=110)


if __name__ == "__main__":
    main()
