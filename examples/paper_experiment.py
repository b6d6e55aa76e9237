"""
The paper's experiment
======================

The structure, priors, noise covariance, solver and 16 starts of Olucha, Preda,
Das and Tóth, with their two tables. It takes minutes, so the manual shows it
without running it. ``--solver lm`` is much faster, ``--priors auto`` estimates
the priors and the noise, and ``--draws 5`` gives medians over five draws of the benchmark.
"""

import argparse
import time

import numpy as np

from sklpv import BLAEstimator, LPVSSRegressor
from sklpv.datasets import make_msd
from sklpv.metrics import best_fit_rate


def experiment(draw: int, solver: str, priors: str) -> list[float]:
    data = make_msd(random_state=draw)
    form = {"disturbance": "none", "feedthrough": False, "fit_intercept": False}
    model = LPVSSRegressor(
        prior=BLAEstimator(6, **form, random_state=draw),
        n_scheduling=1,
        hidden_layer_sizes=(3, 3),
        scheduling_map="unbounded",
        **form,
        uncertainty="laplace",
        solver=solver,
        n_restarts=16,
        n_jobs=-1,
        random_state=draw,
    )
    if priors == "paper":
        noise = 0.01 * np.mean(data.y_train**2, axis=0)  # 0.01 I on scaled data
        model.set_params(lti_prior_variance=0.25, prior_variance=10, noise_covariance=noise)
    start = time.perf_counter()
    model.fit(data.X_train, data.y_train)
    row = [time.perf_counter() - start]
    for X, y in (data.X_train, data.y_train), (data.X_test, data.y_test):
        start = time.perf_counter()
        mean, _ = model.predict(X, return_std=True)
        seconds = time.perf_counter() - start
        row += [best_fit_rate(y, model.prior_.predict(X)), best_fit_rate(y, mean), seconds]
    print(f"draw {draw}: LPV best-fit rate {row[2]:.2f} train, {row[5]:.2f} test", flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--solver", choices=["lbfgs", "lm"], default="lbfgs")
    parser.add_argument("--priors", choices=["paper", "auto"], default="paper")
    parser.add_argument("--draws", type=int, default=1)
    arguments = parser.parse_args()
    medians = np.median(
        [experiment(draw, arguments.solver, arguments.priors) for draw in range(arguments.draws)],
        axis=0,
    )
    train, test = medians[1:4], medians[4:]

    print("\nTable 1. Best-fit rate of the linear model (%)")
    print(f"{'':8}{'sklpv':>8}{'paper':>8}")
    print(f"{'train':8}{train[0]:8.2f}{85.38:8.2f}\n{'test':8}{test[0]:8.2f}{67.84:8.2f}")
    print("\nTable 2. Best-fit rate of the LPV model (%), and seconds for its mean and bands")
    print(f"{'':8}{'sklpv':>8}{'paper':>8}{'sklpv':>8}{'paper':>8}")
    print(f"{'train':8}{train[1]:8.2f}{96.46:8.2f}{train[2]:8.3f}{0.287:8.3f}")
    print(f"{'test':8}{test[1]:8.2f}{86.96:8.2f}{test[2]:8.3f}{0.254:8.3f}")
    print(f"\nTraining took {medians[0]:.0f} s; the paper reports 51 s on a larger machine.")
