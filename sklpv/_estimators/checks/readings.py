"""Warn of faulty readings, and say how to mend them."""

import warnings

import numpy as np

from sklpv._data import faults
from sklpv._estimation.noise import fault_codes, spikes
from sklpv._estimation.records import Records
from sklpv._typing import Array
from sklpv.exceptions import DataWarning

_SPIKES_SHARE = 1 / 3  # of an output's squared errors


def warn_of_held_outputs(records: Records, names: tuple[str, ...]) -> None:
    for length, name in zip(faults.hold_lengths(records), names, strict=True):
        if length > 1:
            warnings.warn(
                f"{name} repeats each reading for about {length} samples, as a slow sensor's log "
                "does once it is filled forward. The fit takes each repeat for a new measurement, "
                "so the plant seems slower and noisier than it is. Set the repeats to NaN, with "
                "y.mask(y.diff() == 0) in pandas.",
                DataWarning,
                stacklevel=2,
            )


def warn_of_spikes(y: Array, predictions: Array, names: tuple[str, ...]) -> None:
    """Only where they are large enough to have steered the fit."""
    errors = y - predictions
    marked, squares = spikes(y, errors), np.nan_to_num(errors) ** 2
    marked &= np.sum(squares * marked, axis=0) > _SPIKES_SHARE * squares.sum(axis=0)
    marked |= fault_codes(y)
    if marked.any():
        warnings.warn(
            f"{marked.sum()} lone spike(s) or fault code(s) in "
            f"{', '.join(np.array(names)[marked.any(axis=0)])} weigh heavily in the fit. "
            "If they are faults of the sensor, use "
            'loss="robust", or put NaN in their place.',
            DataWarning,
            stacklevel=2,
        )
