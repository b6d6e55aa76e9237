"""A weak prior on what a model does away from the records, for one that ran away there."""

from dataclasses import dataclass, replace

import numpy as np

from sklpv._estimation.disturbance import without_disturbance
from sklpv._estimation.fitting import Fit, Settings, Stage, residuals_of
from sklpv._estimation.free_run import Guesses, stage_with_guesses
from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._selection.folds import MAX_BLOCK
from sklpv._typing import Array

_N_RUNS = 4  # in one long run, a runaway would overflow


@dataclass(frozen=True)
class Tether:
    """The linear model's response to new inputs, as measurements of a large variance.

    Records that follow a few paths leave the rest of the dynamics open. Often the model that fits
    them best is unstable there, and one that fits as well is not.
    """

    runs: Records

    @classmethod
    def of(cls, linear: Fit, v: Array, variance: Array) -> "Tether":
        """`variance` is that of independent errors, which would tell as much as these rows."""
        length = min(len(v) // _N_RUNS, MAX_BLOCK)
        v, starts = v[: _N_RUNS * length], length * np.arange(_N_RUNS)
        plant = without_disturbance(linear)
        y = stream.simulate(plant.structure, plant.point.theta, _x0(plant), v, starts).outputs
        return cls(Records(v, y, starts, np.tile(variance, (len(v), 1))))

    def stage(self, fit: Fit, records: Records, settings: Settings) -> Stage | None:
        """Take a few steps on the records and the runs together."""
        if (residuals := residuals_of(fit, records, settings.robust)) is None:
            return None
        # The cost counts coloured residuals as if they were independent, so it must these too.
        variance = self.runs.variances / residuals.correlation_time
        guesses = Guesses(replace(self.runs, target_variance=variance), _x0(fit))
        return stage_with_guesses(fit, records, guesses, settings)


def _x0(fit: Fit) -> Array:
    """Each run begins as the first record did."""
    return np.tile(fit.point.x0[0, : fit.structure.n_states], (_N_RUNS, 1))
