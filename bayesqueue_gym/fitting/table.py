"""A CSV or TSV file as people save it: its encoding, its separator, its header and its rows."""

import codecs
import csv
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO

import polars as pl

from bayesqueue_gym.errors import InputError, TooLargeError, accepted, shorten
from bayesqueue_gym.system import limits

ROW, OVERFLOW = "row", "overflow"
"""Beside the text of each column: the row's number, and whether it has too many fields."""

_CHUNK, _TOP_LINES, _LONGEST_LINE, _LONGEST_FIELD = 2**24, 200, 2**20, 1_000
_AS_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_NOT_TEXT = {b"PK\x03\x04": "a workbook or archive", b"\xd0\xcf\x11\xe0": "a workbook"}
_NOT_TEXT |= {b"\x1f\x8b": "a gzip archive", b"PAR1": "a Parquet file"}


def column_key(name: str) -> str:
    """A column's name, whatever its letter case, spaces, hyphens and underscores."""
    return re.sub(r'[\s_"\ufeff-]+', "", unicodedata.normalize("NFKC", name).casefold())


class Table:
    """``places[flag]`` holds the numbers of the one or two columns that a flag names."""

    def __init__(self, path: Path, columns: Mapping[str, str], encoding: str | None) -> None:
        self.path, self._guesses, self.read_as_windows = path, encoding is None, False
        try:
            if path.exists() and not (path.is_file() or path.is_dir()):
                raise InputError(f"{path}: a pipe cannot be read twice. Save the log as a file.")
            with path.open("rb") as file:
                top = file.read(2**20)
        except OSError as error:
            raise InputError(f"{path}: cannot read this file ({error.strerror}).") from None
        for mark, kind in _NOT_TEXT.items():
            if top.startswith(mark):
                raise InputError(f"{path}: this is {kind}. Accepted: CSV or TSV text.")
        if not top.strip():
            raise InputError(f"{path}: this file is empty.")
        size, lines = path.stat().st_size, max(top.count(b"\n"), top.count(b"\r"))
        if size > limits.LOG_BYTES or size / len(top) * lines > 1.25 * limits.LOG_ROWS:
            raise self._too_large()
        self._encoding = encoding or json.detect_encoding(top)
        self._find_header(columns)

    @property
    def has_commas(self) -> bool:
        """Where commas part the fields, a point is all but surely the decimal mark."""
        return self._separator == ","

    def name_of(self, place: int) -> str:
        return self.header[place].strip()

    def chunks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        """The rows under the header. Each column is named by its place, and holds trimmed text."""
        row = self._skipped + 1
        with self._open() as file:
            for _ in range(self._skipped):
                self._read(file, 0)
            while text := self._read(file, _CHUNK):
                frame = self._split(text, sorted({*places, len(self.header)}), row)
                if row + len(frame) > limits.LOG_ROWS + self._skipped + 1:
                    raise self._too_large()
                frame = frame.select(pl.all().str.strip_chars(" \t\xa0\0\x1a").fill_null(""))
                extra = str(len(self.header))
                yield frame.with_row_index(ROW, row).with_columns(
                    (pl.col(extra) != "").alias(OVERFLOW)
                )
                row += len(frame)

    def _too_large(self) -> TooLargeError:
        return TooLargeError(
            f"{self.path}: past the limit of {limits.LOG_ROWS:,} rows or "
            f"{limits.LOG_BYTES // 2**30} GiB. Fit a shorter period."
        )

    def _open(self) -> IO[str]:
        narrow = self._guesses and self._encoding.startswith("utf-8")
        return self.path.open(encoding=self._encoding, errors="surrogateescape" if narrow else None)

    def _read(self, file: IO[str], size: int) -> str:
        """About ``size`` characters, to the end of a row. What is not UTF-8 is Windows-1252."""
        try:
            text = file.read(size) + file.readline(_LONGEST_LINE)
            quotes = text.count('"') if size else 0
            for _ in range(_TOP_LINES):
                if quotes % 2 == 0:
                    break
                more = file.readline(_LONGEST_LINE)
                text, quotes = text + more, quotes + more.count('"')
        except UnicodeError:
            raise InputError(
                f"{self.path}: this is not {self._encoding} text. Name its own with --encoding."
            ) from None
        if len(text) - text.rfind("\n") > _LONGEST_LINE:
            raise InputError(f"{self.path}: a line is longer than {_LONGEST_LINE:,} characters.")
        try:
            text.isascii() or codecs.encode(text)
        except UnicodeEncodeError:
            self.read_as_windows = True
            return re.sub("[\udc80-\udcff]", lambda byte: _AS_WINDOWS[ord(byte[0])], text)
        return text

    def _find_header(self, columns: Mapping[str, str]) -> None:
        """It is the first of the top lines that has the most of the columns asked for."""
        with self._open() as file:
            lines = [self._read(file, 0) for _ in range(_TOP_LINES)]
        best = (-1, 0)
        for (number, line), separator in itertools.product(enumerate(lines, 1), ",\t;|"):
            cleaned = line[:100_000].lstrip("\ufeff").replace("\0", "")
            fields = next(csv.reader([cleaned], delimiter=separator, skipinitialspace=True), [])
            found = {flag: _places(spec, fields) for flag, spec in columns.items()}
            score = sum(map(bool, found.values())), len(fields)
            if score[0] > best[0] or (best[0] == 0 and score > best):
                best, self.header, self.places = score, fields, found
                self._skipped, self._separator = number, separator
        names = [name.strip() for name in self.header if name.strip()]
        for flag, spec in columns.items():
            if not self.places[flag]:
                cure = " If these look wrong, pass --encoding." * self.read_as_windows
                raise InputError(
                    f"--{flag}: {self.path} has no column {shorten(spec)}. "
                    f"{accepted(spec, [name[:40] for name in names[:40]])}{cure}"
                )
            if len(self.places[flag]) > 1 and flag not in ("arrival", "start", "end"):
                raise InputError(f"--{flag}: got {shorten(spec)}. Accepted: one column.")
            for name in map(self.name_of, self.places[flag]):
                alike = [own for own in names if column_key(own) == column_key(name)]
                if len(alike) > 1 and (alike.count(name) > 1 or name not in spec):
                    raise InputError(
                        f"--{flag}: two columns are named {shorten(name)}. Rename one."
                    )

    def _split(self, text: str, places: list[int], row: int) -> pl.DataFrame:
        """polars splits plain rows. Python's reader, which is slower, takes any unusual quoting."""
        text = text if text.endswith("\n") else text + "\n"
        header = self._separator.join(map(str, range(len(self.header) + 1)))
        names, spaced = [str(place) for place in places], f'{self._separator} "' in text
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
        rows = []
        try:
            for fields in reader:
                rows.append([fields[p][:_LONGEST_FIELD] if p < len(fields) else "" for p in places])
        except csv.Error as error:
            raise InputError(
                f"{self.path}: row {row + len(rows):,} has a quote that does not end where its "
                f"field does ({error})."
            ) from None
        return pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")


def _places(spec: str, header: Sequence[str]) -> list[int]:
    """A column's own name may hold a plus sign, so the whole is tried first."""
    exact, keys = [name.strip() for name in header], [column_key(name) for name in header]
    for parts in ([spec], spec.split("+", 1)):
        if all(column_key(part) and column_key(part) in keys for part in parts):
            return [exact.index(p) if p in exact else keys.index(column_key(p)) for p in parts]
    return []
