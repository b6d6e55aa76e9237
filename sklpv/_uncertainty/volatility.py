"""Innovations whose size varies, as a GARCH(1, 1) model. It scales the bands of a forecast."""

from itertools import product
from typing import NamedTuple

import numpy as np

from sklpv._kernels.banded import Recursion
from sklpv._typing import Array

_REACTIONS = (0.02, 0.05, 0.1, 0.2)
_PERSISTENCES = (0.9, 0.97, 0.995)
_MAX_ROWS = 20_000
_LARGEST = 100.0  # a squared innovation counts as no more than this


class Volatility(NamedTuple):
    """For each output, s+ = 1 + reaction (ε² - s) + persistence (s - 1), with ε standardised."""

    reaction: Array
    persistence: Array

    @classmethod
    def of(cls, innovations: Array) -> "Volatility | None":
        """Return None if the BIC prefers a constant variance for every output."""
        squares = innovations[:_MAX_ROWS] ** 2
        counts, n_outputs = np.isfinite(squares).sum(axis=0).clip(min=2), squares.shape[1]
        squares = squares / np.maximum(np.nansum(squares, axis=0) / counts, np.finfo(float).tiny)
        grid, bics = np.array([(0.0, 0.0), *product(_REACTIONS, _PERSISTENCES)]), []
        for pair in grid:
            scale = cls(*np.tile(pair, (n_outputs, 1)).T).scales(squares)[:-1]
            deviance = np.nansum(np.log(scale) + squares / scale, axis=0)
            bics.append(deviance + 2 * np.log(counts) * pair.any())
        best = grid[np.argmin(bics, axis=0)]
        return cls(*best.T) if best.any() else None

    def step(self, scale: Array, square: Array) -> Array:
        surprise = np.where(np.isnan(square), 0.0, np.minimum(square, _LARGEST) - scale)
        return 1 + self.reaction * surprise + self.persistence * (scale - 1)

    def scales(self, squares: Array) -> Array:
        """The scale before each row, and after the last: `step`, repeated from 1."""
        result, first = (
            np.ones((len(squares) + 1, squares.shape[1])),
            np.zeros(len(squares) + 1, bool),
        )
        result[1:] = self.step(np.zeros(squares.shape), squares)
        poles = np.vstack(
            [self.persistence - self.reaction * np.isfinite(squares), self.persistence]
        )
        return np.column_stack(
            [
                Recursion(a[:, None, None], first).forward(g)
                for a, g in zip(poles.T, result.T, strict=True)
            ]
        )

    def ahead(self, scale: Array, steps: Array | int) -> Array:
        """The mean scale of the innovations over the next `steps` rows."""
        return 1 + (scale - 1) * (1 - self.persistence**steps) / (1 - self.persistence) / steps
