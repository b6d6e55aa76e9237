"""Warn of faulty readings, and say how to mend them."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sklpv._data import faults
from sklpv._estimation.noise import fault_codes, spikes
from sklpv._estimation.records import Records
from sklpv._model.units import Units
from sklpv._typing import Array
from sklpv.exceptions import DataWarning

_SPIKES_SHARE = 1 / 3  # of an output's squared errors
_LISTED = 5  # rows, at most


@dataclass(frozen=True)
class Log:
    records: Records
    rows: Array  # of X, at each sample
    units: Units
    errors: Array  # of the model's forecasts, one step ahead
    loop_errors: Array | None  # RMS, of its free run, if it is stable and took the log for a loop
    robust: bool

    def warn_of_faults(self) -> bool:
        """Return whether there were any."""
        found = [*self._held(), *self._frozen(), *self._wild(), *self._early()]
        found += list(self._spikes()) or self._dropouts()
        found = found or list(self._jumps())  # any other fault may end in a jump
        for message in found:
            warnings.warn(message, DataWarning, stacklevel=2)
        return bool(found)

    def _held(self) -> Iterator[str]:
        lengths = faults.hold_lengths(self.records)
        for length, name in zip(lengths, self.units.output_names, strict=True):
            if length > 1:
                yield (
                    f"{name} repeats each reading for about {length} samples, as a slow sensor's "
                    "log does once it is filled forward. The fit takes each repeat for a new "
                    "measurement, so the plant seems slower and noisier than it is. Set the "
                    "repeats to NaN, with y.mask(y.diff() == 0) in pandas."
                )

    def _frozen(self) -> Iterator[str]:
        for output, name in zip(self.records.y.T, self.units.output_names, strict=True):
            if stretches := faults.frozen_stretches(output):
                spans = [f"{self.rows[s.start]} to {self.rows[s.stop - 1]}" for s in stretches]
                yield (
                    f"{name} stands still in rows {_listed(spans)}. If its sensor or the logger "
                    "froze, put NaN in its place there."
                )

    def _wild(self) -> Iterator[str]:
        for wild, k in zip(faults.wild_inputs(self.records).T, self.units.order, strict=True):
            if wild.any():
                yield (
                    f"{self.units.feature_names[k]} lies far outside its range in row(s) "
                    f"{self._where(np.flatnonzero(wild))}, and the outputs do not answer. A fault, "
                    "or a code such as -999, hides what the input does: interpolate over it."
                )

    def _spikes(self) -> Iterator[str]:
        """Only where they are large enough to have steered the fit."""
        if self.robust:
            return
        y, names = self.records.y, np.array(self.units.output_names)
        marked, squares = spikes(y, self.errors), np.nan_to_num(self.errors) ** 2
        marked &= np.sum(squares * marked, axis=0) > _SPIKES_SHARE * squares.sum(axis=0)
        marked |= fault_codes(y)
        if marked.any():
            yield (
                f"{marked.sum()} lone spike(s) or fault code(s) in "
                f"{', '.join(names[marked.any(axis=0)])} weigh heavily in the fit. If they are "
                'faults of the sensor, use loss="robust", or put NaN in their place.'
            )

    def _dropouts(self) -> Iterator[str]:
        """They can be too many to count as spikes, or for the robust loss."""
        y, units = self.records.y, self.units
        for k, name in enumerate(units.output_names):
            if len(lost := np.flatnonzero(faults.dropouts(y[:, k], self.errors[:, k]))):
                value = units.y.undo(y[lost[0]])[k]
                value = 0 if abs(value) < 1e-9 * units.y.spread[k] else value  # from the scaling
                yield (
                    f"{name} leaps to {value:g} and back in rows {self._where(lost)}. If that "
                    "value marks a lost reading, put NaN in its place."
                )

    def _early(self) -> Iterator[str]:
        if self.loop_errors is None:
            return
        leads = faults.leads(self.records, self.loop_errors)
        for lead, name in zip(leads, self.units.output_names, strict=True):
            if lead:
                yield (
                    f"{name} moves about {lead} samples before the inputs that explain it, so the "
                    "model misses it. If its clock runs early, move it later, with "
                    f"y.shift({lead + 3}) in pandas: the fit finds the dead time that is left. If "
                    "a controller makes the inputs from it, record more changes of the set point."
                )

    def _jumps(self) -> Iterator[str]:
        jumps, names = faults.jumps(self.records, self.errors), np.array(self.units.output_names)
        if jumps.any():
            yield (
                f"{', '.join(names[jumps.any(axis=0)])} jumps in row(s) "
                f"{self._where(np.nonzero(jumps)[0])}, with no cause that the model sees. If a new "
                "experiment begins there, label each with `records`. If the sensor was reset, add "
                "an input that steps from 0 to 1 there."
            )

    def _where(self, samples: Array) -> str:
        return _listed([str(row) for row in np.unique(self.rows[samples])])


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more
