"""The cost of a plan, and the quadratic program that improves it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sklpv._extras import require
from sklpv._typing import Array

Bounds = tuple[Array, Array]


@dataclass(frozen=True)
class Goal:
    """What one step asks for. Outputs have a row for each predicted sample."""

    previous_input: Array
    setpoint: Array
    output_bounds: Bounds


@dataclass(frozen=True)
class Program:
    """Σ w (y - r)² + Σ λ Δu² + Σ μ (excess of y over its bounds)², within the input limits.

    A plan has a row of manipulated inputs for each of the `horizon` samples.
    """

    horizon: int
    n_predictions: int
    output_weight: Array
    move_weight: Array
    violation_weight: Array  # 0 for an output with no bounds
    input_bounds: Bounds
    move_bounds: Bounds
    scale: Array  # of each input, so that the solver's tolerances mean the same in any units

    def cost(self, goal: Goal, plan: Array, outputs: Array) -> float:
        excess = outputs - outputs.clip(*goal.output_bounds)
        terms = (outputs - goal.setpoint) ** 2 @ self.output_weight
        terms += excess**2 @ self.violation_weight
        return float(terms.sum() + (self._moves(goal, plan) ** 2 @ self.move_weight).sum())

    def solve(self, goal: Goal, plan: Array, outputs: Array, gradient: Array) -> Array | None:
        """Return the best plan for outputs that are linear about this one, or None on failure.

        The unknowns are the scaled change of the plan, then a slack for each bounded output.
        """
        G = (gradient * self.scale).reshape(outputs.size, plan.size)
        root, moves = np.sqrt(self.output_weight), self._moves(goal, plan)
        J = np.tile(root, len(outputs))[:, None] * G
        H = J.T @ J + self._move_hessian
        g = J.T @ (root * (outputs - goal.setpoint)).ravel()
        g += self._difference.T @ (moves * self.move_weight * self.scale).ravel()
        size = H.diagonal().max()
        if not (np.isfinite(g).all() and 0 < size < np.inf):
            return None

        soft, n = np.tile(self.violation_weight > 0, len(outputs)), plan.size
        # In these units a slack costs 1, as the largest entry of the scaled H does.
        unit = np.sqrt(np.tile(self.violation_weight, len(outputs))[soft] / size)
        hessian, A = np.eye(n + len(unit)), self._constraints.copy()
        hessian[:n, :n] = H / size + 1e-12 * np.eye(n)
        A[len(A) - len(unit) :, :n] = unit[:, None] * G[soft]
        limits = {}
        for side, (name, far) in enumerate((("lb", -np.inf), ("ub", np.inf))):
            room = ((self.input_bounds[side] - plan) / self.scale).ravel()
            limits[f"{name}x"] = np.append(room, np.full(len(unit), far))
            limits[f"{name}a"] = np.append(
                ((self.move_bounds[side] - moves) / self.scale).ravel()[self._limited_moves],
                unit * (goal.output_bounds[side] - outputs).ravel()[soft],
            )
        change = self._solver(h=hessian, g=np.append(g / size, 0 * unit), a=A, **limits)
        return None if change is None else plan + change[:n].reshape(plan.shape) * self.scale

    def _moves(self, goal: Goal, plan: Array) -> Array:
        return plan - np.vstack([goal.previous_input, plan[:-1]])

    @cached_property
    def _difference(self) -> Array:
        n = self.horizon * len(self.scale)
        return np.eye(n) - np.eye(n, k=-len(self.scale))

    @cached_property
    def _move_hessian(self) -> Array:
        weights = np.tile(self.move_weight * self.scale**2, self.horizon)
        return self._difference.T * weights @ self._difference

    @cached_property
    def _limited_moves(self) -> Array:
        return np.tile(np.isfinite(self.move_bounds).any(axis=0), self.horizon)

    @cached_property
    def _constraints(self) -> Array:
        """The rows of the limited moves, then those of the bounded outputs, less their gradient."""
        moves = self._difference[self._limited_moves]
        k = self.n_predictions * int(np.count_nonzero(self.violation_weight))
        return np.block(
            [[moves, np.zeros((len(moves), k))], [np.zeros((k, moves.shape[1])), np.eye(k)]]
        )

    @cached_property
    def _solver(self) -> "_Solver":
        return _Solver(*self._constraints.shape)


class _Solver:
    """DAQP, through CasADi's buffers: converting arrays would take longer than the solve."""

    def __init__(self, n_constraints: int, n_unknowns: int) -> None:
        ca, self._shape = require("casadi", "mpc"), (n_constraints, n_unknowns)
        shapes = {
            "h": ca.Sparsity.dense(n_unknowns, n_unknowns),
            "a": ca.Sparsity.dense(*self._shape),
        }
        self._function = ca.conic("mpc", "daqp", shapes, {"error_on_fail": False})
        self._buffer, self._evaluate = self._function.buffer()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._shape

    def __call__(self, **arguments: Array) -> Array | None:
        flat = {name: value.flatten("F") for name, value in arguments.items()}
        for name, value in flat.items():
            self._buffer.set_arg(self._function.index_in(name), value.data)
        solution = np.full(self._shape[1], np.nan)
        self._buffer.set_res(self._function.index_out("x"), solution.data)
        self._evaluate()
        solved = self._buffer.stats()["success"] and np.isfinite(solution).all()
        return solution if solved else None
