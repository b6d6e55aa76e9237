"""The cost of a plan, and the quadratic program that improves it."""

from dataclasses import dataclass

import numpy as np

from sklpv._compat.functools import cached_property
from sklpv._extras import require
from sklpv._typing import Array
from sklpv.mpc._buffers import Buffered

Bounds = tuple[Array, Array]

SMALL_CHANGE = 0.1  # of a plan, in an input's standard deviations: the model is near linear over it
HALVINGS = 5  # of a change that raises the cost
RIDGE = 1e-12  # keeps the scaled Hessian definite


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
        G, moves = gradient * self.scales, self._moves(goal, plan).ravel()
        weighted = G.T * self.output_weights
        H = weighted @ G + self.move_hessian
        g = weighted @ (outputs - goal.setpoint).ravel() + self.move_gradient @ moves
        size = H.diagonal().max()
        if not (np.isfinite(g).all() and 0 < size < np.inf):
            return None

        # Rows: the lower limits, then the upper ones.
        room = (self.input_limits - plan.ravel()) / self.scales
        limits = ((self.move_limits - moves) / self.scales)[:, self.limited_moves]
        n, soft, A = plan.size, self.slack_weights > 0, self.constraints
        hessian, linear = np.eye(A.shape[1]), np.zeros(A.shape[1])
        hessian[:n, :n], linear[:n] = H / size + RIDGE * hessian[:n, :n], g / size
        if soft.any():
            # In these units a slack costs 1, as the largest entry of the scaled H does.
            unit, A = np.sqrt(self.slack_weights[soft] / size), A.copy()
            A[-len(unit) :, :n] = unit[:, None] * G[soft]
            gaps = [(bound - outputs).ravel()[soft] for bound in goal.output_bounds]
            limits = np.hstack([limits, unit * gaps])
            room = np.hstack([room, np.outer([-np.inf, np.inf], unit)])
        change = self._solver(hessian, linear, A.T, *limits, *room)[0][:n]
        if not (self._solver.stats()["success"] and np.isfinite(change).all()):
            return None
        return plan + (change * self.scales).reshape(plan.shape)

    def _moves(self, goal: Goal, plan: Array) -> Array:
        return plan - np.concatenate([goal.previous_input[None], plan[:-1]])

    # The rest is the same at every step, with an entry for each one of a flat plan or forecast.

    @cached_property
    def scales(self) -> Array:
        return np.tile(self.scale, self.horizon)

    @cached_property
    def output_weights(self) -> Array:
        return np.tile(self.output_weight, self.n_predictions)

    @cached_property
    def slack_weights(self) -> Array:
        return np.tile(self.violation_weight, self.n_predictions)

    @cached_property
    def input_limits(self) -> Array:
        return np.tile(self.input_bounds, self.horizon)

    @cached_property
    def move_limits(self) -> Array:
        return np.tile(self.move_bounds, self.horizon)

    @cached_property
    def _difference(self) -> Array:
        n = len(self.scales)
        return np.eye(n) - np.eye(n, k=-len(self.scale))

    @cached_property
    def move_gradient(self) -> Array:
        return self._difference.T * np.tile(self.move_weight * self.scale, self.horizon)

    @cached_property
    def move_hessian(self) -> Array:
        return self.move_gradient * self.scales @ self._difference

    @cached_property
    def limited_moves(self) -> Array:
        """Not those of a pinned input, on whose redundant equalities DAQP fails."""
        return np.isfinite(self.move_limits).any(axis=0) & np.less(*self.input_limits)

    @cached_property
    def constraints(self) -> Array:
        """The rows of the limited moves, then those of the bounded outputs, less their gradient."""
        moves = self._difference[self.limited_moves]
        k = self.n_predictions * int(np.count_nonzero(self.violation_weight))
        return np.block(
            [[moves, np.zeros((len(moves), k))], [np.zeros((k, moves.shape[1])), np.eye(k)]]
        )

    @cached_property
    def _solver(self) -> Buffered:
        ca, (rows, n) = require("casadi", "mpc"), self.constraints.shape
        shapes = {"h": ca.Sparsity.dense(n, n), "a": ca.Sparsity.dense(rows, n)}
        solver = ca.conic("mpc", "daqp", shapes, {"error_on_fail": False})
        names = "h", "g", "a", "lba", "uba", "lbx", "ubx"
        return Buffered(solver, tuple(map(solver.index_in, names)))
