"""Which rows of X belong to which record."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sklpv._data.timeline import Timeline, find_breaks
from sklpv._typing import Array


class Piece(NamedTuple):
    """An unbroken run of samples, with an initial state of its own."""

    rows: Array
    label: Hashable  # of its experiment; None if there are no labels
    key: str  # recognises the piece when it comes again, also after saving
    after_gap: bool


@dataclass(frozen=True)
class Layout:
    pieces: list[Piece]
    labelled: bool
    dt: float | None

    @classmethod
    def of(cls, n_rows: int, records: Any, timeline: Timeline | None) -> "Layout":
        """Group rows by label, in order of first appearance, and cut at gaps in time."""
        labels, codes = _encode(records, n_rows)
        order = np.argsort(codes, kind="stable")
        starts = np.searchsorted(codes[order], np.arange(len(labels)))
        breaks, dt = starts[:0], None
        if timeline is not None:
            breaks, dt = find_breaks(timeline._replace(ticks=timeline.ticks[order]), starts)
        pieces: list[Piece] = []
        for rows in np.split(order, np.union1d(starts, breaks)[1:]):
            label = labels[codes[rows[0]]]
            after_gap = bool(pieces) and codes[pieces[-1].rows[0]] == codes[rows[0]]
            key = _key(label)
            if timeline is not None and after_gap:
                key += f"@{timeline.ticks[rows[0]]}"
            pieces.append(Piece(rows, label, key, bool(after_gap)))
        return cls(pieces, records is not None, dt)

    @property
    def labels(self) -> list[Hashable]:
        return [piece.label for piece in self.pieces if not piece.after_gap]

    @property
    def order(self) -> Array:
        return np.concatenate([piece.rows for piece in self.pieces])

    @property
    def starts(self) -> Array:
        return np.cumsum([0] + [len(piece.rows) for piece in self.pieces[:-1]])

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


def _encode(records: Any, n_rows: int) -> tuple[list[Hashable], Array]:
    if records is None:
        return [None], np.zeros(n_rows, int)
    if isinstance(records, str) or not hasattr(records, "__len__"):
        raise ValueError(f"records must hold one label for each row of X; got {records!r}.")
    if len(records) != n_rows:
        raise ValueError(
            f"records has {len(records)} labels, but X has {n_rows} rows. Give one label a row."
        )
    if getattr(records, "ndim", 1) == 2 or hasattr(records, "columns"):
        records = [row[0] if len(row) == 1 else tuple(row) for row in np.asarray(records)]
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
