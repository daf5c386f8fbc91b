"""Send very many arrays to another process at once.

joblib maps an array of over a megabyte into the workers' memory, and sends any other down a pipe.
It looks at each in Python to decide, which for a long study takes seconds. So it is shown only the
large ones, and one block that holds all those of middling size.
"""

import copyreg
import io
import pickle
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from drdid.parallel.collector import no_collection

T = TypeVar("T")
# Up to the first size an array is quicker to copy than to place. The second is joblib's own limit,
# above which it sends an array just once.
_SMALL_BYTES, _LARGE_BYTES = 8_000, 1_000_000
_ALIGNMENT = 64


@dataclass(frozen=True, eq=False)
class Parcel(Generic[T]):
    """Some `content`, which is packed only if it leaves the process."""

    content: T

    def __reduce__(self) -> tuple[Any, ...]:
        apart: list[pickle.PickleBuffer] = []
        pickler = pickle.Pickler(file := io.BytesIO(), 5, buffer_callback=apart.append)
        pickler.dispatch_table = {**copyreg.dispatch_table, np.ndarray: partial(_reduced, {})}
        with no_collection():
            pickler.dump(self.content)
        return _opened, (file.getvalue(), _laid(apart))


def _reduced(known: dict[bytes, bytearray], array: Any) -> Any:
    """A small array goes into the pickle, in half the time of numpy's own way.

    Equal ones go once, and then share their memory. Nothing that is sent is changed afterwards.
    """
    if array.nbytes <= _SMALL_BYTES and array.flags.c_contiguous and array.dtype.kind in "fiub":
        if (memory := known.get(content := array.tobytes())) is None:
            memory = known[content] = bytearray(content)
        return np.ndarray, (array.shape, array.dtype, memory)
    return array.__reduce_ex__(5)


class _Arrays(NamedTuple):
    """For each array its slice of the `block`, or if it is large the array itself."""

    places: list[Any]
    block: Any


def _laid(buffers: list[pickle.PickleBuffer]) -> _Arrays:
    places: list[Any] = []
    size = 0
    for view in (memoryview(buffer) for buffer in buffers):
        if view.nbytes > _LARGE_BYTES:
            places.append(view.obj)
        else:
            places.append(slice(size, size + view.nbytes))
            size += -(-view.nbytes // _ALIGNMENT) * _ALIGNMENT
    block = np.zeros(size, np.uint8)
    for place, buffer in zip(places, buffers, strict=True):
        if isinstance(place, slice):
            block.data[place] = buffer.raw()
    return _Arrays(places, block)


def _opened(packed: bytes, arrays: _Arrays) -> Parcel[Any]:
    block = arrays.block.data
    buffers = (block[place] if isinstance(place, slice) else place for place in arrays.places)
    with no_collection():
        return Parcel(pickle.loads(packed, buffers=buffers))
