"""Send very many small arrays to another process at once.

joblib looks at each array in Python, to see whether it should be mapped into memory, and for a
long study that takes seconds. So it is shown only the large ones.
"""

import pickle
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from drdid.parallel.collector import no_collection

T = TypeVar("T")
# joblib's own limit, above which it sends an array just once.
_LARGE_BYTES = 1_000_000


@dataclass(frozen=True, eq=False)
class Parcel(Generic[T]):
    """Some `content`, which is packed only if it leaves the process."""

    content: T

    def __reduce__(self) -> tuple[Any, ...]:
        large: list[object] = []

        def is_small(buffer: pickle.PickleBuffer) -> bool:
            view = memoryview(buffer)
            if view.nbytes > _LARGE_BYTES:
                large.append(view.obj)
            return view.nbytes <= _LARGE_BYTES

        with no_collection():
            return _opened, (pickle.dumps(self.content, 5, buffer_callback=is_small), large)


def _opened(packed: bytes, large: list[Any]) -> Parcel[Any]:
    with no_collection():
        return Parcel(pickle.loads(packed, buffers=large))
