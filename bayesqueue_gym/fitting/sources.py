"""Open a log as the right kind of table. A file is known by its first bytes, whatever its name."""

import contextlib
import functools
import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl

from bayesqueue_gym.errors import InputError, TooLargeError, shorten
from bayesqueue_gym.fitting.frame_table import FrameTable, SheetTable
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.fitting.table import Table, too_large
from bayesqueue_gym.fitting.text_table import TextTable
from bayesqueue_gym.support import limits

_BLOCK = 2**24
"""A file is unpacked this many bytes at a time."""
_ENOUGH_TO_PROJECT = 8 * _BLOCK
"""Once this many bytes are unpacked, the counts so far are scaled up to the whole file."""
_PROJECTION_MARGIN = 1.5
"""Those projected counts are divided by this, since the rest may be packed less tightly."""
_LINES_PER_ROW = 1.25
"""A packed log may have this many lines for each row that is allowed."""
_LETTERS = 26
"""A sheet names its columns with this many letters."""
_DAMAGE = OSError, EOFError, zlib.error, zipfile.BadZipFile, pl.exceptions.PolarsError
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_MARK_BYTES = 4
"""This many first bytes of a file hold any of the marks below."""
_PARQUET_MARK = b"PAR1"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_GZIP_MARK = b"\x1f\x8b"
_ZIP_MARK = b"PK\x03\x04"
_ENCRYPTED_BIT = 1


@contextlib.contextmanager
def open_log(log: Any, request: Request) -> Iterator[Table]:
    """Inside the block, a file that turns out to be damaged raises ``InputError``."""
    label = log if isinstance(log, str | os.PathLike) else "the dataframe"
    try:
        table = _of_file(Path(log), request) if label is log else _of_frame(log, request)
        if request.sheet and not isinstance(table, SheetTable):
            raise InputError(f"--sheet: {label} is no workbook.")
        yield table
    except _DAMAGE as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"{label}: cannot read this file ({reason}).") from None


def _of_frame(frame: Any, request: Request) -> Table:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return FrameTable("the dataframe", frame.lazy(), request)
    if not hasattr(frame, "reset_index") or not hasattr(frame, "columns"):
        raise InputError(
            f"log: got {shorten(frame)}. Accepted: a file, or a polars or pandas frame."
        )
    # pandas is asked for text, as polars would need pyarrow to take its columns as they are.
    frame = frame.reset_index() if any(frame.index.names) else frame
    table = FrameTable(
        "the dataframe", pl.LazyFrame(schema=dict.fromkeys(map(str, frame), pl.String)), request
    )
    columns = {}
    for place in {place for places in table.places.values() for place in places}:
        column = frame.iloc[:, place]
        texts = column.astype("string").fillna("").tolist()
        columns[str(place)] = pl.Series(texts, dtype=pl.String)
        if column.dtype.kind in "iuf":
            table.typed |= {place}
    table.frame = pl.LazyFrame(columns)
    return table


def _of_file(path: Path, request: Request) -> Table:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: a pipe cannot be read twice. Save the log as a file.")
    with path.open("rb") as file:
        mark = file.read(_MARK_BYTES)
        size = path.stat().st_size
    if size > limits.LOG_BYTES:
        raise too_large(path)
    if mark == _PARQUET_MARK:
        return FrameTable(str(path), pl.scan_parquet(path, glob=False), request)
    if mark == _OLD_EXCEL_MARK:
        return SheetTable(path, request)
    if mark.startswith(_GZIP_MARK):
        return TextTable(path, functools.partial(gzip.open, path), _unpacked_size(path), request)
    if not mark.startswith(_ZIP_MARK):
        return TextTable(path, functools.partial(path.open, "rb"), size, request)
    with zipfile.ZipFile(path) as archive:
        if _WORKBOOK_PARTS & set(archive.namelist()):
            _check_workbook(path, archive)
            return SheetTable(path, request)
        member = _only_log(path, archive)
    return TextTable(path, lambda: _open_member(path, member), member.file_size, request)


def _unpacked_size(path: Path) -> int:
    """Count the unpacked bytes, since gzip does not record them reliably.

    The count stops with an error as soon as the rate so far shows the file to be too large.
    """
    size = lines = 0
    with path.open("rb") as packed, gzip.open(packed) as file:
        while block := file.read(_BLOCK):
            size += len(block)
            lines += block.count(b"\n")
            scale: float = 1
            if size > _ENOUGH_TO_PROJECT:
                scale = max(path.stat().st_size / packed.tell() / _PROJECTION_MARGIN, 1)
            if size * scale > limits.LOG_BYTES or lines * scale > _LINES_PER_ROW * limits.LOG_ROWS:
                raise too_large(path)
    return size


def _only_log(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [m for m in archive.infolist() if not re.search(r"(^|/)(\.|__MACOSX|$)", m.filename)]
    logs = [m for m in members if re.search(r"(?i)\.[ct]sv$", m.filename)] or members
    if len(logs) != 1:
        names = shorten([member.filename for member in logs])
        raise InputError(f"{path}: it holds {names}. Accepted: an archive of one CSV or TSV file.")
    if logs[0].flag_bits & _ENCRYPTED_BIT:
        raise InputError(f"{path}: it needs a password. Unpack it first.")
    return logs[0]


def _open_member(path: Path, member: zipfile.ZipInfo) -> IO[bytes]:
    """Open an archive's member. The stream gives no more than the size that the archive states."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.open(member)
    except NotImplementedError as error:
        raise InputError(f"{path}: {error}. Unpack it first.") from None


def _check_workbook(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that is too large for memory.

    The reader holds a whole sheet, with all the empty cells up to the last one.
    """
    refusal = TooLargeError(f"{path}: this workbook is too large. Save its sheet as CSV.")
    if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_BYTES:
        raise refusal
    for member in archive.infolist():
        width = _LETTERS
        height = 0
        with archive.open(member) as file:
            while block := file.read(_BLOCK):
                for letters in set(re.findall(rb' r="([A-Z]{2,3})\d', block)):
                    # This bounds the number of a column, such as AB, by its first letter.
                    width = max(width, (letters[0] - ord("A") + 2) * _LETTERS ** (len(letters) - 1))
                last_row = block[max(block.rfind(b"<row r="), 0) :]
                if last := re.search(rb'<row r="(\d+)', last_row):
                    height = max(height, int(last[1]))
        if width * height > limits.WORKBOOK_CELLS:
            raise refusal
