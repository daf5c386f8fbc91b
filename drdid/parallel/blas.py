"""Hold BLAS to one thread while any fit runs."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMIT = ExitStack()
_users = 0


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context in which BLAS starts no threads.

    The matrices are too small to gain from them, they would compete with the workers, and their
    number would change the last digits. The limit is the whole process's, so the first thread to
    enter sets it and the last to leave lifts it.
    """
    global _users
    # glibc keeps freed memory only up to the largest block that it has seen freed. Without this
    # one, every work array goes back to the system and is faulted in again: a third slower.
    np.empty(30_000_000, np.uint8)
    with _LOCK:
        if not _users:
            # Set directly, since threadpoolctl's own context may yield to one in another thread.
            for library in _libraries():
                _LIMIT.callback(library.set_num_threads, library.get_num_threads())
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()
