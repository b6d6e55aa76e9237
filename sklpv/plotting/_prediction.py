"""The prediction with its band, the measured data, the error and the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from sklpv._data.tables import default_names
from sklpv._estimators.arguments import check_confidence
from sklpv._typing import Array
from sklpv.metrics import best_fit_rate, root_mean_squared_error
from sklpv.plotting._axes import grid, legend_above, mark_records, time_axis
from sklpv.plotting._run import Run

_MAX_INPUT_PANELS = 4


@dataclass(eq=False, repr=False, kw_only=True)
class PredictionDisplay:
    """The simulated or forecast outputs with their band, over the measured ones.

    Above each output stand its best-fit rate, its RMSE and the share of measurements in
    the band. For a forecast, these leave out the first `horizon` samples of each record.

    Parameters
    ----------
    mean, std : ndarray of shape (n_samples, n_outputs)
        The prediction and its standard deviation.
    output_names : sequence of str
        The labels of the outputs.
    y : ndarray of shape (n_samples, n_outputs), optional
        The measured outputs.
    X : ndarray of shape (n_samples, n_features), optional
        The inputs.
    feature_names : sequence of str, optional
        Their labels.
    horizon : int, optional
        How far ahead `mean` looks. None stands for a simulation.
    confidence : float, default=0.95
        The probability of the band.
    dt : float, optional
        The sampling time.
    starts : ndarray of int, optional
        The first row of each record.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    axes_ : ndarray of matplotlib Axes
        The axes of the outputs.
    error_axes_, input_axes_ : ndarray of matplotlib Axes
        Those of the errors and of the inputs; empty if these are not shown.
    """

    mean: Array
    std: Array
    output_names: Sequence[str]
    y: Array | None = None
    X: Array | None = None
    feature_names: Sequence[str] | None = None
    horizon: int | None = None
    confidence: float = 0.95
    dt: float | None = None
    starts: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        horizon: int | None = None,
        confidence: float = 0.95,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
        ax: Any = None,
        show_errors: bool = True,
        show_inputs: bool = True,
    ) -> Self:
        """Simulate an estimator or forecast with it, and plot the result.

        Parameters
        ----------
        estimator : BLAEstimator, LPVSSRegressor, or a Pipeline that ends in one
            Fitted.
        X : array-like of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs), optional
            The measured outputs.
        horizon : int, optional
            Plot ``predict_ahead`` at this horizon, which needs y. By default, the simulation.
        confidence : float, default=0.95
            The probability of the band.
        x0, y_init, records : optional
            As in ``predict``.
        ax, show_errors, show_inputs : optional
            As in :meth:`plot`.

        Returns
        -------
        PredictionDisplay
        """
        run = Run.of(estimator, X, y, horizon, x0, y_init, records)
        return cls(
            mean=run.mean,
            std=run.std,
            output_names=run.model.output_names,
            y=run.y,
            X=run.X,
            feature_names=run.model.feature_names,
            horizon=horizon,
            confidence=confidence,
            dt=run.model.dt,
            starts=run.starts,
        ).plot(ax, show_errors=show_errors, show_inputs=show_inputs)

    def plot(self, ax: Any = None, *, show_errors: bool = True, show_inputs: bool = True) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            One for each output, to draw the outputs alone; or one for each panel, from
            the top. By default, a new figure.
        show_errors : bool, default=True
            Whether each output has a panel below it, with the error in the band.
        show_inputs : bool, default=True
            Whether the inputs come last: a panel each, or one for more than four.

        Returns
        -------
        self
        """
        check_confidence(self.confidence)
        n_outputs = len(self.output_names)
        if ax is not None and np.size(ax) == n_outputs:
            show_errors = show_inputs = False
        heights = [1.0, 0.45] if show_errors and self.y is not None else [1.0]
        n_inputs = self.X.shape[1] if show_inputs and self.X is not None else 0
        stride, n_panels = len(heights), n_inputs if n_inputs <= _MAX_INPUT_PANELS else 1
        heights = heights * n_outputs + [0.45] * n_panels
        size = 9, 2.4 * sum(heights) / len(heights)
        self.figure_, axes = grid(ax, len(heights), 1, size, sharex=True, height_ratios=heights)
        above, self.input_axes_ = np.split(axes[:, 0], [stride * n_outputs])
        self.axes_, self.error_axes_ = above[::stride], np.delete(above, np.s_[::stride])

        time, label = time_axis(len(self.mean), self.dt)
        half_width, scored = ndtri((1 + self.confidence) / 2) * self.std, self._scored()
        for k, axis in enumerate(self.axes_):
            y = None if self.y is None else self.y[:, k]
            self._draw(axis, time, y, self.mean[:, k], half_width[:, k], scored)
            axis.set_ylabel(self.output_names[k])
        if self.y is not None:
            for k, axis in enumerate(self.error_axes_):
                error = self.y[:, k] - self.mean[:, k]
                self._draw(axis, time, error, 0 * self.mean[:, k], half_width[:, k], scored)
                axis.set_ylabel("error")
            for k, axis in enumerate(self.axes_):
                columns = (values[scored, k] for values in (self.y, self.mean, self.std))
                axis.set_title(self._describe_fit(*columns), loc="right", fontsize="medium")
        if self.X is not None and n_panels:
            self._draw_inputs(time, self.X)
        for axis in axes[:, 0]:
            mark_records(axis, time, self.starts)
            axis.margins(x=0)
        self.axes_[-1].set_xlabel(label, visible=self.axes_[-1] is axes[-1, 0])
        axes[-1, 0].set_xlabel(label)
        legend_above(self.axes_[0])
        return self

    def _scored(self) -> Array:
        """All samples, but for the first forecasts of a record, which no output informs."""
        scored = np.isfinite(self.mean.sum(axis=1))
        for start in [0] if self.starts is None else self.starts:
            scored[start : start + (self.horizon or 0)] = False
        return scored

    def _draw(
        self, axis: Any, time: Array, y: Array | None, mean: Array, half_width: Array, scored: Array
    ) -> None:
        known, lower, upper = np.isfinite(mean), mean - half_width, mean + half_width
        label = f"{self.horizon}-step forecast" if self.horizon else "simulated"
        if y is not None:
            axis.plot(time, y, ".", color="0.2", markersize=2, label="measured")
        axis.plot(time[known], mean[known], color="C0", linewidth=1.2, label=label)
        style = {"color": "C0", "alpha": 0.25, "linewidth": 0}
        band = f"{100 * self.confidence:g}% band"
        axis.fill_between(time[known], lower[known], upper[known], label=band, **style)
        if self.horizon and y is not None and scored.any():
            # A filter starts with a band as wide as the data, which would flatten the rest.
            usual = np.minimum(half_width, np.quantile(half_width[scored], 0.9))
            shown = np.array([y, mean - usual, mean + usual])[:, scored]
            low, high = np.nanmin(shown), np.nanmax(shown)
            axis.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))

    def _describe_fit(self, y: Array, mean: Array, std: Array) -> str:
        if np.isnan(y).all():
            return ""
        fit = f"fit {best_fit_rate(y, mean):.4g}%, " if np.nanmin(y) < np.nanmax(y) else ""
        inside = np.abs(y - mean) <= ndtri((1 + self.confidence) / 2) * std
        share = inside.sum() / np.isfinite(y).sum()
        return f"{fit}RMSE {root_mean_squared_error(y, mean):.3g}, {share:.0%} in the band"

    def _draw_inputs(self, time: Array, X: Array) -> None:
        names = self.feature_names or default_names("u", X.shape[1])
        style = {"drawstyle": "steps-post", "linewidth": 0.9}
        if len(self.input_axes_) == len(names):
            for axis, column, name in zip(self.input_axes_, X.T, names, strict=True):
                axis.plot(time, column, color="C1", **style)
                axis.set_ylabel(name)
        else:
            span = np.ptp(X, axis=0)
            scaled = (X - X.min(axis=0)) / np.where(span > 0, span, 1)
            self.input_axes_[0].plot(time, scaled, label=list(names), **style)
            self.input_axes_[0].set_ylabel("inputs, scaled")
