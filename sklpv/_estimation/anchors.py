"""Initial states that rest on a record's first rows alone, as they do in a prediction.

A state that is fitted to its whole record can tell the model which record this is. The model
then recalls each one's path, and is lost on a new record, whose first rows give no such hint.
"""

from dataclasses import replace

import numpy as np

from sklpv._estimation.noise import Whitener
from sklpv._estimation.normal_equations import Point, accumulate
from sklpv._estimation.objective import Evaluation, Objective, simulate
from sklpv._estimation.records import Records
from sklpv._typing import Array

N_ROWS = 20  # with a measurement; twice as many let a model recall much of the path
_ALIKE = 0.2  # the spread of the records' first outputs, over that of all outputs
_N_STEPS = 3
_SHORTER = 0.25  # of a step that overshoots


def begin_alike(records: Records) -> bool:
    """Whether they repeat an experiment from one state, as far as the outputs show.

    Otherwise their hidden states truly differ, and anchors would bias the model.
    """
    firsts = records.y[records.starts]
    if np.isfinite(firsts).sum(axis=0).min() < 2:
        return False
    return bool(np.all(np.nanstd(firsts, axis=0, ddof=1) <= _ALIKE * np.nanstd(records.y, axis=0)))


def anchors(cost: Objective, point: Point, covariance: Array, correlation_time: float) -> Array:
    """Gauss-Newton on all the records at once. What their heads leave open goes to their mean."""
    structure, records, real = cost.structure, cost.records, ~cost.records.guessed
    states = simulate(structure, point, records).states[np.repeat(real, records.lengths)]
    precision = np.linalg.inv(np.cov(states.T, bias=True) + 1e-6 * np.eye(structure.order))
    mean, first = point.x0[real].mean(axis=0), records.n_measured <= N_ROWS
    heads = records.only(first)
    noise = np.diag(np.diag(covariance)) * min(correlation_time, N_ROWS)
    whitener = Whitener.of(noise, heads.y, cost.whitener.weights[first])
    cost = replace(cost, records=heads, whitener=whitener, stability=())

    def evaluate(x0: Array) -> tuple[Evaluation, Array]:
        at = cost.evaluate(point._replace(x0=x0))
        squares = np.add.reduceat(np.sum(at.whitened**2, axis=1), heads.starts)
        return at, squares + np.einsum("ri,ij,rj->r", x0 - mean, precision, x0 - mean)

    x0 = point.x0
    with np.errstate(all="ignore"):  # a step may diverge
        for _ in range(_N_STEPS):
            at, before = evaluate(x0)
            chunks = at.tangent.jacobians(whitener)
            data = accumulate(structure, chunks, at.whitened, heads.starts, with_theta=False)
            if not data.is_finite():
                break
            root = data._replace(x0_x0=data.x0_x0 + precision).x0_root()
            gradient = data.gradient.x0 + (x0 - mean) @ precision
            step = np.einsum("rij,rkj,rk->ri", root, root, gradient) * real[:, None]
            x0 = x0 - step * np.where(evaluate(x0 - step)[1] < before, 1, _SHORTER)[:, None]
    return x0
