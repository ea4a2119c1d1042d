"""Arrival rates by the hour, and the staffing that gives the log's waits.

For the staffing, all classes are taken as one. Their number present is then a birth and death
process, which is followed round the cycle, so that a queue carries over into the next hour.
"""

import bisect
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from bayesqueue_gym.fitting.customers import Log
from bayesqueue_gym.fitting.hours import HOUR, count_by_hour
from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.rates import Watch
from bayesqueue_gym.support import limits

USUAL_WAIT = 0.1
"""Where a log has no waits, the staffing keeps the mean wait within this share of a service."""
_NO_WAIT = 0.002
"""A mean wait below this share of a service counts as none."""
_STEPS = 12
"""The birth and death process takes this many steps in an hour."""
_MOST_STATES = 20_000
_NEAR_ENOUGH = 0.05
"""A staffing that misses the log's queues by less than this is not corrected."""


class Profile(NamedTuple):
    """A log's arrivals and queues in each hour of the cycle. Rates are per second."""

    arrival_rates: Floats
    """The shape is (classes, hours)."""
    waiting: Floats | None
    """This is the log's mean number who wait."""

    def miss(self, simulated: Sequence[float]) -> float:
        """Return how far a model's queues are from the log's in all, as a logarithm."""
        if self.waiting is None or not (self.waiting.any() and any(simulated)):
            return 0.0
        return float(abs(np.log(sum(simulated) / self.waiting.sum())))

    def corrected(self, simulated: Sequence[float]) -> "Profile | None":
        """Return the profile to staff for instead, if the classes queue unlike a single class."""
        if self.waiting is None or self.miss(simulated) < _NEAR_ENOUGH:
            return None
        return self._replace(waiting=self.waiting * self.waiting.sum() / sum(simulated))


def profile_of(log: Log, watch: Watch, hours: int) -> Profile:
    # A sliver of an hour at the log's edge must not stand for all of it.
    seconds = np.maximum(watch.by_hour(hours), HOUR / 4)
    rates = np.array([count_by_hour(c.arrivals, hours) for c in log.classes]) / seconds
    if log.waited is None:
        return Profile(rates, None)
    seconds = np.where(watch.by_hour(hours) > 0, seconds, seconds.max())
    return Profile(rates, log.waited.reshape(-1, hours).sum(axis=0) / seconds)


def _hour(chances: Floats, rates: tuple[float, float, float], servers: int) -> tuple[float, Floats]:
    """Return the mean queue in an hour, and the chance of each number present after it."""
    arrival, service, abandonment = rates
    present = np.arange(len(chances))
    waiting = np.maximum(present - servers, 0)
    up = arrival * (present < present[-1])
    down = service * (present - waiting) + abandonment * waiting
    bands = HOUR / _STEPS * np.array([-down, up + down + _STEPS / HOUR, -up])
    queue = 0.0
    for _ in range(_STEPS):  # Implicit Euler steps are stable at any rates.
        before = chances
        chances = solve_banded((1, 1), bands, before, check_finite=False)
        queue += float((0.25 * before + 0.75 * chances) @ waiting) / _STEPS
    return queue, chances


def staffing(profile: Profile, service_rates: Sequence[float], abandonment: float) -> list[int]:
    """Return the servers of each hour.

    Whole servers seldom give the log's queue exactly. Of the two nearest numbers, the one is taken
    that keeps the total queue so far nearer to the log's.
    """
    arrivals = profile.arrival_rates.sum(axis=0)
    work = np.reciprocal(service_rates) @ profile.arrival_rates
    services = np.where(work > 0, arrivals / np.maximum(work, 1e-300), arrivals.sum() / work.sum())
    queues = USUAL_WAIT * work if profile.waiting is None else profile.waiting
    most = min(int(work.max() + 6 * work.max() ** 0.5 + 5), limits.SERVERS)
    states = min(most + int(8 * queues.max()) + 60, _MOST_STATES)
    chances = np.eye(1, states)[0]  # The system starts empty.
    for _ in range(2):  # The first round only finds the queue with which the cycle begins.
        servers: list[int] = []
        excess = 0.0
        for arrival, service, load, wanted in zip(arrivals, services, work, queues, strict=True):
            hour = functools.cache(
                functools.partial(_hour, chances, (arrival, service, abandonment))
            )
            limit = max(wanted, _NO_WAIT * load, 0.03 * queues.mean(), 1e-4)
            count = bisect.bisect_left(range(most), True, key=lambda c: hour(c)[0] <= limit)
            if count and profile.waiting is not None:
                # An hour never loses its last server to make up for the excess of earlier hours.
                slack = wanted - (excess if count > 1 else 0)
                if abs(hour(count - 1)[0] - slack) < abs(hour(count)[0] - slack):
                    count -= 1
            queue, chances = hour(int(count))
            servers.append(int(count))
            excess = excess + queue - wanted
    return servers if any(servers) else [1] * len(servers)
