"""Check numbers that are given for each of a plant's signals."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklpv._data.frames import floats
from sklpv._labels import in_order
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array


def as_numbers(values: Any, name: str, signals: Sequence[str] = ()) -> Array:
    """Convert to floats. Labels that name the signals decide the order."""
    values = in_order(values, signals)
    labels = list(values.keys()) if hasattr(values, "keys") else []
    if set(signals).intersection(labels):
        raise ValueError(
            f"{name} is labelled {labels}. Give it exactly the labels {list(signals)}."
        )
    try:
        if values is not None:
            return floats(values)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold numbers; got {values!r}.")


def as_vector(values: Any, signals: Sequence[str], name: str, *, nan: bool = False) -> Array:
    """Return one finite number, or NaN if allowed, for each signal."""
    vector = np.atleast_1d(as_numbers(values, name, signals))
    if vector.shape != (len(signals),):
        raise ValueError(
            f"{name} needs one number for each of {list(signals)}; got shape {vector.shape}."
        )
    if not (np.isfinite(vector) | (nan & np.isnan(vector))).all():
        raise ValueError(f"{name} must be finite{', or NaN' * nan}; got {vector.tolist()}.")
    return vector


def as_row(model: LPVModel, row: ArrayLike | None, name: str) -> Array:
    """Return a row of X, which is zeros by default."""
    signals = model.feature_names
    return np.zeros(len(signals)) if row is None else as_vector(row, signals, name)


def as_weights(
    values: ArrayLike, signals: Sequence[str], name: str, *, zero: bool = False
) -> Array:
    array, size = as_numbers(values, name, signals), len(signals)
    allowed = np.isfinite(array) & (array >= 0 if zero else array > 0)
    if array.shape not in ((), (size,)) or not allowed.all():
        kind = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be a {kind} number, or {size} of them; got {values!r}.")
    return np.full(size, array)


def as_bounds(bounds: Any, signals: Sequence[str], name: str) -> tuple[Array, Array]:
    """Return the lower and the upper limit of each signal. None stands for no limit."""
    size = len(signals)
    usage = f"{name} must be (lower, upper), each None, a number or {size} numbers; got {bounds!r}."
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError(usage) from None
    lower = as_numbers(-np.inf if lower is None else lower, name, signals)
    upper = as_numbers(np.inf if upper is None else upper, name, signals)
    if {lower.shape, upper.shape} - {(), (size,)}:
        raise ValueError(usage)
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ValueError(f"{name} holds NaN or None; got {bounds!r}. Use inf for no limit.")
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"{name} are crossed: the lower limit {lower.tolist()} must not exceed the upper "
            f"limit {upper.tolist()}. Pass (lower, upper)."
        )
    if lower.shape == upper.shape == (2,) and lower[0] == upper[0] < min(lower[1], upper[1]):
        warnings.warn(
            f"{name} leave {signals[0]} no room: they are read as (lower, upper), and not as a "
            f"pair for each signal. For that, pass {np.transpose([lower, upper]).tolist()}.",
            stacklevel=3,
        )
    return np.full(size, lower), np.full(size, upper)
