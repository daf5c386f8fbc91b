"""Keep what has been worked out: on an object for good, or in a `Memo` while there is room."""

import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:
    import functools

    class cached_property(functools.cached_property):
        """As in Python 3.12, without the one lock for all instances that threads would wait for.

        Two threads may both compute a value, and then both get the first that is stored.
        """

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))


T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])
# Room for the drawn CDFs and the clusters' sums of the base cells of some fifty cohorts.
MEMO_BYTES = 250_000_000
# What an entry takes besides its arrays.
_ENTRY_BYTES = 2_000
_in_use: ContextVar["Memo | None"] = ContextVar("memo", default=None)


class Memo:
    """The latest results of the `shared` functions. Another process receives it empty."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """A context in which this thread's calls of shared functions go through the memo."""
        token = _in_use.set(self)
        try:
            yield
        finally:
            _in_use.reset(token)

    def result(self, key: Hashable, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """That of an earlier call with this `key`, or a new one, which displaces the oldest."""
        if (entry := self._entries.get(key)) is not None:
            try:  # noqa: SIM105  A lock, or `suppress`, would take longer than all the rest.
                self._entries.move_to_end(key)
            except KeyError:  # Another thread has just displaced it.
                pass
            return entry[0]
        value = function(*arguments)
        entry = value, _ENTRY_BYTES + _bytes_of((value, key))
        with self._lock:
            if self._entries.setdefault(key, entry) is entry:
                self._bytes += entry[1]
            while self._bytes > MEMO_BYTES:
                self._bytes -= self._entries.popitem(last=False)[1][1]
        return value


def shared(function: Function) -> Function:
    """Mark a function of cells, whose result serves all the comparisons that have those cells.

    It must depend on its positional arguments alone, and no caller may change its result. Then it
    makes no difference to any digit whether a `Memo` is in use, or what is still in it.
    """

    @wraps(function)
    def through_memo(*arguments: Hashable) -> Any:
        if (memo := _in_use.get()) is None:
            return function(*arguments)
        return memo.result((function, arguments), function, arguments)

    return cast(Function, through_memo)


def shared_by(causes: tuple[Hashable, ...], function: Callable[..., T], *arguments: Any) -> T:
    """A call whose result depends on its arguments only through some `causes`; see `shared`."""
    if (memo := _in_use.get()) is None:
        return function(*arguments)
    return cast(T, memo.result((function, causes), function, arguments))


def _bytes_of(values: tuple[object, ...]) -> int:
    total = 0
    for value in values:
        if isinstance(value, tuple):
            total += _bytes_of(value)
        else:
            total += len(value) if type(value) is bytes else getattr(value, "nbytes", 0)
            total += 12 * getattr(value, "nnz", 0)
    return total
