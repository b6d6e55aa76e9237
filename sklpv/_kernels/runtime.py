"""How XLA and BLAS are set up while sklpv computes. No other module names XLA's options."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from sklpv._compat.threadpoolctl import set_num_threads

_EXTRA_OPTIONS = "--xla_backend_extra_options"
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_SMALL_LOOPS = f"{_THRESHOLD}=1000000000"
# Splitting such small arrays between threads gains little, and takes cores from other restarts.
ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
# XLA hands even tiny matrix products to a library, and a loop that calls one is no single kernel.
_PASSES = "cpu-parallel-task-assigner,dot-library-rewriter"
SMALL_PRODUCTS = ONE_THREAD | {"xla_disable_hlo_passes": _PASSES}
# Whatever is moved out of a loop of one turn becomes a kernel of its own, which costs a launch.
ONE_TURN = ONE_THREAD | {"xla_disable_hlo_passes": f"{_PASSES},while-loop-invariant-code-motion"}


def request_compiled_loops() -> None:
    """Ask XLA to compile a loop as one kernel, which is ten times faster here.

    jaxlib reads the flag when its backend starts and takes it no other way.
    From 0.12 on it is not needed. It changes speed, never results.
    """
    if tuple(int(part) for part in version("jaxlib").split(".")[:2]) >= (0, 12):
        return
    flags = os.environ.get("XLA_FLAGS", "")
    if flags.strip() and not flags.lstrip().startswith("-"):  # XLA takes it as a file of flags
        try:
            flags = Path(flags).read_text()
        except (OSError, ValueError):
            return
    if _THRESHOLD not in flags and (not flags.strip() or flags.lstrip().startswith("--")):
        os.environ["XLA_FLAGS"] = _with_small_loops(flags.strip())


def _with_small_loops(flags: str) -> str:
    """Join the user's own list of backend options, quoted or not, if there is one."""
    lists = list(re.finditer(rf"""{_EXTRA_OPTIONS}=(?:"([^"]*)"|'([^']*)'|(\S*))""", flags))
    if not lists:
        return f"{flags} {_EXTRA_OPTIONS}={_SMALL_LOOPS}".strip()
    start, end = lists[-1].span(lists[-1].lastindex or 0)
    return flags[:end] + "," * (end > start) + _SMALL_LOOPS + flags[end:]


@cache  # finding the libraries takes milliseconds
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def _one_thread(per_thread: bool) -> Iterator[None]:
    """Limit the libraries whose setting belongs to the calling thread, or the other ones."""
    with ExitStack() as restore:
        for library in _blas_libraries():
            layer = getattr(library, "threading_layer", None)
            own = layer == "openmp" or library.internal_api == "mkl"
            if own == per_thread and (count := library.num_threads or 1) > 1:
                restore.callback(set_num_threads, library, count)
                set_num_threads(library, 1)
        yield


_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle threads spin and starve XLA's.

    It also makes results independent of `n_jobs`. Where the limit is process-wide,
    the first thread to enter sets it and the last to leave lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_one_thread(per_thread=False))
        _users += 1
    try:
        with _one_thread(per_thread=True):
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
