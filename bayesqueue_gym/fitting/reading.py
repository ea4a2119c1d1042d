"""From a log's text to columns of numbers, with one entry for each row."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from bayesqueue_gym.errors import InputError, TooLargeError, shorten
from bayesqueue_gym.fitting.moments import Moments, put_on_one_clock
from bayesqueue_gym.fitting.numbers import (
    Amounts,
    Durations,
    Floats,
    by_value,
    plain_text,
    unit_named_in,
)
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.fitting.table import OVERFLOW, ROW, Table, column_key
from bayesqueue_gym.support import limits

EVERYTHING = "everything"
SERVED, ABANDONED, FIRST_OTHER_OUTCOME = 0, 1, 2
"""These are the codes of the outcomes. Any further outcome takes the next free code."""
NO_CLASS = -1
UNREADABLE = -np.inf
_MOST_OTHER_OUTCOMES = 20
"""Once this many outcomes are met, new ones that no flag names count as "another outcome"."""
_LONGEST_NAME = 200
_LONGEST_OUTCOME = 40
_LARGEST_REWARD = 1e12


@dataclass
class Omissions:
    """The numbers of the rows that are left out, by what they are left out of and why."""

    rows: dict[tuple[str, str], list[Floats]] = field(default_factory=dict)

    def add(self, of: str, cause: str, rows: Floats) -> None:
        if len(rows):
            self.rows.setdefault((of, cause), []).append(rows)

    def listed(self) -> dict[tuple[str, str], Floats]:
        order = sorted(self.rows, key=lambda key: (key[0] != EVERYTHING, key))
        return {key: np.concatenate(self.rows[key]) for key in order}


@dataclass
class Rows:
    columns: dict[str, Floats]
    """There is a column for each flag, and one called ``row``. A value is NaN if blank, and may be
    ``UNREADABLE``. A dash is −0. Times are in seconds, and moments are all on one clock."""
    count: int
    class_names: list[str]
    other_outcomes: dict[str, str | None]
    """For each code from ``FIRST_OTHER_OUTCOME`` on, this has why its rows are left out, and the
    outcome as the log writes it, if it is a single one."""
    moments: dict[str, Moments]
    omissions: Omissions
    notes: list[str]


def display_name(text: str) -> str:
    """Return a name from the log as one plain line."""
    text = re.sub(r"\x1b\[[\d;]*m", "", unicodedata.normalize("NFC", text))
    words = re.sub(r"[\x00-\x1f\x7f-\x9f\ufeff]", " ", text).split()
    return " ".join(words)[:_LONGEST_NAME].strip()


def _keyword(text: str) -> str:
    word = plain_text(text).rstrip(".")
    return re.sub(r"^(\d+)[.,]0*$", r"\1", word)


def read_rows(table: Table, request: Request) -> Rows:
    reader = _Reader(table, request)
    for chunk in table.chunks([place for places in table.places.values() for place in places]):
        reader.take(chunk)
    return reader.finish()


class _Reader:
    def __init__(self, table: Table, request: Request) -> None:
        self.table = table
        self.request = request
        self.omissions = Omissions()
        places = table.places
        self.moments: dict[str, Moments] = {
            f: Moments(table, f, request) for f in ("arrival", "start", "end") if f in places
        }
        self.durations: dict[str, Durations] = {
            f: Durations(table, places[f][0], request) for f in ("service", "wait") if f in places
        }
        self.amounts = Amounts(table, places["reward"][0], request) if request.reward else None
        self.outcomes = dict.fromkeys(map(_keyword, request.served), SERVED)
        if both := self.outcomes.keys() & map(_keyword, request.abandoned):
            raise InputError(f"--abandoned: {shorten(min(both))} is given as --served too.")
        self.outcomes |= dict.fromkeys(map(_keyword, request.abandoned), ABANDONED)
        self.outcomes_met: dict[str, str] = {}
        self.others: dict[str, str | None] = {}
        self.numbers: dict[str, int] = {}
        self.spellings: list[Counter[str]] = []
        self.parts: dict[str, list[Floats]] = defaultdict(list)
        self.count = 0
        self.read = Counter[str]()
        self.unread = Counter[str]()
        self.examples: dict[str, tuple[int, str]] = {}
        for reader in self.durations.values():
            if unit_named_in(reader.name) not in (None, request.seconds):
                warnings.warn(
                    f"column {reader.name!r}: its name suggests another unit, but its bare numbers "
                    f"are read in {request.unit}. See --unit.",
                    stacklevel=4,
                )

    def take(self, chunk: pl.DataFrame) -> None:
        blank = chunk.select(pl.all_horizontal(pl.exclude(ROW, OVERFLOW) == "")).to_series()
        self.chunk = chunk.filter(~blank)
        self.count += len(self.chunk)
        self._drop(self.chunk[OVERFLOW], "more fields than the header has")
        self._drop(
            self._is_header("class")
            & self._is_header("service" if self.request.service else "end"),
            "the header again",
        )
        columns = {
            ROW: self.chunk[ROW].to_numpy(),
            "class": self._classes(),
            "outcome": self._outcomes(),
        }
        values = {flag: reader.seconds(self.chunk) for flag, reader in self.moments.items()}
        for flag, durations in self.durations.items():
            values[flag] = durations.seconds(self._text(flag))
        if self.amounts:
            values["reward"] = self.amounts.amounts(self._text("reward"))
        for flag, column in values.items():
            # Those who abandon have an arrival and a wait. Only the served need the other values.
            last_outcome = ABANDONED if flag in ("arrival", "wait") else SERVED
            needs_value = (columns["outcome"] <= last_outcome) & (columns["class"] >= 0)
            self._mark_unreadable(flag, column, needs_value)
        if self.request.id_column:
            ids = self._text("id")
            columns["id"] = np.where((ids == "").to_numpy(), columns[ROW], ids.hash().to_numpy())
        for name, column in (columns | values).items():
            self.parts[name].append(column)

    def _text(self, flag: str) -> pl.Series:
        return self.chunk[str(self.table.places[flag][-1])]

    def _is_header(self, flag: str) -> pl.Series:
        return self._text(flag) == self.table.name_of(self.table.places[flag][-1])

    def _drop(self, faulty: pl.Series, cause: str) -> None:
        self.omissions.add(EVERYTHING, cause, self.chunk[ROW].filter(faulty).to_numpy())
        self.chunk = self.chunk.filter(~faulty)

    def _mark_unreadable(self, flag: str, values: Floats, among: Floats) -> None:
        """Count the text that gave no number, so that a wrong column can be refused."""
        text = self._text(flag)
        rows = self.chunk[ROW]
        self.read[flag] += int((among & ~np.isnan(values)).sum())
        if (
            flag == "reward"
            and (wrong := among & ((values < 0) | (values > _LARGEST_REWARD))).any()
        ):
            first = int(wrong.argmax())
            raise InputError(
                f"column {self.request.reward!r}: row {rows[first]:,} has {shorten(text[first])}. "
                "Accepted: rewards from 0 to 1e12, as in the model."
            )
        values[np.isnan(values) & (text != "").to_numpy()] = UNREADABLE
        if (faulty := among & (values == UNREADABLE)).any():
            self.unread[flag] += int(faulty.sum())
            first = int(faulty.argmax())
            self.examples.setdefault(flag, (rows[first], text[first]))

    def _outcomes(self) -> Floats:
        if not self.request.outcome:
            return np.full(len(self.chunk), SERVED, np.int8)

        def code(text: str) -> float:
            word = _keyword(text)
            if word in self.outcomes or len(self.outcomes_met) < _MOST_OTHER_OUTCOMES:
                self.outcomes_met.setdefault(word, display_name(text)[:_LONGEST_OUTCOME])
            if word in self.outcomes:
                return self.outcomes[word]
            if shown := self.outcomes_met.get(word):
                cause = f"the outcome {shown!r}"
            elif word:
                cause = "another outcome"
            else:
                cause = "no outcome"
            self.others.setdefault(cause, shown)
            return FIRST_OTHER_OUTCOME + list(self.others).index(cause)

        return by_value(self._text("outcome"), code).astype(np.int8)

    def _classes(self) -> Floats:
        names = self._text("class")
        for spelling, count in names.value_counts(name=" count").iter_rows():
            if (number := self._number_of(spelling)) != NO_CLASS:
                self.spellings[number][display_name(spelling)] += count
        return by_value(names, self._number_of).astype(np.int16)

    def _number_of(self, spelling: str) -> int:
        key = plain_text(display_name(spelling))
        if key and key not in self.numbers:
            if len(self.numbers) == limits.CLASSES:
                raise TooLargeError(
                    f"--class: the column {self.request.class_column!r} has more than "
                    f"{limits.CLASSES:,} different values. Choose one that groups the customers."
                )
            self.numbers[key] = len(self.numbers)
            self.spellings.append(Counter())
        return self.numbers.get(key, NO_CLASS)

    def finish(self) -> Rows:
        if not self.count:
            raise InputError(f"{self.table.label}: it has no rows.")
        # Each class takes its commonest spelling.
        names = [min(counts, key=lambda name: (-counts[name], name)) for counts in self.spellings]
        self._check_columns()
        self._check_names(names)
        columns = {name: np.concatenate(self.parts.pop(name)) for name in list(self.parts)}
        notes = put_on_one_clock({reader: columns[flag] for flag, reader in self.moments.items()})
        return Rows(columns, self.count, names, self.others, self.moments, self.omissions, notes)

    def _check_columns(self) -> None:
        for flag, (row, text) in self.examples.items():
            count = self.unread[flag]
            total = count + self.read[flag]
            message = (
                f"--{flag}: {count:,} of {total:,} values in {self.request.wanted[flag]!r} cannot "
                f"be read, such as {shorten(text)} in row {row:,}."
            )
            if 2 * count > total:
                if flag == "reward":
                    message += " Name the words that pay with --success."
                raise InputError(message)
            warnings.warn(f"{message} They are left out.", stacklevel=5)
        met = ", ".join(sorted(filter(None, self.outcomes_met.values())))
        if self.outcomes_met:
            for flag in ("served", "abandoned"):
                for value in getattr(self.request, flag):
                    if _keyword(value) in self.outcomes_met:
                        continue
                    message = (
                        f"--{flag}: no row has the outcome {shorten(value)}. The log has: {met}."
                    )
                    if self.outcomes_met.keys() - {"", *self.outcomes}:
                        raise InputError(message)
                    warnings.warn(message, stacklevel=5)
        if "arrival" in self.moments and self.moments["arrival"].kind == "clock":
            name = self.moments["arrival"].name
            message = f"--arrival: {name!r} holds times of day with no date"
            for heading in self.table.header:
                if re.search("date|^day$", column_key(heading)):
                    raise InputError(
                        f"{message}. Join the two, as in --arrival '{heading.strip()}+{name}'."
                    )
            warnings.warn(f"{message}, so the log is taken to cover one day.", stacklevel=5)

    def _check_names(self, names: list[str]) -> None:
        """Check the class names of a log that was taken for Windows-1252.

        Western text has an accent here and there. A run of accents shows another encoding, misread.
        """
        if not self.table.read_as_windows:
            return
        foreign = [name for name in names if not name.isascii()]
        for name in foreign:
            if re.search(r"[^\x00-\x7f]{3}|\ufffd|[‚ƒ„†‡ˆ‰‹]", name):
                raise InputError(
                    f"{self.table.label}: it is not UTF-8, and as Windows-1252 the column "
                    f"{self.request.class_column!r} has {shorten(name)}. Name its encoding, as in "
                    "--encoding cp1251."
                )
        if foreign:
            warnings.warn(
                f"{self.table.label}: it is not UTF-8, so it was read as Windows-1252, which gives "
                f"{shorten(foreign[0])}. If that is wrong, pass --encoding.",
                stacklevel=5,
            )
