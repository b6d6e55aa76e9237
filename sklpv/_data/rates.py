"""Check that data have the rate, the timing and the units that a model expects."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from sklpv._data.calendars import BUSINESS_DAYS, ROWS
from sklpv._data.gaps import Sampling
from sklpv._model.units import Scale
from sklpv._typing import Array
from sklpv.exceptions import DataWarning

_FAR = 30  # standard deviations


def same_rate(a: float | None, b: float | None, tolerance: float = 0.02) -> bool:
    """A rate that is not known agrees with any."""
    return a is None or b is None or bool(np.isclose(a, b, rtol=tolerance, atol=0))


def seconds(sampling: Sampling) -> float | None:
    return None if sampling.calendar == ROWS else sampling.step


def check_rate(seen: Sampling, fitted: Sampling, strict: bool) -> None:
    """Refuse X at another rate than in `fit`, or only warn of it."""
    if not same_rate(seconds(seen), seconds(fitted)):
        message = (
            f"X is sampled every {seen.step:g} s, but the model was fitted at {fitted.step:g} s. "
            "Resample X, or pass it as an array if its index is not time in seconds."
        )
    elif fitted.calendar == BUSINESS_DAYS and seconds(seen) and seen.calendar != BUSINESS_DAYS:
        message = "X is not sampled on business days, but the model was. Drop its weekends."
    elif seen.calendar == fitted.calendar == ROWS and not same_rate(seen.step, fitted.step):
        if seen.step == 1:  # an index that was reset says nothing
            return
        strict = False
        message = (
            f"The index of X counts in steps of {seen.step:g}, but that in fit did in steps of "
            f"{fitted.step:g}. Resample X if its rate differs, and otherwise reset its index."
        )
    else:
        return
    if strict:
        raise ValueError(message)
    warnings.warn(message, DataWarning, stacklevel=2)


def warn_of_earlier_outputs(y_init: Any, X: Any) -> None:
    """Rows are matched by position, but pandas indexes can show that this was not meant."""
    with suppress(AttributeError, IndexError, TypeError, ValueError):  # no such indexes
        last, first, second = y_init.index[-1], X.index[0], X.index[1]
        if last < first < last + 1.5 * (second - first):
            warnings.warn(
                "By its index, y_init ends just before X begins, but it is taken as measured at "
                "the first rows of X. Begin X at the first row of y_init.",
                DataWarning,
                stacklevel=2,
            )


def warn_of_other_units(values: Array, scale: Scale, name: str, reference: str) -> None:
    """Most of a signal lying far outside what the model has seen is the mark of another unit."""
    far = (np.abs(scale.apply(values)) > _FAR).sum(axis=0)
    if np.any(2 * far > np.isfinite(values).sum(axis=0)):
        warnings.warn(
            f"Most of a column of {name} lies more than {_FAR} standard deviations from {reference}"
            ", as if in other units. Behind a scaler or a TransformedTargetRegressor the model "
            "works in the scaled units: scale both alike, or drop the scaler, which sklpv does "
            "not need.",
            DataWarning,
            stacklevel=2,
        )
