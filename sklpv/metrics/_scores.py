"""Scores of a prediction and its bands, against the measured outputs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from sklpv._data import frames
from sklpv._data.tables import read_outputs
from sklpv._estimators.arguments import check_confidence
from sklpv._typing import Array


def best_fit_rate(y_true: ArrayLike, y_pred: ArrayLike, *, multioutput: str = "pooled") -> Any:
    """Return 100 (1 - ‖y - ŷ‖ / ‖y - mean y‖): 100 is perfect, 0 no better than the mean.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The measured and the predicted outputs.
    multioutput : {"pooled", "raw_values", "uniform_average"}, default="pooled"
        Take the norms over all outputs together, as the paper does; or give
        each output's rate; or the mean of those.

    Returns
    -------
    float or ndarray of shape (n_outputs,)
        The rate in percent.

    Examples
    --------
    >>> from sklpv.metrics import best_fit_rate
    >>> best_fit_rate([1, -1, float("nan")], [0.5, -0.5, 7])
    50.0
    """
    if multioutput not in ("pooled", "raw_values", "uniform_average"):
        raise ValueError(
            f"multioutput must be 'pooled', 'raw_values' or 'uniform_average'; got {multioutput!r}."
        )
    y, mean = _pair(y_true, y_pred)
    centre = np.nansum(y, axis=0) / np.maximum(np.isfinite(y).sum(axis=0), 1)
    axis = None if multioutput == "pooled" else 0
    spread = np.nansum((y - centre) ** 2, axis=axis)
    if np.any(spread == 0):
        raise ValueError("y_true is constant, so its best-fit rate is undefined. Use the RMSE.")
    rates = 100 * (1 - np.sqrt(np.nansum((y - mean) ** 2, axis=axis) / spread))
    return rates if multioutput == "raw_values" else float(np.mean(rates))


def root_mean_squared_error(y_true: ArrayLike, y_pred: ArrayLike) -> float:
    """Return the root of the mean squared error over all measured entries.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The measured and the predicted outputs.

    Returns
    -------
    float
    """
    y, mean = _pair(y_true, y_pred)
    return float(np.sqrt(np.nanmean((y - mean) ** 2)))


def coverage(
    y_true: ArrayLike, y_pred: ArrayLike, y_std: ArrayLike, *, confidence: float = 0.95
) -> float:
    """Return the share of measurements inside the Gaussian band.

    Parameters
    ----------
    y_true, y_pred, y_std : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The measured outputs, and the predicted mean and standard deviation.
    confidence : float, default=0.95
        The share that the band claims to hold.

    Returns
    -------
    float
    """
    check_confidence(confidence)
    z, _ = _standardised(y_true, y_pred, y_std)
    return float(np.mean(np.abs(z) <= stats.norm.ppf((1 + confidence) / 2)))


def log_predictive_density(y_true: ArrayLike, y_pred: ArrayLike, y_std: ArrayLike) -> float:
    """Return the mean Gaussian log density of a measurement. Higher is better.

    It rewards bands that are both tight and honest.

    Parameters
    ----------
    y_true, y_pred, y_std : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The measured outputs, and the predicted mean and standard deviation.

    Returns
    -------
    float
    """
    z, std = _standardised(y_true, y_pred, y_std)
    return float(np.mean(stats.norm.logpdf(z) - np.log(std)))


def in_confidence_region(
    y_true: ArrayLike, y_pred: ArrayLike, y_cov: ArrayLike, *, confidence: float = 0.95
) -> Array:
    """Test each sample against the χ² region, (y - ŷ)ᵀ Σ⁻¹ (y - ŷ) ≤ χ²(confidence).

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The measured and the predicted outputs.
    y_cov : array-like of shape (n_samples, n_outputs, n_outputs)
        The predicted covariance, from ``predict(X, return_cov=True)``.
    confidence : float, default=0.95
        The probability of the region.

    Returns
    -------
    ndarray of bool, of shape (n_samples,)
        Each sample is tested on the outputs measured there. With none, it passes.
    """
    check_confidence(confidence)
    y, mean = _pair(y_true, y_pred)
    covariance, measured = np.asarray(y_cov, float), np.isfinite(y)
    if covariance.shape != (*y.shape, y.shape[1]) or not np.isfinite(covariance).all():
        raise ValueError(
            f"y_cov must be finite, of shape {(*y.shape, y.shape[1])}; got {covariance.shape}."
        )
    covariance = np.where(measured[:, :, None] & measured[:, None], covariance, np.eye(y.shape[1]))
    errors = np.nan_to_num(y - mean)[..., None]
    squares = (errors.mT @ np.linalg.solve(covariance, errors)).ravel()
    return squares <= stats.chi2.ppf(confidence, np.maximum(measured.sum(axis=1), 1))


def _pair(y_true: ArrayLike, other: ArrayLike, name: str = "y_pred") -> tuple[Array, Array]:
    outputs, values = read_outputs(y_true, "y_true"), np.asarray(other, float)
    y, ours, theirs = outputs.y, outputs.names or (), frames.names(frames.as_columns(other) or [])
    if theirs and theirs != ours and set(theirs) == set(ours):
        raise ValueError(
            f"The columns of {name} are {list(theirs)}, but those of y_true are {list(ours)}. "
            "Reorder them."
        )
    if values.ndim not in (1, 2) or values.reshape(len(values), -1).shape != y.shape:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not match y_true's {np.shape(y_true)}."
        )
    values = values.reshape(y.shape)
    if np.isnan(y).all():
        raise ValueError("y_true is all NaN, so there is nothing to score.")
    if not np.isfinite(values[np.isfinite(y)]).all():
        raise ValueError(
            f"{name} contains NaN or infinity. Only y_true may have NaN, for missing samples."
        )
    return y, values


def _standardised(y_true: ArrayLike, y_pred: ArrayLike, y_std: ArrayLike) -> tuple[Array, Array]:
    (y, mean), (_, std) = _pair(y_true, y_pred), _pair(y_true, y_std, "y_std")
    measured = np.isfinite(y)
    if np.any(std[measured] <= 0):
        raise ValueError(
            "y_std must be positive. It is the second result of predict(X, return_std=True)."
        )
    return (y - mean)[measured] / std[measured], std[measured]
