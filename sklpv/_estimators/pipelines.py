"""Reach the state-space estimator inside a Pipeline or a search."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklpv._estimators.base import StateSpaceRegressor


def final_step(estimator: Any, X: Any = None) -> tuple[StateSpaceRegressor, Any]:
    """Return the fitted sklpv estimator, and X as it would reach it."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        return final_step(estimator[-1], X)
    if not isinstance(estimator, StateSpaceRegressor):
        raise TypeError(
            "Expected a fitted BLAEstimator or LPVSSRegressor, or a Pipeline that ends in one; "
            f"got {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    return estimator, X
