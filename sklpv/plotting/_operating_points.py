"""The operating points that a display is asked for, and their legend."""

from typing import Any

import numpy as np

from sklpv._plant.arguments import as_numbers
from sklpv._typing import Array
from sklpv.analysis import OperatingPoint, operating_point


def as_points(estimator: Any, points: Any) -> list[OperatingPoint]:
    """Accept one point or several, each an OperatingPoint or its input."""
    if isinstance(points, OperatingPoint):
        return [points]
    if not (isinstance(points, list | tuple) and any(hasattr(each, "system") for each in points)):
        points = np.atleast_1d(as_numbers(points, "operating_points"))
        if points.ndim == 1 and len(estimator.model_.feature_names) > 1:
            points = points[None]
    if len(points) == 0:
        raise ValueError("operating_points is empty. Pass at least one row of X.")
    return [
        each if isinstance(each, OperatingPoint) else operating_point(estimator, u=each)
        for each in points
    ]


def label(symbol: str, values: Any) -> str:
    return f"{symbol} = {', '.join(f'{value:.3g}' for value in values)}" if len(values) else "model"


def legend(axes: Array, own_figure: bool) -> None:
    first = axes[0, 0]
    handles = first.get_legend_handles_labels()
    if own_figure:
        first.figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    else:
        first.legend(*handles)
