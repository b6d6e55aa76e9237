"""What analysis, control and export read from a fitted estimator.

Estimators are recognised by their attributes, since they import the exports themselves.
"""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklpv._model.lpv import LPVModel
from sklpv._typing import Array
from sklpv.exceptions import DivergenceWarning


def as_estimator(model: Any, *, any_units: bool = False) -> Any:
    """Return the fitted estimator inside a search, or inside a Pipeline that leaves X alone."""
    if isinstance(model, FrozenEstimator):
        return as_estimator(model.estimator, any_units=any_units)
    model = getattr(model, "best_estimator_", model)
    if isinstance(model, Pipeline):
        for name, step in model.steps[:-1]:
            if not (any_units or _passes_inputs_on(step)):
                raise ValueError(
                    f"The Pipeline's step {name!r} transforms X, so the result would not be in "
                    "the units of X. Fit without it, as sklpv scales its signals itself, or pass "
                    "pipeline[-1] to work with the transformed signals."
                )
        return as_estimator(model[-1], any_units=any_units)
    if not hasattr(model, "predict_std"):
        raise TypeError(
            "Expected a fitted BLAEstimator or LPVSSRegressor, or a Pipeline that ends in one; "
            f"got {type(model).__name__}."
        )
    check_is_fitted(model)
    return model


def as_model(model: Any, *, any_units: bool = False) -> LPVModel:
    if isinstance(model, LPVModel):
        return model
    return as_estimator(model, any_units=any_units).model_


def training_inputs(estimator: Any) -> Array:
    """Return a sample of the rows of X that the estimator was fitted to."""
    units = estimator._fitted.units
    return units.X.undo(estimator._fitted.identified.regime.v[:, np.argsort(units.order)])


def training_length(estimator: Any) -> int:
    """Return the number of rows in training. With many gaps in a long record, it is too low."""
    identified = estimator._fitted.identified
    return int(max(identified.counts.max(), len(identified.regime.v)))


def training_scheduling(estimator: Any) -> Array:
    """Return the scheduling at those rows."""
    fitted = estimator._fitted
    # The sample holds the inputs as the plant met them, after any dead time.
    model = replace(fitted, identified=replace(fitted.identified, delay=())).model()
    states = fitted.identified.regime_states()[:, : model.n_states]
    return model.scheduling(states, training_inputs(estimator)).clip(*model.scheduling_range.T)


def spreads(estimator: Any) -> tuple[Array, Array]:
    """Return the positive scale of each column of X, and of y, in training."""
    units, std = estimator._fitted.units, training_inputs(estimator).std(axis=0)
    return np.where(std > 1e-9 * units.X.spread, std, units.X.spread), units.y.spread


def novelty(estimator: Any, x: Array, u: Array) -> float:
    """Return the estimator's novelty of one state and one row of signals."""
    plain = copy.copy(estimator)  # to accept a row with no names and no time column
    vars(plain).pop("feature_names_in_", None)
    plain.n_features_in_ = len(u)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        return float(plain.novelty(u[None], x0=x)[0])


def _passes_inputs_on(step: Any) -> bool:
    if step is None or isinstance(step, str):  # "passthrough"
        return True
    return hasattr(step, "predict_std") and getattr(step, "transform_output", None) == "inputs"
