"""Tests of whether the residuals still hold something that a model could explain."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils import check_scalar

from sklpv._data import tables
from sklpv._estimation.noise import correlate
from sklpv._estimators.arguments import check_confidence
from sklpv._estimators.pipelines import final_step
from sklpv._typing import Array

__all__ = ["ResidualCorrelations", "residual_correlations"]


@dataclass(frozen=True, eq=False)
class ResidualCorrelations:
    """Correlations of the residuals, with the bounds that chance alone stays within.

    Attributes
    ----------
    lags : ndarray of shape (max_lag + 1,)
        From 0, in samples.
    autocorrelation : ndarray of shape (max_lag + 1, n_outputs)
        Values beyond the bound mean coloured noise or unmodelled dynamics.
    autocorrelation_bound : ndarray of shape (n_outputs,)
        The bound for white residuals.
    cross_lags : ndarray of shape (2 * max_lag + 1,)
        Positive where the input precedes the residual.
    cross_correlation : ndarray of shape (2 * max_lag + 1, n_outputs, n_features)
        Values beyond the bound mean unmodelled dynamics at positive lags, and
        feedback at negative ones.
    cross_correlation_bound : ndarray of shape (n_outputs, n_features)
        The bound for independent signals of the same colours, by Bartlett's formula.
    kind : {"simulation", "innovation"}
        Which residuals were tested.
    """

    lags: Array
    autocorrelation: Array
    autocorrelation_bound: Array
    cross_lags: Array
    cross_correlation: Array
    cross_correlation_bound: Array
    kind: str = "simulation"


def residual_correlations(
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
) -> ResidualCorrelations:
    """Correlate the residuals with themselves and with the inputs.

    Parameters
    ----------
    estimator : BLAEstimator, LPVSSRegressor, or a Pipeline that ends in one
        Fitted.
    X : array-like of shape (n_samples, n_features)
        The inputs.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The measured outputs.
    kind : {"auto", "simulation", "innovation"}, default="auto"
        The errors of the free run, or those of the one-step forecast over their
        standard deviation. "auto" takes the latter if there is a disturbance model,
        since even the right model then leaves coloured errors in a free run.
    max_lag : int, default=25
        The longest lag, in samples.
    confidence : float, default=0.95
        The probability that chance stays within the bounds, at any one lag.
    x0, y_init : optional
        Where the simulation starts, as in ``predict``. Innovations need no start.
    records : array-like of shape (n_samples,), optional
        The experiment of each row.

    Returns
    -------
    ResidualCorrelations
    """
    check_confidence(confidence)
    if kind not in ("auto", "simulation", "innovation"):
        raise ValueError(f"kind must be 'auto', 'simulation' or 'innovation'; got {kind!r}.")
    estimator, X = final_step(estimator, X)
    inputs = estimator._read_inputs(X, records)
    check_scalar(max_lag, "max_lag", Integral, min_val=1, max_val=len(inputs.X) - 1)
    measured = tables.match_outputs(
        tables.read_targets(estimator, y, len(inputs.X)), estimator._fitted.units, "y"
    )
    if kind == "auto":
        kind = "simulation" if estimator.disturbance_ == "none" else "innovation"
    if kind == "simulation":
        mean = estimator.predict(X, x0=x0, y_init=y_init, records=records)
        residuals = measured - mean.reshape(measured.shape)
    else:
        # Unscaled, the large errors at a record's start and after a gap would outweigh the rest.
        mean, std = estimator.predict_ahead(X, measured, records=records, return_std=True)
        residuals = (measured - mean.reshape(measured.shape)) / std.reshape(measured.shape)
    layout, starts = inputs.layout, inputs.layout.starts
    errors, u = _normalised(layout.to_grid(residuals)), _normalised(layout.hold(inputs.X))
    bound = ndtri((1 + confidence) / 2) / np.sqrt(np.isfinite(errors).sum(axis=0))

    def correlation(later: Array, earlier: Array) -> Array:
        return correlate(later, earlier, starts, max_lag + 1)

    auto, e, v = correlation(errors, errors), errors[:, :, None], u[:, None, :]
    colour = 1 + 2 * np.einsum("ki,kj->ij", auto[1:], correlation(u, u)[1:])
    return ResidualCorrelations(
        lags=np.arange(max_lag + 1),
        autocorrelation=auto,
        autocorrelation_bound=bound,
        cross_lags=np.arange(-max_lag, max_lag + 1),
        cross_correlation=np.concatenate([correlation(v, e)[:0:-1], correlation(e, v)]),
        cross_correlation_bound=bound[:, None] * np.sqrt(np.maximum(colour, 0.1)),
        kind=kind,
    )


def _normalised(signals: Array) -> Array:
    centred = signals - np.nanmean(signals, axis=0)
    return centred / np.maximum(np.sqrt(np.nansum(centred**2, axis=0)), np.finfo(float).tiny)
