"""Pause Python's collector of cycles while a million small objects are made that have none."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.Lock()
_users, _was_enabled = 0, False


@contextmanager
def no_collection() -> Iterator[None]:
    """A context without collections, each of which would look through all those objects again.

    The pause is the whole process's, so the last thread to leave restores what the first found.
    """
    global _users, _was_enabled
    with _LOCK:
        if not _users:
            _was_enabled = gc.isenabled()
            gc.disable()
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users and _was_enabled:
                gc.enable()
