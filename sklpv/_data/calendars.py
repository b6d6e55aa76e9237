"""Count time as the logger did: in seconds, by the local clock, in business days or in months."""

from typing import NamedTuple

import numpy as np

from sklpv._data.timeline import Timeline
from sklpv._typing import Array

ROWS, SECONDS, BUSINESS_DAYS, MONTHS = CALENDARS = "rows", "seconds", "business days", "months"
_HOUR, _DAY = 3600.0, 86400.0
_MEAN_MONTH = 365.2425 * _DAY / 12
# The month, the first day that the Sunday can fall on, and the hours at which clocks change:
# in Europe, in North America and in Australia.
_FORWARD = ((3, 25, (1, 2, 3)), (3, 8, (2,)), (10, 1, (2,)))
_BACK = ((10, 25, (1, 2, 3)), (11, 1, (1,)), (4, 1, (2,)))


class Clock(NamedTuple):
    calendar: str
    times: Array  # of each row, in seconds of that calendar
    steps: Array  # from the row before, which keep their digits; NaN at the start of a record
    n_changes: int = 0  # to or from summer time, in stamps that have no zone
    naive: bool = False  # whether `times` are such stamps


def read_clock(timeline: Timeline, starts: Array, expected: str | None) -> Clock:
    """`expected` is the calendar of the fitted model, which a few rows could not reveal."""

    def clock(calendar: str, ticks: Array, tick: float) -> Clock:
        steps = np.diff(ticks, prepend=ticks[0]) * tick
        steps[starts] = np.nan
        return Clock(calendar, ticks * tick, steps)

    plain = clock(SECONDS if timeline.tick else ROWS, timeline.ticks, timeline.tick or 1.0)
    if timeline.local is None:
        return plain
    days, forward = timeline.local.astype("datetime64[D]"), plain.steps[plain.steps > 0]
    shortest = forward.min(initial=np.inf)
    if shortest > 24 * _DAY and _same_day_of_month(days):
        uneven = len(forward) > 0 and (np.ptp(forward) > _HOUR or len(forward) < 4)
        if expected == MONTHS or (expected is None and uneven):
            return clock(MONTHS, days.astype("datetime64[M]").astype(np.int64), _MEAN_MONTH)
    if shortest > _DAY / 2 and np.is_busday(days).all():
        # Three weekends with no row are no accident, if most other days have one.
        daily = len(forward) >= 12 and np.median(forward) < 1.5 * _DAY
        if expected == BUSINESS_DAYS or (expected is None and daily):
            return clock(BUSINESS_DAYS, np.busday_count(np.datetime64(0, "D"), days), _DAY)
    if not timeline.zoned:
        return _without_clock_changes(plain)
    wall = clock(SECONDS, timeline.local.astype("datetime64[us]").astype(np.int64), 1e-6)
    changes = np.abs(wall.steps - plain.steps) > 60
    if changes.any() and len(forward):
        usual = np.median(forward)
        by_wall, by_utc = (_off_grid(c.steps[changes], usual) for c in (wall, plain))
        if by_wall < by_utc - 0.01 and np.all(wall.steps[changes] > 0):
            return plain._replace(steps=wall.steps)
    return plain


def _off_grid(steps: Array, step: float) -> float:
    return float(np.abs(steps / step - np.rint(steps / step)).mean())


def _same_day_of_month(days: Array) -> bool:
    """Counted from either end, and give or take a weekend."""
    months = days.astype("datetime64[M]")
    following = months + np.timedelta64(1, "M")
    edges = (edge.astype("datetime64[D]") for edge in (months, following))
    return any(np.ptp((days - edge).astype(np.int64)) <= 3 for edge in edges)


def _without_clock_changes(clock: Clock) -> Clock:
    forward = clock.steps[clock.steps > 0]
    usual = np.median(forward) if len(forward) else np.inf
    steps, n_changes = clock.steps.copy(), 0
    for jump in _HOUR, -_HOUR:
        rows = np.flatnonzero(np.abs(clock.steps - jump - usual) < usual / 2)
        if jump > 0 and len(rows) > 1 + np.ptp(clock.times) / (365 * _DAY):
            continue  # hours go missing at other times too
        for row in rows:
            if clock_change(clock.times[row], clock.steps[row], usual):
                steps[row] -= jump
                n_changes += 1
    return clock._replace(steps=steps, n_changes=n_changes, naive=True)


def clock_change(time: float, step: float, usual: float) -> float:
    """The hour within a step to `time`, if summer time begins or ends just then, or else 0.

    `time` is that of a clock on the wall, in seconds since 1970.
    """
    jump = float(np.copysign(_HOUR, step - usual))
    if usual > 1.1 * _HOUR or abs(step - jump - usual) >= usual / 2:
        return 0.0
    stamp = np.datetime64(int(np.floor(time + 1e-3)), "s").item()
    changes = stamp.weekday() == 6 and any(
        stamp.month == month
        and first <= stamp.day < first + 7
        and stamp.hour - (jump > 0) in hours
        and 60 * stamp.minute + stamp.second <= usual
        for month, first, hours in (_FORWARD if jump > 0 else _BACK)
    )
    return jump * changes
