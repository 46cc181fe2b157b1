"""Running independent tasks through joblib, in order, with a progress bar."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from mrformula.errors import FormulaError
from mrformula.progress import no_bar, progress_bar

S = TypeVar("S")
T = TypeVar("T")
TASKS_PER_WORKER = 4


@dataclass(frozen=True)
class Runner:
    """How to run the work. Nothing here may change a result."""

    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not hasattr(self.n_jobs, "__index__") or self.n_jobs == 0):
            raise FormulaError(
                f"n_jobs={self.n_jobs!r} is not a number of workers. Use -1 for all."
            )

    def map(
        self,
        function: Callable[[S], T],
        tasks: Sequence[S],
        *,
        description: str,
        sizes: Sequence[int] | None = None,
        prefer: str = "threads",
    ) -> list[T]:
        """`function` of each task. `sizes` are the tasks' shares of the bar."""
        sizes, results = sizes or [1] * len(tasks), []
        # Closing the generator stops the workers when Ctrl-C lands in this loop.
        with (
            progress_bar(description, self.progress) as bar,
            single_threaded_blas(),
            closing(self._results(function, tasks, prefer)) as stream,
        ):
            bar.expect(description, sum(sizes))
            for result, size in zip(stream, sizes, strict=True):
                results.append(result)
                bar.advance(size)
        return results

    def _results(
        self, function: Callable[[S], T], tasks: Sequence[S], prefer: str
    ) -> Generator[T, None, None]:
        import joblib

        calls = (joblib.delayed(_in_worker)(function, task) for task in tasks)
        backend = joblib.parallel.get_active_backend(prefer=prefer)[0]
        if backend.supports_return_generator:
            yield from joblib.Parallel(self.n_jobs, prefer=prefer, return_as="generator")(calls)
            return
        with joblib.Parallel(self.n_jobs, prefer=prefer) as parallel:
            # Such a backend gives all its results at once, so it is given a few tasks at a time.
            size = TASKS_PER_WORKER * joblib.effective_n_jobs(self.n_jobs)
            while chunk := list(islice(calls, size)):
                yield from parallel(chunk)


def _in_worker(function: Callable[[S], T], task: S) -> T:
    with single_threaded_blas(), no_bar():
        return function(task)


def single_threaded_blas() -> Any:
    """Workers already fill the cores, and one thread rounds the same wherever it runs."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
