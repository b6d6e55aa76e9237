"""Reach the state-space estimator inside a Pipeline or a search."""

from typing import Any

from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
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


def look_inside(estimator: Any) -> tuple[Any, list[Any]]:
    """Return the innermost regressor, and the transformers that y passes on its way there."""
    if isinstance(estimator, FrozenEstimator):
        return look_inside(estimator.estimator)
    if isinstance(estimator, Pipeline):
        return look_inside(estimator[-1])
    if isinstance(estimator, TransformedTargetRegressor):
        check_is_fitted(estimator)
        inner, transformers = look_inside(estimator.regressor_)
        return inner, [estimator.transformer_, *transformers]
    if hasattr(estimator, "best_estimator_"):
        return look_inside(estimator.best_estimator_)
    return estimator, []
