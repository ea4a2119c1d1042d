"""Logs whose columns have types: Parquet files, dataframes and workbooks.

They are written out as text, so that one set of readers serves every kind of log.
"""

import datetime
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from bayesqueue_gym.errors import InputError, MissingExtraError, accepted, shorten
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.fitting.table import OVERFLOW, ROW, TOP_LINES, Table, too_large, trimmed
from bayesqueue_gym.support import limits

_CHUNK = 2**19
_MICROSECONDS_AN_HOUR = 3_600 * 10**6
_LONGEST_DURATION = datetime.timedelta(days=20_000)
"""A workbook counts dates in days too. A count beyond this, which is 55 years, is a date."""


def _as_text(column: pl.Series) -> pl.Series:
    kind = column.dtype
    if isinstance(kind, pl.Datetime):
        zone = "%:z" if kind.time_zone else ""
        return column.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + zone)
    if isinstance(kind, pl.Duration):
        return (column.dt.total_microseconds() / 1e6).cast(pl.String) + " s"
    if isinstance(kind, pl.Time):
        return column.dt.to_string("%H:%M:%S%.f")
    if kind.is_float():  # A class or an outcome that is a number keeps its usual name.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)


class FrameTable(Table):
    _first_row = 1

    def __init__(self, label: str, frame: pl.LazyFrame, request: Request) -> None:
        self.label = label
        schema = frame.collect_schema()
        self._choose_header([schema.names()], request)
        self.typed = frozenset(j for j, kind in enumerate(schema.dtypes()) if kind != pl.String)
        self.frame = frame.rename({name: str(j) for j, name in enumerate(schema)})

    def chunks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        if (count := self.frame.select(pl.len()).collect().item()) > limits.LOG_ROWS:
            raise too_large(self.label)
        names = [name for name in self.frame.collect_schema() if int(name) in places]
        for first in range(0, count, _CHUNK):
            part = self.frame.select(names).slice(first, _CHUNK).collect()
            text = trimmed(pl.DataFrame(list(map(_as_text, part))))
            yield text.with_row_index(ROW, first + self._first_row).with_columns(
                pl.lit(False).alias(OVERFLOW)
            )


class SheetTable(FrameTable):
    def __init__(self, path: Path, label: str, request: Request) -> None:
        MissingExtraError.check("Reading a workbook", "fit", "fastexcel")
        import fastexcel

        self.label = label
        try:
            book = fastexcel.read_excel(path.read_bytes())
            name = self._sheet_among(book.sheet_names, request)
            load = functools.partial(book.load_sheet, name, header_row=None, skip_rows=0)
            cells = pl.DataFrame(load(dtypes="string")).fill_null("")
            # As a duration, a cell of time is its plain count of days, in either date system.
            lengths = pl.DataFrame(load(dtypes="duration"))
        except fastexcel.FastExcelError as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"{label}: cannot read this workbook ({reason}).") from None
        if cells.is_empty():
            raise InputError(f"{label}: the sheet {name!r} is empty. Name another with --sheet.")
        best = self._choose_header(list(map(list, cells.head(TOP_LINES).rows())), request)
        skipped = 0 if request.columns else best + 1
        self._first_row = skipped + 1
        self.has_commas = True
        pairs = enumerate(zip(cells[skipped:], lengths[skipped:], strict=True))
        columns = [_with_durations(*pair).alias(str(j)) for j, pair in pairs]
        self.frame = pl.LazyFrame(columns)

    def _sheet_among(self, names: list[str], request: Request) -> str:
        if request.sheet is None and len(names) > 1:
            raise InputError(
                f"{self.label}: it has the sheets {shorten(names)}. Name one with --sheet."
            )
        if (name := request.sheet or names[0]) not in names:
            raise InputError(f"--sheet: got {shorten(name)}. {accepted(name, names)}")
        return name


def _with_durations(text: pl.Series, lengths: pl.Series) -> pl.Series:
    """Write each duration or time of day as H:MM:SS, where the text shows it as an early date."""
    micros = lengths.dt.total_microseconds()
    size = micros.abs()
    hours = (size // _MICROSECONDS_AN_HOUR).cast(pl.String)
    rest = (1_000 * (size % _MICROSECONDS_AN_HOUR)).cast(pl.Time).dt.to_string(":%M:%S%.f")
    written = ("-" + hours + rest).zip_with(micros < 0, hours + rest)
    return written.zip_with((lengths < _LONGEST_DURATION).fill_null(False), text)
