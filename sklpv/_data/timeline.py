"""Read the time of each row from a data frame's time column or index."""

import warnings
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from sklpv._data import frames, spellings
from sklpv._typing import Array
from sklpv.exceptions import DataWarning

_DAY = 86_400_000_000  # microseconds
_PARSE = "Parse it first, as with pandas.to_datetime(..., format=...)"


class Timeline(NamedTuple):
    ticks: Array  # in an arbitrary unit
    tick: float | None  # that unit in seconds, or None for mere row numbers
    local: Array | None = None  # of dates: what the calendar and the clock on the wall showed
    zoned: bool = False

    def take(self, rows: Array) -> "Timeline":
        local = None if self.local is None else self.local[rows]
        return self._replace(ticks=self.ticks[rows], local=local)


def find_time(X: Any) -> tuple[Timeline | None, int | None]:
    """Return the timeline of X, and the position of the column that it came from."""
    frame = frames.as_frame(X)
    if frame is None or len(frame) == 0:
        return None, None
    columns = frames.columns(frame)
    temporal = [k for k, column in enumerate(columns) if holds_time(column)]
    names = [frame.columns[k] for k in temporal]
    if len(names) > 1:
        raise ValueError(
            f"X has several time columns, {names}. Keep one and drop the others, or join a date "
            "and a time of day into one."
        )
    if not names:
        return _from_index(nw.maybe_get_index(frame)), None
    try:
        return _timeline(columns[temporal[0]]), temporal[0]
    except spellings.SpellingError as error:
        raise ValueError(
            f"Column {names[0]!r} of X looks like time, but {error}. {_PARSE}, or drop it."
        ) from None


def holds_time(column: nw.Series[Any]) -> bool:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return False
    if column.dtype.is_temporal():
        return True
    present = column.drop_nulls()
    first = present.head(1).to_list()[0] if len(present) else None
    if isinstance(first, str):
        return spellings.looks_like_time(first)
    kinds = date | time | timedelta | np.datetime64 | np.timedelta64
    return isinstance(first, kinds) or hasattr(first, "to_timestamp")


def _from_index(index: Any) -> Timeline | None:
    """Of several levels, the innermost that can be time."""
    for level in reversed(range(0 if index is None else index.nlevels)):
        column = nw.from_native(index.get_level_values(level).to_series(), series_only=True)
        if holds_time(column) or (column.dtype.is_numeric() and level == index.nlevels - 1):
            try:
                return _timeline(column)
            except spellings.SpellingError as error:
                name = "" if column.name is None else f" {column.name!r}"
                warnings.warn(
                    f"The index{name} of X looks like time, but {error}. Rows are taken as "
                    f"consecutive samples, with no dt. {_PARSE}.",
                    DataWarning,
                    stacklevel=2,
                )
    return None


def _timeline(column: nw.Series[Any]) -> Timeline:
    _refuse_missing(column.is_null().to_numpy())
    values = column.to_numpy()
    if column.dtype.is_numeric():
        if values.dtype.kind in "iu":
            return Timeline(values.astype(np.int64), None)
        _refuse_missing(~np.isfinite(values.astype(float)))
        return Timeline(values.astype(float), 1.0)
    if getattr(column.dtype, "time_zone", None):
        local = column.dt.replace_time_zone(None).to_numpy()
        return _from_numpy(values)._replace(local=local, zoned=True)
    return _from_numpy(values) if values.dtype.kind in "mM" else _from_objects(values.tolist())


def _from_numpy(values: Array) -> Timeline:
    unit, count = np.datetime_data(values.dtype)
    if unit in ("Y", "M"):
        return _from_numpy(values.astype("datetime64[D]"))
    tick = float(np.timedelta64(count, unit) / np.timedelta64(1, "s"))  # type: ignore[call-overload]
    return Timeline(values.astype(np.int64), tick, values if values.dtype.kind == "M" else None)


def _from_objects(stamps: list[Any]) -> Timeline:
    if all(isinstance(stamp, str) for stamp in stamps):
        stamps = spellings.parse(stamps)
    if hasattr(stamps[0], "to_timestamp"):  # periods
        stamps = [stamp.to_timestamp() for stamp in stamps]
    kinds = {(type(stamp), getattr(stamp, "tzinfo", None) is None) for stamp in stamps}
    if len(kinds) > 1:
        raise spellings.SpellingError("its rows are of several types, or only some have a zone")
    first = stamps[0]
    if isinstance(first, time):
        stamps = [datetime.combine(date.min, t, tzinfo=None) - datetime.min for t in stamps]
    if isinstance(stamps[0], timedelta | np.timedelta64):
        ticks = np.array(stamps, "timedelta64[us]").astype(np.int64)
        if ticks.min() >= 0 and ticks.max() < _DAY:  # a time of day, which starts again at midnight
            ticks += _DAY * np.cumsum(np.diff(ticks, prepend=ticks[0]) < -_DAY // 2)
        return Timeline(ticks, 1e-6)
    if getattr(first, "tzinfo", None) is None:
        return _from_numpy(np.array(stamps, "datetime64[us]"))
    local = np.array([stamp.replace(tzinfo=None) for stamp in stamps], "datetime64[us]")
    offsets = np.array([stamp.utcoffset() for stamp in stamps], "timedelta64[us]")
    return _from_numpy(local - offsets)._replace(local=local, zoned=True)


def _refuse_missing(missing: Array) -> None:
    if missing.any():
        raise ValueError(
            f"The time of row {int(np.argmax(missing))} of X is missing. Drop that row or fill "
            "its time in."
        )
