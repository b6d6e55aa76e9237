"""The score that estimators and scorers share."""

import numpy as np
from sklearn.metrics import r2_score

from sklpv._typing import Array


def r2_of_measured(y: Array, mean: Array, sample_weight: Array | None = None) -> float:
    """scikit-learn's R², averaged over the outputs, on the entries of y that are not NaN."""
    scores = [
        r2_score(
            column[rows],
            guess[rows],
            sample_weight=None if sample_weight is None else sample_weight[rows],
        )
        for column, guess, rows in zip(y.T, mean.T, np.isfinite(y).T, strict=True)
        if rows.any()
    ]
    if not scores:
        raise ValueError("y is all NaN, so there is nothing to score.")
    return float(np.mean(scores))
