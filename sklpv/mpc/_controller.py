"""The receding-horizon loop: estimate, plan, apply the first input."""

import copy
import os
import warnings
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils import check_scalar

from sklpv._estimators.arguments import check_confidence
from sklpv._export.c import check_name, write
from sklpv._export.kalman import Kalman
from sklpv._extras import require
from sklpv._plant.arguments import as_bounds, as_vector, as_weights
from sklpv._plant.estimators import as_estimator, spreads, training_inputs
from sklpv._typing import Array
from sklpv.exceptions import DivergenceWarning
from sklpv.mpc._buffers import Buffered
from sklpv.mpc._c import controller_files
from sklpv.mpc._forecast import forecast
from sklpv.mpc._horizon import Linearisation, warn_of_horizon
from sklpv.mpc._qp import HALVINGS, SMALL_CHANGE, Bounds, Goal, Program
from sklpv.mpc._signals import measured_columns, preview

_DRIFT = 0.01  # of an input's standard deviation
_UNLIKE = 100.0  # a ratio of two outputs' spreads
_LOST = (
    "MPC's estimate of the state ran away, so it started afresh. Check the units of y, and keep "
    "input_bounds near the training range."
)


class MPC:
    """Model predictive control on a fitted estimator, in the user's units.

    Each step minimises, over the horizon, ::

        output_weight * (y - setpoint)² + move_weight * (u[k] - u[k-1])²

    within the limits, and returns the first input of that plan. The forecast comes
    from the estimator's filter, which also estimates a drifting disturbance on each
    manipulated input. That removes the steady offset from a reachable set point.

    A Series or a dict whose labels are the signals' names is matched by name.

    Parameters
    ----------
    model : BLAEstimator or LPVSSRegressor
        Fitted.
    horizon : int, default=20
        How many inputs are planned. Outputs are forecast for as many samples, plus
        the dead time. It should span the plant's rise, and any inverse response: a
        warning says if it is too short for a stable loop.
    input_bounds : (lower, upper), optional
        Hard limits. Each is None, a number, or one for each manipulated input.
    move_weight : float or array-like, optional
        The cost of each input's squared move. By default, a move of one standard
        deviation in training costs a tenth of an output error of one.
    output_weight : float or array-like, default=1.0
        The cost of each output's squared error. With 0, only its bounds count.
        Outputs in unlike units each need their own, such as 1 / their variance.
    move_bounds : (lower, upper), optional
        Hard limits on each input's change from one sample to the next.
    output_bounds : (lower, upper), optional
        Soft limits on the outputs: they give way if they cannot be met.
    violation_weight : float or array-like, optional
        The cost of an output's squared excess over its bounds. By default, an excess
        of one standard deviation in training costs 10,000 times the dearest output
        error of one.
    confidence : float, optional
        Back off from `output_bounds`, so that by the forecast's band each future
        measurement keeps to each bound with this probability.
    measured_inputs : sequence of int or str, optional
        The columns of X that are measured and not manipulated. Measured scheduling
        signals always are.
    initial_input : array-like, optional
        The manipulated inputs under which the plant rests before the first step. By
        default its state is unknown, and moves count from the inputs' mean in
        training, brought within `input_bounds`.
    drift : float or array-like, optional
        The standard deviation of each step of the disturbance on each manipulated
        input. More rejects a load faster, and passes on more noise. By default, 1%
        of the input's standard deviation in training.
    max_iter : int, default=3
        The most Gauss-Newton iterations in a step. One does, unless the plan changes much.

    Attributes
    ----------
    plan : ndarray of shape (horizon, n_manipulated)
        The inputs that the last step planned. It returned the first row.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> from sklpv import BLAEstimator
    >>> from sklpv.mpc import MPC
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 300))
    >>> y = lfilter([0, 0.2], [1, -0.9], u) + 0.01 * noise
    >>> controller = MPC(BLAEstimator(n_states=1).fit(u[:, None], y), input_bounds=(-1, 1))
    >>> controller.step(y=0.0, setpoint=1.5)
    array([1.])
    """

    def __init__(
        self,
        model: Any,
        horizon: int = 20,
        input_bounds: Any = None,
        move_weight: ArrayLike | None = None,
        *,
        output_weight: ArrayLike = 1.0,
        move_bounds: Any = None,
        output_bounds: Any = None,
        violation_weight: ArrayLike | None = None,
        confidence: float | None = None,
        measured_inputs: Any = None,
        initial_input: ArrayLike | None = None,
        drift: ArrayLike | None = None,
        max_iter: int = 3,
    ) -> None:
        require("casadi", "mpc")
        estimator = as_estimator(model)
        lpv, (u_spread, y_spread) = estimator.model_, spreads(estimator)
        horizon = int(check_scalar(horizon, "horizon", Integral, min_val=1))
        self._max_iter = check_scalar(max_iter, "max_iter", Integral, min_val=1)
        self._measured = measured_columns(lpv, measured_inputs)
        self._manipulated = [k for k in range(len(u_spread)) if k not in self._measured]
        self._output_names = lpv.output_names
        self._input_names, self._measured_names = (
            tuple(lpv.feature_names[k] for k in columns)
            for columns in (self._manipulated, self._measured)
        )
        scale, inputs, outputs = u_spread[self._manipulated], self._input_names, lpv.output_names

        self._output_bounds = as_bounds(output_bounds, outputs, "output_bounds")
        bounded = np.isfinite(self._output_bounds[0]) | np.isfinite(self._output_bounds[1])
        self._back_off = _back_off(confidence, bounded)
        weight = _output_weight(output_weight, outputs, y_spread)
        if move_weight is None:
            move_weight = 0.1 * np.mean((weight * y_spread**2)[weight > 0]) / scale**2
        if violation_weight is None:
            violation_weight = 1e4 * np.max(weight * y_spread**2) / y_spread**2

        drifts = np.zeros(len(u_spread))
        drift = _DRIFT * scale if drift is None else drift
        drifts[self._manipulated] = as_weights(drift, inputs, "drift", zero=True)
        self._first_filter = estimator.make_filter(drift=drifts)
        kalman = Kalman(self._first_filter)
        self._first_memory, self._rest_length = kalman.start, horizon + int(kalman.lags.max())
        n_predictions = horizon + int(kalman.lags[self._manipulated].max())
        self._program = Program(
            horizon=horizon,
            n_predictions=n_predictions,
            output_weight=weight,
            move_weight=as_weights(move_weight, inputs, "move_weight", zero=True),
            violation_weight=as_weights(violation_weight, outputs, "violation_weight") * bounded,
            input_bounds=as_bounds(input_bounds, inputs, "input_bounds"),
            move_bounds=_move_bounds(move_bounds, inputs),
            scale=scale,
        )

        self._correct = Buffered(kalman.correct(wary=True))
        self._advance = Buffered(kalman.advance())
        self._predict = Buffered(forecast(kalman, self._manipulated, horizon, n_predictions))
        usual = training_inputs(estimator).mean(axis=0)
        self._usual_input = usual[self._manipulated].clip(*self._program.input_bounds)
        self._initial_input = copy.copy(initial_input)
        self.reset()
        A, B, C, D = lpv._jacobians(self._first_filter.state[: lpv.n_states], usual)
        plant = Linearisation(A, B[:, self._manipulated], C, D[:, self._manipulated])
        warn_of_horizon(plant, self._program)

    def reset(self, initial_input: ArrayLike | None = None) -> None:
        """Forget the measurements so far, to start another run.

        Parameters
        ----------
        initial_input : array-like, optional
            As in the constructor, for the next step. By default, the constructor's.
        """
        u = self._usual_input
        initial_input = self._initial_input if initial_input is None else initial_input
        if initial_input is not None:
            u = as_vector(initial_input, self._input_names, "initial_input")
        if np.any(u != u.clip(*self._program.input_bounds)):
            raise ValueError(f"initial_input must lie within input_bounds; got {u.tolist()}.")
        self._memory, self._resting = self._first_memory, initial_input is not None
        # The fast filter has no bands, so the estimator's own runs beside it if they are needed.
        self._bands = copy.copy(self._first_filter) if self._back_off else None
        self.plan = np.tile(u, (self._program.horizon, 1))

    def step(self, y: ArrayLike, setpoint: ArrayLike, measured: ArrayLike | None = None) -> Array:
        """Take the latest measurement, and return the input to apply until the next.

        If no plan is found, a RuntimeWarning says so, and the input is held.

        Parameters
        ----------
        y : array-like of shape (n_outputs,)
            The outputs now, while the last input still holds. NaN marks one that
            was not measured.
        setpoint : array-like of shape (n_outputs,) or (n_samples, n_outputs)
            The wanted outputs. In a preview, the first row is for the next sample,
            and the last row is held.
        measured : array-like of shape (n_measured,) or (n_samples, n_measured), optional
            The measured inputs, in their order in X. In a preview, the first row is
            for this sample, and the last row is held.

        Returns
        -------
        ndarray of shape (n_manipulated,)
            The manipulated inputs, in their order in X.
        """
        program, previous = self._program, self.plan[0]
        y = as_vector(y, self._output_names, "y", nan=True)
        setpoint = preview(setpoint, self._output_names, program.n_predictions, "setpoint")
        X = self._known_inputs(measured)
        X[0, self._manipulated] = previous
        if self._resting:
            self._recall_rest(X[0], y)
        memory, _, lost = self._correct(self._memory, X[0], y)
        if lost.item():
            warnings.warn(_LOST, DivergenceWarning, stacklevel=2)
        shifted = np.concatenate([self.plan[1:], self.plan[-1:]])
        with np.errstate(all="ignore"):  # a forecast that runs away is reported below
            goal = Goal(previous, setpoint, self._backed_off(X, shifted, y))
            plan = self._improve(goal, shifted, X, memory)
        if plan is None:
            warnings.warn(
                "MPC found no plan, so it holds the last input. The forecast may have run away: "
                "check the measurement, or shorten the horizon, or raise move_weight.",
                RuntimeWarning,
                stacklevel=2,
            )
            plan = np.tile(previous, (program.horizon, 1))
        # The solver meets the limits to its tolerance; an actuator needs them met exactly.
        plan[0] = plan[0].clip(*(previous + program.move_bounds))
        plan = plan.clip(*program.input_bounds)
        X[0, self._manipulated] = plan[0]
        if self._bands:
            self._bands.update(X[0], y)
        self._memory, self.plan = self._advance(memory, X[0])[0], plan
        return plan[0].copy()

    def export_c(self, folder: str | os.PathLike[str], name: str = "model") -> tuple[Path, ...]:
        """Write the controller as C99 that allocates nothing and needs only libm.

        ``NAME_mpc_step`` is :meth:`step`, filter included, without previews.
        A controller with `confidence` is refused.

        Parameters
        ----------
        folder : str or path-like
            Where to write. It is made if it is missing.
        name : str, default="model"
            A C identifier. It starts the names of the files, and of every symbol in them.

        Returns
        -------
        header, source : pathlib.Path
            ``NAME_mpc.h`` and ``NAME_mpc.c``.
        """
        check_name(name)
        return write(folder, controller_files(self, name))

    def _recall_rest(self, u: Array, y: Array) -> None:
        """Give the filter a past like this sample. One measurement leaves the state open."""
        for _ in range(self._rest_length):
            self._memory = self._advance(self._correct(self._memory, u, y)[0], u)[0]
            if self._bands:
                self._bands.update(u, y)
        self._resting = False

    def _known_inputs(self, measured: ArrayLike | None) -> Array:
        """Rows of X from now on, with the measured inputs filled in."""
        X = np.zeros((self._program.n_predictions + 1, len(self._measured + self._manipulated)))
        if self._measured and measured is None:
            raise ValueError(f"Pass measured=, with the values of {list(self._measured_names)}.")
        if measured is not None and not self._measured:
            raise ValueError("This MPC has no measured inputs. Name them in measured_inputs.")
        if self._measured:
            X[:, self._measured] = preview(measured, self._measured_names, len(X), "measured")
        return X

    def _rows(self, X: Array, plan: Array) -> Array:
        """Fill in the plan, and hold its last row."""
        X[: len(plan), self._manipulated], X[len(plan) :, self._manipulated] = plan, plan[-1]
        return X

    def _backed_off(self, X: Array, plan: Array, y: Array) -> Bounds:
        lower, upper = self._output_bounds
        if self._bands is None:
            return lower, upper
        ahead = copy.copy(self._bands).update(self._rows(X, plan)[0], y)
        std = ahead.forecast(X[1:], return_std=True)[1].reshape(len(X) - 1, -1)
        # Where the band is wider than the room between two bounds, aim for the middle.
        margin = np.minimum(self._back_off * std, (upper - lower) / 2)
        return lower + margin, np.maximum(upper - margin, lower + margin)

    def _forecast(self, X: Array, plan: Array, memory: Array) -> tuple[Array, Array]:
        """The outputs from the next sample on, and their gradient with respect to the plan."""
        outputs, gradient = self._predict(memory, self._rows(X, plan))
        return outputs.reshape(len(X) - 1, -1), gradient.reshape(len(outputs), -1)

    def _improve(self, goal: Goal, plan: Array, X: Array, memory: Array) -> Array | None:
        """Gauss-Newton from a plan within the limits. A large change must lower the cost."""
        program, (outputs, gradient) = self._program, self._forecast(X, plan, memory)
        for iteration in range(self._max_iter):
            target = program.solve(goal, plan, outputs, gradient)
            if target is None:
                return plan if iteration else None
            before = outputs
            for _ in range(HALVINGS):
                if (np.abs(target - plan) < SMALL_CHANGE * program.scale).all():
                    return target
                outputs, gradient = self._forecast(X, target, memory)
                if program.cost(goal, target, outputs) <= program.cost(goal, plan, before):
                    break
                target = (target + plan) / 2
            else:
                return plan
            plan = target
        return plan


def _output_weight(given: ArrayLike, outputs: tuple[str, ...], spread: Array) -> Array:
    weight = as_weights(given, outputs, "output_weight", zero=True)
    if not weight.any():
        raise ValueError("output_weight is 0 for every output. Make at least one positive.")
    if np.isscalar(given) and spread.max() > _UNLIKE * spread.min():
        warnings.warn(
            f"In training {outputs[spread.argmax()]} moved {spread.max() / spread.min():.3g} times "
            f"as much as {outputs[spread.argmin()]}, which one output_weight leaves almost "
            "uncontrolled. Give each output a weight, such as 1 / its variance.",
            stacklevel=3,
        )
    return weight


def _move_bounds(bounds: Any, inputs: tuple[str, ...]) -> Bounds:
    lower, upper = as_bounds(bounds, inputs, "move_bounds")
    if np.any((lower > 0) | (upper < 0)):
        raise ValueError(
            f"move_bounds must let an input stay still, as (-0.5, 0.5) does; got {bounds!r}."
        )
    return lower, upper


def _back_off(confidence: float | None, bounded: Array) -> float:
    """How many standard deviations to keep from a bound."""
    if confidence is None:
        return 0.0
    check_confidence(confidence)
    if confidence < 0.5 or not bounded.any():
        raise ValueError(
            "confidence backs off from output_bounds, so pass those too, and a confidence of at "
            "least 0.5."
        )
    return float(ndtri(confidence))
