"""Read which inputs are measured, and signals that may be previewed."""

from numbers import Integral
from typing import Any

import numpy as np

from sklpv._model.lpv import LPVModel
from sklpv._plant.arguments import as_numbers
from sklpv._typing import Array


def measured_columns(model: LPVModel, measured_inputs: Any) -> list[int]:
    """The columns of X that the controller does not set, in their order in X."""
    names, columns = model.feature_names, set(model.scheduling_columns)
    if isinstance(measured_inputs, str | Integral):
        measured_inputs = [measured_inputs]
    for column in () if measured_inputs is None else measured_inputs:
        if isinstance(column, str) and column in names:
            columns.add(names.index(column))
        elif (
            isinstance(column, Integral)
            and not isinstance(column, bool)
            and column in range(len(names))
        ):
            columns.add(int(column))
        else:
            raise ValueError(
                f"measured_inputs must hold names or positions among {list(names)}; got {column!r}."
            )
    if len(columns) == len(names):
        raise ValueError("Every input is measured, so none is left to manipulate. Name fewer.")
    return sorted(columns)


def preview(values: Any, signals: tuple[str, ...], n_rows: int, name: str) -> Array:
    """Return a row for each coming sample. The last row given is held."""
    rows = as_numbers(values, name, signals)
    shape = rows.shape
    if rows.ndim < 2:
        rows = np.full((1, len(signals)), rows) if rows.ndim == 0 else rows[None]
    if rows.ndim != 2 or rows.shape[1] != len(signals) or len(rows) == 0:
        raise ValueError(
            f"{name} needs one number for each of {list(signals)}, or to preview it an array of "
            f"shape (n_samples, {len(signals)}); got shape {shape}."
        )
    if not np.isfinite(rows).all():
        raise ValueError(f"{name} contains NaN or infinity. Pass a finite value for each entry.")
    return rows[np.minimum(np.arange(n_rows), len(rows) - 1)]
