"""Data frames and series of any library, through narwhals."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sklpv._typing import Array


def as_frame(table: Any) -> nw.DataFrame[Any] | None:
    """Return None for what is no data frame, such as an array."""
    if isinstance(table, np.ndarray):  # narwhals is slow to say so, and a filter asks each sample
        return None
    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(table, arrow.RecordBatch):  # which narwhals does not know
        table = arrow.Table.from_batches([table])
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("Got a lazy frame, whose rows are not there yet. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def as_columns(table: Any) -> list[nw.Series[Any]] | None:
    """The columns of a data frame, or a series as the only one."""
    if (frame := as_frame(table)) is not None:
        return columns(frame)
    series = nw.from_native(table, series_only=True, pass_through=True)
    return [series] if isinstance(series, nw.Series) else None


def columns(frame: nw.DataFrame[Any]) -> list[nw.Series[Any]]:
    return [frame.get_column(name) for name in frame.columns]


def names(columns: list[nw.Series[Any]]) -> tuple[str, ...] | None:
    labels = tuple(column.name for column in columns)
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def numbers(columns: list[nw.Series[Any]], name: str) -> Array:
    """Return the columns side by side, with NaN for null."""
    if not columns:
        raise ValueError(f"{name} has no column with a signal. At least one is required.")
    return np.column_stack([_numbers(column, name) for column in columns])


def floats(values: Any) -> Array:
    """As an array, with NaN for a masked entry, and for the NA of a nullable pandas frame."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.array(values, float)
    except TypeError:
        if (pandas := sys.modules.get("pandas")) is None:
            raise
        objects = np.array(values, object)
        return np.where(pandas.isna(objects), np.nan, objects).astype(float)


def _numbers(column: nw.Series[Any], name: str) -> Array:
    values = column.to_numpy()
    if values.dtype.kind in "biufc":
        return values
    values = np.where(column.is_null().to_numpy(), np.nan, values.astype(object))
    try:
        return values.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {column.name!r} of {name} does not hold numbers ({error}). Drop it or convert "
            "it: a time with pandas.to_datetime, a decimal comma with read_csv(decimal=','). "
            "Labels of experiments go in `records`."
        ) from error
