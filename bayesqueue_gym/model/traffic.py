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
    """The rates at which customers come and go. The last axis is the class, unless stated."""

    entering: Array
    """Those who come from outside the network."""
    arriving: Array
    """All who come, from outside or from a class. Those who find the class full are included."""
    giving_up: Array
    """Those who leave the network without a completion."""
    placed: Array
    """(..., placements): those whom each stream sends to each of its classes."""
    refused: Array
    """(..., streams): those whom each stream turns away. They belong to no class."""


def flows_by_class(table: EventTable, rates: Array) -> Flows:
    """Add up the events' mean rates, which have shape (..., events)."""
    classes = np.arange(len(table.network.classes))
    leaves = table.column("leaves")[:, None]
    joins = table.column("joins")[:, None]
    is_unpaid = table.column("pays")[:, None] == NONE
    streams = table.column("stream")[:, None]
    network = table.network
    stream_of = np.repeat(range(len(network.streams)), list(map(len, network.targets)))
    return Flows(
        entering=rates @ ((joins == classes) & (leaves == NONE)),
        arriving=rates @ (joins == classes),
        giving_up=rates @ ((leaves == classes) & (joins == NONE) & is_unpaid),
        placed=rates @ ((streams == stream_of) & (joins == network.placed_in)),
        refused=rates @ ((streams == np.arange(len(network.streams))) & (joins == NONE)),
    )


def _mean_rate(event: Event) -> float:
    return event.time_share * (event.rate if event.mean_rate is None else event.mean_rate)


def _from_outside(table: EventTable, at_peak: bool = False) -> Array:
    """(streams + 1, classes + 1): the rate at which each stream could send customers to a class.

    The last row has the classes' own arrivals, and the last column has the refusals.
    """
    network = table.network
    rates = np.zeros((len(network.streams) + 1, len(network.classes) + 1))
    for event in table:
        if event.leaves == NONE and (event.joins != NONE or event.is_refusal):
            peak = event.time_share * event.rate
            rates[event.stream, event.joins] += peak if at_peak else _mean_rate(event)
    return rates


def arrival_rates(table: EventTable) -> Array:
    """The mean rate at which each class gets customers from outside, if none is turned away.

    A stream is split among its classes in proportion to how fast they can be served.
    """
    *of_streams, arriving = _from_outside(table)[:, :-1]
    speeds = table.network.by_class(_speeds(table, _usual_rates(table)))
    for rates in of_streams:
        if rates.any():
            arriving += rates * speeds / speeds[rates > 0].sum()
    return np.asarray(arriving)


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
    return np.asarray(routed + _from_outside(table, at_peak=True)[:, :-1].sum(axis=0))


class _Programme(NamedTuple):
    """The terms of a linear programme over *flows*: each activity's, and then each placement's."""

    balance: Array
    """(classes, flows): how many are served in each class, less those who are sent to it."""
    arriving: Array
    """Each class's own arrivals, which its balance must make up for."""
    work: Array
    """(stations, flows): the time that a flow takes of all a station's servers together."""
    placed: Array
    """(streams, flows): 1 for each stream's placements."""
    offered: Array
    """The rate of each stream."""
    can_refuse: Array
    """Whether each stream can ever turn a customer away."""


def _programme(table: EventTable, means: Array | None) -> _Programme:
    network = table.network
    outside = _from_outside(table)
    rates = network.rates_at(network.prior_means if means is None else means)
    times = 1 / _speeds(table, rates)
    by_activities = network.by_class(np.eye(len(times))).T - routing_matrix(table).T
    streams, classes = np.nonzero(outside[:-1, :-1])
    by_placements = classes == np.arange(len(network.classes))[:, None]
    of_streams = streams == np.arange(len(network.streams))[:, None]
    return _Programme(
        balance=np.hstack([by_activities, -1.0 * by_placements]),
        arriving=outside[-1, :-1],
        work=np.pad(network.by_station(np.diag(times)).T, ((0, 0), (0, len(streams)))),
        placed=np.pad(1.0 * of_streams, ((0, 0), (len(times), 0))),
        offered=outside[:-1].max(axis=1),
        can_refuse=outside[:-1, -1] > 0,
    )


def load(
    table: EventTable,
    counted: Array | None = None,
    means: Array | None = None,
    refusing: bool = False,
) -> float:
    """The utilization of the busiest station, if the work is shared out as evenly as it can be.

    That is the linear programme called the static planning problem.

    Args:
        table: The scenario's events.
        counted: Marks the classes whose customers must all be served. The others need not be.
        means: Unknown rates are taken at these means of the unknowns, or else at the prior's.
        refusing: Leave out the streams that can turn their customers away.
    """
    network = table.network
    counted = np.ones(len(network.classes), bool) if counted is None else counted
    terms = _programme(table, means)
    if not (network.shares_classes or network.streams or routing_matrix(table).any()):
        flows = (terms.arriving * counted)[network.class_of]
        return float(network.by_station(flows * terms.work.max(axis=0)).max())
    from scipy.optimize import linprog

    offered = np.where(terms.can_refuse & refusing, 0, terms.offered)
    demands = np.r_[terms.arriving[counted], offered]
    scale = max(terms.arriving.max(), offered.max(initial=0), 1e-300)
    longest = terms.work.max()
    # A class that is full takes no more from a stream than it can serve, or lose by abandonment.
    is_limited = ~counted & np.isfinite(network.capacities)
    limited = [k for k in np.flatnonzero(is_limited) if k in network.placed_in]
    giving_up = [network.classes[k].abandonment_rate * network.capacities[k] for k in limited]
    is_placement = terms.placed.any(axis=0)
    unserved = -terms.balance[limited] * (is_placement | (terms.balance[limited] > 0))
    # The variables are the flows and, last, the utilization that is minimized.
    at_most = np.vstack([terms.work / longest, unserved])
    is_work = np.arange(len(at_most)) < len(terms.work)
    solution = linprog(
        np.append(np.zeros(at_most.shape[1]), 1),
        A_ub=np.c_[at_most, -1.0 * is_work],
        b_ub=np.r_[np.zeros(len(terms.work)), np.divide(giving_up, scale)],
        A_eq=np.c_[np.vstack([terms.balance[counted], terms.placed]), 0 * demands],
        b_eq=demands / scale,
    )
    return float((solution.fun or 0) * scale * longest) if solution.success else np.inf


def lasting_load(table: EventTable, means: Array | None = None) -> float:
    """The load that cannot be lost or refused. At 1 or more, no policy keeps the queues stable."""
    is_open = np.isinf(table.network.capacities)
    return load(table, is_open, means, refusing=True) if is_open.any() else 0.0


def most_reward_rate(table: EventTable, means: Array) -> float:
    """A bound on the rewards in a unit of time, by a linear programme over the flows.

    No class is served more often than customers reach it, and no station works more than it can.
    """
    from scipy.optimize import linprog

    terms = _programme(table, means)
    rewards = np.zeros(terms.work.shape[1])
    activity_count = len(table.network.activities)
    rewards[:activity_count] = means[:activity_count]
    solution = linprog(
        -rewards,
        A_ub=np.vstack([terms.balance, terms.work, terms.placed]),
        b_ub=np.r_[terms.arriving, np.ones(len(terms.work)), terms.offered],
    )
    return -float(solution.fun or 0) if solution.success else np.inf
