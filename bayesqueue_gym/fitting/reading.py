"""From the rows of a log to its customers, with a cause for every row that is left out."""

import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from bayesqueue_gym.errors import InputError, TooLargeError, shorten
from bayesqueue_gym.fitting.customers import Customers, Log
from bayesqueue_gym.fitting.moments import Moments
from bayesqueue_gym.fitting.numbers import (
    Amounts,
    Durations,
    Floats,
    by_value,
    plain_text,
    unit_named_in,
)
from bayesqueue_gym.fitting.request import DAY, Request
from bayesqueue_gym.fitting.table import OVERFLOW, ROW, Table, column_key
from bayesqueue_gym.system import limits

EVERYTHING = "everything"
_SERVED, _ABANDONED = 0, 1
_MOST_OTHER_OUTCOMES = 20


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


def display_name(text: str) -> str:
    """A name from the log as one plain line."""
    text = re.sub(r"\x1b\[[\d;]*m", "", unicodedata.normalize("NFC", text))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ufeff]", " ", text).split())[:200].strip()


def _keyword(text: str) -> str:
    word = plain_text(text).rstrip(".")
    return re.sub(r"^(\d+)[.,]0*$", r"\1", word)


def read_log(table: Table, request: Request) -> Log:
    reader = _Reader(table, request)
    for chunk in table.chunks([place for own in table.places.values() for place in own]):
        reader.take(chunk)
    return reader.finish()


class _Reader:
    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request, self.omissions = table, request, Omissions()
        places = table.places
        self.moments = {
            f: Moments(table, f, request) for f in ("arrival", "start", "end") if f in places
        }
        self.durations = {
            f: Durations(table, places[f][0], request) for f in ("service", "wait") if f in places
        }
        self.amounts = Amounts(table, places["reward"][0], request) if request.reward else None
        self.outcomes = dict.fromkeys(map(_keyword, request.served), _SERVED)
        if both := self.outcomes.keys() & map(_keyword, request.abandoned):
            raise InputError(f"--abandoned: {shorten(min(both))} is given as --served too.")
        self.outcomes |= dict.fromkeys(map(_keyword, request.abandoned), _ABANDONED)
        self.outcomes_met: dict[str, str] = {}
        self.numbers: dict[str, int] = {}
        self.spellings: list[Counter[str]] = []
        self.parts: list[dict[str, list[Floats]]] = []
        self.rows, self.span = 0, (np.inf, -np.inf)
        self.read: Counter[str] = Counter()
        self.unread: Counter[str] = Counter()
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
        self.chunk = chunk = chunk.filter(~blank)
        self.rows += len(chunk)
        self.kept, self.row = np.ones(len(chunk), bool), chunk[ROW].to_numpy()
        self._drop(chunk[OVERFLOW].to_numpy(), "more fields than the header has")
        names, header = self._text("class"), self.table.name_of(self.table.places["class"][0])
        self._drop(by_value(names, lambda name: bool(display_name(name))) == 0, "no class")
        self._drop((names == header).to_numpy() & self._repeats_header(), "the header again")
        arrivals, offsets = self._arrivals()
        outcomes = self._outcomes()
        served, abandoned = outcomes == _SERVED, outcomes == _ABANDONED
        waits = np.full(len(chunk), np.nan)
        if "wait" in self.durations:
            waits = self.durations["wait"].seconds(self._text("wait"))
            self._drop(abandoned & (waits == 0), "left without waiting")
            waits = self._measured("wait", self._text("wait"), waits, self.kept)
        services, starts = self._services(served)
        if "wait" not in self.durations and starts is not None and "arrival" in self.moments:
            waits = self._waits_until(starts, arrivals - offsets, services)
        columns = {"row": self.row, "arrivals": arrivals, "services": services, "waits": waits}
        self._file({**columns, "abandoned": abandoned, "rewards": self._rewards(served)})

    def _text(self, flag: str) -> pl.Series:
        return self.chunk[str(self.table.places[flag][-1])]

    def _repeats_header(self) -> Floats:
        flag = "service" if "service" in self.table.places else "end"
        return np.asarray(self._text(flag) == self.table.name_of(self.table.places[flag][-1]))

    def _drop(self, faulty: Floats, cause: str) -> None:
        self.omissions.add(EVERYTHING, cause, self.row[faulty & self.kept])
        self.kept = self.kept & ~faulty

    def _unreadable(self, flag: str, text: pl.Series, values: Floats, among: Floats) -> Floats:
        """Count the text that gave no number, so that a wrong column can be refused."""
        faulty = among & np.isnan(values) & (text != "").to_numpy()
        self.read[flag] += int((among & ~np.isnan(values)).sum())
        self.unread[flag] += int(faulty.sum())
        if faulty.any():
            first = int(faulty.argmax())
            self.examples.setdefault(flag, (int(self.row[first]), text[first]))
        return np.asarray(faulty)

    def _measured(self, flag: str, text: pl.Series, values: Floats, among: Floats) -> Floats:
        """The values that count for one estimate. The rest become NaN, each with its cause."""
        of = {"wait": "waits and patience", "reward": "rewards"}.get(flag, "service rates")
        unreadable = self._unreadable(flag, text, values, among)
        self.omissions.add(of, f"unreadable {flag}", self.row[unreadable])
        self.omissions.add(of, f"no {flag}", self.row[among & np.isnan(values) & ~unreadable])
        negative = (values < 0) & (flag in ("wait", "service"))
        self.omissions.add(of, f"negative {flag}", self.row[among & negative])
        return np.where(among & ~negative, values, np.nan)

    def _arrivals(self) -> tuple[Floats, Floats | float]:
        if "arrival" not in self.moments:
            return np.full(len(self.row), np.nan), 0.0
        arrivals, offsets = self.moments["arrival"].seconds(self.chunk)
        self._drop(
            self._unreadable("arrival", self._text("arrival"), arrivals, self.kept),
            "unreadable arrival",
        )
        self._drop(np.isnan(arrivals), "no arrival")
        own = arrivals[self.kept]
        self.span = own.min(initial=self.span[0]), own.max(initial=self.span[1])
        opens, length = self.request.window
        self._drop((arrivals - opens) % DAY >= length, f"outside {self.request.between}")
        return arrivals, offsets

    def _outcomes(self) -> Floats:
        if not self.request.outcome:
            return np.full(len(self.row), _SERVED)
        others: list[str] = []

        def code(text: str) -> float:
            word = _keyword(text)
            if word in self.outcomes or len(self.outcomes_met) < _MOST_OTHER_OUTCOMES:
                self.outcomes_met.setdefault(word, display_name(text)[:40])
            if word in self.outcomes:
                return self.outcomes[word]
            shown = self.outcomes_met.get(word)
            cause = (
                f"the outcome {shown!r}" if shown else "another outcome" if word else "no outcome"
            )
            others.extend({cause} - {*others})
            return 2 + others.index(cause)

        outcomes = by_value(self._text("outcome"), code)
        for number, cause in enumerate(others, start=2):
            self._drop(outcomes == number, cause)
        return outcomes

    def _services(self, served: Floats) -> tuple[Floats, Floats | None]:
        """How long each service took, and when it started if the log says."""
        among, starts = self.kept & served, None
        if "service" in self.durations:
            text = self._text("service")
            services = self._measured(
                "service", text, self.durations["service"].seconds(text), among
            )
        else:
            start, end = self.moments["start"], self.moments["end"]
            clocks = []
            for flag, reader in (("start", start), ("end", end)):
                local, offsets = reader.seconds(self.chunk)
                clocks.append(self._measured(flag, self._text(flag), local - offsets, among))
                among = among & ~np.isnan(clocks[-1])
            starts, services = clocks[0], _between(clocks[0], clocks[1], start, end)
            if _share_a_day(start, end):  # Such logs write 0:00:00 for "never".
                never = ((clocks[0] % DAY == 0) | (clocks[1] % DAY == 0)) & (abs(services) > 3_600)
                self.omissions.add(
                    "service rates", "0:00:00 for a start or an end", self.row[never]
                )
                services[never] = np.nan
            self.omissions.add("service rates", "ends before it starts", self.row[services < 0])
        self.omissions.add("service rates", "service of no length", self.row[services == 0])
        return np.where(services > 0, services, np.nan), starts

    def _waits_until(self, starts: Floats, arrivals: Floats, services: Floats) -> Floats:
        waits = _between(arrivals, starts, self.moments["arrival"], self.moments["start"])
        faulty = ~(waits >= 0) | np.isnan(services)
        self.omissions.add("waits", "no start after its arrival", self.row[self.kept & faulty])
        return np.where(faulty, np.nan, waits)

    def _rewards(self, served: Floats) -> Floats:
        if self.amounts is None:
            return np.full(len(self.row), np.nan)
        text = self._text("reward")
        rewards = self._measured("reward", text, self.amounts.amounts(text), self.kept & served)
        if (wrong := (rewards < 0) | (rewards > 1e12)).any():
            first = int(wrong.argmax())
            raise InputError(
                f"column {self.amounts.name!r}: row {self.row[first]:,} has "
                f"{shorten(text[first])}. Accepted: rewards from 0 to 1e12, as in the model."
            )
        return rewards

    def _file(self, columns: dict[str, Floats]) -> None:
        """Add the rows that are kept to their classes."""
        names = self._text("class").filter(self.kept)
        for spelling, count in names.value_counts(name=" count").iter_rows():
            self.spellings[self._number_of(spelling)][display_name(spelling)] += count
        frame = pl.DataFrame({name: own[self.kept] for name, own in columns.items()})
        frame = frame.with_columns(number=by_value(names, self._number_of))
        for (number,), own in frame.partition_by("number", as_dict=True).items():
            arrays = {name: own[name].to_numpy() for name in columns}
            waits, abandoned = arrays.pop("waits"), arrays.pop("abandoned")
            arrays |= {"served_waits": waits[~abandoned], "abandoned_waits": waits[abandoned]}
            arrays["abandonments"] = np.array([abandoned.sum()])
            for name, values in arrays.items():
                self.parts[int(number)].setdefault(name, []).append(values[~np.isnan(values)])

    def _number_of(self, spelling: str) -> int:
        key = plain_text(display_name(spelling))
        if key not in self.numbers:
            if len(self.numbers) == limits.CLASSES:
                raise TooLargeError(
                    f"--class: the column {self.request.class_column!r} has more than "
                    f"{limits.CLASSES:,} different values. Choose one that groups the customers."
                )
            self.numbers[key] = len(self.numbers)
            self.spellings.append(Counter())
            self.parts.append({})
        return self.numbers[key]

    def finish(self) -> Log:
        self._check_columns()
        classes = []
        for spellings, parts in zip(self.spellings, self.parts, strict=True):
            name = min(spellings, key=lambda own: (-spellings[own], own))
            arrays = {part: np.sort(np.concatenate(parts.pop(part))) for part in list(parts)}
            rows, abandonments = arrays.pop("row"), int(arrays.pop("abandonments").sum())
            if len(arrays["services"]) < 2:
                cause = f"the class {name!r} has fewer than two measured services"
                self.omissions.add(EVERYTHING, cause, rows)
            else:
                classes.append(Customers(name, len(rows), abandonments=abandonments, **arrays))
        omissions = self.omissions.listed()
        if not classes:
            causes = [f"{len(rows):,} for {cause}" for (_, cause), rows in omissions.items()]
            why = f" Left out: {'; '.join(causes[:5])}." if causes else " It has no rows."
            raise InputError(f"{self.table.path}: no class has two measured services.{why}")
        self._check_names([own.name for own in classes])
        classes.sort(key=lambda own: (-own.count, plain_text(own.name)))
        arrival = self.moments.get("arrival")
        has_clock = arrival is not None and (
            arrival.kind != "numbers" or bool(self.request.between)
        )
        return Log(classes, self.rows, omissions, self.span if arrival else None, has_clock)

    def _check_columns(self) -> None:
        for flag, (row, text) in self.examples.items():
            count, total = self.unread[flag], self.unread[flag] + self.read[flag]
            message = (
                f"--{flag}: {count:,} of {total:,} values in {self.request.columns[flag]!r} cannot "
                f"be read, such as {shorten(text)} in row {row:,}."
            )
            if 2 * count > total:
                raise InputError(
                    message + " Name the words that pay with --success." * (flag == "reward")
                )
            warnings.warn(f"{message} They are left out.", stacklevel=5)
        met = ", ".join(sorted(filter(None, self.outcomes_met.values())))
        for flag in ("served", "abandoned") if self.outcomes_met else ():
            for value in getattr(self.request, flag):
                if _keyword(value) not in self.outcomes_met:
                    message = (
                        f"--{flag}: no row has the outcome {shorten(value)}. The log has: {met}."
                    )
                    if self.outcomes_met.keys() - {"", *self.outcomes}:
                        raise InputError(message)
                    warnings.warn(message, stacklevel=5)
        if "arrival" in self.moments and self.moments["arrival"].kind == "clock":
            name = self.moments["arrival"].name
            message = f"--arrival: {name!r} holds times of day with no date"
            for own in (
                own for own in self.table.header if re.search("date|^day$", column_key(own))
            ):
                raise InputError(
                    f"{message}. Join the two, as in --arrival '{own.strip()}+{name}'."
                )
            warnings.warn(f"{message}, so the log is taken to cover one day.", stacklevel=5)

    def _check_names(self, names: list[str]) -> None:
        """Western text has an accent here and there. Runs of them are another encoding misread."""
        foreign = [name for name in names if not name.isascii()] * self.table.read_as_windows
        for name in foreign:
            if re.search(r"[^\x00-\x7f]{3}|\ufffd|[‚ƒ„†‡ˆ‰‹]", name):
                raise InputError(
                    f"{self.table.path}: it is not UTF-8, and as Windows-1252 the column "
                    f"{self.request.class_column!r} has {shorten(name)}. Name its encoding, as in "
                    "--encoding cp1251."
                )
        if foreign:
            warnings.warn(
                f"{self.table.path}: it is not UTF-8, so it was read as Windows-1252, which gives "
                f"{shorten(foreign[0])}. If that is wrong, pass --encoding.",
                stacklevel=5,
            )


def _share_a_day(first: Moments, second: Moments) -> bool:
    """Whether the second's date, if it has any, says nothing that the first's does not."""
    one_date = len(second.places) == 2 and first.places[0] == second.places[0]
    return "clock" in (first.kind, second.kind) or one_date


def _between(earlier: Floats, later: Floats, first: Moments, second: Moments) -> Floats:
    """On one day's clock, a gap that crosses midnight is taken the short way round."""
    if (first.kind in ("dated", "clock")) != (second.kind in ("dated", "clock")) and all(
        (first.kind, second.kind)
    ):
        raise InputError(
            f"columns {first.name!r} and {second.name!r}: one holds times and the other numbers. "
            "Accepted: two of a kind."
        )
    gaps = np.round(later - earlier, 6 if first.kind != "numbers" else 12)
    return (gaps + DAY / 2) % DAY - DAY / 2 if _share_a_day(first, second) else gaps
