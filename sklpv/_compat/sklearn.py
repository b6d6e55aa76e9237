"""scikit-learn's parameter constraints and output setting, which it has not made public."""

from typing import Any

from sklearn import get_config
from sklearn.utils._param_validation import Interval, StrOptions

__all__ = ["Interval", "StrOptions", "chosen_output", "output_library"]


def chosen_output(estimator: Any) -> str | None:
    """What `set_output` was given, if it was called."""
    return getattr(estimator, "_sklearn_output_config", {}).get("transform")


def output_library(estimator: Any) -> str:
    """The container that `transform` must return: "default", "pandas" or "polars"."""
    return chosen_output(estimator) or get_config()["transform_output"]
