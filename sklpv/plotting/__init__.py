"""Plots of a fitted model, as scikit-learn ``Display`` classes.

They need matplotlib, from the ``plot`` extra.
"""

from sklpv.plotting._bode import BodeDisplay
from sklpv.plotting._calibration import CalibrationDisplay
from sklpv.plotting._prediction import PredictionDisplay
from sklpv.plotting._residuals import ResidualCorrelationDisplay
from sklpv.plotting._scheduling import SchedulingDisplay
from sklpv.plotting._selection import SelectionDisplay
from sklpv.plotting._step import StepResponseDisplay

__all__ = [
    "BodeDisplay",
    "CalibrationDisplay",
    "PredictionDisplay",
    "ResidualCorrelationDisplay",
    "SchedulingDisplay",
    "SelectionDisplay",
    "StepResponseDisplay",
]
