"""Warn of a horizon that is too long for the arithmetic, or too short for a stable loop."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from sklpv._typing import Array
from sklpv.mpc._qp import Program

_MAX_GROWTH = 1e7  # of a forecast's error; the Hessian squares it
_MARGIN = 1e-3  # a spare input, or a level without a weight, leaves a pole at 1
_LONGER = 2, 4, 8  # times the horizon


@dataclass(frozen=True)
class Linearisation:
    """Of the plant, dead time included. B and D are those of the manipulated inputs."""

    A: Array
    B: Array
    C: Array
    D: Array

    def loop_radius(self, program: Program) -> float:
        """The largest pole under the controller, where no limit is met and the state is known."""
        (n, m), size = self.B.shape, len(program.scales)
        B, D = self.B * program.scale, self.D * program.scale
        # Each row is a linear function of [x, previous input, plan].
        plan, x, outputs = np.eye(n + m + size)[n + m :], np.eye(n, n + m + size), []
        for k in range(program.n_predictions + 1):
            u = plan[m * min(k, program.horizon - 1) :][:m]
            outputs.append(np.sqrt(program.output_weight)[:, None] * (self.C @ x + D @ u))
            x = self.A @ x + B @ u
        roots = np.tile(np.sqrt(program.move_weight) * program.scale, program.horizon)
        errors = np.vstack([*outputs[1:], roots[:, None] * (plan - np.roll(plan, -m, axis=1))])
        law = -np.linalg.lstsq(errors[:, n + m :], errors[:, : n + m])[0][:m]
        return _radius(np.vstack([self.A @ np.eye(n, n + m) + B @ law, law]))


def warn_of_horizon(plant: Linearisation, program: Program) -> None:
    pole, dead_time = _radius(plant.A), program.n_predictions - program.horizon
    longest = np.log(_MAX_GROWTH) / np.log(pole) if pole > 1 else np.inf
    if program.n_predictions > longest:
        warnings.warn(
            f"The model has a pole of modulus {pole:.3g}, so over {program.n_predictions} samples "
            "its forecast grows too much for a plan to be computed reliably. Keep the horizon, "
            f"with any dead time, within {int(longest)}.",
            stacklevel=3,
        )
        return
    if (radius := plant.loop_radius(program)) < 1 + _MARGIN:
        return
    for horizon in program.horizon * np.array(_LONGER):
        longer = replace(program, horizon=horizon, n_predictions=horizon + dead_time)
        if longer.n_predictions <= longest and plant.loop_radius(longer) < 1 + _MARGIN:
            warnings.warn(
                f"With horizon={program.horizon} the loop is unstable wherever no limit holds it: "
                f"at the mean of the training data it has a pole of modulus {radius:.4g}. The plan "
                "ends too soon to see what its inputs do, as under an inverse response. "
                f"Use horizon={horizon}.",
                stacklevel=3,
            )
            return


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
