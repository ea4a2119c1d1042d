"""From the names in a user's report to a class, a station, a stream, an activity or an event."""

from typing import Any

from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.model.events import Event
from bayesqueue_gym.model.network import NONE, Names
from bayesqueue_gym.model.scenario import Scenario


class Reports:
    def __init__(self, scenario: Scenario) -> None:
        self._network = scenario.network
        self._events = scenario.events
        self._classes = Names(self._network.class_names, "classes")
        self._stations = Names(self._network.station_names, "stations")
        self._streams = Names(self._network.stream_names, "streams")

    def stream(self, name: Any) -> int:
        if not self._network.streams:
            raise InputError("stream: this scenario has no [[streams]].")
        return self._streams.find(name, "stream")

    def queue(self, name: Any) -> int:
        return self._classes.find(name, "class")

    def station(self, name: Any) -> int:
        return self._stations.find(name, "station")

    def activity(self, name: Any, station: Any) -> int:
        """The station may be None, if only one serves the class."""
        network = self._network
        k = self.queue(name)
        serving = {
            activity.station: a
            for a, activity in enumerate(network.activities)
            if activity.queue == k
        }
        s = next(iter(serving)) if station is None else self.station(station)
        if s not in serving or (station is None and len(serving) > 1):
            names = ", ".join(network.station_names[s] for s in serving)
            raise InputError(f"station: got {shorten(station)}. Accepted for {name!r}: {names}.")
        return serving[s]

    def of_class(self, kind: str, name: Any) -> Event:
        """Find the class's event of this kind, even at rate 0, since a real customer may do it."""
        k = self.queue(name)
        return next(e for e in self._events.every if e.kind == kind and k in (e.leaves, e.joins))

    def completion(self, a: int, then: Any) -> Event:
        """``then`` may be None if the customer left, or could go to only one class."""
        activity = self._network.activities[a]
        routes = {event.joins: event for event in self._events if event.pays == a}
        k = NONE if then is None else self._classes.find(then, "then")
        if then is None and len(routes) == 1:
            return next(iter(routes.values()))
        if k not in routes:
            names = (self._network.class_names[k] if k != NONE else "None" for k in routes)
            raise InputError(
                f"then: got {shorten(then)}. Accepted after {activity.name!r}: {', '.join(names)}."
            )
        return routes[k]
