"""From the rows of a log to its customers, with a cause for every row that is left out.

A row is left out either of ``EVERYTHING`` or of just one of the ``ESTIMATES``, and always of as
little as it can be. A customer with no service time still counts as an arrival.

The rows come from ``reading.py`` as columns of numbers. Each column is named by its *flag*, such as
``service`` or ``wait``, and times are in seconds. A blank cell is NaN, a cell that could not be
read is ``UNREADABLE``, and a dash is −0.

The log's *tick* is the step to which its times are rounded. A *stray* is an arrival long before or
long after all the others.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting import cautions
from bayesqueue_gym.fitting.hours import WEEK, time_by_hour
from bayesqueue_gym.fitting.merging import merge_by_id
from bayesqueue_gym.fitting.moments import time_between
from bayesqueue_gym.fitting.numbers import Floats, plain_text, tick_of
from bayesqueue_gym.fitting.reading import (
    ABANDONED,
    EVERYTHING,
    FIRST_OTHER_OUTCOME,
    NO_CLASS,
    SERVED,
    UNREADABLE,
    Rows,
)
from bayesqueue_gym.fitting.request import DAY, Request

ESTIMATES = {"service": "service rates", "wait": "waits and patience", "reward": "rewards"}
"""This names what is estimated from each column."""
_PART = 2**19
"""This many rows are handled at a time, to spare memory."""
_FEWEST_TO_JUDGE = 20
"""Fewer values than this show neither rounding nor stray arrivals."""
_ROWS_PER_STRAY = 200
"""At most one arrival in this many, at either end of the log, can be a stray."""
_STRAY_SHARE_OF_SPAN = 0.05
_STRAY_MEAN_GAPS = 30
_STRAY_WIDEST_GAPS = 1.5
"""The gap that sets a stray apart exceeds all three of these, measured on the other arrivals: this
share of their span, this many of their mean gaps, and this many times their widest gap."""
_LEAST_ROUNDED_SHARE = 0.02
"""Rounding explains zeros only if it would turn more than this share of the times into 0."""
_ZEROS_DEVIATIONS = 3
"""The count of zeros may exceed what rounding would give by this many standard deviations."""
_WAIT_DECIMALS = 6
"""A wait that is found by subtracting the service is rounded to microseconds."""
_OLDEST_UNFINISHED = 1.5
"""A service older than this many times the longest finished one merely lacks its end in the log."""
_COARSEST_TICK = 60
_CAUSES_SHOWN = 5
"""The error for a log with no usable class lists this many causes at most."""


@dataclass
class Customers:
    """The customers of one class. Times are in seconds, and missing measurements are left out.

    Each array is sorted, so that no result depends on the order of the rows.
    """

    name: str
    count: int
    abandonments: int
    unfinished: float
    """This is the time so far of the services that the log's end cuts short."""
    arrivals: Floats
    services: Floats
    served_waits: Floats
    abandoned_waits: Floats
    rewards: Floats


@dataclass
class Log:
    """The customers of a log by class, with an account of the rows that were left out."""

    classes: list[Customers]
    rows: int
    omissions: dict[tuple[str, str], Floats]
    """These are the numbers of the rows left out, by what they are left out of and by cause."""
    span: tuple[float, float] | None
    """The span runs from the first arrival to the last, even outside the hours that count."""
    has_clock: bool
    """This is true if the arrivals tell the time of day."""
    waited: Floats | None
    """This is all the time that was spent waiting in each hour of the week."""
    notes: list[str]
    """The notes say how the log was read."""
    cautions: list[str]
    """The cautions say what may have moved a rate."""
    has_dates: bool = False
    has_zones: bool = False
    """This is true if the arrivals are written in several time zones."""
    stays: tuple[Floats, Floats, float] | None = None
    """These are the customers' arrivals, their departures, and all their waits and services."""
    at_once: Floats | None = None
    """Entry n counts the starts that leave n customers in service, if the log shows starts."""
    likely_id: str | None = None
    """This column is named like an id, and its values repeat."""
    commonest_other_outcome: str | None = None
    """Of the outcomes that count neither as served nor as abandoned, this has the most rows."""


def customers_of(rows: Rows, request: Request) -> Log:
    return _Sifter(rows, request).sift()


def _explained_by_rounding(times: Floats) -> bool:
    """Tell whether exponential times, rounded down to the log's tick, give this many zeros."""
    tick = tick_of(times)
    count = len(times)
    share_below_tick = -math.expm1(-tick / times.mean()) if tick else 0.0
    expected_zeros = share_below_tick * count
    most_zeros = expected_zeros + _ZEROS_DEVIATIONS * expected_zeros**0.5
    return (
        count >= _FEWEST_TO_JUDGE
        and share_below_tick > _LEAST_ROUNDED_SHARE
        and (times == 0).sum() <= most_zeros
    )


def _strays(arrivals: Floats) -> tuple[float, float]:
    """Return bounds that leave out the few arrivals, at either end, that lie far from the rest."""
    times = np.sort(arrivals)
    few = max(len(arrivals) // _ROWS_PER_STRAY, 1)
    if len(times) < _FEWEST_TO_JUDGE:
        return -math.inf, math.inf
    # Only the first few and the last few can be strays. Those between them set the scale.
    span = times[-1 - few] - times[few]
    widest_gap = np.diff(times[few:-few]).max()
    share_of_span = max(_STRAY_SHARE_OF_SPAN, _STRAY_MEAN_GAPS / len(times))
    far = max(span * share_of_span, _STRAY_WIDEST_GAPS * widest_gap)
    early_gaps = np.flatnonzero(np.diff(times[: few + 1]) > far)
    late_gaps = np.flatnonzero(np.diff(times[-1 - few :]) > far)
    first = early_gaps[-1] + 1 if len(early_gaps) else 0
    last = late_gaps[0] - 1 - few if len(late_gaps) else -1
    return times[first], times[last]


class _Sifter:
    """The work of ``customers_of``, which changes the columns of ``rows`` in place.

    ``row`` has each row's number in the log, and ``kept`` marks those that still count at all.
    """

    def __init__(self, rows: Rows, request: Request) -> None:
        self.rows = rows
        self.request = request
        self.omissions = rows.omissions
        self.notes = rows.notes
        self.cautions: list[str] = []
        self.columns = rows.columns
        if request.id_column:
            if "service" not in self.columns:
                self.columns["service"] = self._between("start", "end")
            self.notes.append(merge_by_id(self.columns))
        self.row = self.columns["row"]
        self.arrivals = self._local_arrivals()
        self.kept = self.columns["class"] != NO_CLASS
        self.omissions.add(EVERYTHING, "no class", self.row[~self.kept])

    def _local_arrivals(self) -> Floats | None:
        """Hours of the day follow a change to summer time. Lengths of time never do."""
        arrivals = self.columns.get("arrival")
        if arrivals is None or not (self.request.profile or self.request.between):
            return arrivals
        if (local := self.rows.moments["arrival"].by_wall_clock(arrivals)) is None:
            return arrivals
        self.notes.append("Arrivals keep their local hours across the change to summer time.")
        return local

    def _drop(self, faulty: Floats, cause: str) -> None:
        """Leave the marked rows out of everything. A row that is already out keeps its cause."""
        self.omissions.add(EVERYTHING, cause, self.row[faulty & self.kept])
        self.kept &= ~faulty

    def _between(self, first: str, second: str) -> Floats:
        """Return each row's time from one moment to another, such as ``start`` to ``end``.

        It is all NaN if the log lacks either moment, or if both are read from the same columns.
        """
        moments = self.rows.moments
        if not {first, second} <= moments.keys() or moments[first].places == moments[second].places:
            return np.full(len(self.columns["row"]), np.nan)
        return time_between(
            moments[first], moments[second], self.columns[first], self.columns[second]
        )

    def sift(self) -> Log:
        span = self._sift_arrivals()
        outcomes = self.columns["outcome"]
        others = Counter[str | None]()
        for number, (cause, outcome) in enumerate(
            self.rows.other_outcomes.items(), start=FIRST_OTHER_OUTCOME
        ):
            others[outcome] += int(np.sum(outcomes == number))
            self._drop(outcomes == number, cause)
        served = outcomes == SERVED
        abandoned = outcomes == ABANDONED
        services = (
            self.columns["service"] if "service" in self.columns else self._between("start", "end")
        )
        if self.request.id_column:
            services = np.where(np.isnan(services), self._between("start", "end"), services)
        waits = self._waits(served, abandoned, services)
        unfinished = self._unfinished(served, services)
        services = self._measured("service", services, served & (unfinished == 0))
        if not self._keeps_zeros(services[~np.isnan(services)], "services"):
            self.omissions.add(
                ESTIMATES["service"], "service of no length", self.row[services == 0]
            )
            services[services == 0] = np.nan
        values = {"service": services, "wait": waits, "reward": None}
        if self.request.reward:
            values["reward"] = self._measured("reward", self.columns["reward"], served)
        classes = self._classes(values, abandoned, unfinished)
        arrival = self.rows.moments.get("arrival")
        waited = None
        if self.arrivals is not None and waits is not None:
            waited = self._waited_by_hour(self.arrivals, waits)
        if arrival and not self.request.id_column:
            self.cautions += cautions.repeated_arrivals([c.arrivals for c in classes])
        has_clock = bool(
            arrival and (arrival.kind != "numbers" or self.request.between or self.request.profile)
        )
        omissions = self.omissions.listed()
        if not self.request.outcome:
            self.notes.append("With no outcomes, it is not known who was served and who gave up.")
        log = Log(
            classes, self.rows.count, omissions, span, has_clock, waited, self.notes, self.cautions
        )
        log.has_dates = bool(arrival and arrival.kind not in ("numbers", "clock"))
        log.commonest_other_outcome = max(others, key=others.__getitem__, default=None)
        log.has_zones = bool(arrival and len(arrival.offsets) > 1)
        log.at_once = self._at_once(waits, services)
        log.stays = self._stays(waits, services)
        return log

    def _stays(self, waits: Floats | None, services: Floats) -> tuple[Floats, Floats, float] | None:
        """A departure is the row's own end if it has one, and else follows its wait and service."""
        if self.arrivals is None:
            return None
        is_whole = self.kept & (np.isfinite(services) | (self.columns["outcome"] == ABANDONED))
        lengths = np.nan_to_num(services) + (0 if waits is None else waits)
        is_whole &= np.isfinite(lengths)
        total = float(lengths.sum(where=is_whole))
        if "end" in self.columns:
            to_end = self._between("arrival", "end")
            lengths = np.where(to_end >= 0, to_end, lengths)
        lengths += self.arrivals
        return self.arrivals[is_whole], lengths[is_whole], total

    def _at_once(self, waits: Floats | None, services: Floats) -> Floats | None:
        """Each service is cut short by two ticks, so that rounding makes none overlap."""
        start = self.rows.moments.get("start")
        if start and start.kind != "clock":
            terms = [self.columns["start"]]
        elif "arrival" in self.columns and waits is not None:
            terms = [self.columns["arrival"], waits]
        else:
            return None
        known = self.kept & np.isfinite(sum(terms, services))
        starts = np.asarray(sum(times[known] for times in terms))
        tick = min(max(tick_of(times[known]) for times in (*terms, services)), _COARSEST_TICK)
        ends = starts + np.maximum(services[known] - 2 * tick, 0)
        starts.sort()
        ends.sort()
        in_service = starts.searchsorted(starts, "right")
        in_service -= ends.searchsorted(starts, "right")
        return np.bincount(in_service)

    def _waited_by_hour(self, arrivals: Floats, waits: Floats) -> Floats | None:
        """Sum the waits by the hour of the week. A missing wait is taken to be like the others."""
        total = np.zeros(WEEK)
        known = self.kept & ~np.isnan(waits)
        for first in range(0, len(waits), _PART):
            part = slice(first, first + _PART)
            begins = arrivals[part][known[part]]
            total += time_by_hour(begins, begins + waits[part][known[part]], WEEK)
        return total * self.kept.sum() / known.sum() if known.any() else None

    def _sift_arrivals(self) -> tuple[float, float] | None:
        """Drop the rows whose arrivals do not count, and return the log's span."""
        if (arrivals := self.arrivals) is None:
            return None
        self._drop(arrivals == UNREADABLE, "unreadable arrival")
        self._drop(np.isnan(arrivals), "no arrival")
        first, last = _strays(arrivals[self.kept])
        if (strays := self.kept & ((arrivals < first) | (arrivals > last))).any():
            self.cautions.append(
                f"{strays.sum():,} of the arrivals, as in row {self.row[strays][0]:,}, lie far "
                "from all the others. They are left out, as they would lower the arrival rates."
            )
        self._drop(strays, "arrival far from all others")
        kept_arrivals = arrivals[self.kept]
        opens, length = self.request.window
        if self.request.between:
            since_opening = (np.nan_to_num(arrivals, neginf=0) - opens) % DAY
            self._drop(since_opening >= length, f"outside {self.request.between}")
        return kept_arrivals.min(initial=np.inf), kept_arrivals.max(initial=-np.inf)

    def _measured(self, flag: str, values: Floats, among: Floats) -> Floats:
        """Keep the values that count for one estimate. The rest become NaN, each with its cause.

        ``among`` marks the rows that should have a value. The others become NaN with no cause.
        It works in place, since a column can take a tenth of a gigabyte.
        """
        among = among & self.kept
        estimate = ESTIMATES[flag]
        dashes = among & (values == 0) & np.signbit(values)
        if dashes.any() and (among & ~dashes & (values == 0)).any():
            values[dashes] = np.nan  # This log writes zeros as 0, so a dash is a blank.
        elif dashes.any():
            self.notes.append(f"{dashes.sum():,} dashes were read as a {flag} of 0.")
        unreadable = values == UNREADABLE
        self.omissions.add(estimate, f"unreadable {flag}", self.row[among & unreadable])
        self.omissions.add(estimate, f"no {flag}", self.row[among & np.isnan(values)])
        self.omissions.add(
            estimate, f"negative {flag}", self.row[among & (values < 0) & ~unreadable]
        )
        values[~(among & (values >= 0))] = np.nan
        return np.abs(values, out=values)  # This turns the −0 of a dash into 0.

    def _keeps_zeros(self, times: Floats, what: str) -> bool:
        """Tell whether the times hold zeros that rounding explains, and add a note if they do."""
        if keeps := bool((times == 0).any() and _explained_by_rounding(times)):
            self.notes.append(
                f"{(times == 0).sum():,} {what} are shorter than the log's tick of "
                f"{tick_of(times):g} s, and count as 0."
            )
        return keeps

    def _waits(self, served: Floats, abandoned: Floats, services: Floats) -> Floats | None:
        """Without a column of its own, a wait runs from the arrival to the start or to the end."""
        if (waits := self.columns.get("wait")) is None:
            to_start = self._between("arrival", "start")
            to_end = self._between("arrival", "end")
            if "start" not in self.columns:
                before_service = np.round(to_end - services, _WAIT_DECIMALS)
                to_start = np.where(np.isfinite(services), before_service, np.nan)
            waits = np.where(abandoned & np.isfinite(to_end), to_end, to_start)
            if not np.isfinite(waits[served]).any():
                return None
        waits = self._measured("wait", waits, served | abandoned)
        if not self._keeps_zeros(waits[abandoned & ~np.isnan(waits)], "waits before giving up"):
            self._drop(abandoned & (waits == 0), "left without waiting")
        return waits

    def _unfinished(self, served: Floats, services: Floats) -> Floats:
        """Return the time so far of each service that the log's end cuts short, and 0 elsewhere.

        Leaving those services out would bias the mean, since long ones are cut short most often.
        """
        moments = self.rows.moments
        ages = np.zeros(len(services))
        if self.request.service or any(moments[f].kind == "clock" for f in ("start", "end")):
            return ages
        starts = self.columns["start"]
        ends = self.columns["end"]
        if (is_open := self.kept & served & np.isnan(ends) & np.isfinite(starts)).any():
            log_end = np.nanmax([starts[self.kept], ends[self.kept]])
            ages[is_open] = log_end - starts[is_open]
            ages[ages > _OLDEST_UNFINISHED * np.nanmax(services, initial=0)] = 0
        if count := np.count_nonzero(ages):
            self.notes.append(
                f"{count:,} services had not ended when the log did. Their time so far counts."
            )
        return ages

    def _classes(
        self, values: dict[str, Floats | None], abandoned: Floats, unfinished: Floats
    ) -> list[Customers]:
        """Group the rows by class, largest first. A class needs two measured services to stay."""
        numbers = np.where(self.kept, self.columns["class"], np.int16(NO_CLASS))
        order = np.argsort(numbers, kind="stable")
        parts = np.split(order, np.searchsorted(numbers[order], range(len(self.rows.class_names))))

        def known(column: Floats | None, chosen: Floats) -> Floats:
            found = np.zeros(0) if column is None else column[chosen]
            return np.sort(found[~np.isnan(found)])

        classes = []
        # The first part holds the rows that have no class or were dropped.
        for name, members in zip(self.rows.class_names, parts[1:], strict=True):
            services = known(values["service"], members)
            if len(services) < 2 or not services.any():
                cause = f"the class {name!r} has fewer than two measured services"
                self.omissions.add(EVERYTHING, cause, self.row[members])
                self.kept[members] = False
                continue
            gave_up = abandoned[members]
            customers = Customers(
                name=name,
                count=len(members),
                abandonments=int(gave_up.sum()),
                unfinished=float(unfinished[members].sum()),
                arrivals=known(self.arrivals, members),
                services=services,
                served_waits=known(values["wait"], members[~gave_up]),
                abandoned_waits=known(values["wait"], members[gave_up]),
                rewards=known(values["reward"], members),
            )
            classes.append(customers)
            for flag, column in values.items():
                if column is not None:
                    self.cautions += cautions.outliers(
                        name, flag, column[members], self.row[members]
                    )
        if not classes:
            causes = [
                f"{len(rows):,} for {why}" for (_, why), rows in self.omissions.listed().items()
            ]
            shown = "; ".join(causes[:_CAUSES_SHOWN])
            raise InputError(f"No class has two measured services. Left out: {shown}.")
        return sorted(classes, key=lambda c: (-c.count, plain_text(c.name)))
