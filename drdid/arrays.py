"""Array types, and a few small steps, that every stage shares."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Precision: TypeAlias = type[np.floating[Any]]
Numbers = TypeVar("Numbers", bound=NDArray[Any])


def increments(cumulative: Numbers) -> Numbers:
    """The inverse of a cumulative sum along the last axis, without `np.diff`'s overhead."""
    steps = cumulative.copy()
    steps[..., 1:] -= cumulative[..., :-1]
    return steps


def are_equal(first: Ints, second: Ints) -> bool:
    """Whether two vectors have the same type and entries, which for short ones is quick to see."""
    return first.dtype == second.dtype and first.tobytes() == second.tobytes()


def repeated(column: Floats, n_times: int) -> Floats:
    """A read-only view of an (m, 1) `column`, in a fifth of `np.broadcast_to`'s time."""
    memory = np.ascontiguousarray(column).data.toreadonly()
    return np.ndarray((len(column), n_times), column.dtype, memory, strides=(column.itemsize, 0))
