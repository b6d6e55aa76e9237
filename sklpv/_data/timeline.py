"""Read sampling time and gaps from a DataFrame's index or time column."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from sklpv._typing import Array
from sklpv.exceptions import DataWarning

_JITTER = 0.02  # of a step
_RESTARTS = 0.2  # the share of steps that may go backwards, as between stacked experiments


class Timeline(NamedTuple):
    ticks: Array  # in an arbitrary unit
    tick: float | None  # that unit in seconds, or None for mere row numbers


def split_time(X: Any) -> tuple[Any, Timeline | None, int | None]:
    """Return X without its time column, its timeline, and where that column was."""
    if not (hasattr(X, "columns") and hasattr(X, "dtypes")):
        return X, None, None
    temporal = [k for k, dtype in enumerate(X.dtypes) if _is_temporal(dtype)]
    names = [X.columns[k] for k in temporal]
    if len(names) > 1:
        raise ValueError(f"X has several time columns, {names}. Keep one and drop the others.")
    if names:
        signals = X[[name for name in X.columns if name != names[0]]]
        return signals, _timeline(X[names[0]]), temporal[0]
    index = getattr(X, "index", None)
    if index is not None and index.nlevels > 1:
        index = index.get_level_values(-1)
    return X, None if index is None else _timeline(index), None


def find_breaks(timeline: Timeline, starts: Array) -> tuple[Array, float | None]:
    """Return the rows that follow a gap, and the sampling time."""
    rows = np.setdiff1d(np.arange(len(timeline.ticks)), starts)
    steps = (timeline.ticks[rows] - timeline.ticks[rows - 1]).astype(float)
    if len(steps) == 0:
        return rows, None
    if np.mean(steps <= 0) > _RESTARTS:
        _warn(
            "The rows of X are not in time order: its index is shuffled, reversed or repeats, as "
            "after train_test_split or KFold with shuffle=True. Rows are taken as consecutive "
            "samples, so sort them by time, or split with shuffle=False."
        )
        return rows[:0], None
    step = np.quantile(steps[steps > 0], 0.25, method="lower")
    regular = np.abs(steps / step - 1) <= 2 * _JITTER
    gaps = (steps <= 0) | (steps >= 1.9 * step)
    if not np.all(regular | gaps):
        _warn(
            "The time index of X is irregular: its steps are not multiples of one sampling time. "
            "Rows are taken as evenly spaced, so resample them to a fixed rate."
        )
        return rows[(steps <= 0) | (steps > 10 * np.median(steps))], None
    if gaps.mean() > _RESTARTS:
        _warn(
            f"The index of X has {gaps.sum()} gaps in {len(steps) + 1} rows, and each starts a new "
            "record. If rows were dropped for a missing output, keep them, with NaN in y."
        )
    dt = None if timeline.tick is None else float(f"{steps[regular].mean() * timeline.tick:.12g}")
    return rows[gaps], dt


def _is_temporal(dtype: Any) -> bool:
    if hasattr(dtype, "is_temporal"):  # polars
        return bool(dtype.is_temporal())
    return getattr(dtype, "kind", "") in ("m", "M")


def _timeline(column: Any) -> Timeline | None:
    if hasattr(column, "freqstr") and hasattr(column, "to_timestamp"):  # periods
        column = column.to_timestamp()
    if getattr(column.dtype, "tz", None) is not None:
        values = column.to_numpy(dtype="datetime64[ns]")
    else:
        values = np.asarray(column)
    if values.dtype.kind not in "mMiuf":
        return None
    if np.isnan(values).any():
        row = int(np.argmax(np.isnan(values)))
        raise ValueError(
            f"The time of row {row} of X is missing. Drop that row or fill its time in."
        )
    if values.dtype.kind in "mM":
        tick = np.diff(np.arange(2).astype(values.dtype))[0] / np.timedelta64(1, "s")
        return Timeline(values.astype(np.int64), float(tick))
    if values.dtype.kind == "f":
        return Timeline(values, 1.0)
    return Timeline(values.astype(np.int64), None)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
