"""Residual correlations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from sklpv._estimators.pipelines import final_step
from sklpv._typing import Array
from sklpv.diagnostics import ResidualCorrelations, residual_correlations
from sklpv.plotting._axes import grid


@dataclass(eq=False, repr=False, kw_only=True)
class ResidualCorrelationDisplay:
    """Each residual's correlation with itself and with each input, and the bounds of chance.

    Parameters
    ----------
    correlations : ResidualCorrelations
        From :func:`sklpv.diagnostics.residual_correlations`.
    output_names, feature_names : sequence of str
        The labels of the outputs and of the inputs.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    axes_ : ndarray of matplotlib Axes
        Its axes.
    """

    correlations: ResidualCorrelations
    output_names: Sequence[str]
    feature_names: Sequence[str]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        kind: str = "auto",
        max_lag: int = 25,
        confidence: float = 0.95,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the correlations of an estimator's residuals.

        Parameters
        ----------
        estimator : BLAEstimator, LPVSSRegressor, or a Pipeline that ends in one
            Fitted.
        X : array-like of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The measured outputs.
        kind : {"auto", "simulation", "innovation"}, default="auto"
            The errors of the free run, or of the one-step forecast. "auto" takes the
            latter if there is a disturbance model.
        max_lag : int, default=25
            The longest lag, in samples.
        confidence : float, default=0.95
            The probability that chance stays within the bounds.
        x0, y_init, records : optional
            As in :func:`~sklpv.diagnostics.residual_correlations`.
        ax : array-like of matplotlib Axes, optional
            As in :meth:`plot`.

        Returns
        -------
        ResidualCorrelationDisplay
        """
        correlations = residual_correlations(
            estimator,
            X,
            y,
            kind=kind,
            max_lag=max_lag,
            confidence=confidence,
            x0=x0,
            y_init=y_init,
            records=records,
        )
        model = final_step(estimator)[0].model_
        return cls(
            correlations=correlations,
            output_names=model.output_names,
            feature_names=model.feature_names,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Of shape (n_outputs, 1 + n_features). By default, a new figure.

        Returns
        -------
        self
        """
        found, shape = self.correlations, (len(self.output_names), 1 + len(self.feature_names))
        self.figure_, self.axes_ = grid(ax, *shape, (3.2, 2.2), sharex="col")
        residual = "innovation" if found.kind == "innovation" else "residual"
        for k, (auto, *crosses) in enumerate(self.axes_):
            _stems(auto, found.lags, found.autocorrelation[:, k], found.autocorrelation_bound[k])
            auto.set_ylabel(f"{residual} of {self.output_names[k]}")
            for j, axis in enumerate(crosses):
                _stems(
                    axis,
                    found.cross_lags,
                    found.cross_correlation[:, k, j],
                    found.cross_correlation_bound[k, j],
                )
        titles = ["autocorrelation", *(f"correlation with {name}" for name in self.feature_names)]
        for top, bottom, title in zip(self.axes_[0], self.axes_[-1], titles, strict=True):
            top.set_title(title, fontsize="medium")
            bottom.set_xlabel("lag (samples)")
        self.axes_[0, 0].legend(loc="best")
        return self


def _stems(axis: Any, lags: Array, values: Array, bound: float) -> None:
    axis.axhspan(-bound, bound, color="0.87", label="within chance")
    axis.vlines(lags, 0, values, color="C0", linewidth=1)
    axis.plot(lags, values, ".", color="C0", markersize=3)
    axis.use_sticky_edges = False
