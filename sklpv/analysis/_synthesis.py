"""A regulator with an observer, for a set point of the model."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from sklpv._model.lpv import LPVModel, signal_names
from sklpv._plant.arguments import as_row, as_weights
from sklpv._plant.estimators import as_model
from sklpv._typing import Array
from sklpv.analysis import _lmi
from sklpv.analysis._gains import MAX_STATES, Problem, riccati_gain, scheduled_gain
from sklpv.analysis._operating_point import OperatingPoint

if TYPE_CHECKING:
    import control


def synthesize_controller(
    model: Any,
    *,
    output_weight: ArrayLike = 1.0,
    input_weight: ArrayLike = 1.0,
    integral_weight: ArrayLike = 0.0,
    disturbance_variance: ArrayLike = 1.0,
    noise_variance: ArrayLike = 1e-2,
    operating_input: ArrayLike | OperatingPoint | None = None,
    box: ArrayLike | None = None,
) -> "control.NonlinearIOSystem":
    """Design a gain-scheduled LQG regulator that holds the model at an equilibrium.

    For a linear model it is the LQG regulator. Otherwise the feedback ``K(rho)``
    and the observer gain ``L(rho)`` are affine in the scheduling. They are designed
    for the linearisation at the set point, whose matrices move over the box as the
    frozen ones do. The loop around the model is checked to be stable at the set
    point. Further away nothing is proved, so simulate it. For limits and for
    changes of set point, use :class:`sklpv.mpc.MPC`.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The plant. All its inputs are taken to be actuators.
    output_weight, input_weight : float or array-like, default=1.0
        The cost of the squared deviation of each output and of each input.
    integral_weight : float or array-like, default=0.0
        The cost of the squared running sum of each output's deviation. A positive
        weight adds integral action, which removes that output's steady offset.
    disturbance_variance : float or array-like, default=1.0
        That of a white disturbance on each input, for the observer.
    noise_variance : float or array-like, default=0.01
        That of the noise on each output, for the observer.
    operating_input : array-like of shape (n_features,) or OperatingPoint, optional
        The row of X whose equilibrium is the set point, or the point itself, such as
        ``operating_point(model, y=wanted)``. By default, zeros.
    box : array-like of shape (n_scheduling, 2), optional
        The scheduling values to design for, widened to hold the set point's.
        Outside it the gains stay at their value on its edge. By default the training
        range; if that has no solution, a warning, and constant gains for the set point.

    Returns
    -------
    control.NonlinearIOSystem
        From the plant's outputs, then any measured scheduling signals, to the
        plant's inputs, under the plant's signal names. It has no direct term. Its
        state is the estimate's deviation from the equilibrium, then the integrals.
        Its ``params`` hold the stacked gains ``"K"`` and ``"L"``, which a simulation
        may override, and their Lyapunov matrices ``"P_feedback"`` and ``"P_observer"``.

    Raises
    ------
    ValueError
        If no gains are found that stabilise the set point.
    """
    model = as_model(model)
    outputs, inputs = model.output_names, model.input_names
    Q = as_weights(output_weight, outputs, "output_weight")
    R = as_weights(input_weight, inputs, "input_weight")
    S = as_weights(integral_weight, outputs, "integral_weight", zero=True)
    W = as_weights(disturbance_variance, inputs, "disturbance_variance")
    V = as_weights(noise_variance, outputs, "noise_variance")
    if np.count_nonzero(S) > len(inputs):
        raise ValueError(
            f"{len(inputs)} input(s) cannot remove the offsets of {np.count_nonzero(S)} outputs. "
            "Set integral_weight to 0 for the others."
        )
    guess = None
    if isinstance(operating_input, OperatingPoint):
        guess, operating_input = operating_input.x, operating_input.u
    u_rest = as_row(model, operating_input, "operating_input")
    x_rest, _ = model.equilibrium(u_rest, guess)
    rho = model.scheduling(x_rest, u_rest)
    bounds = _lmi.as_box(model, model.scheduling_range if box is None else box)
    bounds = np.column_stack([np.minimum(bounds[:, 0], rho), np.maximum(bounds[:, 1], rho)])

    A, B, C, D = _about(model, x_rest, u_rest)
    root = np.sqrt(W)[:, None]
    problems = {
        "state feedback": _regulator(A, B, C, D, Q, R, S),
        "observer": Problem(A.mT, C.mT, root * B.mT, root * D.mT, V),
    }
    (K, P_feedback), (L, P_dual) = (
        _design(problem, what, model.corners(bounds), rho, box is None)
        for what, problem in problems.items()
    )
    params = {"K": K, "L": L.mT, "P_feedback": P_feedback, "P_observer": np.linalg.pinv(P_dual)}
    return _controller(model, bounds, x_rest, u_rest, S > 0, params)


def _about(model: LPVModel, x: Array, u: Array) -> list[Array]:
    """Stack A, B, C and D so that at the point's scheduling they are its linearisation."""
    A, B, C, D = model._jacobians(x, u)
    local = A, B[:, model.input_columns], C, D[:, model.input_columns]
    stacks = [M.copy() for M in (model.A, model.B, model.C, model.D)]
    frozen = model.matrices(model.scheduling(x, u))
    for stack, exact, held in zip(stacks, local, frozen, strict=True):
        stack[0] += exact - held
    return stacks


def _regulator(A: Array, B: Array, C: Array, D: Array, Q: Array, R: Array, S: Array) -> Problem:
    """Append a state that sums each output with a positive weight in S."""
    summed, n = S > 0, A.shape[1]
    k = int(summed.sum())
    F = np.pad(np.hstack([A, C[:, summed]]), ((0, 0), (0, 0), (0, k)))
    H = np.pad(np.sqrt(Q)[:, None] * C, ((0, 0), (0, k), (0, k)))
    F[0, n:, n:], H[0] = np.eye(k), block_diag(H[0, : len(Q), :n], np.diag(np.sqrt(S[summed])))
    J = np.pad(np.sqrt(Q)[:, None] * D, ((0, 0), (0, k), (0, 0)))
    return Problem(F, np.hstack([B, D[:, summed]]), H, J, R, k)


def _design(
    problem: Problem, what: str, corners: Array, rho: Array, may_fall_back: bool
) -> tuple[Array, Array]:
    """Return gains that stabilise the problem at rho.

    The observer runs the model itself, so at the set point the loop's poles are
    those of the feedback and those of the observer.
    """
    constant = riccati_gain(problem, rho)
    if constant is None:
        raise ValueError(
            f"Found no {what} that stabilises the model at this set point: the inputs cannot "
            "move, or the outputs do not show, a mode on or outside the unit circle. Try another "
            "operating_input. Integral action also needs a static gain of full rank."
        )
    if not any(M[1:].any() for M in problem[:4]):
        return constant
    scheduled = scheduled_gain(problem, corners)
    if scheduled is not None and problem.is_stabilised(scheduled[0], rho):
        return scheduled
    reason = f"Found no {what} with one Lyapunov matrix over the scheduling box."
    remedy = "Pass a smaller box, or fit with stable=True or a lower n_scheduling."
    if problem.A.shape[1] > MAX_STATES:
        reason = f"The {what} has more than {MAX_STATES} states, too many to schedule."
        remedy = "sklpv.mpc.MPC handles such models, dead time included."
    if not may_fall_back:
        raise ValueError(f"{reason} {remedy} With no box, the gain may be a constant one.")
    warnings.warn(
        f"{reason} Its gain is the constant LQG gain of the set point. {remedy}", stacklevel=4
    )
    return constant


def _controller(
    model: LPVModel, box: Array, x_rest: Array, u_rest: Array, summed: Array, gains: dict[str, Any]
) -> "control.NonlinearIOSystem":
    import control

    inputs, measured = model.input_columns, list(model.scheduling_columns)
    n, n_outputs, y_rest = model.n_states, len(model.output_names), model.step(x_rest, u_rest)[1]

    def act(state: Array, signals: Array, params: Any) -> tuple[Array, Array]:
        """Return the row of X to apply, and [1, rho]."""
        applied = u_rest.copy()
        applied[measured] = signals[n_outputs:]
        # The input is not known until the gain is, so the operating input schedules it.
        basis = np.append(1.0, np.clip(model.scheduling(x_rest + state[:n], applied), *box.T))
        applied[inputs] -= np.tensordot(basis, params["K"], 1) @ state
        return applied, basis

    def update(t: float, state: Array, signals: Array, params: Any) -> Array:
        applied, basis = act(state, signals, params)
        (x_next, expected), y = model.step(x_rest + state[:n], applied), signals[:n_outputs]
        correction = np.tensordot(basis, params["L"], 1) @ (y - expected)
        return np.append(x_next - x_rest + correction, state[n:] + (y - y_rest)[summed])

    return control.nlsys(
        update,
        lambda t, state, signals, params: act(state, signals, params)[0][inputs],
        states=n + int(summed.sum()),
        inputs=signal_names((*model.output_names, *(model.feature_names[k] for k in measured))),
        outputs=signal_names(model.input_names),
        dt=model.dt or True,
        params=gains,
    )
