"""The kinds of decision and of event in a queueing network, as rows of the table in ``events.py``.

Each kind is a function of the network and its counters. It yields decisions, or groups of events,
and it may add counters. A group's first field bounds the sum of its events' rates in every state.

Below, k is a class, s a station, and a an *activity*, which is one station serving one class. A
station's *menu* lists its activities. A service is a series of *attempts*, and ends at the first
that succeeds. At a known service rate, every attempt does. A *stream* brings customers whom the
scheduler places in a class, or turns away. Each event is written here as if its time were
exponential, and ``phases.py`` gives it another shape.
"""

from collections.abc import Callable, Iterator
from typing import Any

from bayesqueue_gym.model.counters import ONE, Count, Counter, Counters
from bayesqueue_gym.model.events import Choice, Decision, Event, EventTable, Group
from bayesqueue_gym.model.network import NONE, Network
from bayesqueue_gym.model.phases import fastest_of, of_arrivals, of_services
from bayesqueue_gym.model.sections import Source
from bayesqueue_gym.model.shapes import phases_of


def starts(network: Network, counters: Counters) -> Iterator[Decision]:
    """A station with a free server may start one of its activities on a customer who waits."""
    for s, menu in enumerate(network.menus):
        choices = [
            Choice(counters.waiting(network.activities[a].queue), counters.starting(a))
            for a in menu
        ]
        yield Decision(counters.free[s], choices, lasts=not network.stations[s].preemptive)


def _arrival(kind: str, source: Source, **fields: Any) -> Event:
    """A rate that varies over the day is given as its peak, and each slot's share of that."""
    rates = source.arrival_rate if isinstance(source.arrival_rate, tuple) else [source.arrival_rate]
    peak = float(max(rates))
    shares = () if min(rates) == peak else tuple(rate / peak for rate in rates)
    return Event(kind, peak, slot_shares=shares, mean_rate=source.mean_arrival_rate, **fields)


def arrivals(network: Network, counters: Counters) -> Iterator[Group]:
    for k, customers in enumerate(network.classes):
        event = _arrival("arrival", customers, joins=k)
        yield of_arrivals([event], phases_of(customers.arrival_shape), counters, k)


def completions(network: Network, counters: Counters) -> Iterator[Group]:
    """A completion has a row for each class that its customer may join, and one for leaving."""
    for servers, menu in zip(network.servers.tolist(), network.menus, strict=True):
        events = []
        fastest = 0.0
        for a in menu:
            activity = network.activities[a]
            endings = [
                Event(
                    "completion",
                    activity.attempt_rate * chance,
                    per=Count(counters.in_service[a]),
                    leaves=activity.queue,
                    joins=k,
                    changes=counters.ending(a),
                    pays=a,
                    tries=activity.rate_unknown,
                    activity=a,
                )
                for k, chance in (*activity.routes, (NONE, activity.exit_chance))
            ]
            events += of_services(endings, network, a, counters)
            fastest = max(fastest, activity.attempt_rate * fastest_of(activity.phases))
        yield Group(servers * fastest, events, exclusive=servers <= 1)


def abandonments(network: Network, counters: Counters) -> Iterator[Group]:
    """A class that abandons gets a capacity from ``implied.py`` if it has none, to bound this."""
    for k, customers in enumerate(network.classes):
        event = Event(
            "abandonment",
            customers.abandonment_rate,
            per=counters.waiting(k),
            leaves=k,
            cost=customers.loss_cost,
        )
        yield Group(event.rate * (customers.capacity or 0), [event])


def failed_attempts(network: Network, counters: Counters) -> Iterator[Group]:
    """Failed attempts add nothing to the step rate, as each is drawn in place of a completion."""
    for a, activity in enumerate(network.activities):
        if activity.rate_unknown != NONE:
            event = Event(
                "failed attempt",
                activity.attempt_rate,
                per=Count(counters.in_service[a]),
                tries=activity.rate_unknown,
                fails=True,
                activity=a,
            )
            yield Group(0.0, [event])


def placements(network: Network, counters: Counters) -> Iterator[Decision | Group]:
    """For one step, a stream is pointed at a class with room. Otherwise it turns customers away.

    Without a ``refusal_cost`` it may do that only when all its classes are full.
    """
    for number, (stream, targets) in enumerate(zip(network.streams, network.targets, strict=True)):
        name = network.stream_names[number]
        refusing = counters.add(Counter(f"{name} turns away", targets[0], start=1))
        choices = []
        events = []
        for k in targets:
            pointed = counters.add(Counter(f"{name} goes to {network.class_names[k]}", k))
            capacity = network.classes[k].capacity
            room = Count(minus=counters.present[k], constant=capacity) if capacity else ONE
            choices.append(Choice(room, {pointed: 1}))
            events.append(_arrival("placement", stream, per=Count(pointed), joins=k, stream=number))
        cost = stream.refusal_cost
        if cost is None and all(network.classes[k].capacity for k in targets):
            cost = min(network.classes[k].loss_cost for k in targets)
        if cost is not None:
            events.append(
                _arrival("refusal", stream, per=Count(refusing), cost=cost, stream=number)
            )
        may_pass = stream.refusal_cost is not None
        yield Decision(refusing, choices, lasts=False, may_pass=may_pass, moves_on=True)
        yield of_arrivals(events, phases_of(stream.arrival_shape), counters, targets[0])


KINDS: list[Callable[[Network, Counters], Iterator[Decision | Group]]] = [
    starts,
    arrivals,
    completions,
    abandonments,
    failed_attempts,
    placements,
]
"""The order decides which event a random number picks. A new kind goes last, so that a seed gives
the same episode in scenarios without it."""


def build_table(network: Network) -> EventTable:
    counters = Counters(network)
    by_kind = [list(kind(network, counters)) for kind in KINDS]
    decisions = [row for rows in by_kind for row in rows if isinstance(row, Decision)]
    groups = [[row for row in rows if isinstance(row, Group)] for rows in by_kind]
    return EventTable(network, counters, decisions, groups)
