"""What the model alone says of the long run: whether queues must grow, and how fast they settle.

A class is *open* if it has no capacity, and so loses nobody. The *load* is the work that arrives
over what the busiest station can do. At a load of 1 or more, some open queue grows without end
under every policy. Work is measured in the time that its station needs for it.
"""

import math

import numpy as np

from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.shapes import phases_of, scv_of
from bayesqueue_gym.support.arrays import Array

_FULL_LOAD = 1 - 1e-9
"""A load of 1 may be computed as slightly less."""
_SLOWEST_SHARE = 1e-4
"""A rate whose prior reaches down to 0 is taken at this share of its greatest value."""
_DIFFUSION_TIMES = 4
"""A Brownian queue from empty is within 1.2% of its mean after this many times σ²/drift²."""
_PATIENCES = 5
"""Customers who abandon forget a start within this many times their mean patience."""
_DEVIATIONS = 3
"""Below full load, chance piles up less work than this many of its standard deviations."""


def with_slowest_rates(scenario: Scenario) -> Scenario:
    """Fix each unknown service rate at the slowest that its prior allows."""
    slowest = scenario
    for u, unknown in enumerate(scenario.well_specified.network.unknowns):
        if unknown.is_rate and unknown.is_open:
            if unknown.family.two_valued:
                is_surely_good = unknown.family.prior_belief[0] == 1
                slowest = slowest.with_factor(unknown.leader, is_surely_good)
            else:
                slowest = slowest.with_truths({u: _SLOWEST_SHARE})
    return slowest


def worst_load(scenario: Scenario, counted: Array | None = None, refusing: bool = True) -> float:
    """The load of the open classes, or of the ``counted`` ones, at the slowest possible rates.

    If ``refusing``, it leaves out the streams that can turn their customers away.
    """
    means = with_slowest_rates(scenario).network.prior_means
    counted = np.isinf(scenario.network.capacities) if counted is None else counted
    return traffic.load(scenario.events, counted, means, refusing) if counted.any() else 0.0


def is_overloaded(scenario: Scenario, counted: Array | None = None) -> bool:
    """Whether some truth that the prior allows makes an open queue, or a ``counted`` one, grow."""
    return worst_load(scenario, counted) >= _FULL_LOAD * _most_overtime(scenario)


def _slowest_rates(scenario: Scenario) -> Array:
    return scenario.network.rates_at(with_slowest_rates(scenario).network.prior_means)


def _most_overtime(scenario: Scenario) -> float:
    """A bound on any station's working time over its time on shift.

    A server whose shift ends finishes its customer first, which adds one service at most.
    """
    network = scenario.network
    shifts = network.schedule.servers
    if len(shifts) == 1:
        return 1.0
    ends_of_shifts = np.maximum(shifts - np.roll(shifts, -1, axis=0), 0).sum(axis=0)
    longest_service = np.zeros(len(network.stations))
    committed = network.committed
    services = 1 / _slowest_rates(scenario)[committed]
    np.maximum.at(longest_service, network.station_of[committed], services)
    on_shift = shifts.mean(axis=0)
    working = on_shift + ends_of_shifts * longest_service / network.schedule.cycle
    return float((np.minimum(working, network.servers) / on_shift).max())


def work_per_customer(scenario: Scenario) -> Array:
    """For each class, the mean time that all its servers together need for one customer."""
    network = scenario.network
    servers = network.schedule.servers.mean(axis=0)[network.station_of]
    return np.asarray(1 / network.by_class(_slowest_rates(scenario) * servers))


def _variance_of_work(scenario: Scenario, counted: Array) -> float:
    """σ²: the variance of the work that comes in a unit of time, at the station with the most."""
    network = scenario.network
    # The variability of the arrivals adds to that of the services. Each is 1 if it is exponential.
    sources = (*network.classes, *network.streams)
    variability = max(1.0, *(scv_of(phases_of(source.arrival_shape)) for source in sources))
    variability += max(1.0, *(scv_of(activity.phases) for activity in network.activities))
    inflows = traffic.inflows(scenario.events) * counted
    by_class = variability * inflows * work_per_customer(scenario) ** 2
    return float(network.by_station(by_class[network.class_of]).max())


def settling_time(scenario: Scenario) -> float:
    """About how long the queues take to forget an empty start, if no server idles by choice.

    Near full load the work at a station moves as a Brownian motion, with the drift load − 1. It
    settles sooner if it runs into capacities, or if all customers abandon.
    """
    network = scenario.network
    is_open = np.isinf(network.capacities)

    # Classes with a capacity lose customers sooner than they hold an open class back for long.
    counted = is_open if is_open.any() else ~is_open
    variance = _variance_of_work(scenario, counted)
    if not variance:
        return 0.0
    drift = max(abs(1 - worst_load(scenario, counted, refusing=False)), 1 - _FULL_LOAD)
    room = float(network.capacities @ work_per_customer(scenario))
    least_abandonment_rate = min(c.abandonment_rate for c in network.classes)
    patience = 1 / least_abandonment_rate if least_abandonment_rate else math.inf
    return min(_DIFFUSION_TIMES * variance / drift**2, room**2 / variance, _PATIENCES * patience)


def most_work_by_chance(scenario: Scenario, time: float) -> float:
    """More work than this in the open classes, on average at this time, is no matter of chance.

    It holds below full load. It allows for the first queues, for customers in service, and for a
    backlog of one cycle of the working day.
    """
    network = scenario.network
    is_open = np.isinf(network.capacities)
    servers = network.by_class(network.servers[network.station_of])
    usual = (servers + [c.initial_queue for c in network.classes]) @ work_per_customer(scenario)
    deviation = math.sqrt(_variance_of_work(scenario, is_open) * time)
    by_station = _DEVIATIONS * deviation + network.schedule.cycle
    return float(usual + len(network.stations) * by_station)
