"""A CSV or TSV file as people save it: its encoding, its separator, its header and its rows."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.fitting.table import (
    LINES_PER_ROW,
    OVERFLOW,
    ROW,
    TOP_LINES,
    Table,
    too_large,
    trimmed,
)
from bayesqueue_gym.support import limits

_CHUNK = 2**24
_LONGEST_LINE = 2**24
_LONGEST_FIELD = 1_000
_LONGEST_HEADER = 100_000
_TOP_BYTES = 2**20
"""This much of a file is read to judge its kind, its encoding and its number of rows."""
_AS_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
"""Python reads a byte b that is not UTF-8 as the code 0xDC00 + b. This has it in Windows-1252."""
_SEPARATORS = ",\t;|"
_OTHER_FORMATS = {
    "XML, such as an XES event log": r"\s*<(\?xml|log\b)",
    "HTML": r"\s*<(!doctype|html|table)",
    "JSON": r'\s*(\[\s*)?(\{\s*"|\[\s*["\d])',
    "a 7z or RAR archive": r"7z\W|rar!",
    "a Zstandard archive": r"\(\W/",  # Its second byte is no character.
    "a database of SQLite's": "sqlite format",
    "an Arrow file": "arrow1",
    "a PDF": "%pdf",
    "a binary file, such as a pickle or one of Stata's": r"(?s).{0,1000}[\x01-\x08]",
}
"""A file in which no header is found is named by the first of these that matches its start."""
_SPACED = r"^[^,\t;|]* [^,\t;|]*$|\S  +\S.*  \S"
"""This matches a line with spaces and no separator, or with two wide gaps between its words."""
_SPACED_SHARE = 0.9
"""Columns are taken as parted by spaces, if this share of the first lines is so."""


def _other_format(top: str) -> str | None:
    """Name the format of a file that begins so, if it is plainly no CSV."""
    for name, start in _OTHER_FORMATS.items():
        if re.match(start, top, re.IGNORECASE):
            return name
    lines = [line.strip()[:_LONGEST_FIELD] for line in top.splitlines()]
    lines = [line for line in lines if line and not line.startswith((";", "#"))][:TOP_LINES]
    if sum(bool(re.search(_SPACED, line)) for line in lines) > _SPACED_SHARE * len(lines):
        return "text whose columns are parted by spaces"
    return None


class TextTable(Table):
    def __init__(self, path: Path, label: str, request: Request) -> None:
        self.label = label
        self._path = path
        self._guesses = request.encoding is None
        size = path.stat().st_size
        with path.open("rb") as file:
            top = file.read(_TOP_BYTES)
        lines = max(top.count(b"\n"), top.count(b"\r"))
        if size > limits.LOG_BYTES or size * lines > LINES_PER_ROW * limits.LOG_ROWS * len(top):
            raise too_large(label)
        if not top.strip():
            raise InputError(f"{label}: this file is empty.")
        self._encoding = request.encoding or json.detect_encoding(top)
        try:
            self._find_header(request)
        except InputError:
            if name := _other_format(top.decode(self._encoding, "replace").lstrip("\ufeff")):
                raise InputError(
                    f"{label}: this is {name}, which is not read. Save it as CSV, with a row for "
                    "each customer."
                ) from None
            raise

    def chunks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        row = self._skipped + 1
        with self._open() as file:
            for _ in range(self._skipped):
                self._read(file, 0)
            while text := self._read(file, _CHUNK):
                frame = self._split(text, sorted({*places, len(self.header)}), row)
                if row + len(frame) > limits.LOG_ROWS + self._skipped + 1:
                    raise too_large(self.label)
                extra = str(len(self.header))
                yield (
                    trimmed(frame)
                    .with_row_index(ROW, row)
                    .with_columns((pl.col(extra) != "").alias(OVERFLOW))
                )
                row += len(frame)

    def _open(self) -> IO[str]:
        may_be_windows = self._guesses and self._encoding.startswith("utf-8")
        errors = "surrogateescape" if may_be_windows else None
        return self._path.open(encoding=self._encoding, errors=errors)

    def _read(self, file: IO[str], size: int) -> str:
        """Read ``size`` characters and on to a row's end, or for a size of 0 one line.

        What is not UTF-8 is Windows-1252.
        """
        try:
            text = file.read(size) + file.readline(_LONGEST_LINE)
            quotes = text.count('"') if size else 0
            rest = io.StringIO()
            while (
                quotes % 2
                and rest.tell() < _LONGEST_LINE
                and (more := file.readline(_LONGEST_LINE))
            ):
                rest.write(more)
                quotes += more.count('"')
            text += rest.getvalue()
        except UnicodeError:
            raise InputError(
                f"{self.label}: this is not {self._encoding} text. Name its own with --encoding."
            ) from None
        if len(text) - text.rfind("\n") > _LONGEST_LINE:
            raise InputError(f"{self.label}: a line is longer than {_LONGEST_LINE:,} characters.")
        try:
            if not text.isascii():
                codecs.encode(text)  # Encoding fails on the bytes that were escaped as not UTF-8.
        except UnicodeEncodeError:
            self.read_as_windows = True
            return re.sub("[\udc80-\udcff]", lambda byte: _AS_WINDOWS[ord(byte[0])], text)
        return text

    def _find_header(self, request: Request) -> None:
        with self._open() as file:
            lines = [self._read(file, 0)[:_LONGEST_HEADER] for _ in range(TOP_LINES)]
        # Each line is split by each separator in turn, and the best of those rows is the header.
        rows = [
            next(csv.reader([cleaned], delimiter=separator, skipinitialspace=True), [])
            for cleaned in (line.lstrip("\ufeff").replace("\0", "") for line in lines)
            for separator in _SEPARATORS
        ]
        if request.columns:  # The separator is the one that parts most lines into enough fields.
            is_wide = [len(fields) >= len(request.columns) for fields in rows]
            wide = np.reshape(is_wide, (len(lines), -1))
            usual = int(wide.sum(axis=0).argmax())
            rows = [
                fields if j % len(_SEPARATORS) == usual else [] for j, fields in enumerate(rows)
            ]
        line, kind = divmod(self._choose_header(rows, request), len(_SEPARATORS))
        self._skipped = 0 if request.columns else line + 1
        self._separator = _SEPARATORS[kind]
        self.has_commas = self._separator == ","

    def _split(self, text: str, places: list[int], row: int) -> pl.DataFrame:
        """polars splits plain rows. Python's reader, which is slower, takes any unusual quoting."""
        text = text if text.endswith("\n") else text + "\n"
        header = self._separator.join(map(str, range(len(self.header) + 1)))
        names = [str(place) for place in places]
        spaced = f'{self._separator} "' in text
        try:
            frame = pl.read_csv(
                f"{header}\n{text}".encode(),
                separator=self._separator,
                columns=names,
                infer_schema=False,
                truncate_ragged_lines=True,
            )
            if len(frame) == text.count("\n") and not spaced:
                return frame
        except pl.exceptions.PolarsError:
            pass
        reader = csv.reader(
            io.StringIO(text), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        rows: list[list[str]] = []
        usual_limit = csv.field_size_limit(_LONGEST_LINE)
        try:
            for fields in reader:
                rows.append([fields[p][:_LONGEST_FIELD] if p < len(fields) else "" for p in places])
        except csv.Error as error:
            raise InputError(
                f"{self.label}: row {row + len(rows):,} has a quote that does not end where its "
                f"field does ({error})."
            ) from None
        finally:
            csv.field_size_limit(usual_limit)
        return pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")
