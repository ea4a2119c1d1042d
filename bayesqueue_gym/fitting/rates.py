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
_SURELY_CLOSED = 10.0
"""A day without arrivals is taken for a closed one, if an open day expects this many."""


class Rate(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.4g} ({self.low:.4g} to {self.high:.4g})"


def count_rate(count: int, exposure: float) -> Rate:
    """Events over the time at risk, with Garwood's exact interval for a Poisson count."""
    low = gammaincinv(count, 0.025) if count else 0.0
    return Rate(
        count / exposure, float(low / exposure), float(gammaincinv(count + 1, 0.975) / exposure)
    )


def service_rate(services: Floats, unit: float, unfinished: float = 0.0) -> Rate:
    """One over the mean. The interval takes the sample's own spread, so it needs no exponential.

    The total is taken for a gamma variable with that spread. Below 30 services the spread is
    itself unsure, and is given at least the exponential's. The time of ``unfinished`` services
    adds to the total, and not to their number.
    """
    mean, count = float(services.mean()), len(services)
    spread = max(float(services.var(ddof=1)) / mean**2, 1.0 if count < 30 else 1e-12)
    low, high = gammaincinv(count / spread, [0.025, 0.975]) * spread / count
    mean += unfinished / count
    return Rate(unit / mean, float(low * unit / mean), float(high * unit / mean))


def time_waited(own: Customers, log: Log) -> float:
    """By all of a class; NaN if no wait shows it. One whose wait is missing is taken to have waited
    as the others with that outcome did. If no abandonment has a wait, the served who waited stand
    in for them."""

    def usual(waits: list[Floats]) -> float:
        known = waits[0] if len(waits[0]) else np.concatenate(waits)
        return float(known.mean()) if len(known) else math.nan

    served = usual([c.served_waits for c in (own, *log.classes)])
    left = usual([c.abandoned_waits for c in (own, *log.classes)]) if own.abandonments else 0.0
    if math.isnan(left):
        left = usual([c.served_waits[c.served_waits > 0] for c in (own, *log.classes)])
    return served * (own.count - own.abandonments) + left * own.abandonments


def abandonment_rate(own: Customers, waited: float) -> Rate:
    """Abandonments over all the time spent waiting.

    A served customer's patience is censored: it is known only to be longer than the wait. Counting
    that wait too gives the maximum-likelihood estimate for exponential patience.
    """
    return count_rate(own.abandonments, waited) if waited > 0 else Rate(0.0, 0.0, math.inf)


@dataclass(frozen=True)
class Watch:
    """The stretches in which arrivals were logged: one for each day, in seconds."""

    begins: Floats
    ends: Floats
    closed_days: int

    @property
    def seconds(self) -> float:
        return float((self.ends - self.begins).sum())

    def by_hour(self, hours: int = 24) -> Floats:
        """The seconds that fall in each hour of the day, or of the week."""
        return time_by_hour(self.begins, self.ends, hours)


def watch_of(log: Log, request: Request) -> Watch | None:
    """From the first arrival to the last, within the hours that count, less the closed days."""
    if log.span is None:
        return None
    (opens, length), (first, last) = request.window, log.span
    if last <= first:
        raise InputError(f"--arrival: every row of {request.arrival!r} has the same time.")
    days = np.unique(np.concatenate([np.unique((c.arrivals - opens) // DAY) for c in log.classes]))
    count, empty = sum(c.count for c in log.classes), np.diff(days) - 1
    is_closed = empty > 0
    if count < _SURELY_CLOSED * len(days):  # In so quiet a log, only a long gap is a closed one.
        gaps = np.diff(np.sort(np.concatenate([c.arrivals for c in log.classes])))
        daily = min(count / len(days), math.log(2) * DAY / max(np.median(gaps), 1e-9))
        is_closed = empty * daily > 2 * _SURELY_CLOSED + math.log(count)
    if days[-1] - days[0] > _MOST_DAYS:
        raise InputError(
            f"--arrival: {request.arrival!r} spans centuries. Check --unit and --dates."
        )
    lengths = 1 + np.append(empty * ~is_closed, 0).astype(np.int64)
    days = np.repeat(days - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    begins, ends, closed = days * DAY + opens, days * DAY + opens + length, int(empty @ is_closed)
    return Watch(np.maximum(begins, first), np.minimum(ends, last), closed)


def arrival_rate(own: Customers, log: Log, watch: Watch | None, request: Request) -> Rate:
    """Given a total, a class gets its share of the rows, with Clopper and Pearson's interval."""
    if watch is not None:
        return count_rate(own.count, watch.seconds / request.seconds)
    from scipy import stats

    everyone, total = sum(c.count for c in log.classes), request.arrival_rate or 0.0
    low, high = stats.binomtest(own.count, everyone).proportion_ci()
    return Rate(total * own.count / everyone, total * float(low), total * float(high))
