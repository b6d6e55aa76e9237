"""The CPU time of one MPC step on four tanks with two pumps: ``python benchmarks/mpc_step.py``."""

import time

import numpy as np

from sklpv import LPVSSRegressor
from sklpv.mpc import MPC

# Each pump fills a lower tank, and the upper tank that drains into the other lower one.
PUMPS = np.array([[0.2, 0], [0, 0.16], [0, 0.12], [0.08, 0]])
CASES = {
    "input limits": {},
    "and move limits": {"move_bounds": (-1, 1)},
    "and output limits": {"move_bounds": (-1, 1), "output_bounds": (3, 14)},
    "and back-off": {"move_bounds": (-1, 1), "output_bounds": (3, 14), "confidence": 0.95},
}


def advance(levels: np.ndarray, volts: np.ndarray) -> np.ndarray:
    outflow = 0.5 * np.sqrt(levels)
    return np.maximum(levels + PUMPS @ volts - outflow + np.append(outflow[2:], [0, 0]), 0)


def fit(rng: np.random.Generator) -> LPVSSRegressor:
    u, levels = np.repeat(rng.uniform(2, 9, (80, 2)), 25, axis=0), [np.array([8.0, 6, 2, 1])]
    for volts in u[:-1]:
        levels.append(advance(levels[-1], volts))
    y = np.array(levels)[:, :2] + rng.normal(0, 0.1, u.shape)
    return LPVSSRegressor(random_state=0).fit(u, y)


def milliseconds(controller: MPC, rng: np.random.Generator) -> np.ndarray:
    levels, seconds = np.array([8.0, 6, 2, 1]), []
    for setpoint in np.repeat([[8, 6], [15, 10], [5, 4], [10, 7]], 200, axis=0):
        y, start = levels[:2] + rng.normal(0, 0.1, 2), time.process_time()
        volts = controller.step(y, setpoint)
        seconds.append(time.process_time() - start)
        levels = advance(levels, volts)
    return 1e3 * np.array(seconds[1:])  # the first step sets up


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    model = fit(rng)
    print(f"{model.n_states_} states, horizon 20\ncase,median (ms),99th percentile (ms)")
    for name, options in CASES.items():
        times = milliseconds(MPC(model, input_bounds=(0, 10), **options), rng)
        print(f"{name},{np.median(times):.2f},{np.percentile(times, 99):.2f}", flush=True)
