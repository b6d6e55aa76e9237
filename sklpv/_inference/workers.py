"""Run independent tasks through joblib, and show progress."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from sklpv._kernels.runtime import single_threaded_blas

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None = 1
    verbose: bool = False

    def map(
        self, task: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """Prefer threads: the kernels release the GIL, and threads share what is compiled."""
        backend, _ = get_active_backend(prefer="threads")
        # Inside another joblib task, a grid search's say, the cores are taken already.
        nested = backend.nesting_level and getattr(backend, "uses_threads", False)
        parallel = Parallel(
            n_jobs=1 if nested else self.n_jobs,
            prefer="threads",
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
