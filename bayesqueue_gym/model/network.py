"""The model of any scenario: stations, classes, activities, streams and unknowns.

A *class* is a queue, a *station* is a pool of equal servers, and an *activity* is one station
serving one class. A scenario with no ``[[stations]]`` has one, and an activity for each class.
A *stream* brings customers, each of whom the scheduler sends to one of its *targets* among the
classes. A *placement* is one stream sending a customer to one class. Everything is numbered from 0,
in the order of the file.
"""

import functools
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesqueue_gym.errors import InputError, accepted, shorten
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.rates import UnknownRate
from bayesqueue_gym.model.schedule import Schedule, build_schedule
from bayesqueue_gym.model.sections import Customers, NetworkService, Service, Station, Stream
from bayesqueue_gym.model.shapes import EXPONENTIAL, Phases, phases_of
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array

NONE = -1
_ROUNDING_OF_CHANCES = 1e-9
"""Routes whose chances add up to within this of 1 let nobody leave."""
_MOST_NAMES_OFFERED = 20


@dataclass(frozen=True)
class Unknown:
    """A hidden parameter θ with its prior. A known reward counts as one that has a single value.

    The rewards come first, in the order of the activities, and then the service rates that are
    not known. The *mean* of one of those is the rate itself.
    """

    family: Family
    truth: float | None
    """The scenario's own θ, if it fixes one."""
    leader: int
    """The first unknown that shares its factor, or else itself."""
    activity: int
    is_rate: bool = False

    @property
    def prior_mean(self) -> float:
        """The mean reward or rate, at the fixed truth or else under the prior."""
        if self.truth is None:
            return self.family.mean_at(*self.family.prior_belief)
        return self.family.true_mean_at(self.truth)

    @property
    def is_open(self) -> bool:
        """Whether the true mean reward or rate differs from one episode to the next."""
        return self.truth is None and self.family.mean_range[0] < self.family.mean_range[1]


@dataclass(frozen=True)
class Activity:
    """One station serves one class. An activity's reward is the unknown with the same number."""

    name: str
    queue: int
    """The number of its class."""
    station: int
    customers: Customers
    service_rate: float
    """For a rate that is not known, this is its mean under the prior."""
    attempt_rate: float
    rate_unknown: int
    """This numbers the rate's unknown. For a known rate it is NONE, and every attempt succeeds."""
    reward: Family
    truth: float | None
    routes: tuple[tuple[int, float], ...]
    """The classes that a customer may join next, with their chances. The others leave."""
    phases: Phases = EXPONENTIAL

    @property
    def exit_chance(self) -> float:
        left = 1 - sum(chance for _, chance in self.routes)
        return left if left > _ROUNDING_OF_CHANCES else 0.0


@dataclass(frozen=True)
class Network:
    stations: tuple[Station, ...]
    classes: tuple[Customers, ...]
    activities: tuple[Activity, ...]
    unknowns: tuple[Unknown, ...]
    class_names: tuple[str, ...]
    station_names: tuple[str, ...]
    schedule: Schedule
    streams: tuple[Stream, ...] = ()
    stream_names: tuple[str, ...] = ()
    targets: tuple[tuple[int, ...], ...] = ()
    """Each stream's classes. Its action j sends a customer to the j-th, counted from 1."""

    @functools.cached_property
    def placed_in(self) -> Array:
        """The class of each placement, stream by stream."""
        return np.array([k for targets in self.targets for k in targets], np.int64)

    @functools.cached_property
    def menus(self) -> tuple[tuple[int, ...], ...]:
        """Each station's activities. Its action j starts the j-th, counted from 1."""
        menus: list[list[int]] = [[] for _ in self.stations]
        for a, activity in enumerate(self.activities):
            menus[activity.station].append(a)
        return tuple(map(tuple, menus))

    @functools.cached_property
    def class_of(self) -> Array:
        return np.array([activity.queue for activity in self.activities])

    @functools.cached_property
    def station_of(self) -> Array:
        return np.array([activity.station for activity in self.activities])

    @functools.cached_property
    def choice_of(self) -> Array:
        """The action by which its station starts each activity."""
        choices = np.zeros(len(self.activities), np.int64)
        for menu in self.menus:
            choices[list(menu)] = np.arange(1, len(menu) + 1)
        return choices

    @functools.cached_property
    def committed(self) -> Array:
        """The activities whose services, once started, run to their end."""
        return np.flatnonzero([not self.stations[s].preemptive for s in self.station_of])

    @functools.cached_property
    def servers(self) -> Array:
        """The most servers that each station has in any slot."""
        return np.asarray(self.schedule.servers.max(axis=0))

    @functools.cached_property
    def capacities(self) -> Array:
        """Each class's capacity, which is infinite for an *open* class."""
        return np.array([c.capacity or np.inf for c in self.classes])

    @functools.cached_property
    def rate_of(self) -> Array:
        return np.array([activity.rate_unknown for activity in self.activities])

    def shares_factor(self, a: int) -> bool:
        """Whether an activity's service rate and its reward have one hidden truth."""
        u = self.activities[a].rate_unknown
        return u != NONE and self.unknowns[u].leader == self.unknowns[a].leader

    @property
    def prior_means(self) -> Array:
        return np.array([unknown.prior_mean for unknown in self.unknowns])

    def rates_at(self, means: Array) -> Array:
        """(..., activities): the service rates, given the means of all unknowns."""
        known = [activity.service_rate for activity in self.activities]
        return np.where(self.rate_of == NONE, known, means[..., self.rate_of])

    @property
    def rate_ranges(self) -> Array:
        """(2, activities): the least and the greatest service rates that the priors allow."""
        return self.rates_at(np.transpose([u.family.mean_range for u in self.unknowns]))

    @property
    def shares_classes(self) -> bool:
        """Whether two stations can want the same customer."""
        return len(self.activities) > len(self.classes)

    def by_class(self, amounts: Array) -> Array:
        """Add up, along the last axis, the amounts of each class's activities."""
        return _add_up(amounts, self.class_of, len(self.classes))

    def by_station(self, amounts: Array) -> Array:
        return _add_up(amounts, self.station_of, len(self.stations))


def _add_up(amounts: Array, owners: Array, count: int) -> Array:
    order = np.argsort(owners, kind="stable")
    return np.add.reduceat(amounts[..., order], np.searchsorted(owners[order], range(count)), -1)


def list_unknowns(services: Sequence[Service]) -> tuple[Unknown, ...]:
    priors = [(service.reward, service.truth, a) for a, service in enumerate(services)]
    for a, service in enumerate(services):
        if rate := service.unknown_rate:
            priors.append((rate.attempts, rate.true_chance, a))
    leaders: dict[object, int] = {}
    unknowns: list[Unknown] = []
    for u, (family, truth, a) in enumerate(priors):
        leader = leaders.setdefault(family.shared_factor or u, u)
        unknowns.append(Unknown(family, truth, leader, activity=a, is_rate=u != a))
    return tuple(unknowns)


def build_network(
    stations: Sequence[Station],
    classes: Sequence[Customers],
    services: Sequence[Service],
    streams: Sequence[Stream],
    slot_length: float | None,
    repeats: bool,
) -> Network:
    """Build the network, or raise a ``ValueError`` that names the field at fault."""
    class_names = tuple(c.name or f"class {k}" for k, c in enumerate(classes, start=1))
    station_names = tuple(s.name or f"station {k}" for k, s in enumerate(stations, start=1))
    queues = Names(class_names, "classes")
    places = Names(station_names, "stations")
    stream_names = tuple(s.name or f"stream {k}" for k, s in enumerate(streams, start=1))
    Names(stream_names, "streams")  # This refuses a name that is repeated.
    targets = _find_targets(streams, queues)
    unknowns = list_unknowns(services)
    rate_unknowns = {unknown.activity: u for u, unknown in enumerate(unknowns) if unknown.is_rate}
    activities: list[Activity] = []
    for a, service in enumerate(services):
        # Outside a network, activity a serves class a at the only station.
        k = a
        s = 0
        suffix = ""
        routes: list[tuple[int, float]] = []
        if isinstance(service, NetworkService):
            field = f"activities[{a + 1}]"
            k = queues.find(service.class_name, f"{field}.class")
            s = places.find(service.station, f"{field}.station")
            routes = [(queues.find(to, f"{field}.then"), p) for to, p in service.then]
            suffix = f" at {station_names[s]}"
        if isinstance(rate := service.service_rate, UnknownRate):
            service_rate = rate.attempts.mean_at(*rate.attempts.prior_belief)
            attempt_rate = rate.attempt_rate
            rate_unknown = rate_unknowns[a]
        else:
            service_rate = attempt_rate = rate
            rate_unknown = NONE
        activities.append(
            Activity(
                name=class_names[k] + suffix,
                queue=k,
                station=s,
                customers=classes[k],
                service_rate=service_rate,
                attempt_rate=attempt_rate,
                rate_unknown=rate_unknown,
                reward=service.reward,
                truth=service.truth,
                routes=tuple((to, chance) for to, chance in routes if chance),
                phases=phases_of(service.service_shape),
            )
        )
    network = Network(
        stations=tuple(stations),
        classes=tuple(classes),
        activities=tuple(activities),
        unknowns=unknowns,
        class_names=class_names,
        station_names=station_names,
        schedule=build_schedule(slot_length, repeats, stations, classes, streams, targets),
        streams=tuple(streams),
        stream_names=stream_names,
        targets=targets,
    )
    _check_phases(network)
    _check_activities(network)
    _check_exits(network)
    return network


class Names:
    """This finds numbers by name. Two spellings of one Unicode text are the same name."""

    def __init__(self, names: Sequence[str], field: str) -> None:
        self._names = names
        self._numbers: dict[str, int] = {}
        for k, name in enumerate(names):
            if self._numbers.setdefault(unicodedata.normalize("NFC", name), k) != k:
                raise ValueError(
                    f"{field}[{k + 1}].name: {name!r} is repeated. Use each name once."
                )

    def find(self, name: object, field: str) -> int:
        key = unicodedata.normalize("NFC", name) if isinstance(name, str) else ""
        if key not in self._numbers:
            raise InputError(
                f"{field}: got {shorten(name)}. {accepted(name, self._names[:_MOST_NAMES_OFFERED])}"
            )
        return self._numbers[key]


def _find_targets(streams: Sequence[Stream], classes: Names) -> tuple[tuple[int, ...], ...]:
    if (count := sum(len(stream.to) for stream in streams)) > limits.PLACEMENTS:
        raise ValueError(
            f"streams: they name {count:,} classes in all. Accepted: at most {limits.PLACEMENTS:,}."
        )
    targets = []
    for number, stream in enumerate(streams, start=1):
        field = f"streams[{number}].to"
        found = tuple(classes.find(name, field) for name in stream.to)
        for j, k in enumerate(found):
            if k in found[:j]:
                raise ValueError(f"{field}: {stream.to[j]!r} is repeated. Name each class once.")
        targets.append(found)
    return tuple(targets)


def _check_phases(network: Network) -> None:
    """Each phase repeats the events of its time, so too many are refused before they are built."""
    of_services = [(len(a.phases), 1 + len(a.routes)) for a in network.activities]
    of_classes = [(len(phases_of(c.arrival_shape)), 1) for c in network.classes]
    of_streams = [(len(phases_of(s.arrival_shape)), 1 + len(s.to)) for s in network.streams]
    by_field = {"service_shape": of_services, "arrival_shape": of_classes + of_streams}
    for field, sizes in by_field.items():
        count = sum(phases * (1 + endings) for phases, endings in sizes if phases > 1)
        if count > limits.EVENTS:
            raise ValueError(
                f"{field}: all the phases make up to {count:,} kinds of event. Accepted: at most "
                f"{limits.EVENTS:,}."
            )


def _check_activities(network: Network) -> None:
    first: dict[tuple[int, int], int] = {}
    for a, activity in enumerate(network.activities):
        if first.setdefault((activity.queue, activity.station), a) != a:
            raise ValueError(
                f"activities[{a + 1}]: {activity.name!r} is repeated. Give a station one activity "
                "for each class that it serves."
            )
    for field, names, used, fault in (
        ("classes", network.class_names, network.class_of, "no station serves {!r}"),
        ("stations", network.station_names, network.station_of, "{!r} serves no class"),
    ):
        for k in np.setdiff1d(range(len(names)), used):
            raise ValueError(f"{field}[{k + 1}]: {fault.format(names[k])}. Give it an activity.")


def _check_exits(network: Network) -> None:
    """From every class, some sequence of events must lead out."""
    feeders: list[list[int]] = [[] for _ in network.classes]
    for activity in network.activities:
        for k, _ in activity.routes:
            feeders[k].append(activity.queue)
    unseen = [a.queue for a in network.activities if a.exit_chance or a.customers.abandonment_rate]
    trapped = set(range(len(feeders)))
    while unseen:
        if (k := unseen.pop()) in trapped:
            trapped.remove(k)
            unseen += feeders[k]
    for a, activity in reversed(list(enumerate(network.activities))):
        if activity.queue in trapped:
            raise ValueError(
                f"activities[{a + 1}].then: customers of {network.class_names[activity.queue]!r} "
                "go round a loop with no way out. Let the chances at one of its activities add up "
                "to less than 1."
            )
