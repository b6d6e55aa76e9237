"""scikit-learn's parameter constraints, which it has not made public."""

from sklearn.utils._param_validation import Interval, StrOptions

__all__ = ["Interval", "StrOptions"]
