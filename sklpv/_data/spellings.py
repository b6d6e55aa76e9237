"""Time stamps that came as text, as from a CSV file read without parsing its dates."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, time, timedelta
from typing import Any

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
)
_FIELD = r"(\d{1,4}|[A-Z]{3,9})"
_DATE = rf"{_FIELD}([-/. ]){_FIELD}(?:[-/.]|,? )(\d{{1,4}})"
_DATED = re.compile(rf"{_DATE}(?:(?:[T_]|,?\s+){_CLOCK})?", re.I)
_TIME_OF_DAY = re.compile(_CLOCK, re.I)
_DURATION = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_MONTH = re.compile(r"(\d{4})[-/](\d\d)")
_LIKE_TIME = re.compile(
    r"\d:\d\d|\d[-/.]\w+[-/.]\d|^\d{4}[-/]\d\d$|\d{8}T\d|[a-z]{3}.* \d{4}$", re.I
)


class SpellingError(ValueError):
    """The text looks like time, but cannot be read with certainty."""


def looks_like_time(text: str) -> bool:
    return bool(_LIKE_TIME.search(text.strip()))


def parse(texts: list[str]) -> list[Any]:
    """Return datetimes, times of day or durations. Every row must be spelled as the first is."""
    texts = [text.strip() for text in texts]
    with suppress(ValueError):  # the usual spelling, quickly
        return [datetime.fromisoformat(text) for text in texts]
    if _MONTH.fullmatch(texts[0]):
        return _each(texts, _MONTH, lambda match: datetime(int(match[1]), int(match[2]), 1))
    if _DURATION.fullmatch(texts[0]) and not texts[-1].upper().endswith("M"):
        return _each(texts, _DURATION, _duration)
    if _TIME_OF_DAY.fullmatch(texts[0]):
        return _each(texts, _TIME_OF_DAY, _clock)
    readings, errors = [], []
    for order in _orders(texts[0]):
        try:
            readings.append(_each(texts, _DATED, lambda match, o=order: _datetime(match, o)))
        except SpellingError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    # Within one day, the order of day and month changes no interval.
    if len({tuple(stamp - reading[0] for stamp in reading) for reading in readings}) > 1:
        raise SpellingError(f"{texts[0]!r} does not say which number is the day or the month")
    return readings[0]


def _orders(text: str) -> tuple[str, ...]:
    """The orders of year, month and day that this spelling is used with."""
    match = _DATED.fullmatch(text)
    if match is None or (match[1].isdigit() and len(match[1]) == 4):
        return ("ymd",)
    if match[1].isalpha():
        return ("mdy",)
    if match[3].isalpha() or match[2] == ".":
        return ("dmy",)
    return ("dmy", "mdy") if len(match[4]) == 4 else ("dmy", "mdy", "ymd")


def _each(texts: list[str], pattern: re.Pattern[str], read: Callable[..., Any]) -> list[Any]:
    values = []
    for row, text in enumerate(texts):
        try:
            if (match := pattern.fullmatch(text)) is None:
                raise ValueError(text)
            values.append(read(match))
        except (ValueError, OverflowError):
            raise SpellingError(f"{text!r} at row {row} is in no spelling that is known") from None
    return values


def _datetime(match: re.Match[str], order: str) -> datetime:
    year, month, day = (match.group(1, 3, 4)[order.index(letter)] for letter in "ymd")
    date = datetime(
        int(year) + 2000 * (len(year) <= 2),
        _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month),
        int(day),
    )
    return datetime.combine(date, _clock(match)) if match["hour"] else date


def _clock(match: re.Match[str]) -> time:
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    zone = (match["zone"] or "").upper().replace("UTC", "Z").replace("GMT", "Z")
    return time.fromisoformat(f"{hour:02}:{match['minute']}:{match['second'] or '00'}{zone}")


def _duration(match: re.Match[str]) -> timedelta:
    days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0"))
    return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
