"""The table of events: all that can happen in a step, at what rate, and with what effect.

The simulator, the expected reward, the decision process, the control variates, PPO's averaging and
``Scheduler`` read this table, and know no event by name. ``reference.py`` states the same model
independently.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.model.network import NONE as NONE
from bayesqueue_gym.model.network import Network
from bayesqueue_gym.support.arrays import Array

ONCE, WAITING, IN_SERVICE, BY_SLOT = range(4)
"""What an event's rate is multiplied by: 1, those who wait in a class, those in an activity, or a
class's arrival rate in the present slot over its highest."""


class Event(NamedTuple):
    kind: str
    rate: float
    source: int = ONCE
    subject: int = 0
    """The class or the activity that ``source`` counts."""
    leaves: int = NONE
    joins: int = NONE
    """These classes lose and gain a customer. One who joins a full class is lost, at its cost."""
    frees: int = NONE
    """The activity that gives a server back."""
    cost: float = 0.0
    pays: int = NONE
    """The unknown whose reward is drawn, paid and learned from."""
    tries: int = NONE
    """This is the unknown rate at which the event is an attempt. The attempt is learned from
    before any reward is."""
    fails: bool = False
    """This says how an attempt ends. ``rate`` is then the rate of all attempts, of which only a
    *share* end in this way."""

    @property
    def shows(self) -> int:
        """The last unknown about which the event gives evidence."""
        return self.tries if self.pays == NONE else self.pays


NOTHING = Event("nothing", 0.0)


class Group(NamedTuple):
    """Events whose rates never add up to more than ``most``."""

    most: float
    events: list[Event]


def arrivals(network: Network) -> Iterator[Group]:
    for k, rates in enumerate(network.schedule.arrival_rates.T.tolist()):
        source = BY_SLOT if min(rates) < max(rates) else ONCE
        yield Group(max(rates), [Event("arrival", max(rates), source, k, joins=k)])


def completions(network: Network) -> Iterator[Group]:
    for servers, menu in zip(network.servers.tolist(), network.menus, strict=True):
        events = []
        for a in menu:
            activity = network.activities[a]
            for k, chance in (*activity.routes, (NONE, activity.exit_chance)):
                leaves, joins = (NONE, NONE) if k == activity.queue else (activity.queue, k)
                rate = activity.attempt_rate * chance
                tries = activity.rate_unknown
                events.append(
                    Event("completion", rate, IN_SERVICE, a, leaves, joins, a, pays=a, tries=tries)
                )
        yield Group(servers * max(network.activities[a].attempt_rate for a in menu), events)


def abandonments(network: Network) -> Iterator[Group]:
    for k, c in enumerate(network.classes):
        event = Event("abandonment", c.abandonment_rate, WAITING, k, leaves=k, cost=c.loss_cost)
        yield Group(c.abandonment_rate * (c.capacity or 0), [event])


def failed_attempts(network: Network) -> Iterator[Group]:
    """Failed attempts add nothing to the step rate, as each is drawn in place of a completion."""
    for a, activity in enumerate(network.activities):
        if (u := activity.rate_unknown) != NONE:
            rate = activity.attempt_rate
            yield Group(0.0, [Event("failed attempt", rate, IN_SERVICE, a, tries=u, fails=True)])


KINDS: list[Callable[[Network], Iterator[Group]]] = [
    arrivals,
    completions,
    abandonments,
    failed_attempts,
]
"""A new kind goes last, so that scenarios without it keep their episodes."""


@dataclass(frozen=True, eq=False)
class EventTable:
    """A step's uniform number, times m, picks an event. Each group has an interval of its own."""

    every: tuple[Event, ...]
    events: tuple[Event, ...]
    """These are the events of ``every`` whose rate is not 0. The table is a sequence of them."""
    starts: Array
    ends: Array
    """An event's interval, wherever its count is not 0. The end is NaN where the interval grows
    with the count, and the start too where it then follows the event before."""
    most: float
    """The rate of all that can happen at once."""

    def __iter__(self) -> Iterator[Event]:
        return iter(self.events)

    def __len__(self) -> int:
        return len(self.events)

    def column(self, name: str) -> Array:
        return np.array([getattr(event, name) for event in self.events])

    def counts(self, waiting: Array, in_service: Array, arrival_shares: Array) -> Array:
        """(..., events): what each rate is multiplied by, once a step's action is applied."""
        sources = np.ones_like(waiting), waiting, in_service, arrival_shares
        return np.stack([sources[event.source][..., event.subject] for event in self], axis=-1)

    def shares(self, means: Array) -> Array:
        """(..., events): what each rate is also multiplied by, given the unknowns' means."""
        shares = np.ones((*means.shape[:-1], len(self)))
        attempts = {event.tries: event.rate for event in self if event.fails}
        for e, event in enumerate(self):
            if event.tries != NONE:
                chance = means[..., event.tries] / attempts[event.tries]
                shares[..., e] = 1 - chance if event.fails else chance
        return shares

    @property
    def failures(self) -> list[int]:
        """For each event, the one that happens instead if its attempt fails, or else itself."""
        rows = {event.tries: e for e, event in enumerate(self) if event.fails}
        return [rows.get(event.tries, e) for e, event in enumerate(self)]


def build_events(network: Network) -> EventTable:
    every: list[Event] = []
    intervals: list[tuple[float, float]] = []
    most = 0.0
    for kind in KINDS:
        groups = list(kind(network))
        edges = most + np.cumsum([0.0, *(group.most for group in groups)])
        for group, start in zip(groups, edges.tolist(), strict=False):
            every += group.events
            intervals += _intervals(network, [event for event in group.events if event.rate], start)
        most += sum(group.most for group in groups)
    starts, ends = np.array(intervals).T
    return EventTable(tuple(every), tuple(e for e in every if e.rate), starts, ends, most)


def _intervals(network: Network, events: list[Event], start: float) -> list[tuple[float, float]]:
    """Return the intervals of one group's events, as ``EventTable`` describes them.

    The intervals are fixed if each rate counts once, or if all belong to one server, who has only
    one activity at a time. Fixed intervals are quicker to draw from.
    """
    if any(event.fails for event in events):
        return [(0.0, 0.0)] * len(events)
    sources = {event.source for event in events}
    stations = {network.station_of[event.subject] for event in events if event.source == IN_SERVICE}
    has_one_server = sources == {IN_SERVICE} and network.servers[list(stations)].sum() <= 1
    if sources != {ONCE} and not has_one_server:
        return [(np.nan if j else start, np.nan) for j in range(len(events))]
    intervals: list[tuple[float, float]] = []
    ends: dict[int, float] = {}
    for event in events:
        first = ends.get(event.subject, start)
        ends[event.subject] = first + event.rate
        intervals.append((first, first + event.rate))
    return intervals
