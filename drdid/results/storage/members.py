"""Lay a file's arrays end to end in a few members, in a form that compresses well."""

import hashlib
import io
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from drdid.arrays import increments

# A member takes further arrays up to so many numbers, which keeps its working copies small.
_MEMBER_SIZE = 250_000
# So many bytes show whether a longer run of them would compress.
_GLANCE = 4_000
# Marks on a type of integers: they are folded, so that small ones of either sign have a high byte
# of zero; and what is folded is each one less the one before.
FOLDED, DIFFERENCED = "z", "dz"


class Encoded(NamedTuple):
    """The `content` of an .npy file, and the same as a `deflated` stream."""

    content: bytes
    deflated: bytes


@dataclass
class Member:
    """Arrays of one type. Its `kind` is that type, and any mark."""

    number: int
    kind: str
    arrays: list[Any] = field(default_factory=list)
    size: int = 0

    def encoded(self) -> Encoded:
        """The numbers' first bytes, then their second, and so on."""
        dtype, _, mark = self.kind.partition(" ")
        numbers = np.concatenate(self.arrays, axis=None, dtype=dtype)
        if mark:
            numbers = increments(numbers) if mark == DIFFERENCED else numbers
            numbers = (numbers << 1) ^ (numbers >> (8 * numbers.itemsize - 1))
        planes = numbers.astype(dtype, copy=False)[:, None].view(np.uint8).T
        np.save(file := io.BytesIO(), np.ascontiguousarray(planes), allow_pickle=False)
        content = file.getvalue()
        cuts = range(len(content) - numbers.nbytes, len(content), max(len(numbers), _GLANCE))[1:]
        # Rounded draws repeat nothing but runs, and not looking for more takes half the time.
        runs_only = bool(mark) and numbers.itemsize <= 2
        return Encoded(content, deflated(content, cuts, runs_only=runs_only))


def deflated(content: bytes, cuts: Sequence[int] = (), *, runs_only: bool = False) -> bytes:
    """As a zip file holds it. A piece between the `cuts` that looks like noise is only copied."""
    view = memoryview(content)
    blocks: list[bytes] = []
    strategy = zlib.Z_RLE if runs_only else zlib.Z_DEFAULT_STRATEGY
    for start, end in pairwise([0, *cuts, len(content)]):
        piece = view[start:end]
        glance = piece[len(piece) // 2 :][:_GLANCE]
        is_noise = len(glance) == _GLANCE and len(zlib.compress(glance, 1)) > _GLANCE
        compressor = zlib.compressobj(
            0 if is_noise else 1, wbits=-zlib.MAX_WBITS, strategy=strategy
        )
        ending = zlib.Z_FINISH if end == len(content) else zlib.Z_SYNC_FLUSH
        blocks += compressor.compress(piece), compressor.flush(ending)
    return b"".join(blocks)


class Members:
    """Gives each array a place, after the others of its key and type, which compress alike.

    An array that occurs several times is stored once. The integers of some keys have `marks`.
    """

    def __init__(self, marks: Mapping[str, str]) -> None:
        self.all: list[Member] = []
        self._marks = marks
        self._filling: dict[tuple[str, object], Member] = {}
        self._nodes: dict[object, dict[str, Any]] = {}

    def node(self, array: Any, key: str) -> dict[str, Any]:
        """Its JSON. The array must live until the members are encoded."""
        if (node := self._nodes.get(id(array))) is None:
            digest = (
                hashlib.sha256(np.ascontiguousarray(array).data).digest() if array.size else b""
            )
            if (node := self._nodes.get(content := (array.dtype, array.shape, digest))) is None:
                node = self._nodes[content] = self._add(array, key)
            self._nodes[id(array)] = node
        return node

    def _add(self, array: Any, key: str) -> dict[str, Any]:
        member = self._filling.get((key, array.dtype))
        if member is None or member.size > _MEMBER_SIZE:
            kind = array.dtype.newbyteorder("<").str
            if array.dtype.kind == "i" and key in self._marks:
                kind += f" {self._marks[key]}"
            member = self._filling[key, array.dtype] = Member(len(self.all), kind)
            self.all.append(member)
        node = {"array": [member.number, member.kind, member.size, *array.shape]}
        member.arrays.append(array)
        member.size += array.size
        return node


def numbers_in(content: bytes, kind: str | None) -> Any:
    """Those of an .npy file, which has a row for each byte of any `kind`."""
    values = _array(content)
    if not kind:
        return values.copy(order="K")
    dtype, _, mark = kind.partition(" ")
    joined = np.empty((*values.shape[1:], len(values)), np.uint8)
    for at, plane in enumerate(values):
        joined[..., at] = plane
    numbers = joined.view(dtype)[..., 0]
    if not mark:
        return numbers
    if mark not in (FOLDED, DIFFERENCED):
        raise ValueError(kind)
    numbers = (joined.view(dtype.replace("i", "u"))[..., 0] >> 1).astype(dtype) ^ -(numbers & 1)
    return numbers.cumsum(dtype=numbers.dtype) if mark == DIFFERENCED else numbers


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
