"""Columns of moments: dates with times, times of day alone, or plain numbers."""

import calendar
import datetime
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.fitting.numbers import Floats, Numbers, by_value, clock_seconds, plain_text
from bayesqueue_gym.fitting.request import DAY, Request
from bayesqueue_gym.fitting.table import Table
from bayesqueue_gym.fitting.zones import split_zones

_ORDERS = ("ymd", "dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_HALVES = {"a": ("上午", "午前", "오전", "vorm."), "p": ("下午", "午後", "오후", "nachm.")}
_HALF = "|".join([r"\b[ap]\.? ?m\b\.?", *map(re.escape, _HALVES["a"] + _HALVES["p"])])
_MOMENT = rf"(?is)^(?P<date>.*?)(?P<time>(?:(?:{_HALF})\s*)?\d\d?:\d\d.*)?$"
_PLAIN_MOMENT = r"^[\d./-]{8,10}[ T]\d\d:\d\d:[\d.]+$"
_COMPACT = r"^((?:19|20)\d{6})T?(\d\d)(\d\d)(\d\d)$"
_SERIAL_OF_1970 = 25_569
_SLIP = 3_600
"""A later time that is up to this much earlier is a mistake, and not one of the next day."""


def day_of(text: str, order: str) -> float:
    """The date in seconds since 1970, or NaN. A month's name or a full year overrules ``order``."""
    text = re.sub(
        r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|( at|t)$|(?<=\d)(st|nd|rd|th)\b",
        "",
        plain_text(text),
    )
    parts = re.findall(r"\d+|[a-z]{3,}", text)
    if re.sub(r"\d+|[a-z]{3,}|[-/.,_ 年月日년월일]", "", text):
        return math.nan
    if len(parts) == 1 and len(digits := parts[0]) in (6, 8):
        first = 4 if order == "ymd" and len(digits) == 8 else 2
        parts = [digits[:first], digits[first : first + 2], digits[first + 2 :]]
    if len(parts) != 3:
        return math.nan
    named = [part[:3] in _MONTHS for part in parts]
    if any(named):
        order = "mdy" if named[0] else "dmy"
        parts[named.index(True)] = str(_MONTHS.index(parts[named.index(True)][:3]) + 1)
    order = "ymd" if len(parts[0]) == 4 else order
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
        date = datetime.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return math.nan
    plausible = len(year) in (2, 4) and 1900 <= date.year <= 2200
    return calendar.timegm(date.timetuple()) if plausible else math.nan


def time_of(text: str) -> float:
    """A time of day in seconds, or NaN."""
    pattern = rf"({_HALF})? ?(\d\d?):([0-5]\d)(?::((?:[0-5]\d|60)(?:[.,]\d+)?))? ?({_HALF}|[ap]m)?"
    if not (found := re.fullmatch(pattern, plain_text(text))) or (found[1] and found[5]):
        return math.nan
    hour, half = int(found[2]), found[1] or found[5]
    if half:
        is_late = half[0] == "p" or half in _HALVES["p"]
        hour = hour % 12 + 12 * is_late if hour <= (23 if is_late else 12) else 99
    return 3_600.0 * hour + 60 * int(found[3]) + float((found[4] or "0").replace(",", "."))


class Moments:
    """One flag's column, or its date's and its time's.

    ``kind`` is ``"dated"``, ``"clock"`` for times of day alone, or how numbers are read. It is
    settled by the first chunk with any text, and the order of a date by the first that shows it.
    """

    def __init__(self, table: Table, flag: str, request: Request) -> None:
        self.table, self.places, self.request = table, table.places[flag], request
        self.name = "+".join(map(table.name_of, self.places))
        self.kind: str | None = None
        self.offsets: Counter[float | None] = Counter()
        """How many moments were how far ahead of UTC. None counts those with no zone."""
        self._numbers = Numbers(table, self.places[0], request)
        self._order: str | None = request.dates if request.dates in _ORDERS else None

    def text(self, chunk: pl.DataFrame) -> pl.Series:
        return chunk[str(self.places[-1])]

    def seconds(self, chunk: pl.DataFrame) -> Floats:
        """The moments: in UTC if they name a zone, and else as they are written."""
        self.kind = self.kind or self._kind_of(chunk)
        if self.kind not in ("dated", "clock"):
            numbers = self._numbers.plain(self.text(chunk))
            if self.kind == "serial":
                return np.asarray(np.round((numbers - _SERIAL_OF_1970) * DAY, 3))
            return numbers * {"unix": 1, "unix-ms": 1e-3}.get(self.kind or "", self.request.seconds)
        dates, times = self._parts(chunk)
        times, offsets = split_zones(times)
        clock = by_value(times, time_of, clock_seconds(times))
        clock[(clock > DAY) | (clock < 0)] = np.nan
        if self.kind == "dated":
            self._order = self._order or self._settle_order(dates)
            clock += by_value(dates, self._day)
        else:
            clock[(dates != "").to_numpy()] = np.nan
        zones, counts = np.unique(offsets[~np.isnan(clock)], return_counts=True)
        self.offsets.update(
            {
                None if np.isnan(z) else z: n
                for z, n in zip(zones.tolist(), counts.tolist(), strict=True)
            }
        )
        return np.asarray(clock - np.nan_to_num(offsets))

    def _day(self, text: str) -> float:
        if re.fullmatch(r"\d{5}", text) and self.request.dates == "serial":
            return float((int(text) - _SERIAL_OF_1970) * DAY)
        return day_of(text, self._order or "ymd")

    def _parts(self, chunk: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
        """The date and the time. A spreadsheet may have added 0:00 to a column of dates."""
        dates, times = _cut(self.text(chunk))
        return _cut(chunk[str(self.places[0])], False)[0] if len(self.places) > 1 else dates, times

    def _kind_of(self, chunk: pl.DataFrame) -> str | None:
        text, asked = self.text(chunk), self.request.dates
        if not len(filled := text.filter(text != "")):
            return None
        dates, times = self._parts(chunk)
        if len(self.places) > 1 or 2 * (times != "").sum() > len(filled):
            return "dated" if 2 * (dates != "").sum() > len(filled) else "clock"
        if 2 * filled.str.contains(r"\d[-/. ]\w+[-/. ]+\d").sum() > len(filled):
            raise InputError(
                f"column {self.name!r}: {shorten(filled[0])} has no time of day. Join a date and a "
                "time as DATE+TIME."
            )
        if asked and asked not in _ORDERS:
            return asked
        numbers = self._numbers.plain(filled)
        least, most = (
            np.percentile(known, [1, 99]) if len(known := numbers[numbers > 0]) else (0, 0)
        )
        guesses = {
            "serial": least > 30_000 and most < min(60_000, least + 4_000),
            "unix": least > 8e8 and most < 3e9 and self.request.unit != "seconds",
            "unix-ms": least > 8e11 and most < 3e12,
        }
        for kind in (kind for kind, fits in guesses.items() if fits):
            what = "a spreadsheet's date" if kind == "serial" else "a Unix time"
            raise InputError(
                f"column {self.name!r}: {shorten(filled[0])} may be {what}, or a number of "
                f"{self.request.unit}. Settle it with --dates {kind} or --dates numbers."
            )
        return "numbers"

    def _settle_order(self, dates: pl.Series) -> str:
        """The order under which the most dates are real. It must be the only such reading."""
        seen: set[str] = set()
        for own in self._all_dates(dates):
            seen |= set(own.unique().head(20_000))
            known = sorted(seen - {""})
            readings = {order: [day_of(text, order) for text in known] for order in _ORDERS}
            counts = {order: np.isfinite(days).sum() for order, days in readings.items()}
            best = [order for order in _ORDERS if counts[order] == max(counts.values())]
            if len(best) > 1 and any(re.match(r"\d\d?[/.]", text) for text in known):
                best = [order for order in best if order != "ymd"]  # Nobody writes 24/03/11 so.
            if all(np.array_equal(readings[best[0]], readings[o], equal_nan=True) for o in best):
                if not max(counts.values()) and any(re.fullmatch(r"\d{5}", t) for t in known):
                    break
                if len(best) == 1 or not any(re.match(r"\d\d?\D\d|\d{6}", t) for t in known):
                    return best[0]
        else:
            doubtful = (t for t in known if len({str(day_of(t, order)) for order in best}) > 1)
            if example := next(doubtful, None):
                flags = " or ".join(f"--dates {order}" for order in best)
                raise InputError(
                    f"column {self.name!r}: the date {shorten(example)} can be read in more than "
                    f"one order of day, month and year. Settle it with {flags}."
                )
            return best[0]
        if self.request.dates != "serial":
            raise InputError(
                f"column {self.name!r}: {shorten(known[0])} is no date. If it is a spreadsheet's "
                "count of days, pass --dates serial."
            )
        return "ymd"

    def _all_dates(self, first: pl.Series) -> Iterator[pl.Series]:
        yield first
        yield from (self._parts(chunk)[0] for chunk in self.table.chunks(self.places))


def _cut(text: pl.Series, compact: bool = True) -> tuple[pl.Series, pl.Series]:
    """What stands before a time of day, and the time."""
    if compact and text.head(100).str.contains(_COMPACT).any():
        text = text.str.replace(_COMPACT, "${1} ${2}:${3}:${4}")
    if text.str.contains(_PLAIN_MOMENT).all():  # The usual case, which is quicker so.
        parts = text.str.replace("T", " ", literal=True).str.splitn(" ", 2)
    else:
        parts = text.str.extract_groups(_MOMENT)
    dates, times = parts.struct.unnest().fill_null("")
    return dates, times


def put_on_one_clock(columns: Mapping[Moments, Floats]) -> list[str]:
    """Move the moments that have zones to the commonest of those. Say so if there are several."""
    zones: Counter[float] = Counter()
    for own in columns:
        if None in own.offsets and len(own.offsets) > 1:
            raise InputError(
                f"column {own.name!r}: {own.offsets[None]:,} of its moments have no zone, and the "
                "others have one. Accepted: a zone for all, or for none."
            )
        zones.update({zone: n for zone, n in own.offsets.items() if zone is not None})
    first = next((own.offsets for own in columns if own.offsets and None not in own.offsets), None)
    if first is None:
        return []
    usual = max(zones, key=lambda zone: (first[zone], zone))
    for own, seconds in columns.items():
        seconds += usual * bool(own.offsets and None not in own.offsets)
    return [f"Moments in {len(zones)} zones were put on the clock of UTC{usual / 3_600:+g}."] * (
        len(zones) > 1
    )


def time_between(first: Moments, second: Moments, earlier: Floats, later: Floats) -> Floats:
    """NaN where either is missing. On one day's clock, a time may cross midnight once."""
    names, kinds = f"columns {first.name!r} and {second.name!r}", {first.kind, second.kind} - {None}
    if "numbers" in kinds and kinds & {"dated", "clock"}:
        raise InputError(
            f"{names}: one holds times and the other numbers. Accepted: two of a kind."
        )
    if {None in own.offsets for own in (first, second) if own.offsets} == {True, False}:
        raise InputError(
            f"{names}: only one has a zone. Accepted: a zone for both, or for neither."
        )
    earlier, later = (np.where(np.isfinite(own), own, np.nan) for own in (earlier, later))
    gaps = np.round(later - earlier, 12 if "numbers" in kinds else 6) + 0.0
    one_date = len(second.places) == 2 and first.places[0] == second.places[0]
    if "clock" not in kinds and not one_date:
        return np.asarray(gaps)
    gaps = (gaps + _SLIP) % DAY - _SLIP
    is_never = ((earlier % DAY == 0) | (later % DAY == 0)) & (gaps > _SLIP)  # Written as 0:00:00.
    gaps[is_never] = np.nan
    if np.mean(gaps > 0.75 * DAY) > 0.02:
        raise InputError(
            f"{names}: many of the times between them come near a whole day, and without dates "
            "longer ones cannot be told from short ones. Give each its own date, as DATE+TIME."
        )
    return np.asarray(gaps)
