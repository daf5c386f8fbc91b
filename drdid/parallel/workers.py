"""Share work among threads, processes or machines, and show its progress."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import joblib

from drdid.errors import DrdidError
from drdid.numerics.arrays import is_whole
from drdid.numerics.slabs import Mapper, sharing
from drdid.parallel.blas import limit_this_thread, one_blas_thread
from drdid.parallel.parcels import Parcel

T = TypeVar("T")
# Seconds. A shorter fit is over before a bar would help.
PROGRESS_DELAY = 2.0
# Seconds between two looks at the bar, whose clock shows whole ones.
_TICK = 0.5
# Fewer rows of a table are made before threads would have started.
_THREADED_TASKS = 8


class Workers:
    """The caller's `n_jobs` and `progress`."""

    def __init__(self, n_jobs: int | None, progress: bool | None) -> None:
        if n_jobs is not None and (not is_whole(n_jobs) or n_jobs == 0):
            raise DrdidError(f"n_jobs={n_jobs!r} must be a count of workers, or -1 for all cores.")
        self._n_jobs = n_jobs or joblib.parallel.get_active_backend()[1]
        self._progress = progress
        self._bar: Any = None

    @property
    def count(self) -> int:
        """The number that the caller asks for, on this machine."""
        wanted = self._n_jobs or -1
        return int(wanted if wanted > 0 else max(joblib.cpu_count() + 1 + wanted, 1))

    @property
    def is_configured(self) -> bool:
        """Whether the caller has chosen a backend of joblib, such as a Dask cluster."""
        try:
            threads, processes = (
                joblib.parallel.get_active_backend(kind)[0] for kind in ("threads", "processes")
            )
        except ValueError:  # The caller requires shared memory.
            return True
        return threads is processes

    @property
    def capacity(self) -> int:
        """The tasks that `map` can run at once, which on a cluster are not this machine's."""
        return (
            max(int(joblib.effective_n_jobs(self._n_jobs or -1)), 1)
            if self.is_configured
            else self.count
        )

    @contextmanager
    def running(self, steps: int) -> Iterator[None]:
        """Hold the progress bar, and the threads that share the slabs of a single fit."""
        with (
            _bar(steps, self._progress) as self._bar,
            self.threads() as threaded,
            _ticking(self._bar),
            sharing(threaded),
        ):
            yield

    def in_threads(self, function: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
        """`function` of each task, for work that is mostly large steps of numpy."""
        with self.threads() as threaded:
            return list((threaded if len(tasks) >= _THREADED_TASKS else map)(function, tasks))

    @contextmanager
    def threads(self) -> Iterator[Mapper]:
        """A context with an ordered map that shares its tasks among the caller's cores."""
        threads = min(self.count, joblib.cpu_count())
        pool = ThreadPoolExecutor(threads, initializer=limit_this_thread)
        try:
            with one_blas_thread():
                yield pool.map if threads > 1 else map
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def advance(self, steps: int) -> None:
        """Move the progress bar."""
        if self._bar is not None:
            self._bar.update(steps)

    def map(
        self, function: Callable[[Any, Any], T], shared: object, tasks: Sequence[Any], *, long: bool
    ) -> Iterator[T]:
        """``function(shared, task)`` in order, through joblib.

        Unless the caller says otherwise, a `long` job runs in a process per core, and any other
        runs here, since it would be over before the processes had started.
        """
        calls = (joblib.delayed(_call)(function, shared, Parcel(task)) for task in tasks)
        parallel = self._parallel(long)
        if not parallel.return_generator:
            yield from (result.content for result in parallel(calls))
            return
        results = parallel(calls)
        try:
            for result in results:
                yield result.content
        except GeneratorExit:  # Closing would have joblib warn of the tasks that it cancels.
            with suppress(KeyboardInterrupt):
                results.throw(KeyboardInterrupt)
            raise

    def _parallel(self, long: bool) -> Any:
        try:
            backends = {
                k: joblib.parallel.get_active_backend(k)[0] for k in ("threads", "processes")
            }
        except ValueError:  # The caller requires shared memory.
            backends, long = {"threads": joblib.parallel.get_active_backend()[0]}, False
        n_jobs = self._n_jobs or (-1 if long or self.is_configured else 1)
        prefer = "processes" if long else "threads"
        if not backends[prefer].supports_return_generator:
            return joblib.Parallel(n_jobs)
        return joblib.Parallel(n_jobs, prefer=prefer, return_as="generator")


def _call(function: Callable[[Any, Any], T], shared: object, task: Parcel[Any]) -> Parcel[T]:
    with one_blas_thread():
        return Parcel(function(shared, task.content))


@contextmanager
def _ticking(bar: Any) -> Iterator[None]:
    """Let the bar appear, and its clock run, while a single step takes long."""
    done = threading.Event()

    def tick() -> None:
        while not done.wait(_TICK):
            bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    if not bar.disable:
        clock.start()
    try:
        yield
    finally:
        done.set()
        if clock.is_alive():
            clock.join()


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
