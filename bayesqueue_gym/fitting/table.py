"""A log of any kind as named columns of text."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import polars as pl

from bayesqueue_gym.errors import InputError, TooLargeError, accepted, shorten
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.system import limits

ROW, OVERFLOW = "row", "overflow"
"""Beside the text of each column: the row's number, and whether it has too many fields."""
TOP_LINES = 200
"""The header is looked for among these."""


def column_key(name: str) -> str:
    """A column's name, whatever its letter case, spaces, hyphens and underscores."""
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
    """The numbers of the one or two columns that each flag names."""
    read_as_windows = False
    has_commas = False
    """Where commas part the fields, a point is all but surely the decimal mark."""
    typed: frozenset[int] = frozenset()
    """The columns that held numbers or times, so that their text is ours."""

    @abstractmethod
    def chunks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        """The rows under the header. Each column is named by its place, and holds trimmed text."""

    def name_of(self, place: int) -> str:
        return self.header[place].strip()

    def _choose_header(self, rows: Sequence[list[str]], request: Request) -> int:
        """It is the first of these that has the most of the columns asked for, and is returned by
        its place. With ``--columns`` they are all data, and the one that fits those best counts."""
        wanted, names = request.wanted, list(request.columns)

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
            cure = " If these look wrong, pass --encoding." * self.read_as_windows
            if not any(self.places.values()):
                cure += " If it has no header row, name its columns with --columns."
            raise InputError(
                f"--{flag}: {self.label} has no column {shorten(spec)}. "
                f"{accepted(spec, [name[:40] for name in names[:40]])}{cure}"
            )
        if len(self.places[flag]) > 1 and flag not in ("arrival", "start", "end"):
            raise InputError(f"--{flag}: got {shorten(spec)}. Accepted: one column.")
        for name in map(self.name_of, self.places[flag]):
            alike = [own for own in names if column_key(own) == column_key(name)]
            if len(alike) > 1 and (alike.count(name) > 1 or name not in spec):
                raise InputError(f"--{flag}: two columns are named {shorten(name)}. Rename one.")


def _places(spec: str, header: Sequence[str]) -> list[int]:
    """A column's own name may hold a plus sign, so the whole is tried first."""
    exact, keys = [name.strip() for name in header], [column_key(name) for name in header]
    for parts in ([spec], spec.split("+", 1)):
        if all(column_key(part) and column_key(part) in keys for part in parts):
            return [exact.index(p) if p in exact else keys.index(column_key(p)) for p in parts]
    return []
