"""Two tests of a model that need only the training data: held-out blocks, and a probe."""

from dataclasses import dataclass, replace

import numpy as np

from sklpv._inference.fitting import Fit
from sklpv._inference.noise import MIN_VARIANCE
from sklpv._inference.objective import simulate
from sklpv._inference.records import Records
from sklpv._kernels import stream
from sklpv._typing import Array

SEARCH_ROWS = 12_000
N_PIECES = 6
MIN_PIECE, MAX_PIECE = 128, 750  # rows
HELD_OUT = 0.25
_PROBE_ROWS = 2000
BLOW_UP = 5.0  # times the largest output that there is reason to expect


@dataclass(frozen=True)
class Trial:
    """The data of the search: pieces of the records, each with its end held out.

    No later sample steers a piece's end, so it is predicted as new data would be.
    """

    training: Records
    held_out: Array  # y, NaN where `training` has it
    origins: Array  # the row of the whole data at which each piece begins

    @classmethod
    def of(cls, records: Records) -> "Trial":
        n_pieces = max(N_PIECES, min(len(records), SEARCH_ROWS) // MAX_PIECE)
        excerpt, origins = records.excerpt(SEARCH_ROWS, n_pieces)
        if excerpt is records:
            excerpt = records.cut(
                max(-(-len(records) // n_pieces), min(-(-len(records) // 2), MIN_PIECE))
            )
            origins = excerpt.starts
        held = np.zeros(excerpt.y.shape, bool)
        for rows in excerpt.slices:
            measured = np.isfinite(excerpt.y[rows])
            held[rows] = np.cumsum(measured, axis=0) > np.ceil(
                (1 - HELD_OUT) * measured.sum(axis=0)
            )
        training = replace(excerpt, y=np.where(held, np.nan, excerpt.y))
        return cls(training, np.where(held, excerpt.y, np.nan), origins)


@dataclass(frozen=True)
class Probe:
    """Inputs like the training inputs, but in a new order, and in parts larger or faster."""

    v: Array
    limit: float
    linear_response: Array
    linear_variance: Array  # of the linear model's error on the training data

    @classmethod
    def of(cls, records: Records, linear: Fit, seed: int) -> "Probe":
        rng, seen = np.random.default_rng(seed), records.v[:SEARCH_ROWS]
        length = max(len(seen), min(4 * len(seen), _PROBE_ROWS))
        v = np.column_stack([_rearrange(signal, length, rng) for signal in seen.T])
        # Measured scheduling has a range that the plant never leaves, so it is not enlarged.
        measured = slice(linear.structure.n_inputs, None)
        v[:, measured] = v[:, measured].clip(-1, 1)
        response = _respond(linear, v)
        errors = simulate(linear.structure, linear.point, records).outputs - records.y
        usual = max(np.nanquantile(np.abs(records.y), 0.98), np.abs(response).max(), 1.0)
        return cls(v, BLOW_UP * usual, response, np.nanmean(errors**2, axis=0) + MIN_VARIANCE)

    def response(self, fit: Fit) -> Array:
        return _respond(fit, self.v)

    def passes(self, fit: Fit) -> bool:
        return bool(np.abs(self.response(fit)).max() < self.limit)


def _respond(fit: Fit, v: Array) -> Array:
    theta, x0 = fit.point
    return stream.simulate(fit.structure, theta, x0[:1], v, np.zeros(1, int)).outputs


def _rearrange(signal: Array, length: int, rng: np.random.Generator) -> Array:
    blocks = np.array_split(signal, min(16, len(signal)))
    parts: list[Array] = []
    while sum(map(len, parts)) < length:
        parts += [
            blocks[k][:: rng.choice([-2, -1, 1, 1])] * rng.uniform(0.8, 1.4)
            for k in rng.permutation(len(blocks))
        ]
    return np.concatenate(parts)[:length]
