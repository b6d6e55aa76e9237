"""An equilibrium, and how the model responds to small changes there."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from sklpv._model.lpv import LPVModel
from sklpv._plant.arguments import as_vector
from sklpv._plant.dead_time import DeadTime
from sklpv._plant.estimators import (
    as_estimator,
    as_model,
    novelty,
    spreads,
    training_inputs,
    training_length,
)
from sklpv._typing import Array
from sklpv.analysis._spread import standard_deviation, steady_state
from sklpv.exceptions import DataWarning

if TYPE_CHECKING:
    import control

_N_STARTS = 12
# Novelty is below 1 for 95% of samples like the training ones; this leaves room for the rest.
_FAR = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatingPoint:
    """An equilibrium and its linearisation, in the user's units. Print it for a table.

    The standard deviations come from the estimator's posterior. For a bare
    LPVModel they are NaN.

    Attributes
    ----------
    x, u, y : ndarray
        The state, the row of X that holds it, and the output.
    system : control.StateSpace
        The linearisation, from deviations of the columns of X to those of y.
    gain : ndarray of shape (n_outputs, n_features)
        The steady change of each output for a unit change of each column of X.
    time_constants : ndarray
        ``-dt / log|pole|`` for each pole but those of dead time, slowest first: in the
        unit of ``dt``, or in samples without one. That of an unstable pole is negative.
    y_std, gain_std, time_constants_std : ndarray
        Their standard deviations, with the input held at `u`.
    """

    x: Array = field(repr=False)
    u: Array
    y: Array
    system: "control.StateSpace" = field(repr=False)
    gain: Array
    time_constants: Array
    y_std: Array = field(repr=False)
    gain_std: Array = field(repr=False)
    time_constants_std: Array = field(repr=False)

    @property
    def stable(self) -> bool:
        """Whether small deviations die out."""
        return bool(np.all((self.time_constants >= 0) & np.isfinite(self.time_constants)))

    def __str__(self) -> str:
        inputs, outputs = self.system.input_labels, self.system.output_labels
        at = ", ".join(f"{name} = {value:.4g}" for name, value in zip(inputs, self.u, strict=True))
        table = [["", "steady", *(f"gain from {name}" for name in inputs)]]
        for i, name in enumerate(outputs):
            gains = map(_estimate, self.gain[i], self.gain_std[i])
            table.append([name, _estimate(self.y[i], self.y_std[i]), *gains])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        unit = "samples" if self.system.dt is True else "s"
        times = ", ".join(map(_estimate, self.time_constants, self.time_constants_std))
        return "\n".join(
            [
                f"{'Stable' if self.stable else 'Unstable'} equilibrium at {at}",
                *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table),
                f"time constants ({unit}): {times}",
            ]
        )


def operating_point(
    model: Any, u: ArrayLike | None = None, y: ArrayLike | None = None
) -> OperatingPoint:
    """Find the equilibrium for an input or for a wanted output, and linearise there.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The model. An estimator also gives standard deviations, and a
        :class:`~sklpv.exceptions.DataWarning` outside its training regime.
    u : array-like of shape (n_features,), optional
        The constant row of X. Together with `y`, NaN marks the entries to be found.
        If it has several equilibria, one is returned: pass `y` to choose.
    y : array-like of shape (n_outputs,), optional
        The wanted output, with NaN for any that may settle where it will. If several
        inputs give it, the search prefers one in the training range.

    Returns
    -------
    OperatingPoint

    Raises
    ------
    ValueError
        If no equilibrium is found.
    """
    lpv = as_model(model)
    estimator = None if model is lpv else as_estimator(model)
    dead_time = DeadTime.of(lpv)
    core, row = dead_time.core, _given_input(lpv, u, y)
    if y is None:
        x = _rest(dead_time, estimator, row)
    else:
        x, row = _hold(core, estimator, row, as_vector(y, lpv.output_names, "y", nan=True))
    nominal, whole = steady_state(core, x, row), dead_time.state(x, row)
    std = standard_deviation(estimator, nominal, whole, row)
    if estimator is not None:
        _warn_if_unfamiliar(estimator, whole, row)
        _warn_if_unsettled(estimator, nominal.time_constants / (lpv.dt or 1))
    return OperatingPoint(
        x=whole,
        u=row,
        system=lpv.linearize(whole, row),
        y=nominal.y,
        gain=nominal.gain,
        time_constants=nominal.time_constants,
        y_std=std.y,
        gain_std=std.gain,
        time_constants_std=std.time_constants,
    )


def _given_input(model: LPVModel, u: ArrayLike | None, y: ArrayLike | None) -> Array:
    """The row of X, with NaN for what is to be found."""
    if u is None and y is None:
        raise ValueError("Pass u, the constant input, or y, the wanted output.")
    if u is None and model.scheduling_columns:
        raise ValueError(
            "The model has measured scheduling signals. Beside y, pass u with their values, "
            "and with NaN for the inputs to be found."
        )
    if u is None:
        return np.full(len(model.feature_names), np.nan)
    row = as_vector(u, model.feature_names, "u", nan=y is not None)
    if y is not None and not np.isnan(row).any():
        raise ValueError("Pass u or y, not both; or put NaN in u for the inputs to be found.")
    return row


def _rest(dead_time: DeadTime, estimator: Any, u: Array) -> Array:
    """Where the model settles; or, if training never saw that, an equilibrium that it did see.

    A model that is unstable where it was identified settles somewhere else.
    """
    core = dead_time.core
    x = core.equilibrium(u)[0]
    if estimator is not None and novelty(estimator, dead_time.state(x, u), u) > _FAR:
        with suppress(ValueError):
            central = core.equilibrium(u, np.zeros_like(x))[0]
            return min(x, central, key=lambda z: novelty(estimator, dead_time.state(z, u), u))
    return x


def _hold(model: LPVModel, estimator: Any, row: Array, y: Array) -> tuple[Array, Array]:
    """Solve f(x, u) = x and h(x, u) = y, for x and the entries of the row that are NaN."""
    n, free, wanted = model.n_states, np.isnan(row), ~np.isnan(y)
    if not wanted.any():
        raise ValueError("y is NaN for every output. Give at least one, or pass u alone.")
    if estimator is None:
        u_scale, y_scale = np.ones(len(row)), 1 + np.abs(y)
        X = np.outer([0, 1, -1], u_scale)
    else:
        X, (u_scale, y_scale) = training_inputs(estimator), spreads(estimator)
    scale = np.append(np.ones(n), y_scale[wanted])

    def split(z: Array) -> tuple[Array, Array]:
        u = row.copy()
        u[free] = X.mean(axis=0)[free] + z[n:] * u_scale[free]
        return z[:n], u

    def residuals(z: Array) -> Array:
        x_next, output = model.step(*split(z))
        return np.append(x_next - z[:n], (output - y)[wanted]) / scale

    def jacobian(z: Array) -> Array:
        A, B, C, D = model._jacobians(*split(z))
        C, D = C[wanted], D[wanted]
        J = np.block([[A - np.eye(n), (B * u_scale)[:, free]], [C, (D * u_scale)[:, free]]])
        return J / scale[:, None]

    solutions = []
    for x, u in _starts(model, X, row):
        start = np.append(x, ((u - X.mean(axis=0)) / u_scale)[free])
        with np.errstate(all="ignore"), suppress(ValueError):
            fit = least_squares(
                residuals, start, jacobian, xtol=1e-15, ftol=1e-15, gtol=None, max_nfev=100
            )
            if np.abs(fit.fun).max() < 1e-9:
                solutions.append(fit.x)
                if estimator is None or not _outside(X, split(fit.x)[1])[free].any():
                    return split(fit.x)
    if not solutions:
        raise ValueError(
            f"Found no constant input that holds y={y.tolist()}, with {free.sum()} input(s) free "
            f"for {wanted.sum()} output(s). It may be out of reach; pass u to see what one gives."
        )
    return split(min(solutions, key=lambda z: np.linalg.norm(z[n:])))


def _starts(model: LPVModel, X: Array, row: Array) -> Iterator[tuple[Array, Array]]:
    """The equilibria of the mean input, then of rows across the training record."""
    for guess in X.mean(axis=0), *X[np.unique(np.linspace(0, len(X) - 1, _N_STARTS).astype(int))]:
        u = np.where(np.isnan(row), guess, row)
        try:
            yield model.equilibrium(u)[0], u
        except ValueError:
            yield np.zeros(model.n_states), u


def _outside(X: Array, u: Array) -> Array:
    slack = 0.02 * np.ptp(X, axis=0) + 1e-9 * np.abs(u)
    return (u < X.min(axis=0) - slack) | (u > X.max(axis=0) + slack)


def _warn_if_unfamiliar(estimator: Any, x: Array, u: Array) -> None:
    X, names = training_inputs(estimator), estimator.model_.feature_names
    reasons = [
        f"{names[k]} = {u[k]:.4g}, where training saw {X[:, k].min():.4g} to {X[:, k].max():.4g}"
        for k in np.flatnonzero(_outside(X, u))
    ]
    if not reasons and (distance := novelty(estimator, x, u)) > _FAR:
        reasons = [f"training never came near this steady state (novelty {distance:.1f})"]
    if reasons:
        warnings.warn(
            f"The operating point is outside the training regime: {'; '.join(reasons)}. The "
            "model extrapolates, so record data there before you rely on it.",
            DataWarning,
            stacklevel=3,
        )


def _warn_if_unsettled(estimator: Any, time_constants: Array) -> None:
    """A fitted integrator has a pole on either side of 1, and so a gain of either sign."""
    if (slowest := np.abs(time_constants).max()) > (n_rows := training_length(estimator)):
        warnings.warn(
            f"The slowest mode takes {slowest:.3g} samples, and training lasted {n_rows}. The "
            "plant may integrate, so do not trust the steady gains, their signs, or whether the "
            "point is stable. The `system` of the point still holds over shorter times.",
            DataWarning,
            stacklevel=3,
        )


def _estimate(value: float, std: float) -> str:
    return f"{value:.4g}" if np.isnan(std) else f"{value:.4g} ± {std:.2g}"
