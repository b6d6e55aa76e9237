"""Scores for simulations and their bands. Entries of y that are NaN drop out of all of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.utils import check_consistent_length, check_scalar
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from sklpv._data import frames
from sklpv._data.gaps import Rules, Sampling
from sklpv._data.layout import Layout
from sklpv._data.tables import match_outputs, read_outputs
from sklpv._data.timeline import find_time
from sklpv._estimators.base import StateSpaceRegressor, check_confidence
from sklpv._estimators.pipelines import look_inside
from sklpv._estimators.scores import r2_of_measured
from sklpv._typing import Array
from sklpv.exceptions import DataWarning

__all__ = [
    "best_fit_rate",
    "coverage",
    "in_confidence_region",
    "log_predictive_density",
    "make_simulation_scorer",
    "root_mean_squared_error",
]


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


_METRICS: dict[str, Callable[..., float]] = {
    "r2": r2_of_measured,
    "best_fit_rate": best_fit_rate,
    "neg_root_mean_squared_error": lambda y, mean: -root_mean_squared_error(y, mean),
    "log_predictive_density": log_predictive_density,
}


def make_simulation_scorer(
    warmup: int = 0, *, metric: str | Callable[..., float] = "r2"
) -> Callable[..., float]:
    """Make a scorer that does not blame a model for not knowing a fold's initial state.

    The first `warmup` outputs of each record set its state and are not scored.
    With metadata routing on, the scorer receives ``records``.

    Parameters
    ----------
    warmup : int, default=0
        How many rows of each record set its state. 0 uses the fitted ``x0_``.
    metric : str or callable, default="r2"
        "r2", "best_fit_rate", "neg_root_mean_squared_error", "log_predictive_density",
        or a function of ``(y_true, y_pred)`` for which greater is better.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, records=None)``, for any ``scoring=`` argument.
    """
    check_scalar(warmup, "warmup", Integral, min_val=0)
    if not callable(metric) and metric not in _METRICS:
        raise ValueError(f"metric must be a function or one of {list(_METRICS)}; got {metric!r}.")
    return _SimulationScorer(warmup, metric)


@dataclass(frozen=True)
class _SimulationScorer:
    warmup: int
    metric: str | Callable[..., float]

    def __call__(self, estimator: Any, X: Any, y: ArrayLike, records: Any = None) -> float:
        inner, transformers = look_inside(estimator)
        measured, rules = read_outputs(y), Rules()
        outputs = measured.y
        check_consistent_length(X, outputs)
        if isinstance(inner, StateSpaceRegressor):
            check_is_fitted(inner)
            rules = inner._time_rules()
            if not transformers:
                match_outputs(measured, inner._fitted.units, "y")
        if transformers and self.metric == "log_predictive_density":
            raise ValueError(
                "A TransformedTargetRegressor gives no bands in the units of y. Score the "
                "regressor without it, since sklpv scales y itself, or choose another metric."
            )
        layout, scored = _layout(X, len(outputs), records, rules), np.ones(len(outputs), bool)
        if inner is not estimator and isinstance(inner, StateSpaceRegressor):
            _warn_of_lost_time(layout.sampling, inner._fitted.sampling)
        for piece in layout.pieces:
            scored[piece.rows[: self.warmup]] = False
        if not scored.any():
            raise ValueError(
                f"warmup={self.warmup} leaves nothing to score. Lower it, or use longer folds."
            )
        options: dict[str, Any] = {} if records is None else {"records": records}
        if self.warmup:
            options["y_init"] = np.where(
                scored[:, None], np.nan, _transformed(outputs, transformers)
            )
        if self.metric == "log_predictive_density":
            results = estimator.predict(X, return_std=True, **options)
        else:
            results = (estimator.predict(X, **options),)
        metric = self.metric if callable(self.metric) else _METRICS[self.metric]
        return float(
            metric(outputs[scored], *(result.reshape(outputs.shape)[scored] for result in results))
        )

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="make_simulation_scorer")
        request.score.add_request(param="records", alias=True)
        return request


def _layout(X: Any, n_rows: int, records: Any, rules: Rules) -> Layout:
    """X may still hold columns that a Pipeline will drop or encode."""
    frame, values = frames.as_frame(X), None
    columns = [] if frame is None else frames.columns(frame)
    if signals := [c for c in columns if c.dtype.is_numeric() or c.dtype.is_boolean()]:
        values = frames.numbers(signals, "X")
    return Layout.of(n_rows, records, find_time(X)[0], rules, values)


def _warn_of_lost_time(given: Sampling, fitted: Sampling | None) -> None:
    if (given.n_bridged or given.n_cuts) and fitted and not (fitted.calendar or fitted.fault):
        warnings.warn(
            "X has gaps in time, but the model was fitted on rows with no time. A step that "
            "returns arrays, such as a scaler, hides the gaps from it. Drop that step, or call "
            'set_output(transform="pandas") on the Pipeline.',
            DataWarning,
            stacklevel=2,
        )


def _transformed(y: Array, transformers: list[Any]) -> Array:
    """Return y as the regressor inside TransformedTargetRegressors sees it."""
    if not transformers:
        return y
    missing = np.isnan(y).any(axis=1)  # a transformer may refuse NaN, or mix the columns
    values = y[~missing]
    for transformer in transformers:
        values = np.asarray(transformer.transform(values)).reshape(len(values), -1)
    result = np.full((len(y), values.shape[1]), np.nan)
    result[~missing] = values
    return result


def _pair(y_true: ArrayLike, other: ArrayLike, name: str = "y_pred") -> tuple[Array, Array]:
    y, values = read_outputs(y_true, "y_true").y, np.asarray(other, float)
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
