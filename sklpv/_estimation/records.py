"""Experiments laid end to end, and ways to cut them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sklpv._compat.functools import cached_property
from sklpv._typing import Array

LONE = 10.0  # a step that stands alone has this many times the squares of all other moves


@dataclass(frozen=True)
class Records:
    v: Array  # inputs, then measured scheduling signals
    y: Array  # NaN where missing
    starts: Array  # the first row of each record
    target_variance: Array | None = None  # the variance of each entry of y that is a guess, else 0

    @classmethod
    def single(cls, v: Array, y: Array) -> "Records":
        return cls(v, y, np.zeros(1, int))

    def __len__(self) -> int:
        return len(self.v)

    @property
    def slices(self) -> list[slice]:
        return [slice(a, b) for a, b in pairwise([*self.starts, len(self)])]

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts, append=len(self))

    @property
    def ages(self) -> Array:
        """The place of each row in its record."""
        return np.arange(len(self)) - np.repeat(self.starts, self.lengths)

    @property
    def moved(self) -> Array:
        """The rows at which v changes within a record."""
        return np.diff(self.v, axis=0, prepend=0).any(axis=1) & (self.ages > 0)

    @property
    def n_measurements(self) -> int:
        """Of all outputs together."""
        return int(np.isfinite(self.y).sum())

    @property
    def n_measured(self) -> Array:
        """For each row, how many rows of its record have an output, up to and with this one."""
        seen = np.cumsum(np.isfinite(self.y).any(axis=1))
        return seen - np.repeat(np.append(0, seen)[self.starts], self.lengths)

    @property
    def moves_only_between(self) -> bool:
        """Whether v is constant within each record, but not over all of them."""
        return bool(np.diff(self.v, axis=0).any() and not self.moved.any())

    @cached_property
    def measured(self) -> Array:
        """y without the guesses, which must not correct a predictor."""
        if self.target_variance is None:
            return self.y
        return np.where(self.target_variance > 0, np.nan, self.y)

    @property
    def variances(self) -> Array:
        return np.zeros(self.y.shape) if self.target_variance is None else self.target_variance

    @cached_property
    def guessed(self) -> Array:
        """Which records are guesses."""
        return self.variances[self.starts].max(axis=1) > 0

    def followed_by(self, other: "Records") -> "Records":
        return Records(
            np.vstack([self.v, other.v]),
            np.vstack([self.y, other.y]),
            np.append(self.starts, len(self) + other.starts),
            np.vstack([self.variances, other.variances]),
        )

    def head(self, n_rows: int) -> "Records":
        return Records(self.v[:n_rows], self.y[:n_rows], self.starts[self.starts < n_rows])

    def only(self, rows: Array) -> "Records":
        """The marked rows, which must include each record's first. Guesses count as missing."""
        return Records(self.v[rows], self.measured[rows], np.cumsum(rows)[self.starts] - 1)

    def without_inputs(self, inputs: list[int]) -> "Records":
        return replace(self, v=np.delete(self.v, inputs, axis=1)) if inputs else self

    def delayed(self, delays: tuple[int, ...], pasts: Array | None = None) -> "Records":
        """Shift each input by its dead time. Before a record, inputs are `pasts`, or else held."""
        if not any(delays):
            return self
        parts = [
            delay(self.v[rows], delays, None if pasts is None else pasts[k])
            for k, rows in enumerate(self.slices)
        ]
        return replace(self, v=np.vstack(parts))

    def head_length(self, delays: tuple[int, ...]) -> int:
        """How many first rows a fit goes without, since they depend on inputs before the record.

        It keeps them if they hold an input's lone step. Otherwise the initial state would take
        the whole response to it, and leave the gain open.
        """
        if not any(delays):
            return 0
        longest, ages = max(delays), self.ages[1:]
        moves = np.diff(self.v, axis=0) ** 2
        early, late = moves[(ages > 0) & (ages <= longest)], moves[ages > longest]
        return 0 if np.any(early.sum(axis=0) > LONE * late.sum(axis=0)) else longest

    def without_heads(self, n_rows: int) -> "Records":
        """Drop each record's first rows, but never more than half of it."""
        dropped = np.minimum(n_rows, self.lengths // 2)
        keep = self.ages >= np.repeat(dropped, self.lengths)
        return Records(self.v[keep], self.y[keep], self.starts - np.cumsum(dropped) + dropped)

    def broken_at(self, rows: Array) -> "Records":
        """Drop these rows, and begin a new record after them."""
        first = (self.ages == 0) | np.roll(rows, 1)
        return Records(self.v[~rows], self.y[~rows], np.flatnonzero(first[~rows]))

    def at_rest_before(self, n_rows: Array) -> "Records":
        """Before each record, hold its first inputs for so many rows, with nothing measured."""
        counts = np.ones(len(self), int)
        counts[self.starts] += n_rows
        y = np.full((counts.sum(), self.y.shape[1]), np.nan)
        y[np.cumsum(counts) - 1] = self.y
        return Records(
            np.repeat(self.v, counts, axis=0), y, self.starts + np.cumsum(n_rows) - n_rows
        )

    def cut(self, horizon: int) -> "Records":
        """Cut into near-equal pieces of at most `horizon` rows: multiple shooting."""
        starts = [
            start + np.linspace(0, n, -(-n // horizon), endpoint=False).astype(int)
            for start, n in zip(self.starts, self.lengths, strict=True)
        ]
        return replace(self, starts=np.concatenate(starts))

    def excerpt(self, n_rows: int, n_pieces: int = 8) -> tuple["Records", Array]:
        """Return about `n_rows` rows in evenly spread pieces, and where each piece began."""
        if len(self) <= n_rows:
            return self, self.starts
        pieces = self.cut(max(n_rows // n_pieces, 1))
        measured = np.add.reduceat(np.isfinite(self.y).any(axis=1), pieces.starts) > 0
        usable = np.flatnonzero(measured)
        count = min(round(n_rows / pieces.lengths[usable].mean()), len(usable))
        chosen = usable[np.linspace(0, len(usable) - 1, max(count, 1)).round().astype(int)]
        origins, lengths = pieces.starts[chosen], pieces.lengths[chosen]
        rows = np.concatenate([np.arange(a, a + n) for a, n in zip(origins, lengths, strict=True)])
        return Records(self.v[rows], self.y[rows], np.cumsum(lengths) - lengths), origins


def delay(v: Array, delays: tuple[int, ...], past: Array | None = None) -> Array:
    """Shift the first columns of v. `past` holds the `max(delays)` rows before it."""
    longest = max(delays, default=0)
    if longest == 0:
        return v
    both = np.vstack([np.tile(v[0], (longest, 1)) if past is None else past, v])
    shifts = np.pad(delays, (0, v.shape[1] - len(delays)))
    return np.column_stack(
        [column[longest - d :][: len(v)] for column, d in zip(both.T, shifts, strict=True)]
    )
