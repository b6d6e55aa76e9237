"""What joblib's active backend tells only through undocumented attributes."""

from joblib.parallel import get_active_backend


def is_nested(prefer: str) -> bool:
    """Whether the caller is itself a task of joblib, such as a candidate of a grid search."""
    backend, _ = get_active_backend(prefer=prefer)
    return bool(backend.nesting_level and getattr(backend, "uses_threads", False))


def can_stream_results(prefer: str) -> bool:
    backend, _ = get_active_backend(prefer=prefer)
    return bool(backend.supports_return_generator)
