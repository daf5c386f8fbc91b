"""Array types, and a few small steps, that every stage shares."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import prod
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Precision: TypeAlias = type[np.floating[Any]]
Numbers = TypeVar("Numbers", bound=NDArray[Any])
# Adding rows of so many numbers hides the cost of a call for each.
_WIDE = 200


def increments(cumulative: Numbers) -> Numbers:
    """The inverse of a cumulative sum along the last axis, without `np.diff`'s overhead."""
    steps = cumulative.copy()
    steps[..., 1:] -= cumulative[..., :-1]
    return steps


def accumulate(table: Floats, axes: Iterable[int]) -> Floats:
    """Cumulative sums along some axes, in place.

    Adding whole layers is many times as fast as `np.cumsum`, which goes down one column at a time.
    """
    for axis in axes:
        if prod(table.shape[axis + 1 :]) < _WIDE:
            table.cumsum(axis=axis, out=table)
        else:
            for previous, layer in pairwise(np.moveaxis(table, axis, 0)):
                layer += previous
    return table


def are_equal(first: Ints, second: Ints) -> bool:
    """Whether two vectors have the same type and entries, which for short ones is quick to see."""
    return first.dtype == second.dtype and first.tobytes() == second.tobytes()


def repeated(column: Floats, n_times: int) -> Floats:
    """A read-only view of an (m, 1) `column`, in a fifth of `np.broadcast_to`'s time."""
    memory = np.ascontiguousarray(column).data.toreadonly()
    return np.ndarray((len(column), n_times), column.dtype, memory, strides=(column.itemsize, 0))


def clip_and_sort(cdfs: Floats) -> Floats:
    """Clip (..., K) CDFs to [0, 1] and sort each, in place.

    Numbers from zero up are in the order of their bits, and integers sort a third faster.
    """
    cdfs.clip(0.0, 1.0, out=cdfs).view(f"i{cdfs.itemsize}").sort()
    return cdfs


def average(shares: Floats, parts: Sequence[Floats]) -> Floats:
    """The sum of the `parts` times their `shares`, which add up to one. A single one is itself."""
    return parts[0] if len(parts) == 1 else np.asarray(sum(map(np.multiply, shares, parts)))


def is_whole(value: object) -> bool:
    """Whether `value` is an integer, and not a boolean posing as one."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def runs(chosen: Bools, places: Ints) -> list[tuple[slice, slice]]:
    """The `chosen` positions and their `places`, in runs along which both are consecutive."""
    (at,) = chosen.nonzero()
    (breaks,) = ((np.diff(at) != 1) | (np.diff(places[at]) != 1)).nonzero()
    both = zip(at[np.append(0, breaks + 1)], at[np.append(breaks, -1)], strict=True)
    return [(slice(a, z + 1), slice(places[a], places[z] + 1)) for a, z in both]
