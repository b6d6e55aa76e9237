"""Validate X and y, and lay their rows out as records."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from sklpv._data import frames
from sklpv._data.gaps import Rules
from sklpv._data.layout import Layout
from sklpv._data.timeline import find_time, holds_time
from sklpv._estimation.records import Records
from sklpv._model.units import Units
from sklpv._typing import Array
from sklpv.exceptions import DataWarning

_LARGEST = 1e100  # variances square the data, and must stay finite
_TIME_NAME = re.compile(r"(?-i:t)([ _(\[]|$)|(time|timestamp|elapsed|seconds)([^a-z]|$)", re.I)


@dataclass(frozen=True)
class Inputs:
    X: Array  # without any time column
    names: tuple[str, ...] | None
    layout: Layout
    time_column: int | None

    def select(self, columns: list[int]) -> "Inputs":
        names = self.names and tuple(self.names[k] for k in columns)
        return replace(self, X=self.X[:, columns], names=names, time_column=None)


@dataclass(frozen=True)
class Outputs:
    y: Array  # always 2-D
    names: tuple[str, ...] | None
    flat: bool


def read_inputs(
    estimator: BaseEstimator, X: Any, records: Any, rules: Rules, units: Units | None = None
) -> Inputs:
    """`units` are those of the fitted model that X must match; None starts afresh."""
    timeline, time_column = find_time(X)
    values, names = read_signals(estimator, X, time_column, units)
    if units is None and (timeline is None or timeline.tick is None):
        _warn_of_time_as_input(values, names)
    return Inputs(
        values, names, Layout.of(len(values), records, timeline, rules, values), time_column
    )


def read_signals(
    estimator: BaseEstimator, X: Any, time_column: int | None, units: Units | None
) -> tuple[Array, tuple[str, ...] | None]:
    """Return the values and the names of the columns of X other than time."""
    if X is None:
        raise ValueError(
            "X is None, but the model needs an input for each row. For a series with no input, "
            "pass a column of zeros: X = np.zeros((len(y), 1))."
        )
    frame, signals, names = frames.as_frame(X), X, None
    if frame is not None:
        columns = [column for k, column in enumerate(frames.columns(frame)) if k != time_column]
        signals, names = frames.numbers(columns, "X"), frames.names(columns)
    elif getattr(getattr(X, "dtype", None), "kind", "") in ("m", "M"):
        raise ValueError("X holds only time. Pass a data frame with the inputs beside it.")
    values = _as_floats(signals, estimator=estimator, input_name="X")
    found = names or default_names("u", values.shape[1])
    # Time may come as a column or as the index, whichever it was in `fit`.
    if units is None or found != units.feature_names or not (names or time_column is not None):
        validate_data(
            estimator,
            values if frame is None else frame.to_native(),
            reset=units is None,
            skip_check_array=True,
        )
        if units is not None:
            _match_inputs(found, names is not None, units.feature_names)
    _refuse(
        ~np.isfinite(values),
        names,
        "Input X contains NaN or infinity",
        "A simulation needs every input: interpolate them, or drop those rows from a data frame, "
        "whose index then shows the gap.",
    )
    _refuse(np.abs(values) > _LARGEST, names, "Input X is too large", "Rescale it.")
    return values, names


def read_outputs(y: Any, name: str = "y") -> Outputs:
    """NaN is allowed, and marks an output that was not measured."""
    if y is None or np.isscalar(y):
        raise ValueError(f"{name} must hold a row of outputs for each sample; got {y!r}.")
    names = None
    if (columns := frames.as_columns(y)) is not None:
        if stamps := [column.name for column in columns if holds_time(column)]:
            raise ValueError(f"Column {stamps[0]!r} of {name} holds time. Keep time in X only.")
        series, table = frames.as_frame(y) is None, frames.numbers(columns, name)
        names = None if series and not columns[0].name else frames.names(columns)
        y = table[:, 0] if series else table
    values = _as_floats(y, ensure_2d=False, input_name=name)
    table = values.reshape(len(values), -1)
    _refuse(
        np.abs(table) > _LARGEST,
        names,
        f"Input {name} contains infinity or a value too large for dtype('float64') to square",
        "Rescale it, or mark a lost sample with NaN.",
    )
    return Outputs(table, names, values.ndim == 1)


def read_targets(
    estimator: BaseEstimator, y: Any, n_rows: int, every_output: bool = True
) -> Outputs:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    outputs = read_outputs(y)
    if len(outputs.y) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows} rows "
            f"and y has {len(outputs.y)}. Each row of y must be measured with that row of X."
        )
    empty = np.isnan(outputs.y).all(axis=0)
    if empty.any() if every_output else empty.all():
        column = _column(int(np.argmax(empty)), outputs.names)
        raise ValueError(
            f"Input y contains NaN. All of column {column} is missing. Give rows in which it was "
            "measured, or fit without it."
        )
    return outputs


def match_outputs(outputs: Outputs, units: Units, name: str) -> Array:
    """Check later outputs against those of `fit`."""
    expected = units.output_names
    if outputs.y.shape[1] != len(expected):
        raise ValueError(
            f"{name} has {outputs.y.shape[1]} columns, but the model has {len(expected)} outputs."
        )
    named = outputs.names and expected != default_names("y", len(expected))
    if named and len(expected) > 1 and outputs.names != expected:
        raise ValueError(
            f"The columns of {name} are {list(outputs.names or ())}, but those of y in fit were "
            f"{list(expected)}. Use the same names, in the same order."
        )
    return outputs.y


def to_records(inputs: Inputs, y: Array, units: Units) -> Records:
    """Scale the data, and put them on the grid."""
    layout = inputs.layout
    v, y = layout.hold(units.signals(inputs.X)), layout.to_grid(units.y.apply(y))
    return Records(v, y, layout.starts)


def default_names(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}[{k}]" for k in range(count))


def _as_floats(values: Any, **options: Any) -> Array:
    """In one memory order, so that sums round alike whatever the data came in."""
    values = frames.floats(values) if np.ma.isMaskedArray(values) else values
    return check_array(values, dtype=np.float64, order="C", ensure_all_finite=False, **options)


def _match_inputs(found: tuple[str, ...], named: bool, expected: tuple[str, ...]) -> None:
    """scikit-learn compares the names, but cannot know which column was time."""
    both_named = named and expected != default_names("u", len(expected))
    if len(found) != len(expected) or (both_named and found != expected):
        raise ValueError(
            f"The inputs in X are {list(found)}, but those in fit were {list(expected)}. A column "
            "is time only if it holds dates, times or durations, and an input if it holds "
            "numbers. Give the time column the type that it had in fit."
        )


def _warn_of_time_as_input(values: Array, names: tuple[str, ...] | None) -> None:
    for name, column in zip(names or (), values.T, strict=False):
        if _TIME_NAME.match(name) and len(column) > 2 and np.mean(np.diff(column) > 0) > 0.98:
            warnings.warn(
                f"Column {name!r} of X looks like time, but holds numbers, so it is taken as an "
                "input. If it is time, make it a duration, or the index, in seconds as floats.",
                DataWarning,
                stacklevel=2,
            )


def _column(index: int, names: tuple[str, ...] | None) -> str:
    return repr(names[index]) if names else str(index)


def _refuse(bad: Array, names: tuple[str, ...] | None, fault: str, remedy: str) -> None:
    if bad.any():
        row, column = np.unravel_index(np.argmax(bad), bad.shape)
        raise ValueError(
            f"{fault}, first in column {_column(int(column), names)} at row {row}. {remedy}"
        )
