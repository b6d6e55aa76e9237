"""Validate X and y, and lay their rows out as records."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from sklpv._data.layout import Layout
from sklpv._data.timeline import split_time
from sklpv._estimation.records import Records
from sklpv._model.units import Units
from sklpv._typing import Array

_LARGEST = 1e100  # variances square the data, and must stay finite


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


def read_inputs(estimator: BaseEstimator, X: Any, records: Any, *, reset: bool) -> Inputs:
    signals, timeline, time_column = split_time(X)
    values = read_signals(estimator, X, signals, reset=reset)
    return Inputs(
        values, column_names(signals), Layout.of(len(values), records, timeline), time_column
    )


def read_signals(estimator: BaseEstimator, X: Any, signals: Any, *, reset: bool) -> Array:
    values = check_array(
        signals, dtype=np.float64, ensure_all_finite=False, estimator=estimator, input_name="X"
    )
    validate_data(
        estimator, X if hasattr(X, "columns") else values, reset=reset, skip_check_array=True
    )
    _refuse(
        ~np.isfinite(values),
        column_names(signals),
        "Input X contains NaN or infinity",
        "A simulation needs every input: interpolate them, or drop those rows and start a new "
        "record after them with `records`.",
    )
    _refuse(np.abs(values) > _LARGEST, column_names(signals), "Input X is too large", "Rescale it.")
    return values


def read_outputs(y: Any, name: str = "y") -> Outputs:
    """NaN is allowed, and marks an output that was not measured."""
    values = check_array(
        y, dtype=np.float64, ensure_2d=False, ensure_all_finite=False, input_name=name
    )
    names = column_names(y)
    if isinstance(getattr(y, "name", None), str) and y.name:
        names = (y.name,)
    table = values.reshape(len(values), -1)
    _refuse(
        np.abs(table) > _LARGEST,
        names,
        f"Input {name} contains infinity or a value too large for dtype('float64') to square",
        "Rescale it, or mark a lost sample with NaN.",
    )
    return Outputs(table, names, values.ndim == 1)


def read_targets(estimator: BaseEstimator, y: Any, n_rows: int) -> Outputs:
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
    if empty.any():
        column = _column(int(np.argmax(empty)), outputs.names)
        raise ValueError(f"Input y contains NaN. All of column {column} is missing, so drop it.")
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
    order = inputs.layout.order
    return Records(units.signals(inputs.X)[order], units.y.apply(y)[order], inputs.layout.starts)


def column_names(table: Any) -> tuple[str, ...] | None:
    names = tuple(getattr(table, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def default_names(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}[{k}]" for k in range(count))


def _column(index: int, names: tuple[str, ...] | None) -> str:
    return repr(names[index]) if names else str(index)


def _refuse(bad: Array, names: tuple[str, ...] | None, fault: str, remedy: str) -> None:
    if bad.any():
        row, column = np.unravel_index(np.argmax(bad), bad.shape)
        raise ValueError(
            f"{fault}, first in column {_column(int(column), names)} at row {row}. {remedy}"
        )
