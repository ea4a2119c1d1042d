"""A scenario: the classes of customer, the servers and the discount rate."""

import math
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import SerializeAsAny, field_validator, model_validator

from bayesqueue_gym import limits
from bayesqueue_gym.errors import accepted, shorten
from bayesqueue_gym.model.completing import with_capacities, with_shared_truths
from bayesqueue_gym.model.families import FAMILIES
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.fields import Amount, Flag, Label, Positive, Section, canonical, within

NEGLIGIBLE_WEIGHT = 1e-3
_USUAL = {"servers": 1, "preemptive": True, "abandonment_rate": 0, "loss_cost": 0}
"""Left out of plain data, so that the paper's scenarios keep their text and their cached names."""


class CustomerClass(Section):
    """One queue: its rates, its costs, and what is believed about its rewards."""

    name: Label | None = None
    arrival_rate: Amount
    service_rate: Positive
    reward: SerializeAsAny[Family]
    holding_cost: Amount = 0.0
    initial_queue: Annotated[int, within(0, 1e9, whole=True)] = 0
    truth: Annotated[float, within(-1e12, 1e12)] | None = None
    abandonment_rate: Amount = 0.0
    capacity: Annotated[int, within(1, 1e9, whole=True)] | None = None
    loss_cost: Amount = 0.0

    def cost_of_waiting(self, discount_rate: float) -> float:
        """What a customer who is never served costs. A completion spares that."""
        patience = discount_rate + self.abandonment_rate
        return (self.holding_cost + self.abandonment_rate * self.loss_cost) / patience

    @field_validator("reward", mode="before")
    @classmethod
    def _choose_family(cls, data: Any) -> Any:
        if isinstance(data, Family):
            return data
        if not isinstance(data, Mapping):
            raise ValueError(
                f'got {shorten(data)}. Accepted: a table such as {{ family = "known", mean = 5 }}.'
            )
        keys = [key for key in data if canonical(key) == "family"]
        if not keys:
            raise ValueError(f"the key 'family' is required. Accepted: {', '.join(FAMILIES)}.")
        name = canonical(data[keys[0]])
        if name not in FAMILIES:
            raise ValueError(f"unknown family {shorten(data[keys[0]])}. {accepted(name, FAMILIES)}")
        return FAMILIES[name].model_validate({**data, keys[0]: name})

    @model_validator(mode="after")
    def _check_truth(self) -> Self:
        if self.truth is not None and (allowed := self.reward.rules_out(self.truth)):
            raise ValueError(f"truth: the prior rules out {self.truth:g}. Accepted: {allowed}.")
        if self.capacity is not None and self.initial_queue > self.capacity:
            raise ValueError(
                f"initial_queue: got {self.initial_queue:,}. Accepted: at most the capacity, "
                f"{self.capacity:,}."
            )
        return self


class Scenario(Section):
    """A frozen description of one scheduling problem. ``load_scenario`` builds it from a file."""

    format_version: Annotated[Literal[1], within(1, 1, whole=True)] = 1
    name: Label | None = None
    description: str = ""
    discount_rate: Positive
    uniformization_rate: Positive | None = None
    servers: Annotated[int, within(1, limits.SERVERS, whole=True)] = 1
    preemptive: Flag = True
    classes: tuple[CustomerClass, ...]

    @field_validator("classes", mode="before")
    @classmethod
    def _count_classes(cls, data: Any) -> Any:
        if not isinstance(data, list | tuple):
            raise ValueError(f"got {shorten(data)}. Accepted: a list of tables, as [[classes]].")
        if not 1 <= len(data) <= limits.CLASSES:
            raise ValueError(f"got {len(data):,} classes. Accepted: 1 to {limits.CLASSES:,}.")
        return data

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        seen = set()
        for k, name in enumerate(self.class_names, start=1):
            plain = unicodedata.normalize("NFC", name)
            if plain in seen:
                raise ValueError(f"classes[{k}].name: {name!r} is repeated. Use each name once.")
            seen.add(plain)
        if self.servers > 1 and self.preemptive:
            raise ValueError(
                f"servers: got {self.servers:,}. Accepted: 1, or more with preemptive = false."
            )
        classes = with_capacities(self.classes, self.servers, self.discount_rate)
        object.__setattr__(self, "classes", with_shared_truths(classes))
        if self.step_rate < self._busiest_rate * (1 - 1e-12):
            raise ValueError(
                f"uniformization_rate: got {self.step_rate:g}. Accepted: at least the rate of all "
                f"that can happen at once, {self._busiest_rate:g}."
            )
        if self.horizon > limits.HORIZON:
            raise ValueError(
                f"discount_rate: {self.discount_rate:g} gives episodes of {self.horizon:.3g} "
                f"steps. Accepted: a rate that keeps them within {limits.HORIZON:.0e}."
            )
        return self

    @property
    def _busiest_rate(self) -> float:
        serving = self.servers * max(c.service_rate for c in self.classes)
        leaving = sum(c.abandonment_rate * (c.capacity or 0) for c in self.classes)
        return serving + sum(c.arrival_rate for c in self.classes) + leaving

    @property
    def loses_customers(self) -> bool:
        return any(c.capacity is not None for c in self.classes)

    @property
    def has_plain_queues(self) -> bool:
        """Whether the queues are the paper's: one preemptive server, and nobody is lost."""
        return self.preemptive and not self.loses_customers

    @property
    def may_idle(self) -> bool:
        """Whether it can pay to leave a server idle while a customer waits.

        Under preemption that takes a costly customer who leaves sooner if not served.
        """
        return not self.preemptive or any(
            c.abandonment_rate > c.service_rate
            and c.holding_cost > self.discount_rate * c.loss_cost
            for c in self.classes
        )

    @property
    def leaders(self) -> tuple[int, ...]:
        """For each class, the first one that has the same hidden truth. Both count from 0."""
        first: dict[object, int] = {}
        owners = (c.reward.shared_factor or k for k, c in enumerate(self.classes))
        return tuple(first.setdefault(owner, k) for k, owner in enumerate(owners))

    @property
    def has_factors(self) -> bool:
        return any(c.reward.shared_factor for c in self.classes)

    @property
    def num_classes(self) -> int:
        return len(self.classes)

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(c.name or f"class {k}" for k, c in enumerate(self.classes, start=1))

    @property
    def families(self) -> tuple[str, ...]:
        return tuple(c.reward.family for c in self.classes)

    @property
    def label(self) -> str:
        return self.name or "scenario"

    @property
    def step_rate(self) -> float:
        """m: the number of steps in a unit of time."""
        return self.uniformization_rate or self._busiest_rate

    @property
    def discount_factor(self) -> float:
        """β = m / (m + γ): the ``gamma`` to train with."""
        return self.step_rate / (self.step_rate + self.discount_rate)

    @property
    def horizon(self) -> int:
        """The default episode length: the first t at which β^t is below 1e-3."""
        return self.steps_until(NEGLIGIBLE_WEIGHT)

    @property
    def load(self) -> float:
        return sum(c.arrival_rate / c.service_rate for c in self.classes) / self.servers

    @property
    def has_unknowns(self) -> bool:
        return any(c.reward.belief_names for c in self.classes)

    @property
    def fixes_truth(self) -> bool:
        return any(c.truth is not None for c in self.classes)

    @property
    def observation_names(self) -> tuple[str, ...]:
        """What each entry of an observation holds."""
        names = [f"queue_{k}" for k in range(1, self.num_classes + 1)]
        for k, c in enumerate(self.classes, start=1):
            names += [f"{part}_{k}" for part in c.reward.belief_names]
        if not self.preemptive:
            names += [f"in_service_{k}" for k in range(1, self.num_classes + 1)]
        return tuple(names)

    @property
    def first_observation(self) -> list[float]:
        beliefs = [c.reward.prior_belief[: len(c.reward.belief_names)] for c in self.classes]
        in_service = [] if self.preemptive else [0] * self.num_classes
        queues = [c.initial_queue for c in self.classes]
        return [*queues, *(part for belief in beliefs for part in belief), *in_service]

    def steps_until(self, weight: float) -> int:
        """The first t at which β^t is below ``weight``."""
        return math.floor(-math.log(weight) / math.log1p(self.discount_rate / self.step_rate)) + 1

    def without_truth(self) -> "Scenario":
        """The same problem with every θ drawn from its prior."""
        classes = tuple(c.model_copy(update={"truth": None}) for c in self.classes)
        return self.model_copy(update={"classes": classes})

    def unnamed(self) -> "Scenario":
        """Without what no solution depends on."""
        return self.model_copy(update={"name": None, "description": ""})

    def same_problem(self, other: "Scenario") -> bool:
        """Whether a policy for one is a policy for the other: names, starts and truths aside."""
        unseen = {"name": None, "truth": None, "initial_queue": 0}
        ours, theirs = ([c.model_copy(update=unseen) for c in s.classes] for s in (self, other))
        # Without preemption a step starts one customer at most, so its length matters.
        systems = [
            (s.discount_rate, s.servers, s.preemptive or -s.step_rate) for s in (self, other)
        ]
        return systems[0] == systems[1] and ours == theirs

    def to_dict(self) -> dict[str, Any]:
        """Plain data that ``load_scenario`` reads back to an equal scenario."""
        data = self.model_dump(mode="json", exclude_none=True)
        for table in (data, *data["classes"]):
            for key in [key for key in _USUAL if table.get(key) == _USUAL[key]]:
                del table[key]
        return data
