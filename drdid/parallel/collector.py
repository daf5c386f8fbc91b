"""Pause Python's collector of cycles while a million small objects are made that have none."""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from drdid.parallel.settings import ProcessSetting


def _pause(undo: ExitStack) -> None:
    if gc.isenabled():
        undo.callback(gc.enable)
    gc.disable()


_PAUSE = ProcessSetting(_pause)


@contextmanager
def no_collection() -> Iterator[None]:
    """A context without collections, each of which would look through all those objects again."""
    with _PAUSE.changed():
        yield
