"""What the linear matrix inequalities share: the vertices, their conditioning, the solver."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklpv._extras import require
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array


def vertices(model: LPVModel, box: Array) -> Array:
    """A(rho) at each corner of a box, stacked."""
    return np.tensordot(np.insert(model.corners(box), 0, 1.0, axis=1), model.A, 1)


def as_box(model: LPVModel, box: ArrayLike | None) -> Array:
    bounds = np.array(model.scheduling_box if box is None else box, float)
    model.corners(bounds)  # validates
    return bounds


def cvxpy() -> Any:
    return require("cvxpy", "analysis")


def solve(objective: Any, constraints: list[Any]) -> bool:
    """Say whether the solver returned a point. The caller checks that point itself."""
    cp = cvxpy()
    problem = cp.Problem(objective, constraints)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
    return all(variable.value is not None for variable in problem.variables())


def symmetric(matrix: Any) -> Any:
    return (matrix + matrix.T) / 2


def contraction(A: Array, P: Array) -> float:
    """The most that any of the matrices `A` stretches the norm √(xᵀ P x); inf if that is none."""
    try:
        L = np.linalg.cholesky(P).T
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.linalg.norm(L @ A @ np.linalg.inv(L), 2, axis=(-2, -1)).max())
