"""The discrete part of the state, as a vector of whole numbers called *counters*.

A *class* is a queue, a *station* is a pool of servers, and an *activity* is one station serving one
class. Every scenario has the *shown* counters, which an observation reveals. In order, they are:

- for each class, the customers who are *present*, so that counter k belongs to class k;
- for each class, those of them whom a server *holds*;
- for each activity, the customers *in service*;
- for each station, the *free* servers;
- one that is always 0, which arrays of counter numbers use where they mean no counter.

A kind of event may add counters of its own after those, such as the phase of a service. No
observation shows them.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.model.network import NONE, Network
from bayesqueue_gym.support.arrays import Array

Changes = Mapping[int, int]
"""The amount that is added to each of some counters."""
NO_CHANGES: Changes = {}


class Count(NamedTuple):
    """A number that is read from the state: ``constant``, plus one counter, minus another.

    ``plus`` and ``minus`` are the numbers of those counters, or NONE to leave one out.
    """

    plus: int = NONE
    minus: int = NONE
    constant: int = 0


ONE = Count(constant=1)


class Counter(NamedTuple):
    name: str
    queue: int
    """The class that the counter goes with, when a network is split into independent parts."""
    start: int = 0
    """The value at the start of an episode."""
    most: int = 0
    """The greatest value of an added counter that carries over from step to step.

    With 0 here, solvers assume that the counter is back at ``start`` whenever a step begins.
    """
    clears: bool = False
    """Whether the counter goes back to 0 whenever its class is empty."""
    adds_to: int = NONE
    """Counters that are determined by their sum name the first of them here, and so share an axis
    of a solver's tables."""


class Counters:
    """The counters of one network.

    ``present``, ``held``, ``in_service`` and ``free`` list positions in a state, and not values.
    So ``state[counters.present[k]]`` is the number of customers in class k.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._all: list[Counter] = []
        classes = list(enumerate(network.class_names))
        self.present = self._add_all(
            Counter(f"present in {name}", k, network.classes[k].initial_queue)
            for k, name in classes
        )
        self.held = self._add_all(Counter(f"held in {name}", k) for k, name in classes)
        self.in_service = self._add_all(
            Counter(f"in service as {activity.name}", activity.queue)
            for activity in network.activities
        )
        stations = zip(network.station_names, network.menus, network.servers.tolist(), strict=True)
        self.free = self._add_all(
            Counter(f"free at {name}", network.activities[menu[0]].queue, servers)
            for name, menu, servers in stations
        )
        self.zero = self.add(Counter("zero", NONE))
        self.shown = len(self)
        """This many counters are shown. The added ones follow them."""

    def __len__(self) -> int:
        return len(self._all)

    def __getitem__(self, number: int) -> Counter:
        return self._all[number]

    def add(self, counter: Counter) -> int:
        """Add a counter, and return its number."""
        self._all.append(counter)
        return len(self) - 1

    def _add_all(self, counters: Any) -> list[int]:
        return [self.add(counter) for counter in counters]

    def column(self, name: str) -> Array:
        """One field of every counter."""
        return np.array([getattr(counter, name) for counter in self._all])

    @functools.cached_property
    def cleared(self) -> Array:
        """The counters that go back to 0 whenever their class is empty."""
        return np.flatnonzero(self.column("clears"))

    def waiting(self, k: int) -> Count:
        """The customers of class k whom no server holds."""
        return Count(self.present[k], self.held[k])

    def starting(self, a: int) -> Changes:
        """What a start of activity a changes, besides taking a free server."""
        return {self.in_service[a]: 1, self.held[self._network.activities[a].queue]: 1}

    def ending(self, a: int) -> Changes:
        """What changes when a server of activity a lets go of a customer.

        For a preemptive server that is nothing, since it lets go after every step anyway.
        """
        station = self._network.activities[a].station
        if self._network.stations[station].preemptive:
            return NO_CHANGES
        undone = {counter: -amount for counter, amount in self.starting(a).items()}
        return undone | {self.free[station]: 1}

    def vectors(self, waiting: Array, in_service: Array, servers: Array) -> Array:
        """(..., counters): the states with these numbers by class, by activity and by station.

        The added counters are at their starts.
        """
        network = self._network
        held = network.by_class(in_service)
        states = np.empty((*waiting.shape[:-1], len(self)), waiting.dtype)
        states[..., self.zero :] = [counter.start for counter in self._all[self.zero :]]
        states[..., self.present] = waiting + held
        states[..., self.held] = held
        states[..., self.in_service] = in_service
        states[..., self.free] = servers - network.by_station(in_service)
        return states

    def customers(self, states: Array) -> tuple[Array, Array]:
        """The numbers who wait in each class, and who are in service in each activity."""
        return states[..., self.present] - states[..., self.held], states[..., self.in_service]
