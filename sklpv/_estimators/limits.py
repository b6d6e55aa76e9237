"""Refuse a model that the data or the machine cannot carry, and warn of doubtful data."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from sklpv._estimation.fitting import Settings
from sklpv._estimation.noise import fault_codes, spikes
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear.excitation import common_period, excitation_orders, hold_lengths
from sklpv._linear.feedback import Loop
from sklpv._linear.nonlinearity import LEVEL, p_value
from sklpv._model.units import Units
from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified
from sklpv.exceptions import DataWarning, DivergenceWarning, ModelTooLargeError

_GIB = 2**30
_MAX_STABLE_SCHEDULING = 10
_MOST_LAG_PER_STATE = 8  # rows; no fewer states can stand in for a dead time
_WORSE = 2.0  # times the training error
_SWIFT = 0.5  # of an output's spread, by which it moves from one reading to the next
_SPIKES_SHARE = 1 / 3  # of an output's squared errors


def check_size(structure: Structure, records: Records, stable: bool = False) -> None:
    needed, available = bytes_needed(structure, records), _memory()
    if needed > available:
        raise ModelTooLargeError(
            f"A model of {structure.n_parameters:,} parameters on {len(records):,} samples in "
            f"{len(records.starts):,} records needs about {needed / _GIB:,.1f} GiB of memory, and "
            f"this machine has {available / _GIB:.1f} GiB. Reduce n_states, n_scheduling or "
            "hidden_layer_sizes: memory grows with the square of the number of parameters."
        )
    if stable and structure.n_scheduling > _MAX_STABLE_SCHEDULING:
        raise ModelTooLargeError(
            f"stable=True checks 2**{structure.n_scheduling} corners of the scheduling box. "
            f"Reduce n_scheduling to {_MAX_STABLE_SCHEDULING} or less."
        )
    measured, least = int(np.isfinite(records.y).any(axis=1).sum()), 2 * structure.n_states + 1
    if measured < least:
        raise ValueError(
            f"n_states={structure.n_states} needs at least {least} samples with a measured output, "
            f"but got {measured} sample(s). Lower n_states, or record more data."
        )


def bytes_needed(structure: Structure, records: Records) -> int:
    p, n_x, n_y = structure.n_parameters, structure.n_states, structure.n_outputs
    hessians = 12 * p**2
    chunk = 1024 * p * (n_y + structure.n_scheduling + 1)
    initial_states = 6 * len(records.starts) * n_x * p
    signals = 6 * len(records) * (n_x + 3 * n_y + records.v.shape[1])
    return 8 * (hessians + chunk + initial_states + signals)


def warn_of_doubtful_data(
    records: Records, names: tuple[str, ...], n_states: int, loop: Loop
) -> None:
    """`names` are those of the inputs."""
    orders = excitation_orders(records, len(names))
    enough = min(max(2 * n_states, 3), 5)
    if poor := [name for name, order in zip(names, orders, strict=True) if order < enough]:
        warnings.warn(
            f"Poor excitation: {', '.join(poor)} is constant or holds too few frequencies to "
            "identify the dynamics, so expect wide bands on other inputs. Record a richer "
            "input, such as noise, steps or a sweep.",
            DataWarning,
            stacklevel=2,
        )
    if records.moves_only_between:
        warnings.warn(
            "Poor excitation: the inputs differ between records, but never move within one. Such "
            "records give the static gains and the poles, and not how a response sets in. Begin "
            "each log a few rows before its step.",
            DataWarning,
            stacklevel=2,
        )
    if (period := common_period(records)) > 1 and _moves_swiftly(records.y):
        warnings.warn(
            f"The outputs are read in step with the inputs' moves, on a clock of {period} rows. "
            "Such records do not show the response between readings, so do not trust the dead "
            "time, the means or the bands there. Vary the times of the readings, or keep only the "
            "rows that have one.",
            DataWarning,
            stacklevel=2,
        )
    if loop.hidden:
        warnings.warn(
            "The input is an exact function of the output, as under feedback with a constant set "
            "point. Such a loop hides the plant: the data show only the controller, so do not "
            "trust the gains. Record changes of the set point, or add a dither to the input.",
            DataWarning,
            stacklevel=2,
        )


def _moves_swiftly(y: Array) -> bool:
    readings = (column[np.isfinite(column)] for column in y.T)
    return any(len(r) > 1 and np.diff(r).std() > _SWIFT * r.std() for r in readings)


def warn_of_held_outputs(records: Records, names: tuple[str, ...]) -> None:
    for length, name in zip(hold_lengths(records), names, strict=True):
        if length > 1:
            warnings.warn(
                f"{name} repeats each reading for about {length} samples, as a slow sensor's log "
                "does once it is filled forward. The fit takes each repeat for a new measurement, "
                "so the plant seems slower and noisier than it is. Set the repeats to NaN, with "
                "y.mask(y.diff() == 0) in pandas.",
                DataWarning,
                stacklevel=2,
            )


def warn_of_late_paths(lags: tuple[int, ...], n_states: int, names: tuple[str, ...]) -> None:
    """Only of those that the model has far too few states to hold."""
    for lag, name in zip(lags, names, strict=False):
        if lag > _MOST_LAG_PER_STATE * n_states:
            warnings.warn(
                f"{name} seems to act a second time, {lag} samples later, and the linear model "
                "leaves that out. If the plant has such a path, give the column twice: each copy "
                "gets a dead time of its own.",
                DataWarning,
                stacklevel=2,
            )


def warn_of_curved_gain(slowest: float) -> None:
    if np.isfinite(slowest):
        warnings.warn(
            "Poor excitation: the inputs seldom return to a level, so a slow mode and a gain that "
            "changes with the level fit almost alike. The fit took the second, kept its time "
            f"constants under {slowest:.0f} samples, and widened its bands. To tell the two apart, "
            "step both up and down, or hold a level for longer.",
            DataWarning,
            stacklevel=2,
        )


def warn_of_constant_scheduling(records: Records, units: Units) -> None:
    spans = np.ptp(records.v[:, len(units.input_names) :], axis=0)
    names = [units.feature_names[k] for k in units.scheduling_columns]
    if constant := [name for name, span in zip(names, spans, strict=True) if span == 0]:
        warnings.warn(
            f"Poor excitation: {', '.join(constant)} is constant, so the fit cannot learn how it "
            "schedules the plant, and the bands hold only at that value. Record other values.",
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


def warn_of_unstable_plant() -> None:
    warnings.warn(
        "The plant looks unstable, and recorded under feedback. A model that is fitted to a free "
        'run cannot be trusted then: use disturbance="auto", and give no noise_covariance.',
        DivergenceWarning,
        stacklevel=2,
    )


def warn_of_new_nonlinearity(
    before: Identified, linear: Identified, template: Structure, raw: Records, settings: Settings
) -> None:
    """For a warm start. The test alone would also flag a small mode that the model lacks."""
    if not np.any(linear.residual_std > _WORSE * before.residual_std):
        return
    records = raw.delayed(linear.delay, linear.pasts)
    if 0 < p_value(linear.fit, template, records, settings) < LEVEL:
        warnings.warn(
            "These records show a nonlinearity, but warm_start keeps the linear model of the first "
            "fit. Set warm_start=False to search for a nonlinear one.",
            DataWarning,
            stacklevel=2,
        )


def check_stable_range(identified: Identified, records: Records) -> None:
    """A stable model contracts only over the measured scheduling values of its first fit."""
    structure = identified.structure
    if identified.fit.norm is None or structure.scheduling_map != "measured":
        return
    if np.abs(records.v[:, structure.n_inputs :]).max() > 1 + 1e-9:
        raise ValueError(
            "The scheduling_features leave the range of the first fit, the only one over which "
            "stable=True holds. Fit afresh on all the records, with warm_start=False."
        )


def _memory() -> int:
    """The machine's memory, or what its container or `ulimit` leaves if that is less."""
    total = 16 * _GIB  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *_cgroup_limits(), *_left_by_ulimit()])


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's group and of each group above it, in either version."""
    groups = {Path()}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    root = Path("/sys/fs/cgroup")
    for group in groups:
        for file in root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes":
            with suppress(ValueError, OSError):
                yield int(file.read_text())


def _left_by_ulimit() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        limit, pages = resource.getrlimit(kind)[0], 0
        with suppress(OSError):
            pages = int(Path("/proc/self/statm").read_text().split()[field])
        if limit != resource.RLIM_INFINITY:
            yield max(limit - pages * resource.getpagesize(), 0)
