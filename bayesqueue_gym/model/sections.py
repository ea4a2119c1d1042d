"""The tables that a scenario lists: classes, stations, activities and streams."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    SerializeAsAny,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from bayesqueue_gym.errors import shorten
from bayesqueue_gym.model.families import FAMILIES
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.families.known import Known
from bayesqueue_gym.model.fields import (
    POSITIVE,
    Amount,
    Flag,
    Label,
    Positive,
    Probability,
    Section,
    as_label,
    as_number,
    by_slot,
    of_its_family,
    within,
)
from bayesqueue_gym.model.rates import RATE_FAMILIES, UnknownRate, read_true_rate
from bayesqueue_gym.model.shapes import OptionalShape, phases_of
from bayesqueue_gym.support import limits

Servers = Annotated[int | tuple[int, ...], by_slot(1, limits.SERVERS, whole=True)]
ArrivalRate = Annotated[float | tuple[float, ...], by_slot(0, 1e12)]
_REWARD_EXAMPLE = '{ family = "known", mean = 5 }'


class Source(Section):
    """Customers come to this from outside."""

    name: Label | None = None
    arrival_rate: ArrivalRate = 0.0
    arrival_shape: OptionalShape = None

    @model_validator(mode="after")
    def _check_arrivals(self) -> Self:
        if self.arrival_shape and not self.mean_arrival_rate:
            raise ValueError("arrival_shape: it needs an arrival_rate above 0 beside it.")
        return self

    @property
    def mean_arrival_rate(self) -> float:
        rate = self.arrival_rate
        return sum(rate) / len(rate) if isinstance(rate, tuple) else rate


class Customers(Source):
    """A class of a network: one queue, with its rates and its costs."""

    holding_cost: Amount = 0.0
    initial_queue: Annotated[int, within(0, 1e9, whole=True)] = 0
    abandonment_rate: Amount = 0.0
    capacity: Annotated[int, within(1, 1e9, whole=True)] | None = None
    loss_cost: Amount = 0.0

    def cost_of_waiting(self, discount_rate: float) -> float:
        """Return the discounted cost of a customer who is never served. A completion saves it."""
        patience = discount_rate + self.abandonment_rate
        return (self.holding_cost + self.abandonment_rate * self.loss_cost) / patience

    @model_validator(mode="after")
    def _check_first_queue(self) -> Self:
        if self.capacity is not None and self.initial_queue > self.capacity:
            raise ValueError(
                f"initial_queue: got {self.initial_queue:,}. Accepted: at most the capacity, "
                f"{self.capacity:,}."
            )
        return self


class Stream(Source):
    """An entry of ``[[streams]]``: customers whom the scheduler places as they arrive."""

    arrival_rate: ArrivalRate = Field()
    to: tuple[Label, ...]
    refusal_cost: Amount | None = None
    """Without this, nobody may be turned away while one of the classes has room."""

    @field_validator("to", mode="before")
    @classmethod
    def _read_classes(cls, data: Any) -> Any:
        names = [data] if isinstance(data, str | int) else data
        if not isinstance(names, list | tuple) or not names:
            raise ValueError(f"got {shorten(data)}. Accepted: a list of the names of classes.")
        return names


class Service(Section):
    """How fast a customer is served, and what is believed about the reward."""

    service_rate: SerializeAsAny[Positive | UnknownRate]
    service_shape: OptionalShape = None
    reward: SerializeAsAny[Family]
    truth: Annotated[float, within(-1e12, 1e12)] | None = None
    true_service_rate: SerializeAsAny[UnknownRate] | None = None
    true_reward: SerializeAsAny[Family] | None = None
    """The world draws from these two, if they are given, and the scheduler is not told."""

    @field_validator("service_rate", mode="wrap")
    @classmethod
    def _read_rate(cls, data: Any, _: Any) -> Any:
        if isinstance(data, Mapping | UnknownRate):
            return of_its_family(data, RATE_FAMILIES, "")
        return as_number(data, *POSITIVE)

    @field_validator("reward", mode="before")
    @classmethod
    def _choose_family(cls, data: Any) -> Any:
        return of_its_family(data, FAMILIES, _REWARD_EXAMPLE)

    @field_validator("true_reward", mode="before")
    @classmethod
    def _choose_true_family(cls, data: Any) -> Any:
        return None if data is None else of_its_family(data, FAMILIES, _REWARD_EXAMPLE)

    @field_validator("true_service_rate", mode="before")
    @classmethod
    def _read_true_rate(cls, data: Any, info: ValidationInfo) -> Any:
        if data is None or "service_rate" not in info.data:
            return None
        believed = info.data["service_rate"]
        if not isinstance(believed, UnknownRate):
            raise ValueError(
                "it needs an unknown service_rate beside it. For a known rate that is wrong, make "
                "the policy for one scenario, and score it on the other."
            )
        return read_true_rate(data, believed)

    @model_validator(mode="after")
    def _check_truth(self) -> Self:
        drawn_from = self.true_reward or self.reward
        if self.truth is not None and (allowed := drawn_from.rules_out(self.truth)):
            hint = "" if self.unknown_rate is None else " A rate's truth goes inside service_rate."
            raise ValueError(
                f"truth: the prior rules out {self.truth:g}. Accepted: {allowed}.{hint}"
            )
        return self

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.unknown_rate and len(phases_of(self.service_shape)) > 1:
            raise ValueError(
                "service_shape: it needs a known service_rate, as the belief about an unknown one "
                "holds only for exponential times."
            )
        return self

    @property
    def unknown_rate(self) -> UnknownRate | None:
        return self.service_rate if isinstance(self.service_rate, UnknownRate) else None

    def with_truth(self, theta: float | None, of_rate: bool) -> Self:
        if of_rate and (rate := self.true_service_rate or self.unknown_rate):
            key = "true_service_rate" if self.true_service_rate else "service_rate"
            return self.model_copy(update={key: rate.with_true_chance(theta)})
        return self.model_copy(update={"truth": theta})

    @property
    def is_misspecified(self) -> bool:
        return self.true_reward is not None or self.true_service_rate is not None

    def without_truth(self) -> Self:
        """Keep only what the scheduler knows: no fixed truth, and no true prior."""
        hidden = dict.fromkeys(("truth", "true_reward", "true_service_rate"))
        return self.model_copy(update=hidden).with_truth(None, of_rate=True)

    def well_specified(self) -> Self:
        """Tell the scheduler the true priors."""
        return self.model_copy(
            update={
                "reward": self.true_reward or self.reward,
                "service_rate": self.true_service_rate or self.service_rate,
                "true_reward": None,
                "true_service_rate": None,
            }
        )


class CustomerClass(Service, Customers):
    """One queue of a single station: its rates, its costs, and what is believed of its rewards."""

    arrival_rate: ArrivalRate = Field()


class Station(Section):
    """A pool of equal servers."""

    name: Label | None = None
    servers: Servers = 1
    preemptive: Flag = True

    @model_validator(mode="after")
    def _check_servers(self) -> Self:
        check_servers(self.servers, self.preemptive)
        return self


def check_servers(servers: int | tuple[int, ...], preemptive: bool) -> None:
    most = max(servers) if isinstance(servers, tuple) else servers
    if most > 1 and preemptive:
        raise ValueError(f"servers: got {most:,}. Accepted: 1, or more with preemptive = false.")


class NetworkService(Service):
    """An entry of ``[[activities]]``: one station serves one class, and sends the customer on."""

    class_name: Label = Field(alias="class")
    station: Label
    reward: SerializeAsAny[Family] = Field(default_factory=lambda: Known(mean=0))
    then: tuple[tuple[Label, Probability], ...] = ()

    @field_validator("then", mode="plain")
    @classmethod
    def _read_routes(cls, data: Any) -> Any:
        if not isinstance(data, Mapping | str | int):
            raise ValueError(
                f"got {shorten(data)}. Accepted: a class's name, or a table of names and chances."
            )
        pairs = data.items() if isinstance(data, Mapping) else [(data, 1)]
        routes = [(as_label(name), as_number(chance, 0, 1)) for name, chance in pairs]
        if (total := sum(chance for _, chance in routes)) > 1 + 1e-9:
            raise ValueError(f"the chances add up to {total:.10g}. Accepted: at most 1.")
        return tuple(routes)

    @field_serializer("then")
    def _write_routes(self, routes: Any) -> dict[str, float] | None:
        return dict(routes) or None
