"""Gain-scheduled state feedback with an observer, from linear matrix inequalities."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth, solve_discrete_are

from sklpv._model.lpv import LPVModel, signal_names
from sklpv._typing import Array
from sklpv.analysis import _lmi

if TYPE_CHECKING:
    import control


def synthesize_controller(
    model: Any,
    *,
    output_weight: ArrayLike = 1.0,
    input_weight: ArrayLike = 1.0,
    disturbance_variance: ArrayLike = 1.0,
    noise_variance: ArrayLike = 1e-2,
    operating_input: ArrayLike | None = None,
    box: ArrayLike | None = None,
) -> "control.NonlinearIOSystem":
    """Design a gain-scheduled LQG regulator that holds the model at an equilibrium.

    The feedback ``K(rho)`` and the observer gain ``L(rho)`` are affine in the
    scheduling. Each minimises a bound on its quadratic cost with one Lyapunov
    matrix over the box, which is checked after the solver returns. The controller
    schedules on its estimate of the state, which those certificates take as
    exact, so simulate the loop before you trust it.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The plant. All its inputs are taken to be actuators.
    output_weight, input_weight : float or array-like, default=1.0
        The cost of the squared deviation of each output and of each input.
    disturbance_variance : float or array-like, default=1.0
        That of a disturbance on each input, for the observer.
    noise_variance : float or array-like, default=0.01
        That of the noise on each output, for the observer.
    operating_input : array-like of shape (n_features,), optional
        The row of X whose equilibrium is the set point. By default, zeros.
    box : array-like of shape (n_scheduling, 2), optional
        The scheduling values to design for. By default, the training range.
        Outside it the gains stay at their value on its edge.

    Returns
    -------
    control.NonlinearIOSystem
        From the plant's outputs, then any measured scheduling signals, to the
        plant's inputs, under the plant's signal names. It has no direct term,
        and its zero state stands for the equilibrium. Its ``params`` hold the
        stacked gains ``"K"`` and ``"L"`` and their Lyapunov matrices
        ``"P_feedback"`` and ``"P_observer"``.

    Raises
    ------
    ValueError
        If no gains are found for the box.
    """
    _lmi.cvxpy()
    model = _lmi.as_model(model)
    bounds = _lmi.as_box(model, model.scheduling_range if box is None else box)
    n_outputs, n_inputs = model.D.shape[1:]
    Q = _diagonal(output_weight, n_outputs, "output_weight")
    R = _diagonal(input_weight, n_inputs, "input_weight")
    W = _diagonal(disturbance_variance, n_inputs, "disturbance_variance")
    V = _diagonal(noise_variance, n_outputs, "noise_variance")

    corners = np.array([np.append(1.0, rho) for rho in model.corners(bounds)])
    K, P_feedback = _gains(
        corners, model.A, model.B, np.sqrt(Q)[:, None] * model.C, R, "state feedback"
    )
    L, P_dual = _gains(
        corners, model.A.mT, model.C.mT, np.sqrt(W)[:, None] * model.B.mT, V, "observer"
    )
    row = (
        np.zeros(len(model.feature_names))
        if operating_input is None
        else np.array(operating_input, float, ndmin=1)
    )
    params = {"K": K, "L": L.mT, "P_feedback": P_feedback, "P_observer": np.linalg.inv(P_dual)}
    return _controller(model, bounds, row, params)


def _gains(
    corners: Array, A: Array, B: Array, C: Array, R: Array, what: str
) -> tuple[Array, Array]:
    """Return the stacked K and the P that bound Σ ‖C x‖² + uᵀ R u under u = -K(rho) x."""
    cp = _lmi.cvxpy()
    B = B / np.sqrt(R)
    vertex_A, vertex_B, vertex_C = (np.tensordot(corners, M, 1) for M in (A, B, C))
    n, m = B.shape[1:]
    # The nominal Riccati solution is the basis in which the problem is well scaled.
    cost = np.mean(vertex_C.mT @ vertex_C, axis=0)
    cost += 1e-4 * np.trace(cost) / n * np.eye(n)
    try:
        T = np.linalg.cholesky(
            solve_discrete_are(vertex_A.mean(axis=0), vertex_B.mean(axis=0), cost, np.eye(m))
        ).T
    except np.linalg.LinAlgError:
        raise _no_gains(what) from None
    inverse = np.linalg.inv(T)
    vertex_A, vertex_B = T @ vertex_A @ inverse, T @ vertex_B
    z = np.linalg.cholesky(cost).T @ inverse

    X, bound = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), symmetric=True)
    # K X, affine in rho, in an orthonormal basis of the affine functions on the corners.
    planes = orth(corners)
    terms = [cp.Variable((m, n)) for _ in planes.T]
    Y: list[Any] = [sum(w * term for w, term in zip(row, terms, strict=True)) for row in planes]
    constraints = [cp.bmat([[bound, np.eye(n)], [np.eye(n), X]]) >> 0]
    # B(rho) K(rho) is quadratic in rho, so the closed loop is a mean over pairs of corners.
    for i in range(len(corners)):
        for j in range(i + 1):
            closed = (vertex_A[i] + vertex_A[j]) / 2 @ X - (
                vertex_B[i] @ Y[j] + vertex_B[j] @ Y[i]
            ) / 2
            stack = cp.vstack([closed, z @ X, (Y[i] + Y[j]) / 2])
            weights = cp.bmat([[X, np.zeros((n, n + m))], [np.zeros((n + m, n)), np.eye(n + m)]])
            constraints.append(_lmi.symmetric(cp.bmat([[X, stack.T], [stack, weights]])) >> 0)
    if not _lmi.solve(cp.Minimize(cp.trace(bound)), constraints):
        raise _no_gains(what)

    P = _lmi.symmetric(T.T @ np.linalg.inv(X.value) @ T)
    K = (
        np.tensordot(np.linalg.pinv(corners), [gain.value for gain in Y], 1)
        @ np.linalg.inv(X.value)
        @ T
    )
    vertex_A, vertex_B, vertex_K = (np.tensordot(corners, M, 1) for M in (A, B, K))
    pairs = vertex_A[:, None] - vertex_B[:, None] @ vertex_K
    if not _lmi.contraction((pairs + pairs.swapaxes(0, 1)) / 2, P) < 1:
        raise _no_gains(what)
    return K / np.sqrt(R)[:, None], P


def _controller(
    model: LPVModel, box: Array, row: Array, params: dict[str, Array]
) -> "control.NonlinearIOSystem":
    import control

    x_rest, _ = model.equilibrium(row)
    inputs, measured, n_outputs = (
        model.input_columns,
        list(model.scheduling_columns),
        len(model.output_names),
    )

    def act(deviation: Array, signals: Array) -> tuple[Array, Array]:
        """Return the row of X to apply, and [1, rho]."""
        applied = row.copy()
        applied[measured] = signals[n_outputs:]
        # The input is not known until the gain is, so the operating input schedules it.
        basis = np.append(1.0, np.clip(model.scheduling(x_rest + deviation, applied), *box.T))
        applied[inputs] -= np.tensordot(basis, params["K"], 1) @ deviation
        return applied, basis

    def update(t: float, deviation: Array, signals: Array, _: Any) -> Array:
        applied, basis = act(deviation, signals)
        x_next, y = model.step(x_rest + deviation, applied)
        return x_next - x_rest + np.tensordot(basis, params["L"], 1) @ (signals[:n_outputs] - y)

    return control.nlsys(
        update,
        lambda t, deviation, signals, _: act(deviation, signals)[0][inputs],
        states=model.n_states,
        inputs=signal_names((*model.output_names, *(model.feature_names[k] for k in measured))),
        outputs=signal_names(model.input_names),
        dt=model.dt or True,
        params=params,
    )


def _diagonal(values: ArrayLike, size: int, name: str) -> Array:
    array = np.asarray(values, float)
    if array.shape not in ((), (size,)) or not np.all((array > 0) & np.isfinite(array)):
        raise ValueError(f"{name} must be a positive number, or {size} of them; got {values!r}.")
    return np.broadcast_to(array, size)


def _no_gains(what: str) -> ValueError:
    return ValueError(
        f"Found no {what} with one Lyapunov matrix over this scheduling box. That does not show "
        "that none exists. Pass a smaller box, or fit with stable=True or a lower n_scheduling."
    )
