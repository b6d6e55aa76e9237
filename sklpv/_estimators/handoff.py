"""How a fitted linear model rides down a Pipeline on the inputs it was fitted to."""

import copy
import hashlib
import warnings
import weakref
from typing import Any

import numpy as np

from sklpv._data import frames
from sklpv._data.timeline import find_time
from sklpv._typing import Array
from sklpv.exceptions import DataWarning

_KEY = "sklpv_prior"
_BESIDE: dict[int, "CarriedPrior | None"] = {}  # by the id of a table that is alive


def fingerprint(values: Array) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


def copy_of_inputs(X: Any, library: str) -> Any:
    """A data frame stays one, because its names and its time mean something.

    scikit-learn would convert it to the `library` of `set_output` through floats.
    """
    frame = frames.as_frame(X)
    if frame is None:
        return frames.floats(X)
    if library not in ("pandas", "polars") or frame.implementation.value == library:
        return copy.copy(X)
    timeline, time_column = find_time(X)
    if time_column is not None:
        return frame.to_pandas() if library == "pandas" else frame.to_polars()
    if timeline is not None and (timeline.tick or np.any(np.diff(timeline.ticks) != 1)):
        warnings.warn(
            f"A {library} frame has no index, so the next step sees neither the time of X nor its "
            'gaps. Put the time in a column, or use set_output(transform="pandas").',
            DataWarning,
            stacklevel=2,
        )
    return frames.numbers(frames.columns(frame), "X")


class CarriedPrior(dict[str, Any]):
    """An empty dict to all that writes a frame's `attrs` as JSON, such as `to_parquet`."""

    def __init__(self, estimator: Any, fingerprint: str) -> None:
        self.estimator = estimator
        self.fingerprint = fingerprint  # of the inputs as they left; a step may change them

    def __bool__(self) -> bool:
        return True

    def __deepcopy__(self, memo: dict[int, Any]) -> "CarriedPrior":
        return self  # pandas copies `attrs` at every operation


class _CarryingArray(np.ndarray):
    """Arrays derived from this one do not inherit the prior, but pickled ones keep it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return attach, (np.asarray(self), find(self))


def attach(X: Any, carried: CarriedPrior | None) -> Any:
    """Return a container with the values of X, which is left as it was."""
    if hasattr(X, "attrs"):  # pandas
        X = X.copy(deep=False)
        X.attrs = {**X.attrs, _KEY: carried}
        return X
    # polars has no place for metadata, so there the prior does not survive pickling.
    X = X.view(_CarryingArray) if isinstance(X, np.ndarray) else copy.copy(X)
    if hasattr(X, "__dict__"):
        setattr(X, _KEY, carried)
    else:  # an Arrow table takes no attributes
        _BESIDE[id(X)] = carried
        weakref.finalize(X, _BESIDE.pop, id(X), None)
    return X


def find(X: Any) -> CarriedPrior | None:
    carried = X.attrs.get(_KEY) if hasattr(X, "attrs") else getattr(X, _KEY, _BESIDE.get(id(X)))
    return carried if isinstance(carried, CarriedPrior) else None
