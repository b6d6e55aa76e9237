"""What each ingredient of the default fit earns: ``python benchmarks/ablation.py FOLDER NAME ...``.

Each is switched off in turn. Scores come from the end of the training records, so
they may guide a change to the defaults; the test records may not.
"""

import argparse
import copy
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import Data, fit, load, score, validation_split
from joblib import Parallel, delayed

from sklpv import LPVSSRegressor
from sklpv._estimation.fitting import stage
from sklpv._linear import linear, relevance
from sklpv._selection import priors
from sklpv._selection.nonlinear import ensemble, probe, tether

DEFAULTS = "the defaults"
# For each variant: the estimator's parameters, and the attributes to patch.
FITS: dict[str, tuple[dict[str, Any], list[tuple[Any, str, Any]]]] = {
    DEFAULTS: ({}, []),
    "no disturbance model": ({"disturbance": "none"}, []),
    "no price on slow poles": ({}, [(linear, "POLE_WEIGHT", 0), (linear, "FINAL_POLE_WEIGHT", 0)]),
    "no shrinking of idle inputs": ({}, [(relevance, "_ROUNDS", 0)]),
    "one recipe for all restarts": ({}, [(priors, "RECIPES", (priors.Recipe(),) * 6)]),
    "no shares between groups of weights": ({}, [(priors, "MAX_SHIFT", 1)]),
    "no probe": ({}, [(probe, "BLOW_UP", 1e6), (probe, "STRAY", 1e6)]),
    "no tether": ({}, [(tether.Tether, "stage", staticmethod(stage))]),
    "no ensemble": ({}, [(ensemble, "SIZE", 1)]),
    "no looser refit": ({}, [(ensemble, "FURTHER_STAGES", 0)]),
}
# These cannot touch a set on which the defaults give a linear model, or on which they do not.
ONLY_NONLINEAR = {"no ensemble", "no looser refit"}
ONLY_LINEAR = {"no shrinking of idle inputs"}
# These need no new fit: changes to the calibration, and to the fitted model.
AFTERWARDS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "bands without the ensemble": ({"members": ()}, {}),
    "bands without structural variance": ({"structural_variance": 0}, {}),
    "bands without inflation": ({"inflation": 1.0}, {}),
    "bands without leverage": ({"leverage_share": 0.0}, {}),
    "forecasts that do not adapt": ({}, {"adaptive": False}),
}


def fitted(variant: str, data: Data) -> LPVSSRegressor:
    parameters, patches = FITS[variant]
    model = LPVSSRegressor(random_state=0, **parameters)
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        fit(model, data)
    return model


def changed(model: LPVSSRegressor, bands: dict[str, Any], others: dict[str, Any]) -> LPVSSRegressor:
    model, identified = copy.copy(model), model._fitted.identified
    calibration = replace(identified.calibration, **bands)
    variance = calibration.structural_variance * np.ones(len(identified.counts))
    calibration = replace(calibration, structural_variance=variance)
    identified = replace(identified, calibration=calibration, **others)
    model._fitted = replace(model._fitted, identified=identified)
    return model


def figures(model: LPVSSRegressor, data: Data) -> list[float]:
    simulation = score(model, data)
    return [*(simulation[k] for k in ("error", "coverage", "nlpd")), score(model, data, 1)["error"]]


def run(data: Data, variants: list[str]) -> dict[str, list[float]]:
    warnings.simplefilter("ignore")
    default = fitted(DEFAULTS, data)
    unaffected = ONLY_NONLINEAR if default.selection_.linear else ONLY_LINEAR
    rows = {DEFAULTS: figures(default, data)}
    for name in variants:
        rows[name] = rows[DEFAULTS] if name in unaffected else figures(fitted(name, data), data)
    return rows | {name: figures(changed(default, *how), data) for name, how in AFTERWARDS.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--rows", type=int, default=1500, help="of each training record")
    parser.add_argument("--only", nargs="*", choices=FITS, default=list(FITS)[1:])
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    sets = (load(arguments.folder / f"{name}.npz") for name in arguments.names)
    tasks = (delayed(run)(validation_split(data, arguments.rows), arguments.only) for data in sets)
    results = Parallel(arguments.jobs)(tasks)

    print("variant,simulation error,worst set,one-step error,least coverage,NLPD")
    base = np.array([rows[DEFAULTS] for rows in results]).T
    for name in results[0]:
        error, coverage, nlpd, step = np.array([rows[name] for rows in results]).T
        ratio, step_ratio = error / base[0], step / base[3]
        print(
            f"{name},{np.exp(np.log(ratio).mean()):.2f},{ratio.max():.2f},"
            f"{np.exp(np.log(step_ratio).mean()):.2f},{coverage.min():.2f},"
            f"{np.mean(nlpd - base[2]):+.2f}"
        )


if __name__ == "__main__":
    main()
