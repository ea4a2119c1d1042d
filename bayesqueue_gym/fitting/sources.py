"""Open a log as the right kind of table. A file is known by its first bytes, whatever its name."""

import contextlib
import lzma
import os
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from bayesqueue_gym.errors import InputError, TooLargeError, shorten
from bayesqueue_gym.fitting.archives import BLOCK, MARK_BYTES, ZIP_MARK, is_packed, unpack
from bayesqueue_gym.fitting.frame_table import FrameTable, SheetTable
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.fitting.table import Table, too_large
from bayesqueue_gym.fitting.text_table import TextTable
from bayesqueue_gym.support import limits

_LETTERS = 26
"""A sheet names its columns with this many letters."""
_DAMAGE = (
    *(OSError, EOFError, NotImplementedError, pl.exceptions.PolarsError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_PARQUET_MARK = b"PAR1"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_MOST_LAYERS = 3
"""A log may be packed this many times over, as a compressed file in a compressed tar archive is."""


@contextlib.contextmanager
def open_log(log: Any, request: Request) -> Iterator[Table]:
    """Inside the block, a file that turns out to be damaged raises ``InputError``."""
    is_file = isinstance(log, str | os.PathLike)
    label = os.fspath(log) if is_file else "the dataframe"
    try:
        with contextlib.ExitStack() as cleaning:
            table = _of_file(Path(log), request, cleaning) if is_file else _of_frame(log, request)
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
    # A named index counts as a column, unless there is one of that name.
    place_of_level = {name: j for j, name in enumerate(frame.index.names) if name}
    levels = [j for name, j in place_of_level.items() if name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    # pandas is asked for text, as polars would need pyarrow to take its columns as they are.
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


def _of_file(path: Path, request: Request, cleaning: contextlib.ExitStack) -> Table:
    """A packed log is unpacked into a temporary folder, which ``cleaning`` removes."""
    label = str(path)
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{label}: a pipe cannot be read twice. Save the log as a file.")
    for _ in range(_MOST_LAYERS + 1):
        with path.open("rb") as file:
            top = file.read(MARK_BYTES)
        if path.stat().st_size > limits.LOG_BYTES:
            raise too_large(label)
        if top.startswith(_PARQUET_MARK):
            return FrameTable(label, pl.scan_parquet(path, glob=False), request)
        if top.startswith(_OLD_EXCEL_MARK):
            return SheetTable(path, label, request)
        if top.startswith(ZIP_MARK):
            with zipfile.ZipFile(path) as archive:
                if _WORKBOOK_PARTS & set(archive.namelist()):
                    _check_workbook(label, archive)
                    return SheetTable(path, label, request)
        if not is_packed(top):
            return TextTable(path, label, request)
        folder = cleaning.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        unpack(path, Path(folder, "log"), label)
        path = Path(folder, "log")
    raise InputError(f"{label}: it is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def _check_workbook(label: str, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that is too large for memory.

    The reader holds a whole sheet, with all the empty cells up to the last one.
    """
    refusal = TooLargeError(f"{label}: this workbook is too large. Save its sheet as CSV.")
    if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_BYTES:
        raise refusal
    for member in archive.infolist():
        width = _LETTERS
        height = 0
        with archive.open(member) as file:
            while block := file.read(BLOCK):
                for letters in set(re.findall(rb' r="([A-Z]{2,3})\d', block)):
                    # This bounds the number of a column, such as AB, by its first letter.
                    width = max(width, (letters[0] - ord("A") + 2) * _LETTERS ** (len(letters) - 1))
                last_row = block[max(block.rfind(b"<row r="), 0) :]
                if last := re.search(rb'<row r="(\d+)', last_row):
                    height = max(height, int(last[1]))
        if width * height > limits.WORKBOOK_CELLS:
            raise refusal
