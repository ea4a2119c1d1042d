"""From the rows of a log to its customers, with a cause for every row that is left out.

A row is left out of as little as it can be. One with no service time still arrived.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting import cautions
from bayesqueue_gym.fitting.hours import WEEK, time_by_hour
from bayesqueue_gym.fitting.merging import merge_by_id
from bayesqueue_gym.fitting.moments import time_between
from bayesqueue_gym.fitting.numbers import Floats, plain_text, tick_of
from bayesqueue_gym.fitting.reading import ABANDONED, EVERYTHING, NO_CLASS, SERVED, UNREADABLE, Rows
from bayesqueue_gym.fitting.request import DAY, Request

ESTIMATES = {"service": "service rates", "wait": "waits and patience", "reward": "rewards"}
"""What is estimated from each column."""
_PART = 2**19


@dataclass
class Customers:
    """One class's rows. Times are in seconds, and a measurement that a row lacks is left out.

    Each array is sorted, so that no result depends on the order of the rows.
    """

    name: str
    count: int
    abandonments: int
    unfinished: float
    """The time so far of the services that the log's end cuts short."""
    arrivals: Floats
    services: Floats
    served_waits: Floats
    abandoned_waits: Floats
    rewards: Floats


@dataclass
class Log:
    classes: list[Customers]
    rows: int
    omissions: dict[tuple[str, str], Floats]
    span: tuple[float, float] | None
    """The first and the last arrival, those outside the hours that count included."""
    has_clock: bool
    """Whether arrivals tell the time of day."""
    waited: Floats | None
    """All the time that was spent waiting in each hour of the week."""
    notes: list[str]
    """How it was read."""
    cautions: list[str]
    """What may have moved a rate."""


def customers_of(rows: Rows, request: Request) -> Log:
    return _Sifter(rows, request).sift()


def _explained_by_rounding(times: Floats) -> bool:
    """Whether the zeros among these are no more than an exponential time gives on their clock."""
    tick, count = tick_of(times), len(times)
    share = -math.expm1(-tick / times.mean()) if tick else 0.0
    expected = share * count
    return count >= 20 and share > 0.02 and (times == 0).sum() <= expected + 3 * expected**0.5


def _strays(arrivals: Floats) -> tuple[float, float]:
    """Bounds that leave out the few arrivals, at either end, that lie far from all the rest."""
    times, few = np.sort(arrivals), max(len(arrivals) // 200, 1)
    if len(times) < 20:
        return -math.inf, math.inf
    span = times[-1 - few] - times[few]
    far = max(span * max(0.05, 30 / len(times)), 1.5 * np.diff(times[few:-few]).max())
    early, late = (
        np.flatnonzero(np.diff(own) > far) for own in (times[: few + 1], times[-1 - few :])
    )
    return times[early[-1] + 1 if len(early) else 0], times[late[0] - 1 - few if len(late) else -1]


class _Sifter:
    def __init__(self, rows: Rows, request: Request) -> None:
        self.rows, self.request, self.omissions = rows, request, rows.omissions
        self.notes, self.cautions, self.columns = rows.notes, list[str](), rows.columns
        if request.id_column:
            if "service" not in self.columns:
                self.columns["service"] = self._between("start", "end")
            self.notes.append(merge_by_id(self.columns))
        self.row, self.kept = self.columns["row"], self.columns["class"] != NO_CLASS
        self.omissions.add(EVERYTHING, "no class", self.row[~self.kept])

    def _drop(self, faulty: Floats, cause: str) -> None:
        self.omissions.add(EVERYTHING, cause, self.row[faulty & self.kept])
        self.kept &= ~faulty

    def _between(self, first: str, second: str) -> Floats:
        moments = self.rows.moments
        if not {first, second} <= moments.keys() or moments[first].places == moments[second].places:
            return np.full(len(self.columns["row"]), np.nan)
        return time_between(
            moments[first], moments[second], self.columns[first], self.columns[second]
        )

    def sift(self) -> Log:
        span, outcomes = self._sift_arrivals(), self.columns["outcome"]
        for number, cause in enumerate(self.rows.other_outcomes, start=2):
            self._drop(outcomes == number, cause)
        served, abandoned = outcomes == SERVED, outcomes == ABANDONED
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
        waited = self._waited_by_hour(waits) if arrival and waits is not None else None
        if arrival and not self.request.id_column:
            self.cautions += cautions.repeated_arrivals([c.arrivals for c in classes])
        has_clock = bool(
            arrival and (arrival.kind != "numbers" or self.request.between or self.request.profile)
        )
        omissions = self.omissions.listed()
        return Log(
            classes, self.rows.count, omissions, span, has_clock, waited, self.notes, self.cautions
        )

    def _waited_by_hour(self, waits: Floats) -> Floats | None:
        """Those whose wait is missing are taken to wait as the others do."""
        total, known = np.zeros(WEEK), self.kept & ~np.isnan(waits)
        for part in (slice(first, first + _PART) for first in range(0, len(waits), _PART)):
            begins = self.columns["arrival"][part][known[part]]
            total += time_by_hour(begins, begins + waits[part][known[part]], WEEK)
        return total * self.kept.sum() / known.sum() if known.any() else None

    def _sift_arrivals(self) -> tuple[float, float] | None:
        if (arrivals := self.columns.get("arrival")) is None:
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
        own, (opens, length) = arrivals[self.kept], self.request.window
        if self.request.between:
            self._drop(
                (np.nan_to_num(arrivals, neginf=0) - opens) % DAY >= length,
                f"outside {self.request.between}",
            )
        return own.min(initial=np.inf), own.max(initial=-np.inf)

    def _measured(self, flag: str, values: Floats, among: Floats) -> Floats:
        """The values that count for one estimate. The rest become NaN, each with its cause.

        It works in place, since a column can take a tenth of a gigabyte.
        """
        among, of = among & self.kept, ESTIMATES[flag]
        dashes = among & (values == 0) & np.signbit(values)
        if dashes.any() and (among & ~dashes & (values == 0)).any():
            values[dashes] = np.nan  # This log writes its zeros otherwise.
        elif dashes.any():
            self.notes.append(f"{dashes.sum():,} dashes were read as a {flag} of 0.")
        unreadable = values == UNREADABLE
        self.omissions.add(of, f"unreadable {flag}", self.row[among & unreadable])
        self.omissions.add(of, f"no {flag}", self.row[among & np.isnan(values)])
        self.omissions.add(of, f"negative {flag}", self.row[among & (values < 0) & ~unreadable])
        values[~(among & (values >= 0))] = np.nan
        return np.abs(values, out=values)

    def _keeps_zeros(self, times: Floats, what: str) -> bool:
        if keeps := bool((times == 0).any() and _explained_by_rounding(times)):
            self.notes.append(
                f"{(times == 0).sum():,} {what} are shorter than the log's tick of "
                f"{tick_of(times):g} s, and count as 0."
            )
        return keeps

    def _waits(self, served: Floats, abandoned: Floats, services: Floats) -> Floats | None:
        """Without a column of its own, a wait runs from the arrival to the start or to the end."""
        if (waits := self.columns.get("wait")) is None:
            to_start, to_end = self._between("arrival", "start"), self._between("arrival", "end")
            if "start" not in self.columns:
                to_start = np.where(np.isfinite(services), np.round(to_end - services, 6), np.nan)
            waits = np.where(abandoned & np.isfinite(to_end), to_end, to_start)
            if not np.isfinite(waits[served]).any():
                return None
        waits = self._measured("wait", waits, served | abandoned)
        if not self._keeps_zeros(waits[abandoned & ~np.isnan(waits)], "waits before giving up"):
            self._drop(abandoned & (waits == 0), "left without waiting")
        return waits

    def _unfinished(self, served: Floats, services: Floats) -> Floats:
        """Leaving these out would leave out the long ones most."""
        moments, ages = self.rows.moments, np.zeros(len(services))
        if self.request.service or any(moments[f].kind == "clock" for f in ("start", "end")):
            return ages
        starts, ends = self.columns["start"], self.columns["end"]
        if (is_open := self.kept & served & np.isnan(ends) & np.isfinite(starts)).any():
            ages[is_open] = np.nanmax([starts[self.kept], ends[self.kept]]) - starts[is_open]
            ages[ages > 1.5 * np.nanmax(services, initial=0)] = 0  # Those only lack their ends.
        if count := np.count_nonzero(ages):
            self.notes.append(
                f"{count:,} services had not ended when the log did. Their time so far counts."
            )
        return ages

    def _classes(
        self, values: dict[str, Floats | None], abandoned: Floats, unfinished: Floats
    ) -> list[Customers]:
        numbers = np.where(self.kept, self.columns["class"], np.int16(NO_CLASS))
        order = np.argsort(numbers, kind="stable")
        parts = np.split(order, np.searchsorted(numbers[order], range(len(self.rows.class_names))))

        def known(column: Floats | None, own: Floats) -> Floats:
            found = np.zeros(0) if column is None else column[own]
            return np.sort(found[~np.isnan(found)])

        classes = []
        for name, own in zip(self.rows.class_names, parts[1:], strict=True):
            if len(services := known(values["service"], own)) < 2 or not services.any():
                cause = f"the class {name!r} has fewer than two measured services"
                self.omissions.add(EVERYTHING, cause, self.row[own])
                self.kept[own] = False
                continue
            left = abandoned[own]
            waits = (known(values["wait"], own[chosen]) for chosen in (~left, left))
            counts = len(own), int(left.sum()), float(unfinished[own].sum())
            arrivals, rewards = (
                known(self.columns.get("arrival"), own),
                known(values["reward"], own),
            )
            classes.append(
                Customers(name, *counts, arrivals, services, next(waits), next(waits), rewards)
            )
            for flag, column in values.items():
                if column is not None:
                    self.cautions += cautions.outliers(name, flag, column[own], self.row[own])
        if not classes:
            causes = [
                f"{len(rows):,} for {why}" for (_, why), rows in self.omissions.listed().items()
            ]
            raise InputError(
                f"No class has two measured services. Left out: {'; '.join(causes[:5])}."
            )
        return sorted(classes, key=lambda own: (-own.count, plain_text(own.name)))
