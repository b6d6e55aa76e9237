"""Load a benchmark set, and score an estimator on it."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from sklpv import metrics

Data = dict[str, Any]


def load(path: Path) -> Data:
    return dict(np.load(path))


def validation_split(data: Data, fold: int, n_folds: int = 4) -> Data:
    """Make one contiguous part of the training record the test, and never touch the real one."""
    n = len(data["u_train"])
    part = np.arange(n) * n_folds // n
    test, labels = part == fold, data.get("records_train", np.zeros(n))
    return {
        **data,
        **{f"{k}_train": data[f"{k}_train"][~test] for k in "uy"},
        **{f"{k}_test": data[f"{k}_train"][test] for k in "uy"},
        "records_train": (2 * labels + (part > fold))[~test],
        "warmup": max(int(data["warmup"]), 20),
    }


def fit(estimator: Any, data: Data) -> float:
    """Fit the estimator at the set's order, and return the seconds that it took."""
    start = time.perf_counter()
    estimator.set_params(n_states=int(data["n_states"]))
    estimator.fit(data["u_train"], data["y_train"], records=data.get("records_train"))
    return time.perf_counter() - start


def score(estimator: Any, data: Data) -> dict[str, float]:
    """The first `warmup` outputs of the test record set the state, and are not scored."""
    warmup, y = int(data["warmup"]), data["y_test"]
    mean, std = estimator.predict(data["u_test"], y_init=y[:warmup], return_std=True)
    y, mean, std = y[warmup:], mean[warmup:], std[warmup:]
    return {
        "rmse": metrics.root_mean_squared_error(y, mean),
        "coverage": metrics.coverage(y, mean, std),
        "nlpd": -metrics.log_predictive_density(*(a / y.std(axis=0) for a in (y, mean, std))),
    }
