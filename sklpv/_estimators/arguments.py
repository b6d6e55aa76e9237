"""Check the parameters and the arguments that the declared constraints cannot."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from sklpv._data.tables import Inputs
from sklpv._estimation.records import Records
from sklpv._model.units import Units
from sklpv._typing import Array


def layer_sizes(sizes: Any) -> tuple[int, ...]:
    widths = [sizes] if isinstance(sizes, Integral) else list(sizes)
    if not all(isinstance(width, Integral) and int(width) > 0 for width in widths):
        raise ValueError(
            f"hidden_layer_sizes must hold positive integers, such as (8,); got {sizes!r}."
        )
    return tuple(map(int, widths))


def scheduling_columns(features: Any, inputs: Inputs) -> tuple[int, ...]:
    """Return positions among the signals, which leave out any time column."""
    if features is None:
        return ()
    positions: list[int | None] = list(range(inputs.X.shape[1]))
    if inputs.time_column is not None:
        positions.insert(inputs.time_column, None)
    known = {k - shift: at for k, at in enumerate(positions) for shift in (0, len(positions))}
    columns = []
    for feature in [features] if isinstance(features, str | Integral) else features:
        if isinstance(feature, str):
            column = (
                inputs.names.index(feature) if inputs.names and feature in inputs.names else None
            )
        else:
            column = (
                known.get(int(feature))
                if isinstance(feature, Integral) and not isinstance(feature, bool)
                else None
            )
        if column is None or column in columns:
            choices = f"the names {list(inputs.names)} or " if inputs.names else ""
            raise ValueError(
                f"scheduling_features has {feature!r}, which is repeated or is no column of X. "
                f"Use {choices}positions below {len(positions)}."
            )
        columns.append(column)
    if len(columns) == inputs.X.shape[1]:
        raise ValueError(
            "scheduling_features takes every column of X. Leave at least one as an input."
        )
    return tuple(columns)


def noise_covariance(given: Any, units: Units) -> Array | None:
    """Return the matrix in scaled units."""
    if given is None:
        return None
    n, covariance = len(units.output_names), np.asarray(given, float)
    if covariance.shape in ((), (n,)):
        covariance = np.diag(np.broadcast_to(covariance, n))
    if (
        covariance.shape == (n, n)
        and np.isfinite(covariance).all()
        and np.all(np.diag(covariance) > 0)
    ):
        std = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(std, std)
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-12:
            return covariance / units.output_covariance(np.ones((n, n)))
    raise ValueError(
        f"noise_covariance must be a positive variance, {n} of them, or a symmetric positive "
        f"definite matrix of shape ({n}, {n}); got {given!r}."
    )


def delays(given: Any, n_inputs: int, records: Records) -> tuple[int, ...]:
    values = np.asarray(given)
    if values.dtype.kind not in "iu" or values.shape not in ((), (n_inputs,)) or values.min() < 0:
        raise ValueError(
            f"delay must be a whole number of samples, or one for each of the {n_inputs} inputs; "
            f"got {given!r}."
        )
    if 2 * values.max() > records.lengths.max():
        raise ValueError(
            f"A delay of {values.max()} samples needs a record twice as long, but the longest has "
            f"{records.lengths.max()} rows. delay counts samples, not seconds."
        )
    return tuple(np.broadcast_to(values, n_inputs).tolist())


def check_confidence(confidence: float) -> None:
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}.")


def check_horizon(horizon: int) -> None:
    if not isinstance(horizon, Integral) or isinstance(horizon, bool) or horizon < 1:
        raise ValueError(f"horizon must be a positive integer, in samples; got {horizon!r}.")
