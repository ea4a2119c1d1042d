"""What a scenario uses of the model, and what a method covers.

A *feature* is a key that has another value than its default, or a shape of network. A *method* is
a solver, a policy, or a job such as scoring or training. Each lists the features that it covers, so
it refuses a new key until that is added to its list.

The sets below are fixed. A new feature joins none of them. A method that has been checked with it
names it beside its set, as in ``NETWORKS | {"new_key"}``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from bayesqueue_gym.errors import UnsupportedError
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.fields import Section
from bayesqueue_gym.model.network import Network
from bayesqueue_gym.model.rates import UnknownRate
from bayesqueue_gym.model.shapes import Shape

SEVERAL_STATIONS = "several stations"
REORDERED = "activities in another order than their classes"
UNKNOWN_RATE = "an unknown service rate"
SLOTS = "slot_length"
NETWORK_FORM = frozenset({"stations", "activities", "class", "station"})

PAPER = frozenset(
    {
        *("name", "description", "discount_rate", "uniformization_rate", "classes"),
        *("arrival_rate", "service_rate", "reward", "truth", "holding_cost", "initial_queue"),
        "loss_cost",  # Nobody is lost without a capacity.
        *NETWORK_FORM,
    }
)
"""The model of Li, Peng and Wu (2025), which may be written as a network of one station."""
PLAIN_QUEUES = PAPER | {"factor", REORDERED}
ONE_STATION = PLAIN_QUEUES | {"servers", "preemptive", "abandonment_rate", "capacity"}
NETWORKS = ONE_STATION | {SEVERAL_STATIONS, "then"}
STEADY_NETWORKS = NETWORKS | {UNKNOWN_RATE}
"""The rates and the servers of a steady network do not change with the time of day."""
WORKING_DAYS = STEADY_NETWORKS | {SLOTS}
STREAMS = frozenset({"streams", "to", "refusal_cost"})
SHAPES = frozenset({"service_shape", "arrival_shape"})
"""These hide a phase from the scheduler."""
TRUE_PRIORS = frozenset({"true_reward", "true_service_rate"})
"""With these, the world differs from what the scheduler believes."""
WHOLE_MODEL = WORKING_DAYS | STREAMS | SHAPES | TRUE_PRIORS | {"cycle"}

_KEYS_OF_PRIORS = {
    *("family", "mean", "high", "low", "p_good", "p_bad", "prior", "alpha", "beta", "varied"),
    *("shape", "rate", "variance", "noise_variance", "fast", "slow", "attempt_rate", "truth"),
}
"""These keys are not features, since methods know a family only by its formulas."""


def features_of(scenario: Section, network: Network) -> frozenset[str]:
    shapes = {
        SEVERAL_STATIONS: len(network.stations) > 1,
        REORDERED: (network.class_of[1:] < network.class_of[:-1]).any(),
    }
    return frozenset([*_keys_in(scenario), *(name for name, holds in shapes.items() if holds)])


def _keys_in(section: Section) -> Iterator[str]:
    if isinstance(section, UnknownRate):
        yield UNKNOWN_RATE
    is_prior = isinstance(section, Family | UnknownRate)
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Shape):
            if len(value.series) > 1:  # With one phase, the time is exponential after all.
                yield name
        elif name in TRUE_PRIORS:
            if value is not None:  # What is inside these is a feature of the true world alone.
                yield name
        elif value != field.default and not (is_prior and name in _KEYS_OF_PRIORS):
            yield field.alias or name
            entries = value if isinstance(value, tuple) else [value]
            for entry in entries:
                if isinstance(entry, Section):
                    yield from _keys_in(entry)


class _Scenario(Protocol):
    @property
    def features_used(self) -> frozenset[str]: ...


@dataclass(frozen=True)
class Coverage:
    method: str
    features: frozenset[str]
    advice: str = ""

    def _lacking(self, scenario: _Scenario) -> list[str]:
        return sorted(scenario.features_used - self.features)

    def holds_for(self, scenario: _Scenario) -> bool:
        return not self._lacking(scenario)

    def objection(self, scenario: _Scenario) -> str:
        named = ", ".join(name if " " in name else f"`{name}`" for name in self._lacking(scenario))
        return f"{self.method} does not cover a scenario with {named}"

    def check(self, scenario: _Scenario) -> None:
        if not self.holds_for(scenario):
            message = self.objection(scenario)
            raise UnsupportedError(f"{message[0].upper()}{message[1:]}. {self.advice}".strip())
