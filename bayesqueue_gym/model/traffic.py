"""How much work reaches each class and station, if nobody is lost. Slots are averaged."""

from typing import Any

import numpy as np

from bayesqueue_gym.model.network import Network
from bayesqueue_gym.support import linear_systems
from bayesqueue_gym.support.arrays import Array


def routing_matrix(network: Network) -> Array:
    """(activities, classes): the chance that a completion sends its customer to each class."""
    chances = np.zeros((len(network.activities), len(network.classes)))
    for row, activity in zip(chances, network.activities, strict=True):
        for k, chance in activity.routes:
            row[k] += chance
    return chances


def inflows(network: Network) -> Array:
    """The rate at which customers reach each class: the solution of the traffic equations.

    Activities that share a class split it in proportion to how fast they can serve it. No class
    gets more than ``most_inflows``.
    """
    arriving = np.array([c.mean_arrival_rate for c in network.classes])
    routing = routing_matrix(network)
    if not routing.any():
        return arriving
    speeds = _speeds(network, [activity.service_rate for activity in network.activities])
    onward = network.by_class(routing.T * speeds / network.by_class(speeds)[network.class_of])
    # A loop that only abandonment leaves would make the equations singular.
    flows = linear_systems.solve(np.eye(len(arriving)) - onward * (1 - 1e-12), arriving)
    return np.asarray(np.clip(flows, 0, most_inflows(network)))


def most_inflows(network: Network) -> Array:
    """For each class, its highest arrival rate plus the most that all stations can send to it."""
    _, greatest_rates = network.rate_ranges
    fastest = greatest_rates * network.servers[network.station_of]
    sent = routing_matrix(network) * fastest[:, None]
    routed = sum(sent[list(menu)].max(axis=0) for menu in network.menus)
    return np.asarray(routed + network.schedule.arrival_rates.max(axis=0))


def _speeds(network: Network, rates: Any) -> Array:
    return np.asarray(rates * network.schedule.servers.mean(axis=0)[network.station_of])


def load(network: Network, counted: Array | None = None, means: Array | None = None) -> float:
    """The utilization of the busiest station, if the work is shared out as evenly as it can be.

    That is the linear programme called the static planning problem. ``counted`` marks the classes
    whose customers must all be served; the others need not be served at all. Unknown rates
    are taken at these ``means`` of the unknowns, or else at the prior's.
    """
    arriving = np.array([c.mean_arrival_rate for c in network.classes])
    counted = np.ones(len(arriving), bool) if counted is None else counted
    rates = network.rates_at(network.prior_means if means is None else means)
    times = 1 / _speeds(network, rates)
    routing = routing_matrix(network)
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


def lasting_load(network: Network, means: Array | None = None) -> float:
    """The load of the classes that lose nobody. At 1 or more, no policy keeps them stable."""
    is_open = np.isinf(network.capacities)
    return load(network, is_open, means) if is_open.any() else 0.0
