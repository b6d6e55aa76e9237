"""A simulation or a forecast, laid out in time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sklpv._data import tables
from sklpv._estimators.pipelines import final_step
from sklpv._extras import require
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array


@dataclass(frozen=True)
class Run:
    """Each array has every sample, bridged ones too, with the records end to end."""

    model: LPVModel
    X: Array
    y: Array | None
    mean: Array
    std: Array
    scheduling: Array
    starts: Array

    @classmethod
    def of(
        cls, estimator: Any, X: Any, y: Any, horizon: int | None, x0: Any, y_init: Any, records: Any
    ) -> Self:
        """A forecast is NaN at the samples that have no row, and has no scheduling."""
        require("matplotlib.pyplot", "plot")
        if horizon is not None and (y is None or x0 is not None or y_init is not None):
            raise ValueError(
                "With a horizon, each forecast starts from the outputs measured before it. "
                "Give y, and neither x0 nor y_init."
            )
        estimator, X = final_step(estimator, X)
        if horizon is None:
            with estimator._simulator(X, x0, y_init, records) as simulator:
                result, inputs = estimator._simulation(simulator, slice(None)), simulator.inputs
            band, scheduling = (result.mean, result.std), result.scheduling
        else:
            inputs = estimator._read_inputs(X, records)
            rows = estimator.predict_ahead(X, y, horizon, records=records, return_std=True)
            band = tuple(map(inputs.layout.to_grid, rows))
            scheduling = np.zeros((len(band[0]), 0))
        layout = inputs.layout
        if y is not None:
            outputs = tables.read_targets(estimator, y, len(inputs.X))
            y = layout.to_grid(tables.match_outputs(outputs, estimator._fitted.units, "y"))
        mean, std = (values.reshape(len(values), -1) for values in band)
        return cls(estimator.model_, layout.hold(inputs.X), y, mean, std, scheduling, layout.starts)
