"""How cost grows, on simulated data: ``python benchmarks/scaling.py [PART ...]``.

Each measurement runs in a new process, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import os
import resource
import time
import timeit
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.signal import lfilter

from sklpv import LPVSSRegressor
from sklpv._estimation import fitting
from sklpv._estimation.records import Records
from sklpv._estimation.solvers import levenberg_marquardt
from sklpv._kernels.runtime import single_threaded_blas
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._selection import priors
from sklpv.datasets import make_msd


def plant(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two filters with a saturation between them."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=n)
    y = lfilter([0, 0.4], [1, -0.6], np.tanh(lfilter([0, 0.3, 0.2], [1, -1.2, 0.52], u)))
    return u[:, None], y + 0.01 * rng.normal(size=n)


def timed(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def peak_mib() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def compiled(**options: Any) -> LPVSSRegressor:
    """An estimator with any compilation behind it, so that times are those of the work alone."""
    LPVSSRegressor(**{**options, "n_restarts": 1, "max_iter": 1}).fit(*plant(300))
    return LPVSSRegressor(**options, random_state=0)


def start(
    structure: Structure, u: np.ndarray, y: np.ndarray, settings: fitting.Settings
) -> tuple[Any, Records]:
    records = Records.single(u / u.std(axis=0), (y / y.std(axis=0)).reshape(len(y), -1))
    prior = linear.Starts(structure.linear, records, fitting.Settings(), 0).best(False, False)
    rng = np.random.default_rng(0)
    return priors.begin(structure, prior, records, settings, priors.Recipe(), rng), records


def iteration(n_states: int, n_scheduling: int, hidden: tuple[int, ...]) -> str:
    """Thirty real iterations on the paper's benchmark, in turns with the bare product."""
    data, settings = make_msd(random_state=0), fitting.Settings(lti_variance=0.25, variance=10)
    structure = Structure(
        n_states, 2, 2, 0, n_scheduling, hidden, "tanh", "unbounded", False, False
    )
    J = np.ones((data.y_train.size, structure.n_parameters + n_states))
    with single_threaded_blas():
        fit, records = start(structure, data.X_train, data.y_train, settings)
        cost = fitting.objective(fit, records, fitting.residuals_of(fit, records, False), settings)
        step = levenberg_marquardt.minimise(cost, cost.evaluate(fit.point), 3, 0)
        cost.gradient(step.best)
        times = []
        for _ in range(30):
            began = time.perf_counter()
            step = levenberg_marquardt.minimise(cost, step.best, 1, 0, step.damping)
            times.append([time.perf_counter() - began, timeit.timeit(lambda: J.T @ J, number=1)])
    whole, product = 1e3 * np.mean(times, axis=0)
    return f"{n_states},{J.shape[1]},{whole:.1f},{product:.1f},{whole / product:.2f}"


def samples(n: int) -> str:
    model, (u, y) = compiled(n_states=3), plant(n)
    fitting_time = timed(model.fit, u, y)
    band_time = min(timed(model.predict_std, u) for _ in range(3))
    return f"{n},{fitting_time:.1f},{band_time:.2f},{peak_mib()}"


def large(n: int) -> str:
    model = LPVSSRegressor(
        12, n_scheduling=6, hidden_layer_sizes=(38,), n_restarts=1, max_iter=1, random_state=0
    )
    seconds = timed(model.fit, *plant(n))
    return f"{model._fitted.identified.structure.n_parameters},{n},{seconds:.0f},{peak_mib()}"


def repeats(count: int) -> str:
    peaks = []
    for k in range(count):
        LPVSSRegressor(3, n_restarts=2, random_state=k).fit(*plant(1000 + 37 * k))
        peaks.append(peak_mib())
    return ",".join(str(peaks[k]) for k in (0, 4, count // 2 - 1, -1))


def crossover(n_states: int, n_scheduling: int, width: int, seconds: float) -> str:
    """The error that each solver reaches from one start, in the same time."""
    structure, row = Structure(n_states, 1, 1, 0, n_scheduling, (width,)), []
    settings = fitting.Settings(lti_variance=0.25, variance=1, tol=0)
    with single_threaded_blas():
        first, records = start(structure, *plant(10_000), settings)
        for solver, max_iter in ("lm", 1), ("lbfgs", 50):
            steps = replace(settings, solver=solver, max_iter=max_iter)
            fitting.converge(first, records, replace(steps, max_iter=1))
            fit, deadline = first, time.perf_counter() + seconds
            while time.perf_counter() < deadline:
                fit = fitting.converge(fit, records, steps)
            row.append(np.exp(fitting.residuals_of(fit, records, False).log_rms))
    return f"{structure.n_parameters},{seconds},{row[0]:.4f},{row[1]:.4f}"


# For each part: its function, the heading, the cases, and whether it is held to one core.
PARTS: dict[str, tuple[Callable[..., str], str, list[tuple[Any, ...]], bool]] = {
    "iteration": (
        iteration,
        "states,parameters,iteration (ms),J.T @ J (ms),ratio",
        [(3, 1, (3, 3)), (6, 1, (3, 3)), (12, 1, (3, 3)), (12, 4, (16,))],
        True,
    ),
    "samples": (
        samples,
        "samples,fit (s),predict_std (s),peak MiB",
        [(10**4,), (10**5,), (10**6,)],
        False,
    ),
    "large": (large, "parameters,samples,fit (s),peak MiB", [(10**5,)], False),
    "repeats": (repeats, "peak MiB after 1 fit,5,15,30", [(30,)], False),
    "crossover": (
        crossover,
        "parameters,seconds each,error of lm,error of lbfgs",
        [(4, 2, 8, 1), (8, 4, 16, 4), (12, 6, 38, 12), (16, 10, 48, 25)],
        True,
    ),
}


def measure(part: str, case: tuple[Any, ...]) -> None:
    warnings.simplefilter("ignore")
    function, _, _, one_core = PARTS[part]
    if one_core:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(function(*case), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {list(PARTS)}")
    for part in parser.parse_args().parts:
        print(f"\n{PARTS[part][1]}", flush=True)
        for case in PARTS[part][2]:
            process = multiprocessing.get_context("spawn").Process(
                target=measure, args=(part, case)
            )
            process.start()
            process.join()
            if process.exitcode:
                raise SystemExit(process.exitcode)
