"""Scorers for scikit-learn's searches, which know that rows are consecutive samples."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import check_consistent_length, check_scalar
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from sklpv._data import frames
from sklpv._data.gaps import Rules, Sampling
from sklpv._data.layout import Layout
from sklpv._data.tables import match_outputs, read_outputs
from sklpv._data.timeline import find_time
from sklpv._estimators.arguments import check_horizon
from sklpv._estimators.base import StateSpaceRegressor
from sklpv._estimators.pipelines import look_inside
from sklpv._estimators.predicting import r2_of_measured
from sklpv._typing import Array
from sklpv.exceptions import DataWarning
from sklpv.metrics._scores import best_fit_rate, log_predictive_density, root_mean_squared_error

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
    return _SimulationScorer(warmup, metric)


def make_forecast_scorer(
    horizon: int = 1, *, warmup: int = 20, metric: str | Callable[..., float] = "r2"
) -> Callable[..., float]:
    """Make a scorer of ``predict_ahead``, for a model that will forecast from measured outputs.

    With metadata routing on, the scorer receives ``records``.

    Parameters
    ----------
    horizon : int, default=1
        How many samples ahead to forecast.
    warmup : int, default=20
        How many rows of each record the filter takes before its first scored
        forecast. So the first ``warmup + horizon - 1`` rows are not scored.
    metric : str or callable, default="r2"
        As in :func:`make_simulation_scorer`.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, records=None)``, for any ``scoring=`` argument.
    """
    check_horizon(horizon)
    return _ForecastScorer(warmup, metric, horizon)


@dataclass(frozen=True)
class _Scorer:
    """Leaves out the first rows of each record, and scores a prediction of the rest."""

    maker: ClassVar[str]
    warmup: int
    metric: str | Callable[..., float]

    def __post_init__(self) -> None:
        check_scalar(self.warmup, "warmup", Integral, min_val=0)
        if not callable(self.metric) and self.metric not in _METRICS:
            raise ValueError(
                f"metric must be a function or one of {list(_METRICS)}; got {self.metric!r}."
            )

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
        if transformers and self._needs_std:
            raise ValueError(
                "A TransformedTargetRegressor gives no bands in the units of y. Score the "
                "regressor without it, since sklpv scales y itself, or choose another metric."
            )
        layout, scored = _layout(X, len(outputs), records, rules), np.ones(len(outputs), bool)
        if inner is not estimator and isinstance(inner, StateSpaceRegressor):
            _warn_of_lost_time(layout.sampling, inner._fitted.sampling)
        for piece in layout.pieces:
            scored[piece.rows[: self._n_unscored]] = False
        if not scored.any():
            raise ValueError(
                f"warmup={self.warmup} leaves nothing to score, as no record is longer than "
                f"{self._n_unscored} rows. Lower it, or use longer folds."
            )
        results = self._predict(estimator, X, _transformed(outputs, transformers), records, scored)
        metric = self.metric if callable(self.metric) else _METRICS[self.metric]
        return float(
            metric(outputs[scored], *(result.reshape(outputs.shape)[scored] for result in results))
        )

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=self.maker)
        request.score.add_request(param="records", alias=True)
        return request

    @property
    def _needs_std(self) -> bool:
        return self.metric == "log_predictive_density"

    @property
    def _n_unscored(self) -> int:
        return self.warmup

    def _predict(
        self, estimator: Any, X: Any, y: Array, records: Any, scored: Array
    ) -> Sequence[Array]:
        """Return the mean, and the std if it is needed. y is as the innermost regressor sees it."""
        raise NotImplementedError


class _SimulationScorer(_Scorer):
    maker = "make_simulation_scorer"

    def _predict(
        self, estimator: Any, X: Any, y: Array, records: Any, scored: Array
    ) -> Sequence[Array]:
        options: dict[str, Any] = {} if records is None else {"records": records}
        if self.warmup:
            options["y_init"] = np.where(scored[:, None], np.nan, y)
        inner, transformers = look_inside(estimator)
        if not isinstance(inner, StateSpaceRegressor):
            inner, transformers = estimator, []
        else:  # a search passes no keywords on to predict
            X = _features_inside(estimator, X, records)
        if self._needs_std:
            return inner.predict(X, return_std=True, **options)
        return [_untransformed(inner.predict(X, **options), transformers)]


@dataclass(frozen=True)
class _ForecastScorer(_Scorer):
    maker = "make_forecast_scorer"
    horizon: int

    @property
    def _n_unscored(self) -> int:
        return self.warmup + self.horizon - 1

    def _predict(
        self, estimator: Any, X: Any, y: Array, records: Any, scored: Array
    ) -> Sequence[Array]:
        # Pipelines and other wrappers have no predict_ahead, so their work is done here.
        inner, transformers = look_inside(estimator)
        if not hasattr(inner, "predict_ahead"):
            raise TypeError(
                f"{type(inner).__name__} has no predict_ahead. A forecast scorer needs a "
                "BLAEstimator or an LPVSSRegressor, or a Pipeline that ends in one."
            )
        X = _features_inside(estimator, X, records)
        mean, std = inner.predict_ahead(X, y, self.horizon, records=records, return_std=True)
        return [mean, std] if self._needs_std else [_untransformed(mean, transformers)]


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


def _features_inside(estimator: Any, X: Any, records: Any) -> Any:
    """Return X as it reaches the innermost regressor."""
    if isinstance(estimator, FrozenEstimator):
        return _features_inside(estimator.estimator, X, records)
    if isinstance(estimator, TransformedTargetRegressor):
        return _features_inside(estimator.regressor_, X, records)
    if hasattr(estimator, "best_estimator_"):
        return _features_inside(estimator.best_estimator_, X, records)
    if not isinstance(estimator, Pipeline):
        return X
    if len(estimator) > 1:
        head, routed = estimator[:-1], get_config()["enable_metadata_routing"]
        wanted = routed and get_routing_for_object(head).consumes("transform", ["records"])
        X = head.transform(X, records=records) if wanted else head.transform(X)
    return _features_inside(estimator[-1], X, records)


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


def _untransformed(mean: Array, transformers: list[Any]) -> Array:
    for transformer in reversed(transformers):
        mean = np.asarray(transformer.inverse_transform(mean.reshape(len(mean), -1)))
    return mean
