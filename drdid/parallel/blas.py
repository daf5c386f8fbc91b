"""Hold BLAS to one thread while any fit runs."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_per_thread(library: Any) -> bool:
    """Threadpoolctl sets MKL's limit, and any that goes through OpenMP, for the calling thread."""
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


def limit_this_thread() -> None:
    """For a pool's thread, which ends with the pool."""
    _limit(ExitStack(), per_thread=True)


def _limit(undo: ExitStack, *, per_thread: bool) -> None:
    for library in (each for each in _libraries() if _is_per_thread(each) == per_thread):
        # From threadpoolctl 3.8 the public setter obeys only the first thread to call it, which
        # would leave the limit on if another were the last to leave.
        setter = getattr(library, "_real_set_num_threads", library.set_num_threads)
        undo.callback(setter, library.get_num_threads())
        setter(1)


class _Limit:
    """That of the process. The first thread to enter sets it, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._undo, self._lock, self._users = ExitStack(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                _limit(self._undo, per_thread=False)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_LIMIT = _Limit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context in which BLAS starts no threads.

    The matrices are too small to gain from them, they would compete with the workers, and their
    number would change the last digits.
    """
    # glibc keeps freed memory only up to the largest block that it has seen freed. Without this
    # one, every work array goes back to the system and is faulted in again: a third slower.
    np.empty(30_000_000, np.uint8)
    with _LIMIT, ExitStack() as undo:
        _limit(undo, per_thread=True)
        yield
