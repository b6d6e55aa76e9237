"""Learn a nonlinear dynamic system as an LPV state-space model, with uncertainty bands."""

from sklpv._estimators.bla import BLAEstimator
from sklpv._estimators.lpv import LPVSSRegressor
from sklpv._estimators.simulation import Simulation, SimulationState
from sklpv._export.c import export_c
from sklpv._files.estimators import load, save
from sklpv._files.matlab import export_mat
from sklpv._forecasting.filter import Filter
from sklpv._model.lpv import LPVModel
from sklpv._model.posterior import Posterior
from sklpv._selection.report import Selection

__version__ = "0.2.0"
__all__ = [
    "BLAEstimator",
    "Filter",
    "LPVModel",
    "LPVSSRegressor",
    "Posterior",
    "Selection",
    "Simulation",
    "SimulationState",
    "export_c",
    "export_mat",
    "load",
    "save",
]
