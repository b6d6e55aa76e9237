"""How XLA and BLAS are set up while sklpv computes. No other module names XLA's options."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.metadata import version

from threadpoolctl import ThreadpoolController

_EXTRA_OPTIONS = "--xla_backend_extra_options"
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
# Splitting such small arrays between threads gains little, and takes cores from other restarts.
ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


def request_compiled_loops() -> None:
    """Ask XLA to compile a loop as one kernel, which is ten times faster here.

    jaxlib reads the flag when its backend starts and takes it no other way.
    From 0.12 on it is not needed. It changes speed, never results.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    release = tuple(int(part) for part in version("jaxlib").split(".")[:2])
    if release < (0, 12) and _EXTRA_OPTIONS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_SMALL_LOOPS}".strip()


_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle threads spin and starve XLA's.

    It also makes results independent of `n_jobs`. The limit is process-wide, so
    the first thread to enter sets it and the last to leave lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
