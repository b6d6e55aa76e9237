"""Run independent tasks through joblib, and show progress."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm

from sklpv._compat.joblib import can_stream_results, configured, is_nested
from sklpv._kernels.runtime import single_threaded_blas

Item = TypeVar("Item")
Result = TypeVar("Result")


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

    @contextmanager
    def starting(self, task: Callable[..., object]) -> Iterator[None]:
        """Let each worker start, and import what `task` needs, while the caller does other work."""
        started = ()
        if self.parallel and can_stream_results():
            tasks = effective_n_jobs(self._requested) * [delayed(callable)(task)]
            started = Parallel(self._requested, batch_size=1, return_as="generator")(tasks)
        try:
            yield
        finally:
            # joblib kills the workers of a call that is dropped. A failed start shows in `map`.
            with suppress(Exception):
                list(started)

    def map(
        self, task: Callable[..., Result], *arguments: Sequence[Any], label: str = ""
    ) -> list[Result]:
        """As the built-in `map`. With a `label`, show the progress."""
        items = list(zip(*arguments, strict=True))
        parallel = Parallel(
            n_jobs=self._requested if len(items) > 1 and self.parallel else 1,
            batch_size=1,
            return_as="generator" if self.verbose and can_stream_results() else "list",
        )
        results = parallel(delayed(_run)(task, item) for item in items)
        return list(self.progress(label, iterable=results, total=len(items)))

    def progress(self, label: str, **options: Any) -> tqdm:
        return tqdm(desc=label, disable=not (self.verbose and label), **options)


def prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """Compute each item in another thread, while the caller works on the one before."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(lambda: next(items, None))
        while (item := coming.result()) is not None:
            coming = pool.submit(lambda: next(items, None))
            yield item


def _run(task: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    # Until glibc has freed a large block, it returns each chunk's memory, and faults it in anew.
    np.empty(2**21)
    with single_threaded_blas():  # again, in case this is another process
        return task(*arguments)
