"""Lay a file's arrays end to end in a few members, in a form that compresses well."""

import io
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from drdid.numerics.arrays import increments
from drdid.storage.columns import json_list

# A member takes further arrays up to so many bytes, which keeps its working copies small.
_MEMBER_BYTES = 1_500_000
# Marks on a type of integers: they are folded, so that small ones of either sign have a high byte
# of zero; and what is folded is each one less the one before.
FOLDED, DIFFERENCED = "z", "dz"


@dataclass
class Member:
    """Contiguous arrays of one type. Its `kind` is that type, and any mark."""

    number: int
    kind: str
    arrays: list[Any] = field(default_factory=list)
    size: int = 0

    def content(self) -> bytes:
        """An .npy file of the numbers' first bytes, then their second, and so on."""
        dtype, _, mark = self.kind.partition(" ")
        # numpy would let other threads in at each array, and then wait for them.
        numbers = np.frombuffer(b"".join(self.arrays), self.arrays[0].dtype)
        if mark:
            numbers = increments(numbers) if mark == DIFFERENCED else numbers
            numbers = (numbers + numbers) ^ (numbers >> (8 * numbers.itemsize - 1))
        planes = _planes(numbers.astype(dtype, copy=False))
        np.save(file := io.BytesIO(), planes, allow_pickle=False)
        return file.getvalue()


class Members:
    """Gives each array a place, after the others of its key and type, which compress alike.

    An array that occurs several times is stored once. The integers of some keys have `marks`.
    """

    def __init__(self, marks: Mapping[str, str]) -> None:
        self.all: list[Member] = []
        self._marks = marks
        self._filling: dict[tuple[str, object], Member] = {}
        self._by_id: dict[int, str] = {}
        self._by_checksum: dict[object, tuple[Any, str]] = {}

    def json(self, array: Any, key: str) -> str:
        """Its JSON. The array must live until the members are written."""
        if (text := self._by_id.get(id(array))) is None:
            text = self._by_id[id(array)] = self._of_content(np.asarray(array, order="C"), key)
        return text

    def _of_content(self, array: Any, key: str) -> str:
        identity = array.dtype, array.shape, zlib.crc32(array)
        known = self._by_checksum.get(identity)
        if known is None or known[0].tobytes() != array.tobytes():
            known = self._by_checksum[identity] = array, self._add(array, key)
        return known[1]

    def _add(self, array: Any, key: str) -> str:
        member = self._filling.get((key, array.dtype))
        if member is None or member.size * array.itemsize > _MEMBER_BYTES:
            kind = array.dtype.newbyteorder("<").str
            if array.dtype.kind == "i" and key in self._marks:
                kind += f" {self._marks[key]}"
            member = self._filling[key, array.dtype] = Member(len(self.all), kind)
            self.all.append(member)
        where = [member.number, f'"{member.kind}"', member.size, *array.shape]
        member.arrays.append(array)
        member.size += array.size
        return f'{{"array":{json_list(map(str, where))}}}'


def numbers_in(content: bytes, kind: str | None) -> Any:
    """Those of an .npy file, which has a row for each byte of any `kind`."""
    values = _array(content)
    if not kind:
        return values.copy(order="K")
    dtype, _, mark = kind.partition(" ")
    numbers = _joined(values).view(dtype)[..., 0]
    if not mark:
        return numbers
    if mark not in (FOLDED, DIFFERENCED):
        raise ValueError(kind)
    signs, unsigned = -(numbers & 1), numbers.view(dtype.replace("i", "u"))
    unsigned >>= 1
    numbers ^= signs
    return numbers.cumsum(dtype=dtype, out=numbers) if mark == DIFFERENCED else numbers


def _planes(numbers: Any) -> Any:
    """A row for each byte of little-endian numbers. Pairs are quicker to shift than to copy."""
    if numbers.itemsize != 2:
        return np.ascontiguousarray(numbers[:, None].view(np.uint8).T)
    pairs, planes = numbers.view("<u2"), np.empty((2, len(numbers)), np.uint8)
    planes[0], planes[1] = pairs, pairs >> 8
    return planes


def _joined(planes: Any) -> Any:
    """A new array with each number's bytes side by side."""
    joined = np.empty((*planes.shape[1:], len(planes)), np.uint8)
    if len(planes) == 2:
        pairs = joined.view("<u2")[..., 0]
        pairs[...] = planes[1]
        pairs <<= 8
        pairs |= planes[0]
    else:
        for at, plane in enumerate(planes):
            joined[..., at] = plane
    return joined


def _array(content: bytes) -> Any:
    """A view of the numbers of an .npy file, whose header may claim no more than are there."""
    stream, npy = io.BytesIO(content), np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )
    shape, by_column, kind = read(stream)
    if kind.kind not in "fiub" or math.prod(shape) * kind.itemsize != len(content) - stream.tell():
        raise ValueError(shape, kind)
    numbers = np.frombuffer(content, kind, math.prod(shape), stream.tell())
    return numbers.reshape(shape, order="F" if by_column else "C")
