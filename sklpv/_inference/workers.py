"""Run independent tasks through joblib, and show progress."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from sklpv._kernels.runtime import single_threaded_blas

Item = TypeVar("Item")
Result = TypeVar("Result")
_WORTH_PROCESSES = 15.0  # seconds of work


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None = 1
    verbose: bool = False
    prefer: str = "threads"

    def for_work(self, seconds: float) -> "Workers":
        """Threads start at once and share what is compiled, but contend for the GIL.

        Processes do not, and take seconds to start.
        """
        return replace(self, prefer="processes" if seconds > _WORTH_PROCESSES else "threads")

    def map(
        self, task: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        backend, _ = get_active_backend(prefer=self.prefer)
        # Inside another joblib task, a grid search's say, the cores are taken already.
        nested = backend.nesting_level and getattr(backend, "uses_threads", False)
        parallel = Parallel(
            n_jobs=1 if nested else self.n_jobs,
            prefer=self.prefer,
            batch_size=1,
            return_as="generator" if self.verbose and backend.supports_return_generator else "list",
        )
        results = parallel(delayed(_run)(task, item) for item in items)
        return list(self.progress(label, iterable=results, total=len(items)))

    def progress(self, label: str, **options: Any) -> tqdm:
        return tqdm(desc=label, disable=not self.verbose, **options)


def _run(task: Callable[[Item], Result], item: Item) -> Result:
    with single_threaded_blas():  # again, in case this is another process
        return task(item)
