"""What each ingredient of the default fit earns: ``python benchmarks/ablation.py FOLDER NAME ...``.

Each is switched off in turn. Scores come from folds of the training records, so
they may guide a change to the defaults; the test records may not. The name ``linear``
stands for eight short simulated records of a linear plant.
"""

import argparse
import copy
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import Data, fit, load, score, validation_split
from joblib import Parallel, delayed
from scipy.signal import lfilter

from sklpv import LPVSSRegressor
from sklpv._linear import linear
from sklpv._selection import ensemble, priors, probe, search

# For each variant: the estimator's parameters, and the constants to patch.
FITS: dict[str, tuple[dict[str, Any], list[tuple[Any, str, Any]]]] = {
    "the defaults": ({}, []),
    "the paper's fixed priors": (
        {"lti_prior_variance": 0.25, "prior_variance": 10, "n_restarts": 4, "max_iter": 50},
        [],
    ),
    "no bound on the scheduling": ({"scheduling_map": "unbounded"}, []),
    "no price on slow poles": (
        {},
        [(linear, "POLE_WEIGHT", 0), (linear, "FINAL_POLE_WEIGHT", 0)],
    ),
    "one recipe for all restarts": ({}, [(priors, "RECIPES", (priors.Recipe(),) * 6)]),
    "no shares between groups of weights": ({}, [(priors, "MAX_SHIFT", 1)]),
    "no price on complexity": ({}, [(search, "PARSIMONY", 0)]),
    "one cut for all restarts": ({}, [(search, "MAX_FOLDS", 1)]),
    "no looser refit": ({}, [(ensemble, "FURTHER_STAGES", 0)]),
    "no superposition in the probe": ({}, [(probe, "SUPERPOSED", 0)]),
    "no consensus": ({}, [(ensemble, "SIZE", 1)]),
}
BANDS: dict[str, dict[str, Any]] = {
    "no inflation for colour": {"inflation": 1.0},
    "no member optima": {"members": ()},
    "no structural variance": {"structural_variance": 0},
    "none of the three (Laplace)": {"inflation": 1.0, "members": (), "structural_variance": 0},
}


def run(variant: str, data: Data, n_restarts: int) -> dict[str, list[float]]:
    parameters, patches = FITS[variant]
    model = LPVSSRegressor(**{"random_state": 0, "n_restarts": n_restarts, **parameters})
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        fit(model, data)
    models = {variant: model}
    if variant == "the defaults":
        models |= {name: without(model, changes) for name, changes in BANDS.items()}
    return {name: list(score(one, data).values()) for name, one in models.items()}


def linear_plant(seed: int) -> Data:
    """A hundred noisy samples to train on, and a noise-free test at twice the amplitude."""
    rng = np.random.default_rng(seed)
    data: Data = {"n_states": 2, "warmup": 0}
    for part, n, amplitude, noise in ("train", 100, 1, 0.1), ("test", 500, 2, 0):
        u = amplitude * rng.normal(size=(n, 1))
        y = lfilter([0, 0.3, 0.15], [1, -1.2, 0.52], u, axis=0)
        data |= {f"u_{part}": u, f"y_{part}": y + noise * rng.normal(size=y.shape)}
    return data


def without(model: LPVSSRegressor, changes: dict[str, Any]) -> LPVSSRegressor:
    model, found = copy.copy(model), model._fitted.identified
    calibration = replace(found.calibration, **changes)
    calibration = replace(
        calibration,
        structural_variance=calibration.structural_variance * np.ones(len(found.counts)),
    )
    model._fitted = replace(model._fitted, identified=replace(found, calibration=calibration))
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--folds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--restarts", type=int, default=12)
    parser.add_argument("--only", nargs="+", choices=FITS, default=list(FITS))
    arguments = parser.parse_args()
    variants = list(dict.fromkeys(["the defaults", *arguments.only]))
    splits = [
        validation_split(load(arguments.folder / f"{name}.npz"), fold)
        for name, fold in product(arguments.names, arguments.folds)
        if name != "linear"
    ]
    splits += [linear_plant(seed) for seed in range(8) if "linear" in arguments.names]
    tasks = (
        delayed(run)(variant, split, arguments.restarts)
        for variant, split in product(variants, splits)
    )
    scores: dict[str, list[list[float]]] = {}
    for result in Parallel(-1)(tasks):
        for name, row in result.items():
            scores.setdefault(name, []).append(row)

    print("variant,RMSE over the defaults',worst ratio,coverage,least,NLPD less the defaults'")
    base = np.array(scores["the defaults"])
    for name in [*variants, *BANDS]:
        rmse, coverage, nlpd = np.transpose(scores[name])
        ratio = rmse / base[:, 0]
        print(
            f"{name},{np.exp(np.log(ratio).mean()):.2f},{ratio.max():.3g},"
            f"{coverage.mean():.2f},{coverage.min():.2f},{np.mean(nlpd - base[:, 2]):+.2f}"
        )


if __name__ == "__main__":
    main()
