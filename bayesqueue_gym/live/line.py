"""The order in which the waiting customers came, for a ``Scheduler`` that serves by it."""

from collections import deque
from typing import Any

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.live.situation import Situation
from bayesqueue_gym.model.events import NONE, Event
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array


class Line:
    """An event does not say which customer abandons, so the earliest is assumed to."""

    def __init__(self, scenario: Scenario) -> None:
        self._network = scenario.network
        self._shape = scenario.actions.shape
        self._tickets = [deque[int]() for _ in scenario.classes]
        self._serving = [NONE] * len(scenario.network.stations)
        """Each preemptive station is assumed to be working on this activity."""
        self._next = 0
        """The next customer to join a line gets this ticket."""
        self._add_newcomers(Situation.at_start(scenario))

    def _add_newcomers(self, now: Situation) -> None:
        for tickets, waiting in zip(self._tickets, now.waiting, strict=True):
            count = waiting - len(tickets)
            tickets.extend(range(self._next, self._next + count))
            self._next += count

    def _held(self, k: int) -> int:
        """Count the customers at the head of a class's line whom preemptive stations serve."""
        return sum(a != NONE and self._network.activities[a].queue == k for a in self._serving)

    def _remove(self, k: int) -> None:
        """Remove the first customer of the class whom no preemptive station holds.

        If all are held, the last station that holds one lets go first.
        """
        if self._held(k) >= len(self._tickets[k]):
            activities = self._network.activities
            holder = max(
                s for s, a in enumerate(self._serving) if a != NONE and activities[a].queue == k
            )
            self._serving[holder] = NONE
        del self._tickets[k][self._held(k)]

    def start(self, a: int) -> None:
        if a in self._network.committed:
            self._remove(self._network.activities[a].queue)

    def follow(self, event: Event, after: Situation) -> None:
        if event.frees == NONE and event.leaves != NONE:
            self._remove(event.leaves)
        elif event.frees != NONE and event.frees not in self._network.committed:
            activity = self._network.activities[event.frees]
            self._serving[activity.station] = NONE
            self._remove(activity.queue)
        self._add_newcomers(after)

    def choose(self, now: Situation) -> Array:
        network = self._network
        choices = np.zeros(len(self._serving), np.int64)
        taken = [self._held(k) for k in range(len(self._tickets))]
        for s, (station, menu) in enumerate(zip(network.stations, network.menus, strict=True)):
            has_server = now.free[s] > 0
            if not has_server:
                self._serving[s] = NONE
            a = self._serving[s]
            if a == NONE and has_server:
                queues = ((b, network.activities[b].queue) for b in menu)
                heads = [
                    (self._tickets[k][taken[k]], b) for b, k in queues if taken[k] < now.waiting[k]
                ]
                if heads:
                    _, a = min(heads)  # The lowest ticket came first.
                    taken[network.class_of[a]] += 1
                self._serving[s] = a if station.preemptive else NONE
            choices[s] = 0 if a == NONE else network.choice_of[a]
        return choices.reshape(self._shape)

    def to_dict(self) -> dict[str, Any]:
        return {"tickets": list(map(list, self._tickets)), "serving": list(self._serving)}

    def restore(self, data: Any, now: Situation) -> None:
        """A state that was saved under another policy has no order, so it goes by class."""
        self._tickets = [deque() for _ in self._tickets]
        self._next = 0
        if data is None:
            self._add_newcomers(now)
            return
        try:
            self._tickets = [deque(map(int, tickets)) for tickets in data["tickets"]]
            pairs = zip(map(int, data["serving"]), self._network.menus, strict=True)
            self._serving = [a if a in menu else NONE for a, menu in pairs]
            is_whole = tuple(map(len, self._tickets)) == now.waiting
        except (LookupError, TypeError, ValueError):
            is_whole = False
        if not is_whole or any(self._held(k) > count for k, count in enumerate(now.waiting)):
            raise InputError("state: it is damaged (its line does not match its queues).")
        self._next = 1 + max((ticket for tickets in self._tickets for ticket in tickets), default=0)
