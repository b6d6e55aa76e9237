"""Learn a nonlinear dynamic system as an LPV state-space model, with uncertainty bands."""

from importlib import import_module
from typing import TYPE_CHECKING

from sklpv import exceptions as exceptions
from sklpv._kernels.runtime import request_compiled_loops

__version__ = "0.2.0"

if TYPE_CHECKING:
    from sklpv._estimators.bla import BLAEstimator as BLAEstimator
    from sklpv._estimators.lpv import LPVSSRegressor as LPVSSRegressor
    from sklpv._estimators.simulation import Simulation as Simulation
    from sklpv._estimators.simulation import SimulationState as SimulationState
    from sklpv._export.c import export_c as export_c
    from sklpv._files.estimators import load as load
    from sklpv._files.estimators import save as save
    from sklpv._files.matlab import export_mat as export_mat
    from sklpv._forecasting.filter import Filter as Filter
    from sklpv._model.lpv import LPVModel as LPVModel
    from sklpv._model.posterior import Posterior as Posterior
    from sklpv._selection.report import Selection as Selection
else:
    # Names load on first use, so that a worker process starts without scikit-learn.
    _MODULES = {
        "BLAEstimator": "_estimators.bla",
        "Filter": "_forecasting.filter",
        "LPVModel": "_model.lpv",
        "LPVSSRegressor": "_estimators.lpv",
        "Posterior": "_model.posterior",
        "Selection": "_selection.report",
        "Simulation": "_estimators.simulation",
        "SimulationState": "_estimators.simulation",
        "export_c": "_export.c",
        "export_mat": "_files.matlab",
        "load": "_files.estimators",
        "save": "_files.estimators",
    }
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'sklpv' has no attribute {name!r}")
        return getattr(import_module(f"sklpv.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, *globals()]


request_compiled_loops()
