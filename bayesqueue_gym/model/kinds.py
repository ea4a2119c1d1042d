"""The kinds of decision and of event in a queueing network, as rows of the table in ``events.py``.

Each kind is a function of the network and its counters. It yields decisions, or groups of events,
and it may add counters. A group's first field bounds the sum of its events' rates in every state.

Below, k is a class, s a station, and a an *activity*, which is one station serving one class. A
station's *menu* lists its activities. A service is a series of *attempts*, and ends at the first
that succeeds. At a known service rate, every attempt does.
"""

from collections.abc import Callable, Iterator

from bayesqueue_gym.model.counters import Count, Counters
from bayesqueue_gym.model.events import Choice, Decision, Event, EventTable, Group
from bayesqueue_gym.model.network import NONE, Network


def starts(network: Network, counters: Counters) -> Iterator[Decision]:
    """A station with a free server may start one of its activities on a customer who waits."""
    for s, menu in enumerate(network.menus):
        choices = [
            Choice(counters.waiting(network.activities[a].queue), counters.starting(a))
            for a in menu
        ]
        yield Decision(counters.free[s], choices, lasts=not network.stations[s].preemptive)


def arrivals(network: Network, counters: Counters) -> Iterator[Group]:
    """A rate that varies over the day is given as its peak, and each slot's share of that."""
    shares = network.schedule.arrival_shares
    for k, rates in enumerate(network.schedule.arrival_rates.T.tolist()):
        is_steady = min(rates) == max(rates)
        event = Event(
            "arrival",
            max(rates),
            slot_shares=() if is_steady else tuple(shares[:, k].tolist()),
            joins=k,
            mean_rate=network.classes[k].mean_arrival_rate,
        )
        yield Group(event.rate, [event], exclusive=True)


def completions(network: Network, counters: Counters) -> Iterator[Group]:
    """A completion has a row for each class that its customer may join, and one for leaving."""
    for servers, menu in zip(network.servers.tolist(), network.menus, strict=True):
        events = []
        for a in menu:
            activity = network.activities[a]
            for k, chance in (*activity.routes, (NONE, activity.exit_chance)):
                event = Event(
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
                events.append(event)
        fastest = max(network.activities[a].attempt_rate for a in menu)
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


KINDS: list[Callable[[Network, Counters], Iterator[Decision | Group]]] = [
    starts,
    arrivals,
    completions,
    abandonments,
    failed_attempts,
]
"""The order decides which event a random number picks. A new kind goes last, so that a seed gives
the same episode in scenarios without it."""


def build_table(network: Network) -> EventTable:
    counters = Counters(network)
    by_kind = [list(kind(network, counters)) for kind in KINDS]
    decisions = [row for rows in by_kind for row in rows if isinstance(row, Decision)]
    groups = [[row for row in rows if isinstance(row, Group)] for rows in by_kind]
    return EventTable(network, counters, decisions, groups)
