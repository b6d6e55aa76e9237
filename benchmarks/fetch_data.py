"""Fill a folder with benchmark sets: ``python benchmarks/fetch_data.py FOLDER``.

Five sets come from the ``nonlinear_benchmarks`` package, which downloads them,
in its official splits. The sixth is simulated.
"""

import argparse
from pathlib import Path
from typing import Any

import nonlinear_benchmarks
import numpy as np

from sklpv.datasets import make_msd

# The loader and the order that we fit, for each set.
SETS = {
    "cascaded_tanks": ("Cascaded_Tanks", 3),
    "ced": ("CED", 3),
    "emps": ("EMPS", 3),
    "silverbox": ("Silverbox", 3),
    "wiener_hammerstein": ("WienerHammerBenchMark", 6),
}


def convert(train: list[Any], test: Any, n_states: int) -> dict[str, Any]:
    arrays = {
        "u_train": np.concatenate([record.u for record in train])[:, None],
        "y_train": np.concatenate([record.y for record in train])[:, None],
        "u_test": test.u[:, None],
        "y_test": test.y[:, None],
        "dt": test.sampling_time,
        "warmup": test.state_initialization_window_length,
        "n_states": n_states,
    }
    if len(train) > 1:
        arrays["records_train"] = np.repeat(range(len(train)), [len(record.u) for record in train])
    return arrays


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    msd = make_msd(random_state=0)
    signals = {
        "u_train": msd.X_train,
        "y_train": msd.y_train,
        "u_test": msd.X_test,
        "y_test": msd.y_test,
    }
    np.savez(folder / "msd.npz", **signals, dt=msd.dt, warmup=0, n_states=6)
    for name, (loader, n_states) in SETS.items():
        train, tests = getattr(nonlinear_benchmarks, loader)(always_return_tuples_of_datasets=True)
        np.savez(folder / f"{name}.npz", **convert(list(train), tests[0], n_states))


if __name__ == "__main__":
    main()
