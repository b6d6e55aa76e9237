"""Step responses at operating points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from sklpv._estimators.arguments import check_confidence
from sklpv._plant.estimators import as_estimator, training_inputs
from sklpv._typing import Array, Seed
from sklpv.analysis import OperatingPoint
from sklpv.analysis._responses import Delayed, linearisations
from sklpv.plotting._axes import grid, time_axis
from sklpv.plotting._operating_points import as_points, label, legend


@dataclass(eq=False, repr=False, kw_only=True)
class StepResponseDisplay:
    """The linearisation's response to a unit step at operating points, with posterior bands.

    Parameters
    ----------
    responses : ndarray of shape (n_points, n_samples, n_outputs, n_inputs)
        The change of each output after a unit step on each input.
    bands : ndarray of shape (n_points, 2, n_samples, n_outputs, n_inputs)
        The lower and the upper quantile over the draws.
    operating_inputs : ndarray of shape (n_points, n_inputs)
        The input at each operating point.
    output_names, input_names : sequence of str
        The labels of the outputs and of the inputs.
    dt : float, optional
        The sampling time.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    axes_ : ndarray of matplotlib Axes
        Its axes.
    """

    responses: Array
    bands: Array
    operating_inputs: Array
    output_names: Sequence[str]
    input_names: Sequence[str]
    dt: float | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        operating_points: Any = None,
        n_samples: int | None = None,
        n_draws: int = 40,
        confidence: float = 0.95,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Draw models from an estimator's posterior, and plot their step responses.

        Parameters
        ----------
        estimator : BLAEstimator or LPVSSRegressor
            Fitted.
        operating_points : sequence of OperatingPoint or of rows of X, optional
            Where to linearise. By default, at the mean input in training.
        n_samples : int, optional
            The length of the responses. By default, until they have settled.
        n_draws : int, default=40
            How many models make the bands.
        confidence : float, default=0.95
            The share of the draws within a band.
        random_state : int, RandomState or None, default=None
            Seeds the draws.
        ax : array-like of matplotlib Axes, optional
            As in :meth:`plot`.

        Returns
        -------
        StepResponseDisplay
        """
        check_confidence(confidence)
        estimator = as_estimator(estimator)
        if operating_points is None:
            operating_points = [training_inputs(estimator).mean(axis=0)]
        model, points = estimator.model_, as_points(estimator, operating_points)
        length = max(map(_settling_samples, points)) if n_samples is None else n_samples
        check_scalar(length, "n_samples", Integral, min_val=1)
        draws = estimator.posterior_.sample(n_draws, random_state)
        steps = np.array(
            [[_step(one, length) for one in linearisations(model, draws, at)] for at in points]
        )
        tails = (1 - confidence) / 2, (1 + confidence) / 2
        return cls(
            responses=steps[:, 0],
            bands=np.quantile(steps[:, 1:], tails, axis=1).swapaxes(0, 1),
            operating_inputs=np.array([point.u for point in points]),
            output_names=model.output_names,
            input_names=model.feature_names,
            dt=model.dt,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Of shape (n_outputs, n_inputs). By default, a new figure.

        Returns
        -------
        self
        """
        shape = len(self.output_names), len(self.input_names)
        self.figure_, self.axes_ = grid(ax, *shape, (4.2, 2.2), sharex=True)
        time, unit = time_axis(self.responses.shape[1], self.dt)
        for (i, j), (k, u) in product(np.ndindex(shape), enumerate(self.operating_inputs)):
            axis, colour = self.axes_[i, j], f"C{k}"
            axis.plot(time, self.responses[k, :, i, j], color=colour, label=label("u", u))
            axis.fill_between(time, *self.bands[k, ..., i, j], color=colour, alpha=0.2, linewidth=0)
            axis.set_title(f"{self.input_names[j]} to {self.output_names[i]}", fontsize="medium")
            axis.margins(x=0)
            axis.grid(True, alpha=0.3)
        for axis in self.axes_[-1]:
            axis.set_xlabel(unit)
        for axis in self.axes_[:, 0]:
            axis.set_ylabel("change per unit step")
        legend(self.axes_, own_figure=ax is None)
        return self


def _step(system: Delayed, n_samples: int) -> Array:
    A, B, C, D = system.matrices
    x, response = np.zeros_like(B), []
    for k in range(n_samples):
        arrived = k >= system.lags
        response.append(C @ x + D * arrived)
        x = A @ x + B * arrived
    return np.array(response)


def _settling_samples(point: OperatingPoint) -> int:
    """Half as long again as it takes to come within 2%; if unstable, four time constants."""
    system, dead_time = point.system, len(point.x) - len(point.time_constants)
    slowest = min(abs(point.time_constants[0]) / system.dt, 1000)
    if not point.stable:
        return dead_time + int(4 * slowest) + 2
    whole = Delayed((system.A, system.B, system.C, system.D), np.zeros(system.ninputs))
    steps = _step(whole, dead_time + int(8 * slowest) + 10)
    unsettled = (np.abs(steps - point.gain) > 0.02 * np.abs(steps).max(axis=0)).any(axis=(1, 2))
    return max(int(1.5 * np.flatnonzero(unsettled).max(initial=0)), 10)
