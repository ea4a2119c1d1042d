"""Logs whose columns have types: Parquet files, dataframes and workbooks.

They are written out as text, so that one set of readers serves every kind of log.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from bayesqueue_gym.errors import InputError, MissingExtraError, accepted, shorten
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.fitting.table import OVERFLOW, ROW, TOP_LINES, Table, too_large, trimmed
from bayesqueue_gym.support import limits

_CHUNK = 2**19
_WORKBOOK_DAYS_TO_1970 = 25_568
"""This many days lie between 31 December 1899, where a workbook's times start, and 1970."""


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
    def __init__(self, path: Path, request: Request) -> None:
        MissingExtraError.check("Reading a workbook", "fit", "fastexcel")
        import fastexcel

        self.label = str(path)
        try:
            book = fastexcel.read_excel(path.read_bytes())
            name = self._sheet_among(book.sheet_names, request)
            sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            cells = pl.DataFrame(sheet).fill_null("")
        except fastexcel.FastExcelError as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"{path}: cannot read this workbook ({reason}).") from None
        if cells.is_empty():
            raise InputError(f"{path}: the sheet {name!r} is empty. Name another with --sheet.")
        best = self._choose_header(list(map(list, cells.head(TOP_LINES).rows())), request)
        skipped = 0 if request.columns else best + 1
        self._first_row = skipped + 1
        self.has_commas = True
        columns = [_as_times(cells[skipped:, j]).alias(str(j)) for j in range(cells.width)]
        self.frame = pl.LazyFrame(columns)

    def _sheet_among(self, names: list[str], request: Request) -> str:
        if request.sheet is None and len(names) > 1:
            raise InputError(
                f"{self.label}: it has the sheets {shorten(names)}. Name one with --sheet."
            )
        if (name := request.sheet or names[0]) not in names:
            raise InputError(f"--sheet: got {shorten(name)}. {accepted(name, names)}")
        return name


def _as_times(column: pl.Series) -> pl.Series:
    """A workbook keeps a time of day, or a duration, as a moment in the days of its year 0."""
    is_time = column.str.contains(r"^(1899-12-3[01]|1900-0[12]-\d\d) \d\d:")
    if not is_time.any():
        return column
    moments = column.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False)
    days = moments.dt.date().cast(pl.Int32) + _WORKBOOK_DAYS_TO_1970
    hours = (24 * days.clip(0) + moments.dt.hour()).cast(pl.String)
    return (hours + moments.dt.to_string(":%M:%S%.f")).zip_with(is_time, column)
