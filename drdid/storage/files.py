"""Write a record to bytes or to a file, and read it back."""

import errno
import json
import os
import stat
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO

from drdid.core.notes import first_sentence
from drdid.core.record import Record
from drdid.errors import DrdidError
from drdid.storage import archive, schema
from drdid.storage.members import Members
from drdid.storage.old_formats import migrate

FORMAT = "drdid result"
VERSION = 8


def encode(record: Record) -> bytes:
    """The bytes of a saved file."""
    members = Members(schema.MARKS)
    (text,) = schema.to_json([record], schema.RECORD, partial(archive.flattened, members))
    document = {"format": json.dumps(FORMAT), "version": str(VERSION), "record": text}
    return archive.pack(document, members.all)


def decode(file: IO[bytes], source: str, most_bytes: float | None) -> Record:
    """The record in a saved file, which `source` names in errors."""
    try:
        with archive.opened(file, most_bytes) as (document, rebuilt):
            if document["format"] != FORMAT or document["version"] < 1:
                raise ValueError(document["format"])
            if (version := document["version"]) <= VERSION:
                tree, plain = document["record"], rebuilt
                if version < VERSION:
                    tree, plain = migrate(rebuilt([tree])[0], version), lambda values: values
                (record,) = schema.from_trees([tree], "record", plain)
                if not isinstance(record, Record):
                    raise TypeError(record)
                return record
    except archive.TooLarge as error:
        raise DrdidError(
            f"{source} was not opened: {error}. If it is a large result that you trust, pass "
            "max_bytes=float('inf')."
        ) from None
    except DrdidError as error:  # The zip's checksums held, so an option's value is new.
        raise DrdidError(
            f"{source} was saved by a newer drdid, with an option that this one lacks: "
            f"{first_sentence(str(error))} Upgrade the package distreg-did."
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # A flipped bit can raise almost anything in zipfile or numpy.
        raise DrdidError(
            f"{source} is not a result saved by drdid, or is truncated or damaged. "
            "Copy it again, or refit and call save()."
        ) from error
    raise DrdidError(
        f"{source} was saved by a newer drdid, in format {version}; this one reads up to "
        f"{VERSION}. Upgrade the package distreg-did."
    )


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Save as `open` would, but so that a failure leaves any old file whole."""
    try:
        _replace(Path(os.path.realpath(Path(path).expanduser())), encode(record))
    except OSError as error:  # It would name the temporary file.
        if error.errno is None:
            raise
        raise OSError(error.errno, f"Cannot save: {error.strerror}", os.fspath(path)) from None


def _replace(target: Path, content: bytes) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "the folder does not exist")
    old = target.stat() if target.exists() else None
    if old and not stat.S_ISREG(old.st_mode):  # A pipe or a device is written to, not replaced.
        target.write_bytes(content)
        return
    if old and not (old.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only")
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    mode = 0o600 if old else 0o666
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old:
            for owner in (-1, old.st_uid):
                with suppress(OSError, AttributeError):  # Only root may give a file away.
                    os.chown(temporary, owner, old.st_gid)
            temporary.chmod(stat.S_IMODE(old.st_mode))
        os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()
