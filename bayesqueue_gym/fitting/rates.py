"""Arrival, service and abandonment rates, each with a 95% interval."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting.customers import Customers, Log
from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.request import DAY, Request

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


def service_rate(services: Floats, unit: float) -> Rate:
    """One over the mean. The interval takes the sample's own spread, so it needs no exponential.

    The total is taken for a gamma variable with that spread. Below 30 services the spread is
    itself unsure, and is given at least the exponential's.
    """
    mean, count = float(services.mean()), len(services)
    spread = max(float(services.var(ddof=1)) / mean**2, 1.0 if count < 30 else 1e-12)
    low, high = gammaincinv(count / spread, [0.025, 0.975]) * spread / count
    return Rate(unit / mean, float(low * unit / mean), float(high * unit / mean))


def abandonment_rate(own: Customers, unit: float) -> Rate:
    """Abandonments over all the time spent waiting.

    A served customer's patience is censored: it is known only to be longer than the wait. Counting
    that wait too gives the maximum-likelihood estimate for exponential patience.
    """
    waited = float(own.served_waits.sum() + own.abandoned_waits.sum()) / unit
    if own.abandonments and not len(own.abandoned_waits):
        raise InputError(f"--wait: no customer of {own.name!r} who abandoned has a wait.")
    return count_rate(len(own.abandoned_waits), waited) if waited else Rate(0.0, 0.0, math.inf)


@dataclass(frozen=True)
class Watch:
    """The stretches in which arrivals were logged: one for each day, in seconds."""

    begins: Floats
    ends: Floats
    closed_days: int

    @property
    def seconds(self) -> float:
        return float((self.ends - self.begins).sum())

    def by_hour(self) -> Floats:
        """The seconds that fall in each hour of the day."""

        def before(moments: Floats) -> Floats:
            days, clock = np.divmod(moments[:, None], DAY)
            return np.asarray(3_600 * days + np.clip(clock - 3_600 * np.arange(24), 0, 3_600))

        return np.asarray((before(self.ends) - before(self.begins)).sum(axis=0))


def watch_of(log: Log, request: Request) -> Watch | None:
    """From the first arrival to the last, within the hours that count, less the closed days."""
    if log.span is None:
        return None
    (opens, length), (first, last) = request.window, log.span
    if last <= first:
        raise InputError(f"--arrival: every row of {request.arrival!r} has the same time.")
    days = np.unique(np.concatenate([np.unique((c.arrivals - opens) // DAY) for c in log.classes]))
    closed = int(days[-1] - days[0]) + 1 - len(days)
    begins, ends = days * DAY + opens, days * DAY + opens + length
    if sum(c.count for c in log.classes) < _SURELY_CLOSED * len(days):
        ends[:-1] += (np.diff(days) - 1) * length  # The empty days were open, and quiet.
        closed = 0
    return Watch(np.maximum(begins, first), np.minimum(ends, last), closed)


def arrival_rate(own: Customers, log: Log, watch: Watch | None, request: Request) -> Rate:
    """Given a total, a class gets its share of the rows, with Clopper and Pearson's interval."""
    if watch is not None:
        return count_rate(own.count, watch.seconds / request.seconds)
    from scipy import stats

    everyone, total = sum(c.count for c in log.classes), request.arrival_rate or 0.0
    low, high = stats.binomtest(own.count, everyone).proportion_ci()
    return Rate(total * own.count / everyone, total * float(low), total * float(high))
