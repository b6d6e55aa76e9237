"""The calibration curve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sklpv._typing import Array
from sklpv.metrics import coverage
from sklpv.plotting._axes import grid
from sklpv.plotting._run import Run


@dataclass(eq=False, repr=False, kw_only=True)
class CalibrationDisplay:
    """The share of measurements inside each band, against the share that it claims.

    A curve below the diagonal means bands that are too narrow.

    Parameters
    ----------
    confidence : ndarray of shape (n_levels,)
        The claimed shares.
    coverage : ndarray of shape (n_levels, n_outputs)
        The observed shares.
    output_names : sequence of str
        The labels of the outputs.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    axes_ : ndarray of matplotlib Axes
        Its axes.
    """

    confidence: Array
    coverage: Array
    output_names: Sequence[str]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        horizon: int | None = None,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the calibration of an estimator's bands, best on new data.

        Parameters
        ----------
        estimator : BLAEstimator, LPVSSRegressor, or a Pipeline that ends in one
            Fitted.
        X : array-like of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The measured outputs.
        horizon : int, optional
            Test the bands of ``predict_ahead`` at this horizon, and not those of the simulation.
        x0, y_init, records : optional
            As in ``predict``.
        ax : array-like of matplotlib Axes, optional
            As in :meth:`plot`.

        Returns
        -------
        CalibrationDisplay
        """
        run = Run.of(estimator, X, y, horizon, x0, y_init, records)
        levels = np.linspace(0.01, 0.99, 50)
        outputs = list(zip(np.transpose(np.asarray(run.y)), run.mean.T, run.std.T, strict=True))
        observed = np.array(
            [[coverage(*output, confidence=level) for output in outputs] for level in levels]
        )
        return cls(confidence=levels, coverage=observed, output_names=run.model.output_names).plot(
            ax
        )

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            One. By default, a new figure.

        Returns
        -------
        self
        """
        self.figure_, axes = grid(ax, 1, 1, (5, 4))
        self.axes_, axis = axes[0], axes[0, 0]
        axis.plot([0, 1], [0, 1], "--", color="0.4", linewidth=1, label="calibrated")
        for name, observed in zip(self.output_names, self.coverage.T, strict=True):
            axis.plot(self.confidence, observed, label=name)
        axis.set(
            xlim=(0, 1),
            ylim=(0, 1.01),
            xlabel="confidence of the band",
            ylabel="share of measurements inside",
        )
        axis.legend(loc="best")
        return self
