"""Walk a rows-by-problems computation in slabs that fit the processor's cache.

The slabs, and the order in which they are summed, depend on the shape alone. So a result is
the same to the last digit whether or not threads share the work.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

from drdid.numerics.arrays import Floats

T = TypeVar("T")
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

# Doubles in one array of a slab: under half a megabyte, so that a few stay in a core's cache.
SLAB = 60_000
# Arrays that grow with the product of several sizes are made in parts of at most 32 MB.
MOST_NUMBERS = 4_000_000
# So many slabs take long enough to repay handing them to a thread.
_SLABS_PER_TASK = 4
_mapper: ContextVar[Mapper] = ContextVar("mapper", default=map)


@contextmanager
def sharing(mapper: Mapper) -> Iterator[None]:
    """Run this thread's slabs through `mapper`, an ordered map such as a thread pool's."""
    token = _mapper.set(mapper)
    try:
        yield
    finally:
        _mapper.reset(token)


def slices(length: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step`, and at least one, elements."""
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def even_slices(length: int, most: int) -> list[slice]:
    """The same number of `slices`, of about equal length."""
    return slices(length, -(-length // max(-(-length // max(most, 1)), 1)))


def map_tasks(function: Callable[[Any], T], tasks: Sequence[Any]) -> Iterable[T]:
    """`function` of each task, in order."""
    return (_mapper.get() if len(tasks) > 1 else map)(function, tasks)


def sum_slabs(
    function: Callable[[slice], Sequence[Floats]], n_rows: int, width: int
) -> list[Floats]:
    """Add up the arrays that `function` gives for each slab of rows."""
    if n_rows * width <= _SLABS_PER_TASK * SLAB:  # Fewer calls gain more here than the cache would.
        return list(function(slice(0, n_rows)))
    slabs = slices(n_rows, max(SLAB // max(width, 1), 16))
    tasks = [slabs[task] for task in slices(len(slabs), _SLABS_PER_TASK)]
    return _add(map_tasks(lambda task: _add(map(function, task)), tasks))


def _add(parts: Iterable[Sequence[Floats]]) -> list[Floats]:
    parts = iter(parts)
    totals = list(next(parts))
    for part in parts:
        for total, addition in zip(totals, part, strict=True):
            total += addition
    return totals
