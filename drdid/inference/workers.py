"""Share work among threads, processes or machines, and show its progress."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from drdid.design.options import is_whole
from drdid.errors import DrdidError
from drdid.solver.slabs import sharing

T = TypeVar("T")
PROGRESS_DELAY = 2.0


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS starts no threads.

    The matrices are too small to gain from them, they would compete with the workers, and their
    number would change the last digits.
    """
    return _libraries().limit(limits=1, user_api="blas")


class Workers:
    """The caller's `n_jobs` and `progress`."""

    def __init__(self, n_jobs: int | None, progress: bool | None) -> None:
        if n_jobs is not None and (not is_whole(n_jobs) or n_jobs == 0):
            raise DrdidError(f"n_jobs={n_jobs!r} must be a count of workers, or -1 for all cores.")
        self._n_jobs = n_jobs or joblib.parallel.get_active_backend()[1] or -1
        self._progress = progress
        self._bar: Any = None

    @contextmanager
    def running(self, steps: int) -> Iterator[None]:
        """Hold the progress bar, and the threads that share the slabs of a single fit."""
        cores = joblib.cpu_count()
        threads = min(self._n_jobs, cores) if self._n_jobs > 0 else cores + 1 + self._n_jobs
        pool = ThreadPoolExecutor(max(threads, 1))

        def mapper(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
            for result in (pool.map if threads > 1 else map)(function, tasks):
                self.advance(0)
                yield result

        try:
            with _bar(steps, self._progress) as self._bar, one_blas_thread(), sharing(mapper):
                yield
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def advance(self, steps: int) -> None:
        """Move the progress bar, or with 0 just let it appear."""
        self._bar.update(steps)

    def map(
        self, function: Callable[[Any, Any], T], shared: object, tasks: Sequence[Any]
    ) -> Iterator[T]:
        """``function(shared, task)`` in order, on threads unless joblib is set up otherwise."""
        calls = (joblib.delayed(_call)(function, shared, task) for task in tasks)
        if not joblib.parallel.get_active_backend(prefer="threads")[0].supports_return_generator:
            yield from joblib.Parallel(self._n_jobs)(calls)
            return
        results = joblib.Parallel(self._n_jobs, prefer="threads", return_as="generator")(calls)
        try:
            yield from results
        finally:
            with warnings.catch_warnings():  # After Ctrl-C, joblib reports the tasks it cancels.
                warnings.simplefilter("ignore")
                results.close()


def _call(function: Callable[[Any, Any], T], shared: object, task: object) -> T:
    with one_blas_thread():
        return function(shared, task)


def _bar(steps: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    # A notebook's stream is no terminal, but it does redraw a line. A log does neither.
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        total=steps,
        desc="drdid",
        delay=PROGRESS_DELAY,
        miniters=0,
        leave=False,
        disable=not ((notebook or terminal) if progress is None else progress),
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )
