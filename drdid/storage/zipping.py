"""Write and read a zip file's members through ISA-L, which is several times as fast as zlib.

zipfile has no public way to take another codec, so its own is replaced for each member. If it ever
ignores that, it does the work itself, and the file is as good.
"""

import zipfile
from types import SimpleNamespace
from typing import Any, NamedTuple

try:
    from isal.isal_zlib import compress, crc32, decompressobj
except ImportError:
    from zlib import compress, crc32, decompressobj  # type: ignore[assignment]

# A window of 2¹⁵ bytes and no header, as a zip file has it.
_RAW_STREAM = -15


def checksum(content: Any) -> int:
    """The CRC-32 of bytes, or of a contiguous array."""
    return int(crc32(content))


class Deflated(NamedTuple):
    """The `content` of a member, and the same as a deflated `stream`."""

    content: bytes
    stream: bytes

    @classmethod
    def of(cls, content: bytes) -> "Deflated":
        """At the fastest level, since noise gains little from a slower one."""
        return cls(content, compress(content, level=1, wbits=_RAW_STREAM))


def write_member(archive: zipfile.ZipFile, name: str, member: Deflated) -> None:
    """Add one that has been deflated already, perhaps in another thread."""
    file: Any
    with archive.open(name, "w", force_zip64=len(member.content) > 2**30) as file:
        file._compressor = SimpleNamespace(compress=lambda _: b"", flush=lambda: member.stream)
        file.write(member.content)


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member, of which no more is unpacked than it declares."""
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(info.compress_type)
    file: Any
    with archive.open(info) as file:
        file._decompressor = decompressobj(_RAW_STREAM)
        return bytes(file.read(info.file_size + 1))
