"""Columns of numbers and of durations.

A value is read only if all of it is understood. Otherwise it is NaN, or raises if ambiguous.
A dash is read as −0, since only the whole column shows whether it means 0.
"""

import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
import polars as pl

from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.fitting.request import DAY, Request
from bayesqueue_gym.fitting.table import Table

Floats = npt.NDArray[Any]

_EITHER = r"^[^\d:]*[1-9]\d{0,2}[.,]\d{3}[^\d:]*$"
"""This matches a number such as 1,234, which may be thousands or a fraction with three digits."""
_PROOF = (
    r"^[^:]*\d{m}(?:\d{{1,2}}|\d{{4,}})(?:[^\d:.,][^:.,]*)?$|(?:^\D*0|\d{{4}}|\d{o}\d{{3}}){m}\d"
)
_PROOFS = {
    ".": _PROOF.format(m=r"\.", o="[, \xa0\u202f']") + r"|\d,\d{3},\d{3}",
    ",": _PROOF.format(m=",", o="[. \xa0\u202f']") + r"|\d\.\d{3}\.\d{3}",
}
"""Each pattern matches text which proves that its character is the decimal mark."""

_UNITS = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
_UNITS |= dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0)
_UNITS |= dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3_600.0)
_UNITS |= dict.fromkeys(("d", "day", "days"), DAY)
_UNITS |= dict.fromkeys(("ms", "millis", "milliseconds"), 1e-3)
_UNITS |= dict.fromkeys(("us", "μs", "micros", "microseconds"), 1e-6)
_FLAGS = dict.fromkeys(("yes", "y", "true", "t"), 1.0)
_FLAGS |= dict.fromkeys(("no", "n", "false", "f"), 0.0)
_DASHES = ("-", "–", "—", "--")
_LONGEST = 100
"""A duration or an amount with more characters than this is unreadable."""
_TICK_SAMPLE = 100_000
"""The tick of a column is found from at most this many of its values."""
_SHORTEST_LONE_UNIT = 3
"""A column's name that is one word counts as a unit only if it has this many letters."""
_NUMBER = r"[-+]?(?:\d[\d.,' ]*\d|\d|[.,]\d+)(?:e[-+]?\d+)?"


def plain_text(text: str) -> str:
    """Return the text without letter case, stray spaces or unusual forms of letters."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("−", "-").split())


def unit_named_in(name: str) -> float | None:
    """Return the seconds in the unit that a column's name ends in, as ``talk_min`` does."""
    *first, last = re.findall(r"[a-z]+", plain_text(name)) or [""]
    return _UNITS.get(last) if first or len(last) >= _SHORTEST_LONE_UNIT else None


def by_value(
    text: pl.Series, read: Callable[[str], float], quick: pl.Series | None = None
) -> Floats:
    """Take ``quick`` where it has a number. Elsewhere call ``read`` once for each distinct text."""
    values = np.full(len(text), np.nan) if quick is None else quick.to_numpy(writable=True)
    missing = ~np.isfinite(values)
    rest = text.filter(missing)
    if len(distinct := rest.unique()):
        read_ones = pl.Series([read(entry) for entry in distinct], dtype=pl.Float64)
        values[missing] = rest.replace_strict(distinct, read_ones).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def clock_seconds(text: pl.Series) -> pl.Series:
    """Return the seconds of H:MM:SS in its plainest form, and null for all else."""
    parts = text.str.splitn(":", 3).struct.unnest().select(pl.all().cast(pl.Float64, strict=False))
    hours, minutes, seconds = map(pl.col, parts.columns)
    valid = pl.lit(text.str.contains(r"^\d+:[0-5]?\d:[0-5]?\d(\.\d+)?$"))
    return parts.select(pl.when(valid).then(3_600 * hours + 60 * minutes + seconds)).to_series()


def tick_of(values: Floats) -> float:
    """Return the largest step of which the values are all multiples, to a thousandth."""
    sample = values[:: 1 + len(values) // _TICK_SAMPLE]
    thousandths = np.round(1_000 * np.minimum(np.abs(sample), 1e15))  # The cap fits them in int64.
    return float(np.gcd.reduce(thousandths.astype(np.int64))) / 1_000


class Numbers:
    """A reader of one column. Its decimal mark is settled by the first chunk that shows it."""

    def __init__(self, table: Table, place: int, request: Request) -> None:
        self.table = table
        self.place = place
        self.request = request
        self.name = table.name_of(place)
        self._mark = request.decimal and {"point": ".", "comma": ","}[request.decimal]
        if place in table.typed:
            self._mark = "."

    def plain(self, text: pl.Series, read: Callable[[str], float] | None = None) -> Floats:
        return by_value(text, read or self._number, self._quick(text))

    def _quick(self, text: pl.Series) -> pl.Series:
        if self._mark is None and text.str.contains(r"^[^:]*[.,]\d").any():
            self._mark = self._mark_in(text) or self._look_ahead(text)
        if self._mark == ",":
            text = text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        return text.cast(pl.Float64, strict=False).replace(-0.0, 0.0)

    @staticmethod
    def _mark_in(text: pl.Series) -> str | None:
        counts = {mark: text.str.contains(proof).sum() for mark, proof in _PROOFS.items()}
        return max(counts, key=counts.__getitem__) if any(counts.values()) else None

    def _look_ahead(self, text: pl.Series) -> str:
        """Find the decimal mark. Proof in this column outranks proof in other numeric columns."""
        places = [self.place]
        for flag in ("service", "wait", "reward"):
            places += self.table.places.get(flag, [])
        borrowed: str | None = None
        for chunk in self.table.chunks(places):
            mark, *others = (self._mark_in(chunk[str(place)]) for place in places)
            if mark:
                return mark
            borrowed = borrowed or next(filter(None, others), None)
        doubtful = text.filter(text.str.contains(_EITHER))
        if borrowed or not len(doubtful) or (self.table.has_commas and "." in doubtful[0]):
            return borrowed or "."
        raise InputError(
            f"column {self.name!r}: {shorten(doubtful[0])} may be a fraction or thousands. Settle "
            "it with --decimal point or --decimal comma."
        )

    def _number(self, text: str) -> float:
        mark, group = (",", ".") if self._mark == "," else (".", ",")
        text = plain_text(text)
        if re.fullmatch(rf"[-+]?\d{{1,3}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?", text):
            text = re.sub(f"[{group} ']", "", text)
        if not re.fullmatch(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:e[-+]?\d+)?", text):
            return math.nan
        return float(text.replace(",", "."))


class Durations(Numbers):
    def seconds(self, text: pl.Series) -> Floats:
        """A bare number is in the request's unit. ``0:03:09`` and ``3 min 9 s`` carry their own."""
        quick = self._quick(text) * self.request.seconds
        if text.str.contains(":", literal=True).any():
            quick = quick.zip_with(quick.is_not_null(), clock_seconds(text))
        return by_value(text, self._duration, quick)

    def _duration(self, given: str) -> float:
        text = plain_text(given)
        if text in _DASHES:
            return -0.0
        if len(text) > _LONGEST:
            return math.nan
        if re.match(r"-\d+:", text):
            return 0.0 - self._duration(text[1:])
        days_first = r"(?:(\d+)(?: ?days?,? | ?d |[-. :](?=\d\d?:\d\d:)))?"
        if clock := re.fullmatch(days_first + r"(\d+):([0-5]?\d)(:[0-5]?\d)?([.,]\d+)?", text):
            days, first, second, third, fraction = clock.groups()
            if not (third or fraction or self.request.clock):
                raise InputError(
                    f"column {self.name!r}: {shorten(given)} may be minutes and seconds, or hours "
                    "and minutes. Settle it with --clock mm:ss or --clock hh:mm."
                )
            total = 60.0 * int(first) + int(second)
            if third or (self.request.clock == "hh:mm" and not fraction):
                total = 60 * total + int((third or ":0")[1:])
            return DAY * int(days or 0) + total + float(f"0.{(fraction or '.0')[1:]}")
        part = rf"({_NUMBER}) ?([a-zμ]+)\.?,? ?"
        if iso := re.fullmatch(r"p(?:(\d+d)|(\d+d)?t(.+))", text):  # ISO 8601 writes P1DT2H30M.
            text = "".join(filter(None, iso.groups()))
        if re.fullmatch(f"(?:{part}){{1,4}}", text):
            parts = re.findall(part, text)
            return sum(self._number(amount) * _UNITS.get(unit, math.nan) for amount, unit in parts)
        return self._number(text) * self.request.seconds


class Amounts(Numbers):
    """A reader of rewards, which are numbers with one currency at most, or words for yes and no."""

    _currency: str | None = None

    def amounts(self, text: pl.Series) -> Floats:
        if wins := set(map(plain_text, self.request.success)):
            return by_value(
                text, lambda word: float(plain_text(word) in wins) if word else math.nan
            )
        return self.plain(text, self._amount)

    def _amount(self, given: str) -> float:
        text = plain_text(given)
        if text.rstrip(".") in _FLAGS:
            return _FLAGS[text.rstrip(".")]
        sign = r"[a-z]{0,2}[$€£¥₹₩₽₪]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|brl|pln|sek|nok|dkk|kr"
        if re.fullmatch(rf"({sign})? ?[-–—]+ ?({sign})?", text):
            # A dash beside a currency surely means 0.
            return -0.0 if text in _DASHES else 0.0
        text = re.sub(r"^(\D*)\((.+)\)$", r"-\1\2", text)  # Accountants write (5) for -5.
        found = len(text) <= _LONGEST and re.fullmatch(
            rf"(-?)({sign})? ?({_NUMBER}) ?({sign})?", text
        )
        if not found:
            return math.nan
        minus, currency_before, number, currency_after = found.groups()
        if currency := currency_before or currency_after:
            if self._currency not in (None, currency):
                raise InputError(
                    f"column {self.name!r}: it has amounts in {self._currency.upper()} and in "
                    f"{currency.upper()}. Convert them to one currency."
                )
            self._currency = currency
        return self._number(minus + number) + 0.0
