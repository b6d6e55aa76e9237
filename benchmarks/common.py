"""Load a benchmark set, and score an estimator on it."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from sklpv import metrics

Data = dict[str, Any]
SETTLE = 40  # rows before a forecast is scored


def load(path: Path) -> Data:
    return dict(np.load(path))


def validation_split(data: Data, max_rows: int) -> Data:
    """Make the last 30% of the first training rows the test, and never touch the real one."""
    n = min(len(data["u_train"]), max_rows)
    labels, cut = data.get("records_train", np.zeros(n))[:n], round(0.7 * n)
    if labels[0] != labels[-1]:
        cut = int(np.argmax(labels == labels[-1]))
    return {
        **{f"{k}_train": data[f"{k}_train"][:cut] for k in "uy"},
        **{f"{k}_test": data[f"{k}_train"][cut:n] for k in "uy"},
        "records_train": labels[:cut],
        "warmup": 20,
    }


def fit(estimator: Any, data: Data) -> float:
    """Fit the estimator, and return the CPU seconds that it took."""
    start = time.process_time()
    estimator.fit(data["u_train"], data["y_train"], records=data.get("records_train"))
    return time.process_time() - start


def score(estimator: Any, data: Data, horizon: int | None = None) -> dict[str, float]:
    """Score a forecast, or a simulation whose state the first `warmup` outputs set."""
    u, y, warmup = data["u_test"], data["y_test"], int(data["warmup"])
    if horizon:
        mean, std = estimator.predict_ahead(u, y, horizon, return_std=True)
    else:
        mean, std = estimator.predict(u, y_init=y[:warmup] if warmup else None, return_std=True)
    spread = y[warmup:].std(axis=0)
    y, mean, std = (a[SETTLE if horizon else warmup :] for a in (y, mean, std))
    return {
        "rmse": metrics.root_mean_squared_error(y, mean),
        "error": float(np.sqrt(np.mean(((mean - y) / spread) ** 2))),
        "coverage": metrics.coverage(y, mean, std),
        "nlpd": -metrics.log_predictive_density(*(a / spread for a in (y, mean, std))),
    }
