"""The prediction with its band and the measured data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike
from scipy.special import ndtri

from sklpv._estimators.base import check_confidence
from sklpv._typing import Array
from sklpv.plotting._axes import Run, grid, legend_above, mark_records, time_axis


@dataclass(eq=False, repr=False, kw_only=True)
class PredictionDisplay:
    """The simulated outputs with their band, over the measured ones.

    Parameters
    ----------
    mean, std : ndarray of shape (n_samples, n_outputs)
        The prediction and its standard deviation.
    output_names : sequence of str
        The labels of the outputs.
    y : ndarray of shape (n_samples, n_outputs), optional
        The measured outputs.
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
        Its axes.
    """

    mean: Array
    std: Array
    output_names: Sequence[str]
    y: Array | None = None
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
        confidence: float = 0.95,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
        ax: Any = None,
    ) -> Self:
        """Simulate an estimator, and plot the result.

        Parameters
        ----------
        estimator : BLAEstimator, LPVSSRegressor, or a Pipeline that ends in one
            Fitted.
        X : array-like of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs), optional
            The measured outputs.
        confidence : float, default=0.95
            The probability of the band.
        x0, y_init, records : optional
            As in ``predict``.
        ax : array-like of matplotlib Axes, optional
            As in :meth:`plot`.

        Returns
        -------
        PredictionDisplay
        """
        run = Run.of(estimator, X, y, x0, y_init, records)
        return cls(
            mean=run.mean,
            std=run.std,
            output_names=run.model.output_names,
            y=run.y,
            confidence=confidence,
            dt=run.model.dt,
            starts=run.starts,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            One for each output. By default, a new figure.

        Returns
        -------
        self
        """
        check_confidence(self.confidence)
        self.figure_, axes = grid(ax, len(self.output_names), 1, (9, 2.4), sharex=True)
        self.axes_ = axes[:, 0]
        time, label = time_axis(len(self.mean), self.dt)
        half_width = ndtri((1 + self.confidence) / 2) * self.std
        lower, upper, band = (
            self.mean - half_width,
            self.mean + half_width,
            f"{100 * self.confidence:g}% band",
        )
        for k, axis in enumerate(self.axes_):
            if self.y is not None:
                axis.plot(time, self.y[:, k], ".", color="0.2", markersize=2, label="measured")
            axis.plot(time, self.mean[:, k], color="C0", linewidth=1.2, label="simulated")
            axis.fill_between(
                time, lower[:, k], upper[:, k], color="C0", alpha=0.25, linewidth=0, label=band
            )
            mark_records(axis, time, self.starts)
            axis.set_ylabel(self.output_names[k])
            axis.margins(x=0)
        self.axes_[-1].set_xlabel(label)
        legend_above(self.axes_[0])
        return self
