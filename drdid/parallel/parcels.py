"""Send many small arrays to another process at once.

Joblib pickles each array by itself, to see whether processes could share its memory. For the
thousands in a batch of comparisons, that is a large part of the time.
"""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")
# The size from which joblib shares an array's memory.
_SHARED_BYTES = 2**20


@dataclass(frozen=True)
class Parcel(Generic[T]):
    """Some `content` that is pickled in one piece, but for its large arrays."""

    content: T

    def __reduce__(self) -> tuple[Callable[..., "Parcel[T]"], tuple[bytes, list[Any]]]:
        large = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if (view := memoryview(buffer)).nbytes <= _SHARED_BYTES:
                return True
            large.append(view.obj)
            return False

        return _opened, (pickle.dumps(self.content, 5, buffer_callback=stays_inside), large)


def _opened(packed: bytes, large: Sequence[Any]) -> Parcel[Any]:
    return Parcel(pickle.loads(packed, buffers=large))
