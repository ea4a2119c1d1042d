"""A scenario: the classes of customer, who serves them, and the discount rate."""

import functools
import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self, cast

from pydantic import (
    Field,
    SerializeAsAny,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from bayesqueue_gym.errors import shorten
from bayesqueue_gym.model import coverage, traffic
from bayesqueue_gym.model.actions import Actions
from bayesqueue_gym.model.events import EventTable
from bayesqueue_gym.model.fields import Flag, Label, Positive, Section, within
from bayesqueue_gym.model.implied import capacity_is_implied, with_capacities, with_shared_truths
from bayesqueue_gym.model.kinds import build_table
from bayesqueue_gym.model.layout import Layout
from bayesqueue_gym.model.misspecified import check_world
from bayesqueue_gym.model.network import Network, build_network
from bayesqueue_gym.model.sections import (
    CustomerClass,
    Customers,
    NetworkService,
    Servers,
    Service,
    Station,
    Stream,
    check_servers,
)
from bayesqueue_gym.support import limits

__all__ = ["CustomerClass", "Scenario"]

NEGLIGIBLE_WEIGHT = 1e-3
_LISTS = {
    "classes": limits.CLASSES,
    "stations": limits.STATIONS,
    "activities": limits.ACTIVITIES,
    "streams": limits.STREAMS,
}
_USUAL = {"servers": 1, "preemptive": True, "abandonment_rate": 0, "loss_cost": 0, "cycle": True}
"""Plain data omits these values, so that the paper's scenarios keep their text and cached names."""


@functools.cache
def _list_of(kind: type[Customers]) -> TypeAdapter[Any]:
    return TypeAdapter(tuple[kind, ...])  # type: ignore[valid-type]


def _with_keys(entry: Section, values: Mapping[str, Any]) -> Section:
    """Return a copy with those of the ``values`` for which it has a key."""
    keys = type(entry).model_fields
    return entry.model_copy(update={key: x for key, x in values.items() if key in keys})


class Scenario(Section):
    """A frozen description of one scheduling problem. ``load_scenario`` builds it from a file.

    Its fields are the file's keys. ``network`` and ``events`` are the model that they describe.
    With a true prior, those are what the scheduler believes, and ``well_specified`` is the world.
    """

    is_continuous: ClassVar[bool] = False
    """Whether a step lasts as long as it would in continuous time. See ``continuous.py``."""

    format_version: Annotated[Literal[1], within(1, 1, whole=True)] = 1
    name: Label | None = None
    description: str = Field(default="", repr=False)
    discount_rate: Positive
    uniformization_rate: Positive | None = None
    slot_length: Positive | None = None
    cycle: Flag = True
    servers: Servers = 1
    preemptive: Flag = True
    stations: tuple[Station, ...] | None = None
    activities: tuple[SerializeAsAny[NetworkService], ...] | None = None
    streams: tuple[Stream, ...] | None = None
    classes: tuple[SerializeAsAny[Customers], ...]
    """Without ``stations``, each is a ``CustomerClass``."""

    @field_validator(*_LISTS, mode="before")
    @classmethod
    def _read_list(cls, data: Any, info: ValidationInfo) -> Any:
        field = str(info.field_name)
        if data is None and field != "classes":
            return None
        if not isinstance(data, list | tuple):
            raise ValueError(f"got {shorten(data)}. Accepted: a list of tables, as [[{field}]].")
        if not 1 <= len(data) <= _LISTS[field]:
            raise ValueError(f"got {len(data):,} {field}. Accepted: 1 to {_LISTS[field]:,}.")
        is_network = any(info.data.get(key) for key in ("stations", "activities"))
        if field == "streams" and info.data.get("stations", ()) is None:
            raise ValueError("they need [[stations]] and [[activities]].")
        if field == "classes" and not is_network:
            return _list_of(CustomerClass).validate_python(data)
        return data

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        self._check_form()
        self._set("classes", with_capacities(self.events, self.discount_rate))
        if self.is_misspecified:
            with_shared_truths(self.without_truth()._services, self._service_key)  # A check.
            check_world(self.network, self.well_specified.network, self._service_key)
        else:
            self._set(self._service_key, with_shared_truths(self._services, self._service_key))
        if len(self.events) > limits.EVENTS:
            raise ValueError(
                f"activities: their routes make {len(self.events):,} kinds of event. Accepted: at "
                f"most {limits.EVENTS:,}."
            )
        if self.step_rate < self.events.most * (1 - 1e-12):
            raise ValueError(
                f"uniformization_rate: got {self.step_rate:g}. Accepted: at least the rate of all "
                f"that can happen at once, {self.events.most:g}."
            )
        if self.slot_length and self.slot_length * self.step_rate < 1:
            raise ValueError(
                f"slot_length: got {self.slot_length:g}. Accepted: at least one step, which is "
                f"{1 / self.step_rate:g}. A higher uniformization_rate makes steps shorter."
            )
        if self.horizon > limits.HORIZON:
            raise ValueError(
                f"discount_rate: {self.discount_rate:g} gives episodes of {self.horizon:.3g} "
                f"steps. Accepted: a rate that keeps them within {limits.HORIZON:.0e}."
            )
        return self

    def _check_form(self) -> None:
        if bool(self.stations) != bool(self.activities):
            given = "stations" if self.stations else "activities"
            lacking = "activities" if self.stations else "stations"
            raise ValueError(f"{lacking}: this key is required beside [[{given}]].")
        if self.stations:
            for key in ("servers", "preemptive"):
                if getattr(self, key) != _USUAL[key]:
                    raise ValueError(f"{key}: in a network it belongs to each of the [[stations]].")
            for k, c in enumerate(self.classes, start=1):
                if isinstance(c, Service):
                    raise ValueError(
                        f"classes[{k}].service_rate: in a network it belongs to activities."
                    )
        check_servers(self.servers, self.preemptive)

    def _set(self, field: str, value: Any) -> None:
        vars(self)[field] = value
        self._forget_model()

    def _forget_model(self) -> Self:
        for name in vars(self).keys() - type(self).model_fields.keys():
            del vars(self)[name]
        return self

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return super().model_copy(update=update, deep=deep)._forget_model()

    def __getstate__(self) -> dict[Any, Any]:
        return super(Scenario, self.model_copy()).__getstate__()

    @property
    def _service_key(self) -> str:
        return "activities" if self.stations else "classes"

    @property
    def _services(self) -> tuple[Service, ...]:
        return cast(tuple[Service, ...], getattr(self, self._service_key))

    @functools.cached_property
    def network(self) -> Network:
        alone = Station.model_construct(servers=self.servers, preemptive=self.preemptive)
        stations = self.stations or [alone]
        streams = self.streams or ()
        services = self.without_truth()._services if self.is_misspecified else self._services
        return build_network(
            stations, self.classes, services, streams, self.slot_length, self.cycle
        )

    @functools.cached_property
    def events(self) -> EventTable:
        return build_table(self.network)

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.network)

    @functools.cached_property
    def actions(self) -> Actions:
        return Actions(self.layout, self.events, self.is_network, self.may_idle)

    @functools.cached_property
    def features_used(self) -> frozenset[str]:
        return coverage.features_of(self, self.network)

    @property
    def is_network(self) -> bool:
        return self.stations is not None

    @property
    def loses_customers(self) -> bool:
        return "capacity" in self.features_used

    @property
    def has_plain_queues(self) -> bool:
        """Whether the queues are the paper's: one preemptive server, and nobody is lost."""
        of_queues = self.features_used - coverage.TRUE_PRIORS
        return of_queues <= coverage.PLAIN_QUEUES | {coverage.UNKNOWN_RATE}

    @property
    def has_hidden_phases(self) -> bool:
        return not self.features_used.isdisjoint(coverage.SHAPES)

    @property
    def has_unknown_rates(self) -> bool:
        return coverage.UNKNOWN_RATE in self.features_used

    @functools.cached_property
    def may_idle(self) -> bool:
        """Whether it can pay to leave a server idle while a customer waits.

        With one preemptive server that takes a costly customer who leaves sooner if not served.
        """
        one_server = coverage.ONE_STATION - {"preemptive"} | {coverage.UNKNOWN_RATE}
        unseen = coverage.SHAPES | coverage.TRUE_PRIORS
        if self.is_network or not self.features_used <= one_server | unseen:
            return True
        slowest_rates, _ = self.network.rate_ranges
        return any(
            c.abandonment_rate > slowest and c.holding_cost > self.discount_rate * c.loss_cost
            for c, slowest in zip(self.classes, slowest_rates, strict=True)
        )

    @functools.cached_property
    def leaders(self) -> tuple[int, ...]:
        """For each unknown, the first one that has the same hidden truth. Both count from 0."""
        return tuple(unknown.leader for unknown in self.network.unknowns)

    @property
    def has_factors(self) -> bool:
        return "factor" in self.features_used

    @property
    def num_classes(self) -> int:
        return len(self.classes)

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.network.class_names

    @property
    def families(self) -> tuple[str, ...]:
        return tuple(unknown.family.family for unknown in self.network.unknowns)

    @property
    def label(self) -> str:
        return self.name or "scenario"

    @property
    def step_rate(self) -> float:
        """m: the number of steps in a unit of time."""
        return self.uniformization_rate or self.events.most

    @property
    def discount_factor(self) -> float:
        """β = m / (m + γ): the ``gamma`` to train with."""
        return self.step_rate / (self.step_rate + self.discount_rate)

    @property
    def horizon(self) -> int:
        """The default episode length: the first t at which β^t is below 1e-3."""
        return self.steps_until(NEGLIGIBLE_WEIGHT)

    @functools.cached_property
    def load(self) -> float:
        """The work that arrives, over what the servers can do, at the busiest station."""
        return traffic.load(self.well_specified.events)

    @property
    def has_unknowns(self) -> bool:
        return bool(self.layout.belief_columns)

    @property
    def hides_something(self) -> bool:
        """Whether there is a truth or a phase that no observation shows."""
        return self.well_specified.has_unknowns or self.has_hidden_phases

    @functools.cached_property
    def is_misspecified(self) -> bool:
        """Whether the scenario gives a true prior or family beside the believed one."""
        return any(service.is_misspecified for service in self._services)

    @property
    def well_specified(self) -> "Scenario":
        """The same world, for a scheduler who knows its true priors. Regret is taken against it."""
        return self._with_true_priors if self.is_misspecified else self

    @functools.cached_property
    def _with_true_priors(self) -> "Scenario":
        key = self._service_key
        services = tuple(service.well_specified() for service in self._services)
        return self.model_copy(update={key: with_shared_truths(services, key)})

    @property
    def fixes_truth(self) -> bool:
        return any(unknown.truth is not None for unknown in self.well_specified.network.unknowns)

    @property
    def observation_names(self) -> tuple[str, ...]:
        """What each entry of an observation holds."""
        return self.layout.names

    @property
    def first_observation(self) -> list[float]:
        priors = [unknown.family.prior_belief for unknown in self.network.unknowns]
        return self.layout.row([c.initial_queue for c in self.classes], priors, [0] * len(priors))

    def steps_until(self, weight: float) -> int:
        """The first t at which β^t is below ``weight``."""
        return math.floor(-math.log(weight) / math.log1p(self.discount_rate / self.step_rate)) + 1

    def with_truths(self, truths: Mapping[int, float | None]) -> "Scenario":
        """The same problem with the θ of these unknowns fixed, or drawn where it is None."""
        services = list(self._services)
        for u, theta in truths.items():
            unknown = self.network.unknowns[u]
            a = unknown.activity
            services[a] = services[a].with_truth(theta, unknown.is_rate)
        return self.model_copy(update={self._service_key: tuple(services)})

    def with_factor(self, leader: int, good: bool) -> "Scenario":
        """Fix the two-valued unknowns that have this leader, as all good or as all bad."""
        unknowns: Any = enumerate(self.well_specified.network.unknowns)
        end = "p_good" if good else "p_bad"
        return self.with_truths(
            {u: getattr(each.family, end) for u, each in unknowns if each.leader == leader}
        )

    def with_known_rates(self) -> "Scenario":
        """Set each unknown rate to its fixed truth, or else to its mean. The step rate is kept."""
        rates = self.network.rates_at(self.network.prior_means).tolist()
        services = tuple(
            service.model_copy(update={"service_rate": rate})
            for service, rate in zip(self._services, rates, strict=True)
        )
        return self.model_copy(
            update={self._service_key: services, "uniformization_rate": self.step_rate}
        )

    def without_truth(self) -> "Scenario":
        """The same problem with every θ drawn from the prior that the scheduler believes."""
        if not (self.is_misspecified or self.fixes_truth):
            return self
        services = tuple(service.without_truth() for service in self._services)
        return self.model_copy(update={self._service_key: services})

    @functools.cached_property
    def believed(self) -> "Scenario":
        """The system that a scheduler takes this for: every time is exponential, with its mean.

        The observations and the actions are the same, so built-in policies plan for this.
        """
        if not self.has_hidden_phases:
            return self
        hidden = dict.fromkeys(coverage.SHAPES)
        lists = {key: entries for key in _LISTS if (entries := getattr(self, key))}
        return self.model_copy(
            update={
                key: tuple(_with_keys(entry, hidden) for entry in entries)
                for key, entries in lists.items()
            }
        )

    def unnamed(self) -> "Scenario":
        """Drop the name and the description, on which no solution depends."""
        return self.model_copy(update={"name": None, "description": ""})

    def same_problem(self, other: "Scenario") -> bool:
        """Whether a policy for one is a policy for the other: names, starts and truths aside.

        Shapes are left aside too, since no policy is told of them.
        """
        return self is other or self._essence == other._essence

    @functools.cached_property
    def _essence(self) -> Any:
        unseen = {"name", "initial_queue", "class_name", "station", "then", "to", *coverage.SHAPES}
        ignored: Any = {key: {"__all__": unseen} for key in _LISTS}
        ignored |= dict.fromkeys(("name", "description", "uniformization_rate"), True)
        routes = [(a.queue, a.station, a.routes) for a in self.network.activities]
        # Without preemption a step starts one customer at most, so its length matters.
        pace = self.believed.step_rate if len(self.network.committed) else 0
        return self.without_truth().model_dump(exclude=ignored), routes, self.network.targets, pace

    def to_dict(self, *, implied: bool = True) -> dict[str, Any]:
        """Plain data that ``load_scenario`` reads back to an equal scenario.

        A class that abandons and was given no capacity has an *implied* one, which the data then
        gives. ``implied=False`` leaves it out, so that it is still implied once it is read back.
        """
        data = self.model_dump(mode="json", exclude_none=True, by_alias=True)
        for table in (data, *(entry for key in _LISTS for entry in data.get(key, ()))):
            for key in [key for key, x in table.items() if x is None or x == _USUAL.get(key)]:
                del table[key]
        for customers, table in zip(self.classes, data["classes"], strict=True):
            if capacity_is_implied(customers) and not implied:
                del table["capacity"]
        return data
