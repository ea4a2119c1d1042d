"""Unpacking a log that is compressed, or is the one file of an archive."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import tarfile
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.fitting.table import LINES_PER_ROW, too_large
from bayesqueue_gym.support import limits

ZIP_MARK = b"PK\x03\x04"
MARK_BYTES = 265
"""This many first bytes of a file show its kind. A tar archive's mark comes last."""
_TAR_MARKS = (b"ustar\x0000", b"ustar  \x00")
"""These are the marks of POSIX's format and of GNU's."""
BLOCK = 2**24
"""A file is unpacked this many bytes at a time."""
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma}
_COMPRESSIONS |= {f"BZh{level}1AY".encode(): bz2 for level in range(1, 10)}
"""A compressed file begins with one of these marks. That of bzip2 includes its level."""
_ENOUGH_TO_PROJECT = 8 * BLOCK
"""Once this many bytes are unpacked, the counts so far are scaled up to the whole file."""
_PROJECTION_MARGIN = 1.5
"""Those projected counts are divided by this, since the rest may be packed less tightly."""
_ENCRYPTED_BIT = 1
_CLUTTER = r"(?i)(^|/)(\.[^./]|__MACOSX|(readme|licen[cs]e)(\.(txt|md|rst|pdf))?$)"
"""This matches the hidden files that an operating system adds to an archive, and notes on a log."""


def is_packed(top: bytes) -> bool:
    return top.startswith((ZIP_MARK, *_COMPRESSIONS)) or _is_tar(top)


def _is_tar(top: bytes) -> bool:
    return len(top) == MARK_BYTES and top.endswith(_TAR_MARKS)


def unpack(path: Path, target: Path, label: str) -> None:
    """Take off one layer of packing. Refuse the log once its projected size is over a limit."""
    size = lines = 0
    with (
        path.open("rb") as packed,
        _content(packed, label) as (file, first, length),
        target.open("wb") as out,
    ):
        while block := file.read(BLOCK):
            size += out.write(block)
            lines += block.count(b"\n")
            scale: float = 1
            if size > _ENOUGH_TO_PROJECT:
                scale = max(length / (packed.tell() - first) / _PROJECTION_MARGIN, 1)
            if size * scale > limits.LOG_BYTES or lines * scale > LINES_PER_ROW * limits.LOG_ROWS:
                raise too_large(label)


@contextlib.contextmanager
def _content(packed: IO[bytes], label: str) -> Iterator[tuple[Any, int, int]]:
    """Yield the log as an open file, with the place and the length of its bytes in ``packed``."""
    top = packed.read(MARK_BYTES)
    packed_size = packed.seek(0, os.SEEK_END)
    packed.seek(0)
    if top.startswith(ZIP_MARK):
        with zipfile.ZipFile(packed) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            member = members[_only_log([member.filename for member in members], label)]
            if member.flag_bits & _ENCRYPTED_BIT:
                raise InputError(f"{label}: it needs a password. Unpack it first.")
            with archive.open(member) as file:
                yield file, member.header_offset, member.compress_size
    elif _is_tar(top):
        with tarfile.open(fileobj=packed) as tar:
            files = [entry for entry in tar if entry.isfile()]
            entry = files[_only_log([entry.name for entry in files], label)]
            yield tar.extractfile(entry), entry.offset_data, entry.size
    else:
        library = next(module for mark, module in _COMPRESSIONS.items() if top.startswith(mark))
        with library.open(packed) as file:
            yield file, 0, packed_size


def _only_log(names: Sequence[str], label: str) -> int:
    """Return the place of an archive's only file, or else of its only CSV or TSV file."""
    visible = [name for name in names if not re.search(_CLUTTER, name)] or names
    logs = [name for name in visible if re.search(r"(?i)\.[ct]sv$", name)] or visible
    if len(logs) != 1:
        raise InputError(
            f"{label}: it holds {shorten(logs)}. Accepted: an archive of one CSV file or other log."
        )
    if unread := [name for name in visible if name != logs[0]]:
        warnings.warn(f"{label}: only {logs[0]} is read, and not {shorten(unread)}.", stacklevel=2)
    return names.index(logs[0])
