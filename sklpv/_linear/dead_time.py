"""The dead time of each input, from ARX models whose input lags slide along.

Where a slow plant is sampled fast, an input does less in a few rows than the noise. So the lags
are Laguerre filters, which see as far back as their pole says (Wahlberg, "System identification
using Laguerre models", 1991). The BIC chooses the pole, the order and the delay together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sklpv._estimation.arma import moving_average
from sklpv._estimation.noise import autocorrelation, correlate
from sklpv._estimation.records import Records
from sklpv._linear.arx import RIDGE, affordable_lags
from sklpv._linear.subspace import bridged, flat
from sklpv._typing import Array

MAX_DELAY = 250
_ORDER = 4
_MEMORIES = 1, 3, 9, 27, 81  # of the filters, in rows; the first gives plain lags
_MAX_ROWS, _N_PIECES = 12_000, 4
_FAINT = 20.0  # in the BIC; on real records an idle input gains that at some lag by chance
_ALIKE = 0.9  # a correlation
_ONE_RECORD = np.zeros(1, int)


def estimate_delays(records: Records, n_inputs: int, feedthrough: bool = True) -> tuple[int, ...]:
    """Return, for each input, how many samples of delay leave a strictly proper response."""
    longest = min(MAX_DELAY, int(np.median(records.lengths)) // 5)
    # A slow output is held between its readings, and so seems to answer late.
    counts = np.isfinite(records.y).sum(axis=0)
    records = replace(records, y=records.y[:, 2 * counts >= counts.max()])
    records = records.excerpt(_MAX_ROWS, _N_PIECES)[0]
    order = affordable_lags(records, n_inputs, _ORDER)
    y, usable = bridged(records, order + 1, hold=True)
    usable &= np.isfinite(records.y).any(axis=1)  # or one reading would count for its whole gap
    if order < 1 or longest < 2 or usable.sum() < 4 * (order + 1) * (n_inputs + y.shape[1]):
        return (0,) * n_inputs
    records = Records(records.v[:, :n_inputs], np.nan_to_num(y), records.starts)
    poles = [1 - 1 / memory for memory in _MEMORIES if 2 * memory <= longest]
    models = [_LaguerreArx.of(records, usable, pole, order, longest + 2) for pole in poles]
    soonest, stairs = int(not feedthrough), _stairs(records, 2 * longest + 4)
    first_lags, shows = [soonest] * n_inputs, np.zeros(n_inputs, bool)

    def place(j: int, beside: Sequence[int]) -> None:
        bic = np.min([m.bic(j, {k: first_lags[k] for k in beside}) for m in models], axis=0)
        bic, without = bic[:-1], bic[-1]
        bic[2:] += 2 * np.log(longest)  # what the best of so many delays gains by chance
        best = soonest + int(np.argmin(bic[soonest : max(stairs[j] // 2, 2)]))
        shows[j] = bic[best] < without - _FAINT
        first_lags[j] = best if shows[j] else soonest

    for _ in range(min(n_inputs, 2)):  # an input is clearer once the others are placed
        for j in range(n_inputs):
            place(j, range(n_inputs))
        if max(first_lags) < 2:
            break
    # Idle inputs fit a slow error between them, and one more seems to complete that fit at some
    # lag. So a dead time must also show without them.
    for j in range(n_inputs):
        if first_lags[j] >= 2 and not shows.all():
            place(j, np.flatnonzero(shows).tolist())
    return tuple(max(first_lags[k] - 1, 0) for k in _twins(records.v, shows))


def _twins(u: Array, shows: Array) -> Array:
    """Each input's index, or that of another which moves with it, and shows in its place.

    Two dead times would set such inputs apart, and their gains would seem to be known.
    """
    u = u - u.mean(axis=0)
    u = u / np.maximum(np.linalg.norm(u, axis=0), np.finfo(float).tiny)
    likeness = np.abs(u.T @ u) * shows
    hidden = ~shows & (likeness.max(axis=1) > _ALIKE)
    return np.where(hidden, likeness.argmax(axis=1), np.arange(len(shows)))


def _stairs(records: Records, longest: int) -> Array:
    """The length of each input's stairs, if it climbs on a clock, or else `longest`.

    A delay that is a stair longer fits about as well, and may fit a nonlinear plant better.
    An input that turns back between its repeats has no such fault, since its levels repeat too.
    """
    moves = np.diff(records.v, axis=0, prepend=0) * (records.ages > 0)[:, None]
    rho = autocorrelation(moves, records.starts, longest)
    lowest = np.minimum.accumulate(rho)
    again = (rho > 0.5) & (np.abs(lowest) < 0.25)
    return np.where(again.any(axis=0), again.argmax(axis=0), longest)


@dataclass(frozen=True)
class _LaguerreArx:
    """The regressors for one pole, shaped (rows, filters, signals).

    Each record follows `n_lags` rows that hold its first, so that a step at its start is not lost.
    """

    u: Array
    past_y: Array
    y: Array
    usable: Array  # 1 for the rows that enter the regression, else 0
    n_lags: int

    @classmethod
    def of(cls, records: Records, usable: Array, pole: float, order: int, n_lags: int) -> Self:
        """A chain of equal first-order lags spans the same signals as Laguerre's filters."""
        signals, chain = np.hstack([records.v, records.y]), []
        previous = np.arange(len(records)) - (records.ages > 0)
        for _ in range(order):
            chain.append(moving_average(signals, pole, records.starts))
            signals = chain[-1][previous]
        u, y = np.split(np.stack(chain, axis=1), [records.v.shape[1]], axis=2)
        rows = np.repeat(np.arange(len(records)), np.where(records.ages == 0, n_lags + 1, 1))
        return cls(u[rows], y[previous[rows]], records.y[rows], usable[rows].astype(float), n_lags)

    def bic(self, j: int, first_lags: dict[int, int]) -> Array:
        """That of the best order, with input j from each lag on, and last without that input."""
        n, n_y, own = self.usable.sum(), self.y.shape[1], self.u[..., j]
        others = [np.roll(self.u[..., k], lag, 0) for k, lag in first_lags.items() if k != j]
        known, ridge, bics = np.dstack([self.past_y, *others]), RIDGE * n, []
        fixed = np.column_stack([self.y, np.ones(len(own)), flat(known)]) * self.usable[:, None]
        # The Gram matrix of [fixed, own] at each lag. Only the corner is the same for all.
        corner = fixed.T @ fixed + ridge * np.eye(fixed.shape[1])
        cross = self._slide(fixed[:, None], own[..., None])
        squares = self._slide(self.usable[:, None, None], own[:, None] * own[..., None])
        for order in range(1, own.shape[1] + 1):
            y, k = slice(n_y), slice(n_y, n_y + 1 + order * known.shape[2])
            inverse, c = np.linalg.inv(corner[k, k]), cross[:, :order]
            left = np.diag(corner[y, y] - corner[y, k] @ inverse @ corner[k, y])
            weights = c[..., k] @ inverse
            gram = squares[:, :order, :order] - weights @ c[..., k].mT + ridge * np.eye(order)
            pull = c[..., y] - weights @ corner[k, y]
            explained = np.sum(pull * np.linalg.solve(gram, pull), axis=1)
            errors = np.maximum(np.vstack([left - explained, left]), ridge)
            size = n_y * (len(inverse) + np.append(np.full(self.n_lags, order), 0))
            bics.append(n * np.log(errors).sum(axis=1) + size * np.log(n))
        return np.min(bics, axis=0)

    def _slide(self, fixed: Array, sliding: Array) -> Array:
        return correlate(fixed, sliding, _ONE_RECORD, self.n_lags)
