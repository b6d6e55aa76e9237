"""Validation folds, and the one criterion by which every candidate model is scored."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklpv._estimation import noise
from sklpv._estimation.anchors import begin_alike
from sklpv._estimation.disturbance import with_arma
from sklpv._estimation.fitting import Fit, Settings
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

SEARCH_MEASUREMENTS = 12_000
N_FOLDS = 4
MIN_BLOCK, MAX_BLOCK = 250, 750  # rows
MEMORIES = 3  # a block outlasts the outputs' correlation time this often, or it hides drift
_STRETCH = 4  # of the search's rows, where the outputs are so slow that they hold few such blocks
HORIZON = 16  # rows
_LAGS = 6  # of the ARMA model behind the forecasts
EXACT = 0.005  # of the output's spread; a smaller error of a forecast is no better
_LOST = 10.0  # times the output's spread; a larger error is no worse


class Score(NamedTuple):
    """Logs of RMS errors, averaged over the outputs. Lower is better."""

    held_out: float
    training: float
    errors: Array  # of the free run, over all blocks
    one_step: float  # held out; of the free run, if no disturbance model is wanted
    short_run: float  # likewise, from 1 to `HORIZON` steps ahead


@dataclass(frozen=True)
class Fold:
    """Blocks of the records. Of every fourth, only the first rows train: they set its state."""

    number: int
    blocks: Records
    origins: Array  # the row of the whole data at which each block begins
    warm: Array  # which rows are among the first of their block
    held: Array  # which rows are held out
    training: Records

    @classmethod
    def of(cls, blocks: Records, origins: Array, number: int) -> "Fold":
        seen = blocks.n_measured
        total = np.repeat(seen[blocks.starts + blocks.lengths - 1], blocks.lengths)
        warm = seen <= np.maximum(np.minimum(total // 3, np.maximum(total // 10, 20)), 1)
        index = np.repeat(np.arange(len(origins)), blocks.lengths)
        held = ~warm & (index % N_FOLDS == N_FOLDS - 1 - number)
        return cls(number, blocks, origins, warm, held, blocks.only(~held))

    def score(self, fit: Fit, settings: Settings) -> Score:
        """Two parts the free run from a block's first rows, and one part each of two forecasts."""
        blocks, robust = self.blocks, settings.robust
        if not (settings.white or (fit.structure.corrected and fit.structure.n_scheduling)):
            # On the held-out errors too, since a real forecast adapts to them.
            fit = with_arma(fit, blocks, _LAGS, robust, coarse=True)
        free_run = free_run_errors(fit.structure, fit.point, blocks, self.warm)
        forecasts = [] if settings.white else self._forecast_errors(fit)

        def criterion(rows: Array) -> float:
            terms = [np.maximum(rms(errors[rows], robust), EXACT) for errors in forecasts]
            if settings.unstable:  # even the right model amplifies the noise in a short run
                terms[1] = np.minimum(terms[1], 1)
            else:
                # Beside forecasts, a free run that errs by the outputs' spread tells nothing more.
                terms += 2 * [np.minimum(rms(free_run[rows], robust), 1 if terms else np.inf)]
            return float(np.log(terms).mean())

        weights = noise.robust_weights(free_run) if robust else 1.0
        held = [errors[self.held] for errors in forecasts or 2 * [free_run]]
        one_step, short_run = (float(np.log(rms(errors, robust)).mean()) for errors in held)
        return Score(
            criterion(self.held), criterion(~self.held), free_run * weights, one_step, short_run
        )

    def standard_error(self, first: Score, second: Score) -> float:
        """Of the difference between two free runs' held-out log errors, roughly.

        Only independent errors count, and none that both share, such as a disturbance.
        """
        a, b = (np.where(self.held[:, None], s.errors, np.nan) for s in (first, second))
        aa, ab, bb = np.nansum([a * a, a * b, b * b], axis=1) + noise.MIN_VARIANCE
        time = noise.correlation_time(a, self.blocks.starts)
        return float(np.sqrt(max(np.mean(1 - ab**2 / aa / bb), 0) * time / np.isfinite(a).sum()))

    def is_clearly_better(self, first: Score, second: Score, margin: float) -> bool:
        """Whether the first free run wins by the margin, and by three standard errors."""
        own, other = (np.log(rms(s.errors[self.held], False)).mean() for s in (first, second))
        return bool(other - own > max(margin, 3 * self.standard_error(first, second)))

    def _forecast_errors(self, fit: Fit) -> list[Array]:
        """One step ahead, and from 1 to `HORIZON` steps."""
        blocks, theta = self.blocks, fit.point.theta
        states, one_step, _ = simulate(fit.structure, fit.point, blocks)
        starts = np.flatnonzero(blocks.ages % HORIZON == 0)
        short_run = stream.simulate(fit.structure, theta, states[starts], blocks.v, starts).outputs
        return [_errors(one_step, blocks), _errors(short_run, blocks)]


def free_run_errors(structure: Structure, point: Point, records: Records, warm: Array) -> Array:
    """At every row, though the model sees the outputs only in the `warm` ones."""
    unseen = replace(records, y=np.where(warm[:, None], records.y, np.nan))
    return _errors(simulate(structure, point, unseen).outputs, records)


def _errors(outputs: Array, records: Records) -> Array:
    return (np.nan_to_num(outputs, nan=np.inf) - records.y).clip(-_LOST, _LOST)


def is_long(records: Records) -> bool:
    """Whether the search sees only a part, on a single fold."""
    return records.y.size > SEARCH_MEASUREMENTS


def needs_anchors(records: Records) -> bool:
    """Not long ones: their search sees excerpts, which do not begin where the records do."""
    return not is_long(records) and begin_alike(records)


def make_folds(records: Records) -> list[Fold]:
    """Return none if no fold can both train and test every output."""
    memory = MEMORIES * noise.correlation_time(records.y, records.starts)
    budget = SEARCH_MEASUREMENTS // records.y.shape[1]
    n_rows = min(len(records), int(np.clip(2 * N_FOLDS * memory, budget, _STRETCH * budget)))
    length = max(np.clip(n_rows / 16, MIN_BLOCK, MAX_BLOCK), memory)
    count = N_FOLDS * max(int(n_rows / length / N_FOLDS), 1)
    if n_rows < len(records):
        blocks, origins = records.excerpt(n_rows, count)
    else:
        blocks = records.cut(-(-n_rows // count))
        origins = blocks.starts
    folds = [Fold.of(blocks, origins, number) for number in range(N_FOLDS)]
    measured = np.isfinite(blocks.y)
    folds = [f for f in folds if all(measured[r].any(axis=0).all() for r in (f.held, ~f.held))]
    return folds[:1] if is_long(records) else folds


def rms(errors: Array, robust: bool) -> Array:
    weights = np.isfinite(errors) * (noise.robust_weights(errors) ** 2 if robust else 1.0)
    squares = np.nansum(weights * errors**2, axis=0) / np.maximum(weights.sum(axis=0), 1)
    return np.sqrt(noise.floored(squares))
