"""Inputs that training never saw, on which models are compared with each other."""

from dataclasses import dataclass

import numpy as np

from sklpv._estimation.disturbance import without_disturbance
from sklpv._estimation.fitting import Fit
from sklpv._estimation.noise import MIN_VARIANCE, correlation_time
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._selection.folds import SEARCH_MEASUREMENTS
from sklpv._selection.nonlinear.tether import Tether
from sklpv._typing import Array

BLOW_UP = 5.0  # times the largest output that there is reason to expect
SUPERPOSED = 0.7  # the share of the time for which two blocks of an input play at once
GAINS = 0.8, 1.4  # the range of the factor on a block
STRAY = 2.0  # times the linear model's error; the plant itself is at about 1 from that model
_MAX_ROWS = 8000
_WORK = 6e8  # of one JᵀJ over the probe
_N_BLOCKS = 16
_NUDGE = 0.3
_HUGE = 1e6  # the free run of an unstable plant overflows
_ONE_RECORD = np.zeros(1, int)


@dataclass(frozen=True)
class Probe:
    v: Array  # like the training inputs, but in a new order, and in parts larger or faster
    nearby: Array  # the training inputs themselves, with a little of `v` mixed in
    limit: float
    linear_variance: Array  # of the linear model's error on the training data
    tether: Tether
    head: Records  # of the training records
    unstable: bool  # whether the plant is, so that a free run may grow

    @classmethod
    def of(
        cls, structure: Structure, linear: Fit, records: Records, seed: int, unstable: bool = False
    ) -> "Probe":
        head = records.head(SEARCH_MEASUREMENTS // structure.n_outputs)
        rng, seen = np.random.default_rng(seed), head.v
        affordable = int(_WORK / structure.n_outputs / structure.n_parameters**2)
        length = max(len(seen), min(8 * len(seen), _MAX_ROWS, affordable))
        plant = without_disturbance(linear)
        outputs = np.nan_to_num(simulate(plant.structure, plant.point, records).outputs).clip(
            -_HUGE, _HUGE
        )
        blocks = np.array_split(outputs[: len(seen)], min(_N_BLOCKS, len(seen)))
        # Models differ where the plant is driven hard, so those blocks are drawn more often.
        odds = np.sqrt([np.mean(block**2) + MIN_VARIANCE for block in blocks])
        v = np.column_stack([_remix(signal, odds, length, rng) for signal in seen.T])
        nearby = np.sqrt(1 - _NUDGE**2) * seen + _NUDGE * v[: len(seen)]
        # Measured scheduling has a range that the plant never leaves, so it is not enlarged.
        for signals in v, nearby:
            measured = signals[:, linear.structure.n_inputs :]
            measured[:] = measured.clip(-1, 1)
        response = _respond(linear, v)
        errors = outputs - records.y
        usual = max(np.nanquantile(np.abs(records.y), 0.98), np.abs(response).max(), 1.0)
        variance = np.nanmean(errors**2, axis=0) + MIN_VARIANCE
        slack = STRAY**2 * variance * correlation_time(errors, records.starts)
        tether = Tether.of(linear, v[: len(seen)], slack)
        return cls(v, nearby, BLOW_UP * usual, variance, tether, head, unstable)

    def passes(self, fit: Fit) -> bool:
        if fit.structure.corrected and not _forgets_its_start(fit, self.head):
            return False
        return self.unstable or bool(np.abs(_respond(fit, self.v)).max() < self.limit)

    def is_confirmed(self, fit: Fit, others: list[Fit]) -> bool:
        """Whether, near the training inputs, some other model mostly answers as `fit` does."""
        response = _respond(fit, self.nearby, self.head.starts)
        for other in others:
            with np.errstate(all="ignore"):  # a model may diverge
                distance = _respond(other, self.nearby, self.head.starts) - response
                squares = distance**2 / self.linear_variance
                parts = np.array_split(squares, min(8, len(squares)))
                if np.mean([part.mean() < STRAY**2 for part in parts]) >= 0.75:
                    return True
        return False


def _forgets_its_start(fit: Fit, records: Records) -> bool:
    """An unstable predictor can fit the records too, from initial states that are just right."""
    wrong = fit.point._replace(x0=np.zeros((len(records.starts), fit.structure.order)))
    outputs = simulate(fit.structure, wrong, records).outputs
    return bool(np.abs(outputs).max() < BLOW_UP * np.nanmax(np.abs(records.y), initial=1.0))


def _respond(fit: Fit, v: Array, starts: Array = _ONE_RECORD) -> Array:
    plant = without_disturbance(fit)
    theta, x0 = plant.point
    return stream.simulate(plant.structure, theta, x0[: len(starts)], v, starts).outputs


def _remix(signal: Array, odds: Array, length: int, rng: np.random.Generator) -> Array:
    first, second = (_rearrange(signal, odds, length, rng) for _ in range(2))
    block = max(len(signal) // _N_BLOCKS, 1)
    both = np.repeat(rng.random(-(-length // block)) < SUPERPOSED, block)[:length]
    return np.where(both, 0.75 * (first + second), first)


def _rearrange(signal: Array, odds: Array, length: int, rng: np.random.Generator) -> Array:
    blocks = np.array_split(signal, min(_N_BLOCKS, len(signal)))
    parts: list[Array] = []
    while sum(map(len, parts)) < length:
        parts += [
            blocks[k][:: rng.choice([-2, -1, 1, 1])] * rng.uniform(*GAINS)
            for k in rng.choice(len(blocks), len(blocks), p=odds / odds.sum())
        ]
    return np.concatenate(parts)[:length]
