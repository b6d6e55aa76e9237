"""Python 3.12's `cached_property`, for 3.11."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

Value = TypeVar("Value")


class cached_property(functools.cached_property[Value]):
    """Without the lock that all instances share, on which unrelated fits would queue.

    On Dask they would deadlock, since its holder may wait for tasks that need their threads.
    """

    def __init__(self, func: Callable[[Any], Value]) -> None:
        super().__init__(func)
        self.lock = nullcontext()
