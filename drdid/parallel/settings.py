"""Change a setting of the whole process for as long as any thread needs it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


class ProcessSetting:
    """The first thread to enter calls `change`, which leaves on a stack what undoes it.

    The last thread to leave unwinds that stack.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def changed(self) -> Iterator[None]:
        """A context in which the change holds."""
        with self._lock:
            if not self._users:
                self._change(self._undo)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()
