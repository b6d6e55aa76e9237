"""Run independent tasks through joblib, and show progress."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm

from sklpv._compat.joblib import can_stream_results, configured, is_nested
from sklpv._kernels.runtime import single_threaded_blas

Item = TypeVar("Item")
Result = TypeVar("Result")
_WORTH_PROCESSES = 30.0  # seconds of work


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None = 1
    verbose: bool = False
    prefer: str = "threads"

    @property
    def parallel(self) -> bool:
        """Inside another joblib task, a grid search's say, the cores are taken already."""
        return not is_nested(self._preferred) and effective_n_jobs(self._requested) > 1

    @property
    def _requested(self) -> int | None:
        return configured("n_jobs") if self.n_jobs is None else self.n_jobs

    @property
    def _preferred(self) -> str:
        """The user's `parallel_config` comes before our own guess."""
        return "threads" if configured("require") else configured("prefer") or self.prefer

    def for_work(self, seconds: float) -> "Workers":
        """Threads start at once and share what is compiled, but contend for the GIL.

        Processes do not, and take seconds to start.
        """
        return replace(self, prefer="processes" if seconds > _WORTH_PROCESSES else "threads")

    def map(
        self, task: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        parallel = Parallel(
            n_jobs=self._requested if self.parallel else 1,
            prefer=self._preferred,
            batch_size=1,
            return_as="generator"
            if self.verbose and can_stream_results(self._preferred)
            else "list",
        )
        results = parallel(delayed(_run)(task, item) for item in items)
        return list(self.progress(label, iterable=results, total=len(items)))

    def progress(self, label: str, **options: Any) -> tqdm:
        return tqdm(desc=label, disable=not self.verbose, **options)


def prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """Compute each item in another thread, while the caller works on the one before."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(lambda: next(items, None))
        while (item := coming.result()) is not None:
            coming = pool.submit(lambda: next(items, None))
            yield item


def _run(task: Callable[[Item], Result], item: Item) -> Result:
    with single_threaded_blas():  # again, in case this is another process
        return task(item)
