"""Which rows of X belong to which record, and where each lies on the grid of samples."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sklpv._data import frames, rates
from sklpv._data.calendars import ROWS, read_clock
from sklpv._data.gaps import Rules, Sampling, count_samples
from sklpv._data.timeline import Timeline
from sklpv._typing import Array


class Piece(NamedTuple):
    """An unbroken run of samples, with an initial state of its own."""

    rows: Array  # of X
    samples: slice  # of the grid
    label: Hashable  # of its experiment; None if there are no labels
    key: str  # recognises the piece when it comes again, also after saving
    after_gap: bool
    span: tuple[float, float] | None  # the times of its first and last samples


@dataclass(frozen=True)
class Layout:
    """The grid is the pieces end to end, with the samples that were lost within them put back.

    `hold` and `to_grid` take an array with a row for each row of X onto it; `to_rows` goes back.
    """

    pieces: list[Piece]
    labelled: bool
    sampling: Sampling
    positions: Array  # the sample of each row
    sources: Array  # the latest row at each sample
    naive: bool  # whether the times are those of a clock on the wall, with no zone

    @classmethod
    def of(
        cls, n_rows: int, records: Any, timeline: Timeline | None, rules: Rules, X: Array | None
    ) -> "Layout":
        """Group rows by label, in order of first appearance, and cut at long gaps in time."""
        labels, codes = _encode(records, n_rows)
        order = np.argsort(codes, kind="stable")
        starts = np.searchsorted(codes[order], np.arange(len(labels)))
        counts, sampling, clock = np.ones(n_rows), Sampling(), None
        counts[starts] = np.nan
        if timeline is not None and not _numbers_the_table(timeline, codes):
            timeline = timeline.take(order)
            calendar = rules.expected.calendar
            clock = read_clock(timeline, starts, None if calendar == ROWS else calendar)
            counts, sampling = count_samples(clock, rules, None if X is None else X[order])

        firsts = set(starts.tolist())

        def key(k: int) -> str:
            stamp = "" if timeline is None or k in firsts else _stamp(timeline, k, rules)
            return _key(labels[codes[order[k]]]) + stamp

        if rules.old_keys:
            counts[
                [k for k in np.flatnonzero(counts != 1).tolist() if key(k) in rules.old_keys]
            ] = np.nan
        pieces: list[Piece] = []
        positions, size = np.empty(n_rows, int), 0
        for a, b in pairwise([*np.flatnonzero(np.isnan(counts)), n_rows]):
            rows, offsets = order[a:b], np.nancumsum(counts[a:b]).astype(int)
            positions[rows] = size + offsets - offsets.min()
            samples = slice(size, size := size + int(np.ptp(offsets)) + 1)
            span = clock and (clock.times[a], clock.times[a + np.argmax(offsets)])
            pieces.append(
                Piece(rows, samples, labels[codes[rows[0]]], key(a), a not in firsts, span)
            )
        filled = np.full(size, -1)
        np.maximum.at(filled, positions, np.arange(n_rows))
        latest = np.maximum.accumulate(np.where(filled < 0, 0, np.arange(size)))
        sampling = replace(sampling, n_bridged=int(np.sum(filled < 0)))
        naive = bool(clock and clock.naive)
        return cls(pieces, records is not None, sampling, positions, filled[latest], naive)

    def hold(self, values: Array) -> Array:
        """Put inputs on the grid: each holds until the next row."""
        return values[self.sources]

    def to_grid(self, values: Array) -> Array:
        """Put outputs on the grid, with NaN at the samples that have no row."""
        grid = np.full((len(self.sources), *values.shape[1:]), np.nan)
        rows, *columns = measured = np.nonzero(~np.isnan(values))
        grid[self.positions[rows], *columns] = values[measured]
        return grid

    def to_rows(self, values: Array) -> Array:
        """Take results from the grid, one for each row of X."""
        return values[self.positions]

    @property
    def dt(self) -> float | None:
        return rates.seconds(self.sampling)

    @property
    def labels(self) -> list[Hashable]:
        return [piece.label for piece in self.pieces if not piece.after_gap]

    @property
    def starts(self) -> Array:
        return np.array([piece.samples.start for piece in self.pieces])

    @property
    def keys(self) -> tuple[str, ...]:
        """A key for each piece. Stacked experiments may repeat a time, so repeats are counted."""
        seen: dict[str, int] = {}
        keys = []
        for piece in self.pieces:
            seen[piece.key] = seen.get(piece.key, 0) + 1
            keys.append(piece.key + f"#{seen[piece.key]}" * (seen[piece.key] > 1))
        return tuple(keys)

    def rows_of(self, label: Hashable) -> Array:
        return np.concatenate([piece.rows for piece in self.pieces if piece.label == label])

    def by_label(self, values: Mapping[Any, Any] | Sequence[Any], name: str) -> dict[Hashable, Any]:
        """Read an argument that has an entry for each record."""
        labels = self.labels
        if not isinstance(values, Mapping):
            if len(values) != len(labels):
                raise ValueError(
                    f"{name} has {len(values)} entries, but X has {len(labels)} records."
                )
            values = dict(zip(labels, values, strict=True))
        if unknown := [label for label in values if label not in labels]:
            raise ValueError(
                f"{name} has entries for {unknown}, which are not among the labels "
                f"in `records`: {labels}."
            )
        return {label: value for label, value in values.items() if value is not None}


def _numbers_the_table(timeline: Timeline, codes: Array) -> bool:
    """Between interleaved records, row numbers skip the rows of the others, and no samples."""
    interleaved = np.count_nonzero(np.diff(codes)) > max(0.2 * len(codes), codes.max())
    return bool(timeline.tick is None and interleaved and np.all(np.diff(timeline.ticks) > 0))


def _stamp(timeline: Timeline, row: int, rules: Rules) -> str:
    """In nanoseconds, so that the unit of the stamps does not matter."""
    ticks = timeline.ticks[row].item()
    if isinstance(ticks, int) and timeline.tick and (timeline.zoned or rules.old_keys is None):
        ticks *= round(timeline.tick * 1e9)
    return f"@{ticks}"


def _encode(records: Any, n_rows: int) -> tuple[list[Hashable], Array]:
    if records is None:
        return [None], np.zeros(n_rows, int)
    if isinstance(records, str) or not hasattr(records, "__len__"):
        raise ValueError(f"records must hold one label for each row of X; got {records!r}.")
    if len(records) != n_rows:
        raise ValueError(
            f"records has {len(records)} labels, but X has {n_rows} rows. Give one label a row."
        )
    if (frame := frames.as_frame(records)) is not None:
        records = [row[0] if len(row) == 1 else row for row in frame.rows()]
    elif getattr(records, "ndim", 1) == 2:
        records = [row[0] if len(row) == 1 else tuple(row) for row in np.asarray(records)]
    elif hasattr(records, "to_pylist"):  # Arrow, whose items are wrapped
        records = records.to_pylist()
    elif isinstance(records, np.ndarray) and records.dtype.kind not in "mM":
        records = records.tolist()
    numbers: dict[Hashable, int] = {}
    try:
        codes = np.array([numbers.setdefault(label, len(numbers)) for label in records])
    except TypeError as error:
        raise ValueError(
            "The labels in records must be hashable: use numbers, strings or tuples."
        ) from error
    for label, code in numbers.items():
        if label is None or ((label != label) is not False and (label != label) is not np.False_):
            row = int(np.argmax(codes == code))
            raise ValueError(f"records has no label for row {row}. Label every row, or drop it.")
    return list(numbers), codes


def _key(label: Hashable) -> str:
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    if isinstance(label, tuple):
        return f"({', '.join(map(_key, label))})"
    return "" if label is None else repr(label)
