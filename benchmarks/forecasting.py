"""The cost of forecasts from a 6-state LPV model: ``python benchmarks/forecasting.py``.

Times are CPU times, on one core where the system allows it. Each length runs in a process
of its own, so that its peak memory, which includes the imports and the data, is its own too.
"""

import argparse
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy.signal import lfilter

from sklpv import LPVSSRegressor
from sklpv.datasets import make_msd


def record(n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's benchmark over and over, under a slow disturbance."""
    data, rng = make_msd(random_state=0), np.random.default_rng(0)
    load = lfilter([0.02], [1, -0.98], rng.normal(size=(n_rows, 2)), axis=0)
    return np.resize(data.X_train, (n_rows, 2)), np.resize(data.y_train, (n_rows, 2)) + load


def fit() -> LPVSSRegressor:
    """With a given prior variance, the held-out error cannot favour the linear model."""
    options = {"disturbance": "output", "prior_variance": 0.1, "n_restarts": 2}
    model = LPVSSRegressor(6, random_state=0, **options).fit(*record(3460))
    if model.selection_.linear:
        raise RuntimeError(f"There is no LPV model to time: {model.selection_.reason}.")
    return model


def filter_milliseconds(model: LPVSSRegressor) -> tuple[float, float]:
    """The mean time of an update, and of a forecast of 20 rows with its band."""
    (u, y), running = record(5001), model.make_filter()
    running.update(u[0], y[0]).forecast(u[:20])  # compiles
    start = time.process_time()
    for sample in zip(u[1:], y[1:], strict=True):
        running.update(*sample)
    middle = time.process_time()
    for _ in range(500):
        running.forecast(u[:20], return_std=True)
    return 1e3 * (middle - start) / (len(u) - 1), 1e3 * (time.process_time() - middle) / 500


def seconds_and_mib(model: LPVSSRegressor, n_rows: int, horizon: int) -> tuple[float, float]:
    u, y = record(n_rows)
    model.predict_ahead(u[:100], y[:100], horizon)  # compiles
    start = time.process_time()
    model.predict_ahead(u, y, horizon, return_std=True)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    parser.add_argument("--horizon", type=int, default=1)
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):  # on a second core, XLA's idle thread spins
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    # A fork server that starts before the fit passes on none of its memory.
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        model = pool.submit(fit).result()
        chosen, n_states = model.selection_.chosen, len(model.make_filter().state)
        print(f"{chosen.n_scheduling} scheduling variables, {n_states} states with the disturbance")
        update, forecast = filter_milliseconds(model)
        print(f"update: {update:.3f} ms\nforecast of 20 rows: {forecast:.3f} ms")
        print("rows,horizon,seconds,µs a row,peak MiB")
        for n in arguments.rows:
            seconds, mib = pool.submit(seconds_and_mib, model, n, arguments.horizon).result()
            print(
                f"{n},{arguments.horizon},{seconds:.2f},{1e6 * seconds / n:.1f},{mib:.0f}",
                flush=True,
            )
