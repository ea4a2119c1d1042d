"""Arrival, service and abandonment rates, each with a 95% interval."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting.customers import Customers, Log
from bayesqueue_gym.fitting.hours import time_by_hour
from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.request import DAY, Request

_MOST_DAYS = 5_000_000
_LOW_LEVEL, _HIGH_LEVEL = 0.025, 0.975
"""These quantiles bound a 95% interval."""
_FEW_SERVICES = 30
_SURELY_CLOSED = 10.0
"""A day without arrivals is taken for a closed one, if an open day expects this many."""


class Rate(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.4g} ({self.low:.4g} to {self.high:.4g})"


def count_rate(count: int, exposure: float) -> Rate:
    """Divide events by the time at risk, with Garwood's exact interval for a Poisson count."""
    low = gammaincinv(count, _LOW_LEVEL) if count else 0.0
    high = gammaincinv(count + 1, _HIGH_LEVEL)
    return Rate(count / exposure, float(low / exposure), float(high / exposure))


def service_rate(services: Floats, unit: float, unfinished: float = 0.0) -> Rate:
    """Return one over the mean. The interval takes the sample's spread, so it needs no exponential.

    The total is taken for a gamma variable with that spread. Below 30 services the spread is
    itself unsure, and is given at least the exponential's. The time of ``unfinished`` services
    adds to the total, and not to their number.
    """
    mean = float(services.mean())
    count = len(services)
    spread = max(float(services.var(ddof=1)) / mean**2, 1.0 if count < _FEW_SERVICES else 1e-12)
    low, high = gammaincinv(count / spread, [_LOW_LEVEL, _HIGH_LEVEL]) * spread / count
    mean += unfinished / count
    return Rate(unit / mean, float(low * unit / mean), float(high * unit / mean))


def time_waited(customers: Customers, log: Log) -> float:
    """Return the total time that a class waited, or NaN if no wait shows it.

    A customer whose wait is missing is taken to have waited as the others with that outcome did.
    If no abandonment has a wait, the served who waited stand in for those who abandoned.
    """

    def usual(waits: list[Floats]) -> float:
        known = waits[0] if len(waits[0]) else np.concatenate(waits)
        return float(known.mean()) if len(known) else math.nan

    served = usual([c.served_waits for c in (customers, *log.classes)])
    left = 0.0
    if customers.abandonments:
        left = usual([c.abandoned_waits for c in (customers, *log.classes)])
    if math.isnan(left):
        left = usual([c.served_waits[c.served_waits > 0] for c in (customers, *log.classes)])
    return served * (customers.count - customers.abandonments) + left * customers.abandonments


def abandonment_rate(customers: Customers, waited: float) -> Rate:
    """Divide the abandonments by all the time spent waiting.

    A served customer's patience is censored: it is known only to be longer than the wait. Counting
    that wait too gives the maximum-likelihood estimate for exponential patience.
    """
    return count_rate(customers.abandonments, waited) if waited > 0 else Rate(0.0, 0.0, math.inf)


@dataclass(frozen=True)
class Watch:
    """The stretches in which arrivals were logged: one for each day, in seconds."""

    begins: Floats
    ends: Floats
    closed_days: int

    @property
    def seconds(self) -> float:
        return float((self.ends - self.begins).sum())

    def seconds_before(self, moments: Floats) -> Floats:
        """Return the seconds that were watched before each moment."""
        totals = np.cumsum(self.ends - self.begins)
        watched = np.column_stack([totals - (self.ends - self.begins), totals])
        return np.asarray(
            np.interp(moments, np.c_[self.begins, self.ends].ravel(), watched.ravel())
        )

    def by_hour(self, hours: int = 24) -> Floats:
        """Return the seconds that fall in each hour of the day, or of the week."""
        return time_by_hour(self.begins, self.ends, hours)


def watch_of(log: Log, request: Request) -> Watch | None:
    """The watch runs from the first arrival to the last, in the hours that count on open days."""
    if log.span is None:
        return None
    opens, length = request.window
    first, last = log.span
    if last <= first:
        raise InputError(f"--arrival: every row of {request.arrival!r} has the same time.")
    days = np.unique(np.concatenate([np.unique((c.arrivals - opens) // DAY) for c in log.classes]))
    count = sum(c.count for c in log.classes)
    empty = np.diff(days) - 1
    is_closed = empty > 0
    if count < _SURELY_CLOSED * len(days):  # In so quiet a log, only a long gap is a closed one.
        gaps = np.diff(np.sort(np.concatenate([c.arrivals for c in log.classes])))
        daily = min(count / len(days), math.log(2) * DAY / max(np.median(gaps), 1e-9))
        is_closed = empty * daily > 2 * _SURELY_CLOSED + math.log(count)
    if days[-1] - days[0] > _MOST_DAYS:
        raise InputError(
            f"--arrival: {request.arrival!r} spans centuries. Check --unit and --dates."
        )
    # The empty days that were not closed are put back, each run after the day that precedes it.
    lengths = 1 + np.append(empty * ~is_closed, 0).astype(np.int64)
    days = np.repeat(days - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    begins = days * DAY + opens
    ends = begins + length
    closed = int(empty @ is_closed)
    return Watch(np.maximum(begins, first), np.minimum(ends, last), closed)


def arrival_rate(customers: Customers, log: Log, watch: Watch | None, request: Request) -> Rate:
    """Given a total, a class gets its share of the rows, with Clopper and Pearson's interval."""
    if watch is not None:
        return count_rate(customers.count, watch.seconds / request.seconds)
    from scipy import stats

    everyone = sum(c.count for c in log.classes)
    total = request.arrival_rate or 0.0
    low, high = stats.binomtest(customers.count, everyone).proportion_ci()
    return Rate(total * customers.count / everyone, total * float(low), total * float(high))
