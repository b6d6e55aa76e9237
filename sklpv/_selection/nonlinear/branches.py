"""What-ifs that branch off the training records: where one model learns from several."""

from dataclasses import dataclass, replace

import numpy as np

from sklpv._estimation.disturbance import without_disturbance
from sklpv._estimation.fitting import Fit
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._selection.folds import MAX_BLOCK, N_FOLDS
from sklpv._selection.nonlinear.probe import GAINS, Probe
from sklpv._typing import Array

_MIN_LENGTH = 50  # rows


@dataclass(frozen=True)
class Branches:
    """Each begins where the plant once was, and goes on with other inputs.

    All good models agree on such a start, each in its own basis. In one long run,
    a model that has strayed would say nothing of use for the rest of it.
    """

    records: Records
    origins: Array  # for each branch, the row of the records that it begins at
    v: Array
    starts: Array
    limit: float

    @classmethod
    def of(cls, probe: Probe, records: Records, n_inputs: int, seed: int) -> "Branches":
        """Half play the probe. That is a mix of short blocks, so the others hold the slow part."""
        rng = np.random.default_rng(seed)
        length = min(max(records.lengths.max() // N_FOLDS, _MIN_LENGTH), len(records) // 2)
        count = max(len(probe.v) // length // 2, 1)
        slow = np.column_stack([_shifted(signal, length, count, rng) for signal in records.v.T])
        slow[:, n_inputs:] = slow[:, n_inputs:].clip(-1, 1)  # the range of measured scheduling
        v = np.vstack([probe.v[: len(slow)], slow])
        origins = rng.integers(len(records), size=2 * count)
        return cls(records, origins, v, np.arange(0, len(v), length), probe.limit)

    def holds(self, origins: Array) -> "Branches":
        """Others, on which the inputs stay as they were, for about as long as a record lasts."""
        length = min(self.records.lengths.max(), MAX_BLOCK)
        v = np.repeat(self.records.v[origins], length, axis=0)
        return replace(self, origins=origins, v=v, starts=np.arange(0, len(v), length))

    def followed_by(self, other: "Branches") -> "Branches":
        return replace(
            self,
            origins=np.append(self.origins, other.origins),
            v=np.vstack([self.v, other.v]),
            starts=np.append(self.starts, len(self.v) + other.starts),
        )

    def peaks(self, response: Array) -> Array:
        """The largest output on each branch, as a share of the limit."""
        return np.maximum.reduceat(np.abs(response).max(axis=1), self.starts) / self.limit

    def states(self, fit: Fit) -> Array:
        """The plant's, at the start of each branch."""
        states = simulate(fit.structure, fit.point, self.records).states
        return states[self.origins, : fit.structure.n_states]

    def response(self, fit: Fit) -> Array:
        plant, x0 = without_disturbance(fit), self.states(fit)
        run = stream.simulate(plant.structure, plant.point.theta, x0, self.v, self.starts)
        return np.nan_to_num(run.outputs).clip(-self.limit, self.limit)


def _shifted(signal: Array, length: int, count: int, rng: np.random.Generator) -> Array:
    """Stretches of a signal, each moved by as much as the levels of the record's parts differ."""
    spread = np.std([part.mean() for part in np.array_split(signal, N_FOLDS)], ddof=1)
    return np.concatenate(
        [
            signal[first : first + length][:: rng.choice([-1, 1])] * rng.uniform(*GAINS)
            + rng.normal(0, spread)
            for first in rng.integers(len(signal) - length, size=count)
        ]
    )
