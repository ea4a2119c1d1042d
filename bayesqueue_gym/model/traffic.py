"""How much work reaches each class and station, if nobody is lost. Rates are the day's means.

All of it follows from the table of events, where each event names the class that its customer
leaves, the class that the customer joins, and the activity in whose service it happens.

``flows_by_class`` counts every event. The other functions count only arrivals from outside and
events that end a service, so they miss a customer who changes class while waiting.
"""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.model.events import Event, EventTable
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.support import linear_systems
from bayesqueue_gym.support.arrays import Array

_LEAK = 1e-12
"""The traffic equations lose this share at each service, so a closed loop has a solution."""


class Flows(NamedTuple):
    """The rates at which customers come and go. The last axis of each is the class."""

    entering: Array
    """Those who come from outside the network."""
    arriving: Array
    """All who come, from outside or from a class. Those who find the class full are included."""
    giving_up: Array
    """Those who leave the network without a completion."""


def flows_by_class(table: EventTable, rates: Array) -> Flows:
    """Add up the events' mean rates, which have shape (..., events)."""
    classes = np.arange(len(table.network.classes))
    leaves = table.column("leaves")[:, None]
    joins = table.column("joins")[:, None]
    is_unpaid = table.column("pays")[:, None] == NONE
    return Flows(
        entering=rates @ ((joins == classes) & (leaves == NONE)),
        arriving=rates @ (joins == classes),
        giving_up=rates @ ((leaves == classes) & (joins == NONE) & is_unpaid),
    )


def _mean_rate(event: Event) -> float:
    return event.rate if event.mean_rate is None else event.mean_rate


def arrival_rates(table: EventTable, at_peak: bool = False) -> Array:
    """The mean rate at which each class gets customers from outside, or the highest rate."""
    rates = np.zeros(len(table.network.classes))
    for event in table:
        if event.leaves == NONE and event.joins != NONE:
            rates[event.joins] += event.rate if at_peak else _mean_rate(event)
    return rates


def _departures(table: EventTable, completion_rates: Array) -> Array:
    """(activities, classes + 1): the rate at which a busy server sends customers to each class.

    The last column is for those who leave the network. ``completion_rates`` has each activity's
    service rate, of which only the unknown ones are read.
    """
    network = table.network
    rates = np.zeros((len(network.activities), len(network.classes) + 1))
    for event in table:
        if event.activity != NONE and event.leaves != NONE:
            rate = _mean_rate(event)
            if event.tries != NONE:
                share_of_attempts = rate / network.activities[event.activity].attempt_rate
                rate = share_of_attempts * completion_rates[event.activity]
            rates[event.activity, event.joins] += rate
    return rates


def _usual_rates(table: EventTable) -> Array:
    """Each activity's service rate, with an unknown one at its mean under the prior."""
    return np.array([activity.service_rate for activity in table.network.activities])


def routing_matrix(table: EventTable) -> Array:
    """(activities, classes): the chance that a service sends its customer to each class."""
    departures = _departures(table, _usual_rates(table))
    return np.asarray(departures[:, :-1] / departures.sum(axis=1, keepdims=True))


def _speeds(table: EventTable, completion_rates: Array) -> Array:
    """The rate at which each activity would clear customers, with all of its station's servers."""
    network = table.network
    servers = network.schedule.servers.mean(axis=0)[network.station_of]
    return np.asarray(_departures(table, completion_rates).sum(axis=1) * servers)


def inflows(table: EventTable) -> Array:
    """The rate at which customers reach each class: the solution of the traffic equations.

    Those say that a class's inflow is its arrivals plus what the other inflows send on to it.
    Activities that share a class split it in proportion to how fast they can serve it. No class
    gets more than ``most_inflows``.
    """
    network = table.network
    arriving = arrival_rates(table)
    routing = routing_matrix(table)
    if not routing.any():
        return arriving
    speeds = _speeds(table, _usual_rates(table))
    onward = network.by_class(routing.T * speeds / network.by_class(speeds)[network.class_of])
    flows = linear_systems.solve(np.eye(len(arriving)) - onward * (1 - _LEAK), arriving)
    return np.asarray(np.clip(flows, 0, most_inflows(table)))


def most_inflows(table: EventTable) -> Array:
    """For each class, its highest arrival rate plus the most that all stations can send to it."""
    network = table.network
    _, greatest_rates = network.rate_ranges
    sent = _departures(table, greatest_rates)[:, :-1] * network.servers[network.station_of, None]
    routed = sum(sent[list(menu)].max(axis=0) for menu in network.menus)
    return np.asarray(routed + arrival_rates(table, at_peak=True))


def load(table: EventTable, counted: Array | None = None, means: Array | None = None) -> float:
    """The utilization of the busiest station, if the work is shared out as evenly as it can be.

    That is the linear programme called the static planning problem. ``counted`` marks the classes
    whose customers must all be served; the others need not be served at all. Unknown rates
    are taken at these ``means`` of the unknowns, or else at the prior's.
    """
    network = table.network
    arriving = arrival_rates(table)
    counted = np.ones(len(arriving), bool) if counted is None else counted
    rates = network.rates_at(network.prior_means if means is None else means)
    times = 1 / _speeds(table, rates)
    routing = routing_matrix(table)
    if not network.shares_classes and not routing.any():
        return float(network.by_station((arriving * counted)[network.class_of] * times).max())
    from scipy.optimize import linprog

    # The variables are each activity's flow and, last, the utilization that is minimized.
    balance = network.by_class(np.eye(len(times))).T - routing.T
    work = network.by_station(np.diag(times)).T
    stations = len(network.stations)
    scale = max(arriving.max(), 1e-300)
    solution = linprog(
        np.r_[0 * times, 1],
        A_ub=np.c_[work / times.max(), -np.ones(stations)],
        b_ub=np.zeros(stations),
        A_eq=np.c_[balance, 0 * arriving][counted],
        b_eq=arriving[counted] / scale,
    )
    return float((solution.fun or 0) * scale * times.max()) if solution.success else np.inf


def lasting_load(table: EventTable, means: Array | None = None) -> float:
    """The load of the classes without a capacity. At 1 or more, no policy keeps them stable."""
    is_open = np.isinf(table.network.capacities)
    return load(table, is_open, means) if is_open.any() else 0.0


def most_reward_rate(table: EventTable, means: Array) -> float:
    """A bound on the rewards in a unit of time, by a linear programme over the activities' flows.

    No class is served more often than customers reach it, and no station works more than it can.
    """
    from scipy.optimize import linprog

    network = table.network
    times = 1 / _speeds(table, network.rates_at(means))
    balance = network.by_class(np.eye(len(times))).T - routing_matrix(table).T
    work = network.by_station(np.diag(times)).T
    most = np.r_[arrival_rates(table), np.ones(len(work))]
    solution = linprog(-means[: len(times)], A_ub=np.vstack([balance, work]), b_ub=most)
    return -float(solution.fun or 0) if solution.success else np.inf
