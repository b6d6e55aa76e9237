"""Scores for simulations, forecasts and their bands. Entries of y that are NaN drop out."""

from sklpv.metrics._scorers import make_forecast_scorer, make_simulation_scorer
from sklpv.metrics._scores import (
    best_fit_rate,
    coverage,
    in_confidence_region,
    log_predictive_density,
    root_mean_squared_error,
)

__all__ = [
    "best_fit_rate",
    "coverage",
    "in_confidence_region",
    "log_predictive_density",
    "make_forecast_scorer",
    "make_simulation_scorer",
    "root_mean_squared_error",
]
