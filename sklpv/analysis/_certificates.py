"""Proofs of a bounded state, of an L2 gain, and of incremental stability."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_lyapunov

from sklpv._model.lpv import LPVModel
from sklpv._plant.arguments import as_bounds, as_row
from sklpv._plant.dead_time import DeadTime
from sklpv._plant.estimators import as_estimator, as_model, training_inputs
from sklpv._typing import Array
from sklpv.analysis import _lmi
from sklpv.analysis._evidence import sampled_evidence
from sklpv.analysis._increments import Increments, Storage
from sklpv.analysis._regions import Region, free_run_region, invariant_region, reachable_box

_SMALLER_BOX = "box=model_.scheduling_range, which asks less"
_NO_LYAPUNOV = (
    "No one Lyapunov matrix was found for A(rho) at all corners of the scheduling box. "
    f"Fit with stable=True, or give quadratic_stability or l2_gain {_SMALLER_BOX}."
)
_NO_STORAGE = (
    "The state is bounded, but what it feeds back through the scheduling map could not be "
    "bounded tightly enough. Try {}, or a fit with a smaller network or with "
    "fit_intercept=False. operating_point gives the local gains."
)


@dataclass(frozen=True, eq=False)
class Certificate:
    """The outcome of a search for a Lyapunov function ``xᵀ P x``. It is true if one was found.

    Print it to see the claim and its conditions. A certificate is sufficient, not
    necessary: a model without one may be stable.

    Attributes
    ----------
    P : ndarray of shape (n_states, n_states) or None
        The Lyapunov matrix, checked numerically after the solver returned.
    box : ndarray of shape (n_scheduling, 2)
        The claim holds while the scheduling stays in this box, however fast it moves.
    rate : float or None
        The most that the norm ``√(xᵀ P x)`` keeps in a step. From
        :func:`quadratic_stability`, that of ``A(rho) x``. Otherwise that of the
        difference between two runs whose inputs have been equal for the dead time.
    gain : float or None
        The bound on the L2 gain, except from :func:`quadratic_stability`.
    statement : str
        The claim and its conditions; or why no proof was found, and what to try.
    """

    P: Array | None = field(repr=False)
    box: Array = field(repr=False)
    rate: float | None = None
    gain: float | None = None
    statement: str = field(default="", repr=False)
    _holds_for: Callable[[LPVModel], bool] | None = field(default=None, repr=False)

    @property
    def certified(self) -> bool:
        """Whether a certificate was found."""
        return self.P is not None

    def __bool__(self) -> bool:
        return self.certified

    def __str__(self) -> str:
        if self:
            return f"Certified: {self.statement}"
        return f"No certificate found, which proves nothing either way. {self.statement}".strip()

    def covers(self, model: LPVModel) -> bool:
        """Say whether the same P proves the same claim for another model.

        Parameters
        ----------
        model : LPVModel
            In the same state basis, such as a draw from the posterior.

        Returns
        -------
        bool
        """
        if self.P is None:
            return False
        if model.A.shape != (len(self.box) + 1, *self.P.shape):
            raise ValueError(
                "model has another number of states or scheduling variables than the certified "
                "one. Pass a draw from its posterior."
            )
        return self._holds_for(model) if self._holds_for else _contracts(self.P, self.box, model)

    def share_covered(self, models: Sequence[LPVModel]) -> float:
        """Return the share of models that the certificate `covers`.

        Parameters
        ----------
        models : sequence of LPVModel
            Usually ``estimator.posterior_.sample(n)``.

        Returns
        -------
        float
        """
        if len(models) == 0:
            raise ValueError("models is empty. Draw some with estimator.posterior_.sample(n).")
        return float(np.mean([self.covers(model) for model in models]))


def quadratic_stability(model: Any, box: ArrayLike | None = None) -> Certificate:
    """Look for a P with ``A(rho)ᵀ P A(rho) < P`` over the whole scheduling box.

    It proves that the state stays bounded for every bounded input. A self-scheduled
    model may still have several equilibria, which :func:`incremental_stability` rules out.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The model.
    box : array-like of shape (n_scheduling, 2), optional
        By default, all that a bounded scheduling can reach, or else the training range.

    Returns
    -------
    Certificate
    """
    lpv = as_model(model, any_units=True)  # the claim is the same in any units
    dead_time, bounds = DeadTime.of(lpv), _box(lpv, box)
    P = _lyapunov(dead_time.core, bounds)
    if P is not None and dead_time.depth.any():
        P = _with_registers(lpv, dead_time, bounds, P)
    if P is None:
        return _failure(model, bounds, _NO_LYAPUNOV)
    rate = _lmi.contraction(_lmi.vertices(lpv, bounds), P)
    statement = (
        "a bounded input keeps the state bounded, since A(rho) is quadratically stable "
        f"with rate {_rounded_up(rate, 6)}. {_conditions(lpv, bounds)}"
    )
    if _self_scheduled(lpv):
        statement += " It is no claim that runs converge, or that the equilibrium is unique."
    return Certificate(
        P, bounds, rate, None, statement, partial(_contracts, P, _limit(lpv, bounds))
    )


def l2_gain(
    model: Any, box: ArrayLike | None = None, *, operating_input: ArrayLike | None = None
) -> Certificate:
    """Bound the induced L2 gain from the inputs to the outputs, offsets included.

    Let ``y₀`` be the response to the constant input ``u₀``, from the zero state or
    from the equilibrium that it settles to. From the same state, every other input
    gives ``‖y - y₀‖ ≤ gain ‖u - u₀‖``, where a norm sums over all samples so far.
    Measured scheduling signals may vary, and are the same in both runs.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The model.
    box : array-like of shape (n_scheduling, 2), optional
        By default, all that a bounded scheduling can reach, or else the training range.
    operating_input : array-like of shape (n_features,), optional
        ``u₀``, as a row of X. By default, zeros.

    Returns
    -------
    Certificate
        Its ``gain`` is in the units of y over those of X. Without scheduling it is
        the H-infinity norm.
    """
    lpv = as_model(model)
    bounds, u = _box(lpv, box), as_row(lpv, operating_input, "operating_input")
    claim = (
        "L2 gain at most {gain}. That is, |y - y0| <= {gain} |u - u0| in the 2-norm over time, "
        f"where y0 is the response to the constant input u0 = {u[lpv.input_columns].tolist()}, "
        "and both runs start at the zero state or at the equilibrium that it settles to."
    )
    remedy = _SMALLER_BOX if box is None else "a smaller box"
    return _certify(model, bounds, partial(_about_a_run, u), claim, remedy)


def incremental_stability(model: Any, input_bounds: ArrayLike | None = None) -> Certificate:
    """Prove that the model forgets its initial state, and bound the gain between any two runs.

    For inputs within the bounds, any two runs under the same input converge, so a
    constant input has one equilibrium. From the zero state or an equilibrium, any
    two such inputs give ``‖y - y'‖ ≤ gain ‖u - u'‖``.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The model.
    input_bounds : (lower, upper), optional
        Each is a number, or one for each column of X. By default, an estimator's
        range in training.

    Returns
    -------
    Certificate
    """
    lpv = as_model(model)
    if input_bounds is None and model is not lpv:
        X = training_inputs(as_estimator(model))
        input_bounds = X.min(axis=0), X.max(axis=0)
    limits = np.column_stack(as_bounds(input_bounds, lpv.feature_names, "input_bounds"))
    if not np.isfinite(limits).all():
        raise ValueError("The proof needs finite limits. Pass input_bounds=(lower, upper).")
    bounds = _box(lpv, None)
    claim = (
        f"incrementally stable for inputs within {_intervals(limits)}. Two runs under one input "
        "converge, in the end at rate {rate}. From the zero state or an equilibrium, two inputs "
        "give |y - y'| <= {gain} |u - u'| in the 2-norm over time."
    )
    return _certify(model, bounds, partial(_between_runs, limits), claim, "narrower input_bounds")


# From a model, a box, and a P that contracts its core's A(rho) there, to the increments to bound.
_Embedding = Callable[[LPVModel, Array, Array], Increments]


def _certify(model: Any, box: Array, embed: _Embedding, claim: str, remedy: str) -> Certificate:
    lpv = as_model(model)
    dead_time = DeadTime.of(lpv)
    P = _lyapunov(dead_time.core, box)
    if P is None:
        return _failure(model, box, _NO_LYAPUNOV)
    storage = embed(lpv, box, P).certify(P)
    if storage is None:
        return _failure(model, box, _NO_STORAGE.format(remedy))
    claim = claim.format(gain=_rounded_up(storage.gain, 4), rate=_rounded_up(storage.rate, 6))
    if lpv.scheduling_columns:
        claim += " The measured scheduling signals are the same in both runs."
    return Certificate(
        dead_time.extend(storage.P, storage.gain**2),
        box,
        storage.rate,
        storage.gain,
        f"{claim} {_conditions(lpv, box)}",
        partial(_dissipates, embed, P, _limit(lpv, box), storage),
    )


def _about_a_run(u: Array, model: LPVModel, box: Array, P: Array) -> Increments:
    dead_time = DeadTime.of(model)
    core = dead_time.core
    region: Region | None = Region(np.append(np.zeros(core.n_states), u), [])
    # Where the reference runs matters only if rho both responds and multiplies the signals.
    if _self_scheduled(core) and core._stacked()[0][1:].any():
        region = None if core.scheduling_columns else free_run_region(model, dead_time, u)
    if region is None:
        limits = _with_empty_registers(dead_time, np.column_stack([u, u]))
        region = invariant_region(core, P, box, limits)
    return Increments.of(core, box, region)


def _between_runs(limits: Array, model: LPVModel, box: Array, P: Array) -> Increments:
    dead_time = DeadTime.of(model)
    core = dead_time.core
    region = invariant_region(core, P, box, _with_empty_registers(dead_time, limits))
    return Increments.of(core, reachable_box(core, region).clip(*box.T[..., None]), region, True)


def _with_empty_registers(dead_time: DeadTime, limits: Array) -> Array:
    """Widen the limits by the past inputs that the zero state stands for."""
    past = dead_time.seen(np.zeros(len(dead_time.depth)), limits[:, 0])[-len(limits) :]
    return np.column_stack([np.minimum(limits[:, 0], past), np.maximum(limits[:, 1], past)])


def _contracts(P: Array, box: Array | None, model: LPVModel) -> bool:
    """With no box, the claim is for all scheduling values that the model can reach."""
    box = reachable_box(model) if box is None else box
    return bool(np.isfinite(box).all()) and _lmi.contraction(_lmi.vertices(model, box), P) < 1


def _dissipates(
    embed: _Embedding, P: Array, box: Array | None, storage: Storage, model: LPVModel
) -> bool:
    core = DeadTime.of(model).core
    if core.n_states != len(P) or not _contracts(P, box, core):
        return False
    increments = embed(model, reachable_box(model) if box is None else box, P)
    return len(increments.G) == len(storage.multipliers) and (
        increments.verify(storage).gain <= storage.gain
    )


def _lyapunov(model: LPVModel, box: Array) -> Array | None:
    cp, vertices = _lmi.cvxpy(), np.unique(_lmi.vertices(model, box), axis=0)
    slowness, identity = 1 - np.abs(np.linalg.eigvals(vertices)).max(), np.eye(model.n_states)
    if slowness <= 0:
        return None
    mean = np.mean([solve_discrete_lyapunov(A.T, identity) for A in vertices], axis=0)
    values, vectors = np.linalg.eigh(_lmi.symmetric(mean))
    for T in (vectors * np.sqrt(np.maximum(values, 1) / values[-1])).T, identity:
        P, margin = cp.Variable(T.shape, symmetric=True), cp.Variable()
        decreases = [
            _lmi.symmetric(P - A.T @ P @ A) / slowness >> margin * identity
            for A in T @ vertices @ np.linalg.inv(T)
        ]
        if _lmi.solve(cp.Maximize(margin), [*decreases, P >> 0, P << identity]):
            solution = _lmi.symmetric(T.T @ P.value @ T)
            if _lmi.contraction(vertices, solution) < 1:
                return solution
    return None


def _with_registers(model: LPVModel, dead_time: DeadTime, box: Array, P: Array) -> Array | None:
    """Price the stored inputs high enough that the whole state contracts."""
    rate = _lmi.contraction(_lmi.vertices(dead_time.core, box), P)
    decay = max((1 + rate) / 2, 1e-2 ** (1 / dead_time.depth.max()))
    for weight in np.logspace(-20, 40, 31):
        whole = dead_time.extend(P, weight, decay)
        if _lmi.contraction(_lmi.vertices(model, box), whole) < (1 + decay) / 2:
            return whole
    return None


def _box(model: LPVModel, box: ArrayLike | None) -> Array:
    if box is not None:
        return _lmi.as_box(model, box)
    reach = reachable_box(model)
    return reach if model.bounded else np.array(model.scheduling_range)


def _limit(model: LPVModel, box: Array) -> Array | None:
    """The box, or None if the scheduling cannot leave it."""
    reach = reachable_box(model)
    return None if np.array_equal(reach, reach.clip(*box.T[..., None])) else box


def _self_scheduled(model: LPVModel) -> bool:
    """Whether the state or the inputs can move the scheduling."""
    columns = [*range(model.n_states), *(model.n_states + k for k in model.input_columns)]
    return bool(model.layers) and bool(model.layers[0][0][:, columns].any())


def _conditions(model: LPVModel, box: Array) -> str:
    if _limit(model, box) is not None:
        return f"This holds only while a run's scheduling stays in the box {_intervals(box)}."
    return "This holds wherever the scheduling goes." if len(box) else "The model is linear."


def _failure(model: Any, box: Array, reason: str) -> Certificate:
    return Certificate(None, box, statement=f"{reason} {sampled_evidence(model)}".strip())


def _intervals(bounds: Array) -> str:
    return " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in bounds)


def _rounded_up(bound: float, digits: int) -> str:
    """A printed bound must be a bound too."""
    return f"{Context(digits, ROUND_CEILING).create_decimal(bound):g}"
