"""Filling in two kinds of value that a scenario implies without giving them.

A class is *impatient* if its customers abandon. If it is given no capacity, it gets an *implied*
one, so large that an episode almost never reaches it.

An *unknown* is the hidden parameter of a reward or of a service rate, and its *truth* is the value
of that parameter. Unknowns that name the same *factor* are all good or all bad together. So a
scenario that fixes the truth of one implies the truths of the others.
"""

from typing import Any, TypeVar

import numpy as np

from bayesqueue_gym.model.events import EventTable
from bayesqueue_gym.model.network import Network, list_unknowns
from bayesqueue_gym.model.sections import Customers, Service
from bayesqueue_gym.model.shapes import phases_of
from bayesqueue_gym.model.traffic import most_inflows
from bayesqueue_gym.support.arrays import Array

AnyService = TypeVar("AnyService", bound=Service)

FULL_CHANCE = 1e-6
"""An episode reaches an implied capacity with about this chance at most."""
_LEAST_TAIL = 1e-15
"""No quantile of the Poisson distribution is taken farther out in its tail than this."""
_MOST_CAPACITY = 1e9
"""A class that would need a larger implied capacity than this is refused."""
_SPARE_PLACES = 2
"""An implied capacity lies this far above the count that an episode is unlikely to exceed."""
_EPISODE = 7.0
"""This is the length of an episode, in units of one over the discount rate."""


def capacity_is_implied(c: Customers) -> bool:
    """Tell whether a class is impatient and was given no capacity, even if one is now filled in."""
    return c.abandonment_rate > 0 and (c.capacity is None or "capacity" not in c.model_fields_set)


def with_capacities(table: EventTable, discount_rate: float) -> tuple[Customers, ...]:
    """Give each impatient class a capacity that an episode reaches with a negligible chance.

    If nobody were served, the arrivals who still wait would be a Poisson count with a mean of at
    most the inflow over the abandonment rate. Any arrival of the episode might find the class full,
    so ``FULL_CHANCE`` is divided among them.
    """
    network = table.network
    filled = list(network.classes)
    if not any(map(capacity_is_implied, filled)):
        return network.classes
    inflows = _inflows_in_bursts(table)
    for k, (customers, inflow) in enumerate(zip(network.classes, inflows, strict=True)):
        if capacity_is_implied(customers):
            episode_arrivals = _EPISODE * inflow / discount_rate
            mean_waiting = min(inflow / customers.abandonment_rate, episode_arrivals)
            tail = max(FULL_CHANCE / (1 + episode_arrivals), _LEAST_TAIL)
            capacity = _room_for(network, k, mean_waiting, tail)
            if not capacity <= _MOST_CAPACITY:  # This also refuses NaN.
                raise ValueError(
                    f"classes[{k + 1}].capacity: so patient a class would need more than 1e9. "
                    "Give a capacity, or leave out abandonment_rate."
                )
            filled[k] = _with_capacity(customers, capacity)
    return tuple(filled)


def with_lasting_capacities(table: EventTable) -> tuple[Customers, ...]:
    """Widen each implied capacity that a run without end would reach, although an episode does not.

    At most ``FULL_CHANCE`` of all arrivals then find the class full.
    """
    network = table.network
    filled = list(network.classes)
    for k, (customers, inflow) in enumerate(zip(filled, _inflows_in_bursts(table), strict=True)):
        if capacity_is_implied(customers):
            mean_waiting = min(inflow / customers.abandonment_rate, _MOST_CAPACITY)
            needed = _room_for(network, k, mean_waiting, FULL_CHANCE)
            filled[k] = _with_capacity(customers, max(needed, customers.capacity or 0))
    return tuple(filled)


def _inflows_in_bursts(table: EventTable) -> Array:
    """Return rates of Poisson arrivals that would crowd each class at least as its own do.

    A time that varies more than an exponential one is likeliest to end in its first phase.
    """
    network = table.network
    feeders = [(phases_of(c.arrival_shape), [k]) for k, c in enumerate(network.classes)]
    for stream, targets in zip(network.streams, network.targets, strict=True):
        feeders.append((phases_of(stream.arrival_shape), list(targets)))
    feeders += [(a.phases, [k for k, _ in a.routes]) for a in network.activities]
    speeds = np.ones(len(network.classes))
    for phases, fed in feeders:
        speeds[fed] = np.maximum(speeds[fed], phases[0].ending_rate)
    return np.asarray(speeds * most_inflows(table))


def _room_for(network: Network, k: int, mean_waiting: float, tail: float) -> float:
    """A capacity of class k that a Poisson number who wait passes with a chance below ``tail``."""
    from scipy import stats

    servers = network.by_class(network.servers[network.station_of])[k]
    most_waiting = stats.poisson.isf(tail, mean_waiting)
    return float(network.classes[k].initial_queue + servers + most_waiting + _SPARE_PLACES)


def _with_capacity(customers: Customers, capacity: float) -> Customers:
    """The capacity is not marked as given, so that ``capacity_is_implied`` stays true."""
    given_fields = customers.model_fields_set - {"capacity"}
    return customers.model_construct(given_fields, **dict(customers) | {"capacity": int(capacity)})


def with_shared_truths(services: tuple[AnyService, ...], field: str) -> tuple[AnyService, ...]:
    """Return the services, with each fixed truth passed on to all the unknowns of its factor.

    Unknowns of one factor that disagree on its prior or on its truth raise ``ValueError``.
    ``field`` is the scenario's name for the list of services, which the message quotes.
    """
    priors: dict[str, float] = {}
    factor_is_good: dict[str, bool] = {}
    unknowns: list[Any] = [u for u in list_unknowns(services) if u.family.shared_factor]
    for unknown in unknowns:
        family = unknown.family
        factor = family.factor
        place = f"{field}[{unknown.activity + 1}]"
        if unknown.is_rate:
            place += ".service_rate"
            prior_place = place
            earlier = "a reward or an earlier rate"
        else:
            prior_place = f"{place}.reward"
            earlier = "an earlier class" if field == "classes" else "an earlier activity"
        if priors.setdefault(factor, family.prior) != family.prior:
            raise ValueError(
                f"{prior_place}.prior: got {family.prior:g}. "
                f"Accepted: {priors[factor]:g}, which {earlier} gives the factor {factor!r}."
            )
        # If p_good equals p_bad, a fixed truth does not say whether the factor is good.
        if unknown.truth is not None and family.p_good != family.p_bad:
            good = unknown.truth == family.p_good
            if factor_is_good.setdefault(factor, good) != good:
                given = unknown.prior_mean if unknown.is_rate else unknown.truth
                raise ValueError(
                    f"{place}.truth: got {given:g}, but {earlier} makes the factor "
                    f"{factor!r} {'bad' if good else 'good'}. Give one truth for each factor."
                )
    filled = list(services)
    for unknown in unknowns:
        family = unknown.family
        if family.factor in factor_is_good:
            theta = family.p_good if factor_is_good[family.factor] else family.p_bad
            filled[unknown.activity] = filled[unknown.activity].with_truth(theta, unknown.is_rate)
    return tuple(filled)
