"""Setting a BLAS library's threads from whichever Python thread happens to be running."""

from typing import Any


def set_num_threads(library: Any, count: int) -> None:
    """threadpoolctl 3.8 lets the first thread that limits OpenBLAS own it, and ignores others."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)
