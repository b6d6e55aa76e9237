"""Refuse a model that the data or the machine cannot carry."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._uncertainty.identified import Identified
from sklpv.exceptions import ModelTooLargeError

_GIB = 2**30
_MAX_STABLE_SCHEDULING = 10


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
