"""The parts of an MPC step that CasADi writes as C."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sklpv._export.kalman import Kalman
from sklpv.mpc._forecast import forecast
from sklpv.mpc._qp import RIDGE, Program

if TYPE_CHECKING:
    from sklpv.mpc._controller import MPC


def kernels_of(controller: "MPC", kalman: Kalman, name: str) -> dict[str, Any]:
    """All take the same arguments, so that one function in C can call them."""
    program = controller._program
    manipulated, measured = controller._manipulated, controller._measured
    ca, m, n_y = kalman.ca, len(manipulated), len(program.output_weight)
    sizes = len(kalman.start), m, n_y, n_y, len(measured), program.horizon * m
    arguments = [ca.MX.sym(f"argument{k}", size) for k, size in enumerate(sizes)]
    memory, previous, y, setpoint, known, plan = arguments
    order, inputs = np.argsort(manipulated + measured).tolist(), ca.vertsplit(plan, m)

    def row(u: Any) -> Any:
        return ca.vertcat(u, known)[order]

    N = program.n_predictions
    U = ca.horzcat(*(row(inputs[min(k, len(inputs) - 1)]) for k in range(N + 1)))
    outputs, gradient = forecast(kalman, manipulated, program.horizon, N)(memory, U)
    errors, moves = outputs - ca.repmat(setpoint, N), plan - ca.vertcat(previous, *inputs[:-1])
    lower, upper = (np.tile(bound, N) for bound in controller._output_bounds)
    excess = outputs - ca.fmin(ca.fmax(outputs, lower), upper)
    cost = ca.dot(errors**2, program.output_weights) + ca.dot(excess**2, program.slack_weights)
    cost += ca.dot(moves**2, np.tile(program.move_weight, program.horizon))
    gaps = [lower - outputs, upper - outputs]
    corrected, _, lost = kalman.correct(wary=True)(memory, row(previous), y)
    results = {
        "correct": [corrected, lost],
        "program": [cost, *_quadratic_program(ca, program, plan, errors, moves, gradient, gaps)],
        "cost": [cost],
        "advance": [kalman.advance()(memory, row(inputs[0]))],
    }
    return {key: ca.Function(f"{name}_mpc_{key}", arguments, each) for key, each in results.items()}


def _quadratic_program(
    ca: Any, program: Program, plan: Any, errors: Any, moves: Any, gradient: Any, gaps: list[Any]
) -> tuple[Any, ...]:
    """That of `Program.solve`: H, g, A transposed, and the lower and upper limits of A x."""
    scales, limited = program.scales, np.flatnonzero(program.limited_moves).tolist()
    G = ca.diag(scales) @ gradient  # transposed
    weighted = G @ ca.diag(program.output_weights)
    H = weighted @ G.T + program.move_hessian
    g = weighted @ errors + ca.sparsify(ca.DM(program.move_gradient)) @ moves
    n, size, soft = len(scales), ca.mmax(ca.diag(H)), np.flatnonzero(program.slack_weights).tolist()
    H = ca.diagcat(H / size + RIDGE * ca.DM.eye(n), ca.DM.eye(len(soft)))
    g = ca.vertcat(g / size, ca.DM(len(soft), 1))

    rows = np.vstack([np.eye(n, n + len(soft)), program.constraints])
    A, limits = ca.MX(ca.sparsify(ca.DM(rows.T))), []
    for inputs, steps in zip(program.input_limits, program.move_limits, strict=True):
        limits.append([(inputs - plan) / scales, ((steps - moves) / scales)[limited, :]])
    if soft:
        unit = ca.sqrt(program.slack_weights[soft] / size)
        A[:n, -len(soft) :] = G[:, soft] @ ca.diag(unit)
        limits = [[*side, unit * gap[soft]] for side, gap in zip(limits, gaps, strict=True)]
    return ca.densify(H), ca.densify(g), A, *(ca.densify(ca.vertcat(*side)) for side in limits)
