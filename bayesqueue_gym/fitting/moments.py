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
from bayesqueue_gym.fitting.hours import HOUR, WEEK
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
"""A spreadsheet counts this many days up to 1 January 1970."""
_SECONDS_PER_UNIX_UNIT = {"unix": 1, "unix-ms": 1e-3, "unix-us": 1e-6, "unix-ns": 1e-9}
_LAST_SHORT_YEAR_OF_2000S = 68
_EARLIEST_YEAR, _LATEST_YEAR = 1900, 2200
_IMPOSSIBLE_HOUR = 99
"""A time such as 13:00 am gets this hour, so that it lies past the day's end and is refused."""
_MOST_DATES_PER_CHUNK = 20_000
_COMPACT_SAMPLE = 100
"""This many first rows of a chunk are searched for moments such as 20240311T093000."""
_SERIAL_LOW, _SERIAL_HIGH, _SERIAL_SPAN = 30_000, 60_000, 4_000
"""Numbers in this range (1982 to 2064) and within this span may be a spreadsheet's dates."""
_UNIX_LOW, _UNIX_HIGH = 8e8, 3e9
"""Numbers in this range (1995 to 2065) may be Unix times in seconds."""
_NUMBER_DECIMALS, _TIME_DECIMALS = 12, 6
"""Gaps between plain numbers, and between times, are rounded to this many decimals of a second."""
_LONG_GAP = 0.75 * DAY
"""A gap of more seconds than this comes near a whole day."""
_MOST_LONG_SHARE = 0.02
"""Times without dates of their own are refused if more than this share of the gaps are long."""
_SHORTEST_SEASON = 3 * WEEK
"""Summer time, or winter time, lasts at least this many hours."""
_SLIP = 3_600
"""A later time that is up to this much earlier is a mistake, and not one of the next day."""


def day_of(text: str, order: str) -> float:
    """Return the date in seconds since 1970, or NaN.

    A month's name or a leading year of four digits overrules ``order``.
    """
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
        place = named.index(True)
        parts[place] = str(_MONTHS.index(parts[place][:3]) + 1)
    if len(parts[0]) == 4:
        order = "ymd"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        if len(year) == 4:
            century = 0
        elif int(year) > _LAST_SHORT_YEAR_OF_2000S:
            century = 1900
        else:
            century = 2000
        date = datetime.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return math.nan
    plausible = len(year) in (2, 4) and _EARLIEST_YEAR <= date.year <= _LATEST_YEAR
    return calendar.timegm(date.timetuple()) if plausible else math.nan


def time_of(text: str) -> float:
    """Return a time of day in seconds, or NaN."""
    pattern = rf"({_HALF})? ?(\d\d?):([0-5]\d)(?::((?:[0-5]\d|60)(?:[.,]\d+)?))? ?({_HALF}|[ap]m)?"
    if not (found := re.fullmatch(pattern, plain_text(text))):
        return math.nan
    half_before, hours, minutes, seconds, half_after = found.groups()
    if half_before and half_after:
        return math.nan
    hour = int(hours)
    if half := half_before or half_after:
        is_late = half[0] == "p" or half in _HALVES["p"]
        if is_late:
            hour = hour % 12 + 12 if hour <= 23 else _IMPOSSIBLE_HOUR
        else:
            hour = hour % 12 if hour <= 12 else _IMPOSSIBLE_HOUR
    return 3_600.0 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))


class Moments:
    """A reader of one flag's moments, which lie in one column, or in a date and a time column.

    ``kind`` is ``"dated"``, ``"clock"`` for times of day alone, or how numbers are read. It is
    settled by the first chunk with any text, and the order of a date by the first that shows it.
    """

    def __init__(self, table: Table, flag: str, request: Request) -> None:
        self.table = table
        self.places = table.places[flag]
        self.request = request
        self.name = "+".join(map(table.name_of, self.places))
        self.kind: str | None = None
        self.usual_zone = 0.0
        """``put_on_one_clock`` has moved the moments to this many seconds ahead of UTC."""
        self.offsets: Counter[float | None] = Counter()
        """This counts the moments by their seconds ahead of UTC. None counts those with no zone."""
        self._zones_by_hour: set[tuple[float, float]] = set()
        """This has each hour in UTC, with each zone that its moments are written in."""
        self._numbers = Numbers(table, self.places[0], request)
        self._order: str | None = request.dates if request.dates in _ORDERS else None

    def text(self, chunk: pl.DataFrame) -> pl.Series:
        return chunk[str(self.places[-1])]

    def seconds(self, chunk: pl.DataFrame) -> Floats:
        """Return the moments: in UTC if they name a zone, and else as they are written."""
        self.kind = self.kind or self._kind_of(chunk)
        if self.kind not in ("dated", "clock"):
            numbers = self._numbers.plain(self.text(chunk))
            if self.kind == "serial":
                return np.asarray(np.round((numbers - _SERIAL_OF_1970) * DAY, 3))
            return numbers * _SECONDS_PER_UNIX_UNIT.get(self.kind or "", self.request.seconds)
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
        for zone, count in zip(zones.tolist(), counts.tolist(), strict=True):
            self.offsets[None if np.isnan(zone) else zone] += count
        moments = np.asarray(clock - np.nan_to_num(offsets))
        for zone in zones[~np.isnan(zones)].tolist():
            hours = np.unique(moments[(offsets == zone) & ~np.isnan(moments)] // HOUR)
            self._zones_by_hour |= {(hour, zone) for hour in hours.tolist()}
        return moments

    def by_wall_clock(self, moments: Floats) -> Floats | None:
        """Give moments on one clock their local hours back, if the log changes to summer time.

        It does if it has two zones within an hour of each other, which take turns for weeks.
        """
        if len(self.offsets) != 2 or None in self.offsets:
            return None
        hours, zones = np.transpose(sorted(self._zones_by_hour))
        changes = hours[1:][np.diff(zones) != 0]
        if (
            np.ptp(zones) > HOUR
            or (np.diff(changes) < _SHORTEST_SEASON).any()
            or not np.diff(hours).all()
        ):
            return None
        in_utc = moments - self.usual_zone
        places = np.searchsorted(hours, in_utc / HOUR, "right") - 1
        return np.asarray(in_utc + zones[places.clip(0)])

    def _day(self, text: str) -> float:
        if re.fullmatch(r"\d{1,5}", text) and self.request.dates == "serial":
            return float((int(text) - _SERIAL_OF_1970) * DAY)
        return day_of(text, self._order or "ymd")

    def _parts(self, chunk: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
        """Return the dates and the times. A spreadsheet may have added 0:00 to each date."""
        dates, times = _cut(self.text(chunk))
        if len(self.places) > 1:
            dates, _ = _cut(chunk[str(self.places[0])], compact=False)
        return dates, times

    def _kind_of(self, chunk: pl.DataFrame) -> str | None:
        text = self.text(chunk)
        asked = self.request.dates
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
        positive = numbers[numbers > 0]
        least, most = np.percentile(positive, [1, 99]) if len(positive) else (0, 0)
        guesses = {
            kind: least * unit > _UNIX_LOW
            and most * unit < _UNIX_HIGH
            and unit != self.request.seconds
            for kind, unit in _SECONDS_PER_UNIX_UNIT.items()
        }
        guesses["serial"] = least > _SERIAL_LOW and most < min(_SERIAL_HIGH, least + _SERIAL_SPAN)
        for kind, fits in guesses.items():
            if not fits:
                continue
            what = "a spreadsheet's date" if kind == "serial" else "a Unix time"
            raise InputError(
                f"column {self.name!r}: {shorten(filled[0])} may be {what}, or a number of "
                f"{self.request.unit}. Settle it with --dates {kind} or --dates numbers."
            )
        return "numbers"

    def _settle_order(self, dates: pl.Series) -> str:
        """Return the order under which the most dates are real. A tie between readings raises."""
        seen: set[str] = set()
        for batch in self._all_dates(dates):
            seen |= set(batch.unique().head(_MOST_DATES_PER_CHUNK))
            known = sorted(seen - {""})
            readings = {order: [day_of(text, order) for text in known] for order in _ORDERS}
            counts = {order: np.isfinite(days).sum() for order, days in readings.items()}
            best = [order for order in _ORDERS if counts[order] == max(counts.values())]
            if len(best) > 1 and any(re.match(r"\d\d?[/.]", text) for text in known):
                # Nobody puts a short year first in a date such as 24/03/11.
                best = [order for order in best if order != "ymd"]
            if all(np.array_equal(readings[best[0]], readings[o], equal_nan=True) for o in best):
                if known and not max(counts.values()):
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
                f"column {self.table.name_of(self.places[0])!r}: {shorten(known[0])} is no date. "
                "If it is a count of days, as a spreadsheet's is, pass --dates serial."
            )
        return "ymd"

    def _all_dates(self, first: pl.Series) -> Iterator[pl.Series]:
        yield first
        yield from (self._parts(chunk)[0] for chunk in self.table.chunks(self.places))


def _cut(text: pl.Series, compact: bool = True) -> tuple[pl.Series, pl.Series]:
    """Split each text into what stands before its time of day, and that time."""
    if compact and text.head(_COMPACT_SAMPLE).str.contains(_COMPACT).any():
        text = text.str.replace(_COMPACT, "${1} ${2}:${3}:${4}")
    if text.str.contains(_PLAIN_MOMENT).all():  # The usual form needs only a quick split.
        parts = text.str.replace("T", " ", literal=True).str.splitn(" ", 2)
    else:
        parts = text.str.extract_groups(_MOMENT)
    dates, times = parts.struct.unnest().fill_null("")
    return dates, times


def put_on_one_clock(columns: Mapping[Moments, Floats]) -> list[str]:
    """Move the moments that have zones to the commonest of those. Say so if there are several."""
    zones: Counter[float] = Counter()
    for reader in columns:
        if None in reader.offsets and len(reader.offsets) > 1:
            raise InputError(
                f"column {reader.name!r}: {reader.offsets[None]:,} of its moments have no zone, "
                "and the others have one. Accepted: a zone for all, or for none."
            )
        zones.update({zone: n for zone, n in reader.offsets.items() if zone is not None})
    zoned = [reader for reader in columns if reader.offsets and None not in reader.offsets]
    if not zoned:
        return []
    first = zoned[0].offsets
    usual = max(zones, key=lambda zone: (first[zone], zone))
    for reader, seconds in columns.items():
        reader.usual_zone = usual * (reader in zoned)
        seconds += reader.usual_zone
    if len(zones) > 1:
        return [f"Moments in {len(zones)} zones were put on the clock of UTC{usual / HOUR:+g}."]
    return []


def time_between(first: Moments, second: Moments, earlier: Floats, later: Floats) -> Floats:
    """Return the seconds from each earlier moment to the later one, or NaN if either is missing.

    On one day's clock, a time may cross midnight once.
    """
    names = f"columns {first.name!r} and {second.name!r}"
    kinds = {first.kind, second.kind} - {None}
    if "numbers" in kinds and kinds & {"dated", "clock"}:
        raise InputError(
            f"{names}: one holds times and the other numbers. Accepted: two of a kind."
        )
    lacks_zone = {None in reader.offsets for reader in (first, second) if reader.offsets}
    if lacks_zone == {True, False}:
        raise InputError(
            f"{names}: only one has a zone. Accepted: a zone for both, or for neither."
        )
    earlier = np.where(np.isfinite(earlier), earlier, np.nan)
    later = np.where(np.isfinite(later), later, np.nan)
    decimals = _NUMBER_DECIMALS if "numbers" in kinds else _TIME_DECIMALS
    gaps = np.round(later - earlier, decimals) + 0.0  # Adding 0 removes −0, which marks a dash.
    one_date = len(second.places) == 2 and first.places[0] == second.places[0]
    if "clock" not in kinds and not one_date:
        return np.asarray(gaps)
    gaps = (gaps + _SLIP) % DAY - _SLIP
    # Some logs write 0:00:00 for a moment that never came.
    is_never = ((earlier % DAY == 0) | (later % DAY == 0)) & (gaps > _SLIP)
    gaps[is_never] = np.nan
    if np.mean(gaps > _LONG_GAP) > _MOST_LONG_SHARE:
        raise InputError(
            f"{names}: many of the times between them come near a whole day, and without dates "
            "longer ones cannot be told from short ones. Give each its own date, as DATE+TIME."
        )
    return np.asarray(gaps)
