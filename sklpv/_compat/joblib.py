"""What joblib offers only through undocumented names."""

import sys
from typing import Any

from joblib import parallel
from joblib.externals.loky import ProcessPoolExecutor as ProcessPoolExecutor
from joblib.externals.loky import process_executor
from joblib.parallel import LokyBackend, get_active_backend


def configured(name: str) -> Any:
    """What `parallel_config` has set, or None. A `prefer` hint makes joblib forget n_jobs."""
    value = getattr(getattr(parallel, "_backend", None), "config", {}).get(name)
    return value if isinstance(value, int | str) else None


def is_nested() -> bool:
    """Whether the caller is itself a task of joblib, such as a candidate of a grid search."""
    backend, _ = get_active_backend()
    return bool(backend.nesting_level and getattr(backend, "uses_threads", False))


def let_worker_grow() -> None:
    """loky takes 300 MB of growth for a leak, and replaces the worker. JAX needs that much."""
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize


def can_stream_results() -> bool:
    backend, _ = get_active_backend()
    return bool(backend.supports_return_generator)


def uses_default_backend() -> bool:
    backend, _ = get_active_backend()
    return isinstance(backend, LokyBackend)
