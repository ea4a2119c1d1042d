"""A log of any kind as named columns of text."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import polars as pl

from bayesqueue_gym.errors import InputError, TooLargeError, accepted, shorten
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.support import limits

ROW, OVERFLOW = "row", "overflow"
"""These two extra columns hold each row's number, and whether it has too many fields."""
TOP_LINES = 200
"""The header is looked for among this many lines."""
LINES_PER_ROW = 1.25
"""A log may have this many lines for each row that is allowed, since some lines are no rows."""
_NAMES_SHOWN = 40
_LONGEST_NAME = 40


def column_key(name: str) -> str:
    """Return a column's name without its letter case, spaces, hyphens and underscores."""
    return re.sub(r'[\s_"\ufeff-]+', "", unicodedata.normalize("NFKC", name).casefold())


def too_large(label: object) -> TooLargeError:
    return TooLargeError(
        f"{label}: past the limit of {limits.LOG_ROWS:,} rows or "
        f"{limits.LOG_BYTES // 2**30} GiB. Fit a shorter period."
    )


def trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.select(pl.all().str.strip_chars(" \t\xa0\0\x1a").fill_null(""))


class Table(ABC):
    label: str
    header: list[str]
    places: dict[str, list[int]]
    """These are the numbers of the one or two columns that each flag names."""
    read_as_windows = False
    has_commas = False
    """Where commas part the fields, a point is all but surely the decimal mark."""
    typed: frozenset[int] = frozenset()
    """These columns held numbers or times, so this package wrote their text and knows its form."""

    @abstractmethod
    def chunks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Yield the rows under the header, as trimmed text. Each column is named by its place."""

    def name_of(self, place: int) -> str:
        return self.header[place].strip()

    def _choose_header(self, rows: Sequence[list[str]], request: Request) -> int:
        """Set the header and the places of the flags, and return the index of the header's row.

        The header is the first row that has the most of the columns asked for. With ``--columns``
        all rows are data, and the row that fits those names best is chosen.
        """
        wanted = request.wanted
        names = list(request.columns)

        def score(fields: list[str]) -> tuple[int, int]:
            if names:
                return len(fields) >= len(names), len(fields)
            found = sum(bool(_places(spec, fields)) for spec in wanted.values())
            return found, 0 if found else len(fields)

        best = max(range(len(rows)), key=lambda j: score(rows[j]))
        if len(rows[best]) < len(names):
            raise InputError(
                f"--columns: got {len(names)} names, and {self.label} has only {len(rows[best])}."
            )
        self.header = names + [""] * (len(rows[best]) - len(names)) if names else rows[best]
        self.places = {flag: _places(spec, self.header) for flag, spec in wanted.items()}
        for flag, spec in wanted.items():
            self._check_places(flag, spec)
        return best

    def _check_places(self, flag: str, spec: str) -> None:
        names = [name.strip() for name in self.header if name.strip()]
        if not self.places[flag]:
            cure = " If these look wrong, pass --encoding." if self.read_as_windows else ""
            if not any(self.places.values()):
                cure += " If it has no header row, name its columns with --columns."
            shown = [name[:_LONGEST_NAME] for name in names[:_NAMES_SHOWN]]
            raise InputError(
                f"--{flag}: {self.label} has no column {shorten(spec)}. "
                f"{accepted(spec, shown)}{cure}"
            )
        if len(self.places[flag]) > 1 and flag not in ("arrival", "start", "end"):
            raise InputError(f"--{flag}: got {shorten(spec)}. Accepted: one column.")
        for name in map(self.name_of, self.places[flag]):
            alike = [other for other in names if column_key(other) == column_key(name)]
            if len(alike) > 1 and (alike.count(name) > 1 or name not in spec):
                raise InputError(f"--{flag}: two columns are named {shorten(name)}. Rename one.")


def _places(spec: str, header: Sequence[str]) -> list[int]:
    """Find the columns that ``spec`` names. A name may hold a +, so the whole is tried first."""
    exact = [name.strip() for name in header]
    keys = [column_key(name) for name in header]
    for parts in ([spec], spec.split("+", 1)):
        if all(column_key(part) and column_key(part) in keys for part in parts):
            return [exact.index(p) if p in exact else keys.index(column_key(p)) for p in parts]
    return []
