"""Run independent tasks as `n_jobs` and joblib's configuration say, and show progress."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm

from sklpv._compat.joblib import can_stream_results, configured, is_nested, uses_default_backend
from sklpv._kernels.runtime import single_threaded_blas
from sklpv._pool import Pool, pool

Item = TypeVar("Item")
Result = TypeVar("Result")
_AHEAD = 8  # items, which take memory


@dataclass(frozen=True)
class Workers:
    """Processes, unless `parallel_config` says otherwise: threads would contend for the GIL."""

    n_jobs: int | None = 1
    verbose: bool = False

    @property
    def parallel(self) -> bool:
        """Inside another joblib task, a grid search's say, the cores are taken already."""
        return not is_nested() and effective_n_jobs(self._requested) > 1

    @property
    def _requested(self) -> int | None:
        return configured("n_jobs") if self.n_jobs is None else self.n_jobs

    @property
    def _pool(self) -> Pool | None:
        own = self.parallel and uses_default_backend()
        return pool(effective_n_jobs(self._requested) - 1) if own else None

    def start(self, task: Callable[..., object]) -> None:
        """Let the processes import what `task` needs, while the caller goes on."""
        if processes := self._pool:
            processes.start(task)

    def map(
        self, task: Callable[..., Result], *arguments: Sequence[Any], label: str = ""
    ) -> list[Result]:
        """As the built-in `map`. With a `label`, show the progress."""
        calls = [partial(_run, task, item) for item in zip(*arguments, strict=True)]
        results = dict(self.progress(label, iterable=self._results(calls), total=len(calls)))
        return [results[k] for k in range(len(calls))]

    def _results(self, calls: list[partial[Result]]) -> Iterator[tuple[int, Result]]:
        if len(calls) < 2 or not self.parallel:
            return enumerate(call() for call in calls)
        if processes := self._pool:
            return processes.share(calls)
        form = "generator" if self.verbose and can_stream_results() else "list"
        parallel = Parallel(self._requested, batch_size=1, return_as=form)
        return enumerate(parallel(delayed(call)() for call in calls))

    def progress(self, label: str, **options: Any) -> tqdm:
        return tqdm(desc=label, disable=not (self.verbose and label), **options)


@contextmanager
def prefetched(items: Iterator[Item]) -> Iterator[Iterator[Item]]:
    """Compute the items in another thread, from now on and a few ahead of the caller."""
    with ThreadPoolExecutor(1) as thread:
        following = partial(next, items, None)
        coming = deque(thread.submit(following) for _ in range(_AHEAD))

        def delivered() -> Iterator[Item]:
            while (item := coming.popleft().result()) is not None:
                coming.append(thread.submit(following))
                yield item

        yield delivered()


def _run(task: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    # Until glibc has freed a large block, it returns each chunk's memory, and faults it in anew.
    np.empty(2**21)
    with single_threaded_blas():  # again, in case this is another process
        return task(*arguments)
