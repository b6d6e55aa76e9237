"""Validation folds, and the one criterion by which every candidate model is scored."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklpv._estimation import noise
from sklpv._estimation.disturbance import with_arma
from sklpv._estimation.fitting import Fit, Settings
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._linear.linear import JOINT_LAGS
from sklpv._typing import Array

SEARCH_MEASUREMENTS = 12_000
N_FOLDS = 4
MIN_BLOCK, MAX_BLOCK = 250, 750  # rows
MEMORIES = 3  # a block outlasts the outputs' correlation time this often, or it hides drift
ONE_STEP_SHARE = 1 / 3
_LOST = 10.0  # times the output's spread; a larger error is no worse


class Score(NamedTuple):
    """Logs of RMS errors, averaged over the outputs. Lower is better."""

    held_out: float
    training: float
    errors: Array  # of the free run, over all blocks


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
        seen = np.cumsum(np.isfinite(blocks.y).any(axis=1))
        seen -= np.repeat(np.append(0, seen)[blocks.starts], blocks.lengths)
        total = np.repeat(seen[blocks.starts + blocks.lengths - 1], blocks.lengths)
        warm = seen <= np.maximum(np.minimum(total // 3, np.maximum(total // 10, 20)), 1)
        index = np.repeat(np.arange(len(origins)), blocks.lengths)
        held = ~warm & (index % N_FOLDS == N_FOLDS - 1 - number)
        training = Records(blocks.v[~held], blocks.y[~held], np.cumsum(~held)[blocks.starts] - 1)
        return cls(number, blocks, origins, warm, held, training)

    def score(self, fit: Fit, settings: Settings, forecasts: bool) -> Score:
        """Two parts the free run from a block's first rows, and one part the one-step forecast."""
        blocks = self.blocks
        unseen = replace(blocks, y=np.where(self.warm[:, None], blocks.y, np.nan))
        free_run = one_step = self._errors(fit, unseen)
        if forecasts:
            if not fit.structure.has_disturbance:
                fit = with_arma(fit, self.training, JOINT_LAGS, settings.robust)
            one_step = self._errors(fit, blocks)
        share = 1.0 if settings.unstable else ONE_STEP_SHARE
        held_out, training = (
            (1 - share) * _log_rms(free_run[rows], settings.robust)
            + share * _log_rms(one_step[rows], settings.robust)
            for rows in (self.held, ~self.held)
        )
        if settings.robust:
            free_run = free_run * noise.robust_weights(free_run)
        return Score(held_out, training, free_run)

    def standard_error(self, score: Score) -> float:
        """Of the held-out score, roughly, counting only independent errors."""
        errors = np.where(self.held[:, None], score.errors, np.nan)
        time = noise.correlation_time(errors, self.blocks.starts)
        return float(np.sqrt(time / np.isfinite(errors).sum()))

    def _errors(self, fit: Fit, seen: Records) -> Array:
        outputs = np.nan_to_num(simulate(fit.structure, fit.point, seen).outputs, nan=np.inf)
        return (outputs - self.blocks.y).clip(-_LOST, _LOST)


def is_long(records: Records) -> bool:
    """Whether the search sees only a part, on a single fold."""
    return records.y.size > SEARCH_MEASUREMENTS


def make_folds(records: Records) -> list[Fold]:
    """Return none if no fold can both train and test every output."""
    n_rows = min(len(records), SEARCH_MEASUREMENTS // records.y.shape[1])
    memory = MEMORIES * noise.correlation_time(records.y, records.starts)
    length = max(np.clip(n_rows / 16, MIN_BLOCK, MAX_BLOCK), memory)
    count = N_FOLDS * max(int(n_rows / length / N_FOLDS), 1)
    if is_long(records):
        blocks, origins = records.excerpt(n_rows, count)
    else:
        blocks = records.cut(-(-n_rows // count))
        origins = blocks.starts
    folds = [Fold.of(blocks, origins, number) for number in range(N_FOLDS)]
    measured = np.isfinite(blocks.y)
    folds = [f for f in folds if all(measured[r].any(axis=0).all() for r in (f.held, ~f.held))]
    return folds[:1] if is_long(records) else folds


def _log_rms(errors: Array, robust: bool) -> float:
    weights = noise.robust_weights(errors) if robust else None
    return float(np.log(noise.noise_level(noise.estimate_covariance(errors, weights))) / 2)
