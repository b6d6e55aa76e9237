"""Worker processes that share their caller's tasks.

joblib's caller only waits: for a second's import in each worker, and with a core to spare.
Here it works too, so a fit needs one process less, and never waits for one to start.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from functools import lru_cache, partial
from multiprocessing.util import Finalize
from typing import Any, TypeVar

from sklpv._compat.joblib import ProcessPoolExecutor, let_worker_grow

Result = TypeVar("Result")
_IDLE_SECONDS = 300  # after which a worker exits, as joblib's do
_BEFORE_QUEUES_CLOSE = 20
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


class Pool:
    def __init__(self, n_workers: int) -> None:
        self._n_workers = n_workers
        self._processes = ProcessPoolExecutor(
            n_workers, timeout=_IDLE_SECONDS, initializer=let_worker_grow, env=_ONE_THREAD
        )
        # The processes would claim tasks ahead of time. These threads hand them one at a time.
        self._threads = ThreadPoolExecutor(n_workers, "sklpv")
        # Or a caller that multiprocessing started would wait, at its exit, for the idle workers.
        stop = partial(self._processes.shutdown, wait=False, kill_workers=True)
        Finalize(self, stop, exitpriority=_BEFORE_QUEUES_CLOSE)

    def start(self, task: Callable[..., object]) -> None:
        """Let each worker import what `task` needs. Until then the caller does all the work."""
        for _ in range(self._n_workers):
            self._submit(callable, task)

    def share(self, calls: Sequence[Callable[[], Result]]) -> Iterator[tuple[int, Result]]:
        """Yield the index and the result of each call, in any order."""
        futures = [self._submit(call) for call in calls]
        try:
            for k, future in enumerate(futures):
                if future.cancel():  # no worker has begun it
                    yield k, calls[k]()
            yield from ((k, f.result()) for k, f in enumerate(futures) if not f.cancelled())
        finally:
            for future in futures:
                future.cancel()

    def _submit(self, task: Callable[..., Result], *arguments: Any) -> Future[Result]:
        def hand_over() -> Result:
            try:
                return self._processes.submit(task, *arguments).result()
            except BrokenExecutor:  # a worker was killed, by Ctrl-C say
                _pool.cache_clear()
                raise

        return self._threads.submit(hand_over)


def pool(n_workers: int) -> Pool:
    """The last one, if it has this size and is not a forked copy."""
    return _pool(n_workers, os.getpid())


@lru_cache(maxsize=1)
def _pool(n_workers: int, pid: int) -> Pool:
    return Pool(n_workers)
