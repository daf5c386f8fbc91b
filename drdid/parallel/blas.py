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
            for library in _libraries():
                # From threadpoolctl 3.8 the public setter obeys only the first thread to call it,
                # which would leave the limit on if another were the last to leave.
                setter = getattr(library, "_real_set_num_threads", library.set_num_threads)
                _LIMIT.callback(setter, library.get_num_threads())
                setter(1)
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()
