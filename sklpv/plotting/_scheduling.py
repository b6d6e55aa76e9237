"""The scheduling trajectory."""

from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from sklpv._typing import Array
from sklpv.plotting._axes import grid, legend_above, mark_records, time_axis
from sklpv.plotting._run import Run


@dataclass(eq=False, repr=False, kw_only=True)
class SchedulingDisplay:
    """Each scheduling variable in time, over the range that it took in training.

    Parameters
    ----------
    scheduling : ndarray of shape (n_samples, n_scheduling)
        The trajectory.
    scheduling_range : ndarray of shape (n_scheduling, 2)
        The training range.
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

    scheduling: Array
    scheduling_range: Array
    dt: float | None = None
    starts: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
        ax: Any = None,
    ) -> Self:
        """Simulate an estimator, and plot its scheduling.

        Parameters
        ----------
        estimator : BLAEstimator, LPVSSRegressor, or a Pipeline that ends in one
            Fitted.
        X : array-like of shape (n_samples, n_features)
            The inputs.
        x0, y_init, records : optional
            As in ``predict``.
        ax : array-like of matplotlib Axes, optional
            As in :meth:`plot`.

        Returns
        -------
        SchedulingDisplay
        """
        run = Run.of(estimator, X, None, None, x0, y_init, records)
        return cls(
            scheduling=run.scheduling,
            scheduling_range=run.model.scheduling_range,
            dt=run.model.dt,
            starts=run.starts,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            One for each scheduling variable. By default, a new figure.

        Returns
        -------
        self
        """
        if len(self.scheduling_range) == 0:
            raise ValueError(
                "A linear model has no scheduling to plot. Fit one with n_scheduling above 0."
            )
        self.figure_, axes = grid(ax, len(self.scheduling_range), 1, (9, 1.8), sharex=True)
        self.axes_ = axes[:, 0]
        time, label = time_axis(len(self.scheduling), self.dt)
        for k, axis in enumerate(self.axes_):
            axis.plot(time, self.scheduling[:, k], color="C0", linewidth=1.2, label="scheduling")
            axis.axhspan(
                *self.scheduling_range[k], color="0.9", zorder=0, label="range in training"
            )
            mark_records(axis, time, self.starts)
            axis.set_ylabel(rf"$\rho_{{{k + 1}}}$")
            axis.margins(x=0)
        self.axes_[-1].set_xlabel(label)
        legend_above(self.axes_[0])
        return self
