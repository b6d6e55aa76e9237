"""Export to MATLAB."""

import warnings
from typing import Any

import numpy as np

from sklpv._files import archive
from sklpv._model.lpv import MATRICES
from sklpv._plant.estimators import as_estimator
from sklpv._typing import Array
from sklpv.exceptions import DataWarning


def export_mat(estimator: Any, path: archive.Location) -> None:
    """Write the matrices, the network and the covariance to a MATLAB ``.mat`` file.

    The manual's page on files gives the layout, and MATLAB code to simulate it.

    Parameters
    ----------
    estimator : BLAEstimator or LPVSSRegressor
        Fitted. Of a Pipeline, the last step is exported, in the units that it sees,
        with a warning if those are not the units of X.
    path : str or path-like
        The file to write.
    """
    from scipy.io import savemat

    given, estimator = estimator, as_estimator(estimator, any_units=True)
    try:
        as_estimator(given)
    except ValueError as other_units:
        warnings.warn(str(other_units), DataWarning, stacklevel=2)
    model, posterior, delayed = estimator.model_, estimator.posterior_, estimator.delay_.any()
    variables = {
        # MATLAB stacks along the last axis: A(:, :, 1) is A_0.
        **{name: np.moveaxis(getattr(model, name), 0, -1) for name in MATRICES},
        "weights": _cell([W for W, _ in model.layers]),
        "biases": _cell([b[:, None] for _, b in model.layers]),
        "activation": model.activation,
        "bounded": model.bounded,
        "scheduling_range": model.scheduling_range,
        "input_columns": np.array(model.input_columns) + 1.0,
        "Ts": model.dt or -1.0,
        "feature_names": _cell(list(model.feature_names)),
        "output_names": _cell(list(model.output_names)),
        "x0": np.atleast_2d(estimator.x0_).T,
        "noise_covariance": estimator.noise_covariance_,
        "parameters": posterior.mean,
        # Dead time pads it with zeros, by the gigabyte.
        "covariance": posterior._sparse_covariance() if delayed else posterior.covariance,
    }
    with archive.replacing(path) as file:
        savemat(file, variables, oned_as="column")


def _cell(items: list[Any]) -> Array:
    cell = np.empty(len(items), object)
    for k, item in enumerate(items):
        cell[k] = item
    return cell
