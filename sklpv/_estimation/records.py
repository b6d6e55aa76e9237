"""Experiments laid end to end, and ways to cut them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sklpv._typing import Array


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

    def head(self, n_rows: int) -> "Records":
        return Records(self.v[:n_rows], self.y[:n_rows], self.starts[self.starts < n_rows])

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
