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

from bayesqueue_gym.errors import InputError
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
_START_WEIGHT, _END_WEIGHT = 0.25, 0.75
"""The mean queue in a step is taken as this blend of the queues at its start and at its end."""
_SPARE_DEVIATIONS, _SPARE_SERVERS = 6, 5
"""The search for servers ends this many Poisson deviations, and servers, above the peak load."""
_QUEUE_MULTIPLE, _SPARE_STATES = 8, 60
"""The process has room for this multiple of the longest mean queue, and for this many more."""
_MOST_STATES = 20_000
_SHORT_QUEUE_SHARE, _SHORT_QUEUE = 0.03, 1e-4
"""No hour is staffed for a queue below this share of the cycle's mean, or below this length."""
_LEAST_WATCHED = HOUR / 4
"""An hour counts as watched for at least this long, so that a sliver gives no extreme rate."""
_CLOSING = 0.1
"""An hour with at most this share of the last hour's arrivals gets no more servers than that."""
_LONGEST_SERVICE = 0.5
"""The mean service may last this share of the cycle. Else the process remembers its empty start."""
_TINY = 1e-300
"""This keeps a divisor above 0."""
_NEAR_ENOUGH = 0.05
"""A staffing that has a ``Profile.miss`` below this is not corrected."""


class Profile(NamedTuple):
    """A log's arrivals and queues in each hour of the cycle. Rates are per second."""

    arrival_rates: Floats
    """The shape is (classes, hours)."""
    waiting: Floats | None
    """This is the mean number who wait in each hour, or None if the log has no waits."""

    def miss(self, simulated: Sequence[float]) -> float:
        """Return |log(simulated / logged)| for the hourly queues, each summed over the cycle."""
        if self.waiting is None or not (self.waiting.any() and any(simulated)):
            return 0.0
        return float(abs(np.log(sum(simulated) / self.waiting.sum())))

    def corrected(self, simulated: Sequence[float]) -> "Profile | None":
        """Return the profile to staff for instead, if the classes queue unlike a single class."""
        if self.waiting is None or self.miss(simulated) < _NEAR_ENOUGH:
            return None
        return self._replace(waiting=self.waiting * self.waiting.sum() / sum(simulated))


def profile_of(log: Log, watch: Watch, hours: int) -> Profile:
    """Return the profile over a cycle of ``hours``. ``watch`` says when arrivals were logged."""
    seconds = np.maximum(watch.by_hour(hours), _LEAST_WATCHED)
    rates = np.array([count_by_hour(c.arrivals, hours) for c in log.classes]) / seconds
    if log.waited is None:
        return Profile(rates, None)
    # Customers may still wait in an hour without logged arrivals, which then counts as a full one.
    seconds = np.where(watch.by_hour(hours) > 0, seconds, seconds.max())
    return Profile(rates, log.waited.reshape(-1, hours).sum(axis=0) / seconds)


def _hour(chances: Floats, rates: tuple[float, float, float], servers: int) -> tuple[float, Floats]:
    """Return the mean queue in an hour, and the chance of each number present after it."""
    arrival, service, abandonment = rates
    present = np.arange(len(chances))
    waiting = np.maximum(present - servers, 0)
    up = arrival * (present < present[-1])
    down = service * (present - waiting) + abandonment * waiting
    # These are the three diagonals of I - dt Qᵀ, for the generator Q and a step of length dt.
    bands = HOUR / _STEPS * np.array([-down, up + down + _STEPS / HOUR, -up])
    queue = 0.0
    for _ in range(_STEPS):  # Implicit Euler steps are stable at any rates.
        before = chances
        chances = solve_banded((1, 1), bands, before, check_finite=False)
        queue += float((_START_WEIGHT * before + _END_WEIGHT * chances) @ waiting) / _STEPS
    return queue, chances


def staffing(profile: Profile, service_rates: Sequence[float], abandonment: float) -> list[int]:
    """Return the servers of each hour.

    Whole servers seldom give the log's queue exactly. Of the two nearest numbers, the one is taken
    that keeps the total queue so far nearer to the log's. An hour's ``work``, or load, is the mean
    number of servers that its arrivals would keep busy.
    """
    arrivals = profile.arrival_rates.sum(axis=0)
    work = np.reciprocal(service_rates) @ profile.arrival_rates
    mean_hours = work.sum() / arrivals.sum() / HOUR
    if mean_hours > _LONGEST_SERVICE * len(arrivals):
        raise InputError(
            f"--profile: a service takes {mean_hours:,.3g} hours on average, which is too long to "
            "estimate each hour's servers. Give their number with --servers."
        )
    services = np.where(work > 0, arrivals / np.maximum(work, _TINY), arrivals.sum() / work.sum())
    queues = USUAL_WAIT * work if profile.waiting is None else profile.waiting
    peak = work.max()
    most = min(int(peak + _SPARE_DEVIATIONS * peak**0.5 + _SPARE_SERVERS), limits.SERVERS)
    states = min(most + int(_QUEUE_MULTIPLE * queues.max()) + _SPARE_STATES, _MOST_STATES)
    chances = np.eye(1, states)[0]  # The system starts empty.
    last_arrival = 0.0
    last_count = most
    for _ in range(2):  # The first round only finds the queue with which the cycle begins.
        servers: list[int] = []
        excess = 0.0
        for arrival, service, load, wanted in zip(arrivals, services, work, queues, strict=True):
            hour = functools.cache(
                functools.partial(_hour, chances, (arrival, service, abandonment))
            )
            limit = max(wanted, _NO_WAIT * load, _SHORT_QUEUE_SHARE * queues.mean(), _SHORT_QUEUE)
            # This finds the fewest servers that keep the hour's mean queue within the limit.
            count = bisect.bisect_left(range(most), True, key=lambda c: hour(c)[0] <= limit)
            if count and profile.waiting is not None:
                # An hour never loses its last server to make up for the excess of earlier hours.
                slack = wanted - (excess if count > 1 else 0)
                if abs(hour(count - 1)[0] - slack) < abs(hour(count)[0] - slack):
                    count -= 1
            if arrival <= _CLOSING * last_arrival:  # Those who finish the queue were there before.
                count = min(count, last_count)
            last_arrival = arrival
            last_count = count
            queue, chances = hour(int(count))
            servers.append(int(count))
            excess = excess + queue - wanted
    return servers if any(servers) else [1] * len(servers)
