"""What the kernels know of a scenario, and of its running episodes.

A *lane* is one running episode. A ``State`` holds a *block* of lanes, with the lane as the last
axis of every field. So a loop over lanes vectorizes, and a whole block stays in the fastest cache.
"""

import functools
from typing import Annotated, Any

import numpy as np

from bayesqueue_gym.jit import Array, inline
from bayesqueue_gym.model.families import FAMILIES
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.records import Flags, Floats, Ints, Keys, Record, allocate, record_type

LONGEST_QUEUE = 2**60


class Classes(Record):
    """The constants of a scenario. Its type is tagged with the reward families that it uses."""

    step_rate: float
    discount_rate: float
    arrival_rate: Annotated[Floats, "class"]
    service_rate: Annotated[Floats, "class"]
    step_cost: Annotated[Floats, "class"]
    """h / m, which each customer present costs in a step."""
    holding_saved: Annotated[Floats, "class"]
    """h / γ, which a completion earns on top of its reward."""
    initial_queue: Annotated[Ints, "class"]

    arrival_from: Annotated[Floats, "class"]
    arrival_to: Annotated[Floats, "class"]
    """A step's uniform number between the two is an arrival of this class."""
    completion_from: float
    completion_to: Annotated[Floats, "class"]
    """One between these is a completion, if this class is in service."""

    family: Annotated[Ints, "class"]
    """The family's place in ``FAMILIES``. ``with_family`` turns it into code."""
    first_of_family: Annotated[Ints, "family"]
    """One class of each family in use."""
    parameters: Annotated[Floats, 6, "class"]
    prior: Annotated[Floats, "class", 2]
    fixed_truth: Annotated[Floats, "class"]
    """NaN where θ is drawn."""
    fixed_mean: Annotated[Floats, "class"]
    """E[R | θ] at that truth, or NaN."""
    least_mean: Annotated[Floats, "class"]
    greatest_mean: Annotated[Floats, "class"]
    two_valued: Annotated[Flags, "class"]

    shown_class: Annotated[Ints, "column"]
    shown_part: Annotated[Ints, "column"]
    """Whose each entry of an observation is, and after the K queues, which part of its belief."""
    actions: Annotated[Ints, "action"]
    """0 to K."""


class State(Record):
    count: int
    """How many of the lanes are in use."""
    time: Annotated[Ints, "lane"]
    last_step: Annotated[Ints, "lane"]
    """Where a geometric ending falls."""
    serving: Annotated[Ints, "lane"]
    """The class in service, from 1; 0 if the step is wasted."""

    length: Annotated[Ints, "class", "lane"]
    served: Annotated[Ints, "class", "lane"]
    belief: Annotated[Floats, 2, "class", "lane"]
    """The two numbers that the family calls (a, b)."""
    mean: Annotated[Floats, "class", "lane"]
    """E[R | belief]."""
    truth: Annotated[Floats, "class", "lane"]
    worth: Annotated[Floats, "class", "lane"]
    """c = μ (E[R | θ] + h / γ)."""

    seed: Annotated[Keys, "lane"]
    episode: Annotated[Ints, "lane"]
    """How many episodes this seed has begun."""
    episode_key: Annotated[Keys, "lane"]
    event_key: Annotated[Keys, "lane"]
    reward_key: Annotated[Keys, "class", "lane"]


@inline
def class_count(state: State) -> int:
    return len(state.length)


@inline
def block_width(state: State) -> int:
    return len(state.time)


@inline
def lane_count(state: State) -> int:
    """The compiler knows the block's width, so a block of one lane gets no loops at all."""
    return min(state.count, len(state.time))


@functools.lru_cache(maxsize=64)
def class_constants(scenario: Scenario) -> Array:
    """An array of one ``Classes``. It is shared, and nothing may write to it."""
    classes, rate = scenario.classes, scenario.step_rate
    families = [c.reward for c in classes]
    shown = [(k, 0) for k in range(len(classes))]
    shown += [(k, j) for k, f in enumerate(families) for j in range(len(f.belief_names))]
    arrivals = np.cumsum([0.0, *(c.arrival_rate for c in classes)])
    used = tuple(name for name in FAMILIES if name in scenario.families)
    fields = {
        "step_rate": rate,
        "discount_rate": scenario.discount_rate,
        "arrival_rate": [c.arrival_rate for c in classes],
        "service_rate": [c.service_rate for c in classes],
        "step_cost": [c.holding_cost / rate for c in classes],
        "holding_saved": [c.holding_cost / scenario.discount_rate for c in classes],
        "initial_queue": [c.initial_queue for c in classes],
        "arrival_from": arrivals[:-1] / rate,
        "arrival_to": arrivals[1:] / rate,
        "completion_from": arrivals[-1] / rate,
        "completion_to": [(arrivals[-1] + c.service_rate) / rate for c in classes],
        "family": [[*FAMILIES].index(f.family) for f in families],
        "first_of_family": [scenario.families.index(name) for name in used],
        "parameters": np.transpose([(*f.formulas, *[0] * 6)[:6] for f in families]),
        "prior": [f.prior_belief for f in families],
        "fixed_truth": [np.nan if c.truth is None else c.truth for c in classes],
        "fixed_mean": [
            np.nan if c.truth is None else c.reward.true_mean_at(c.truth) for c in classes
        ],
        "least_mean": [f.mean_range[0] for f in families],
        "greatest_mean": [f.mean_range[1] for f in families],
        "two_valued": [f.two_valued for f in families],
        "shown_class": [k for k, _ in shown],
        "shown_part": [part for _, part in shown],
        "actions": range(len(classes) + 1),
    }
    sizes = {"class": len(classes), "column": len(shown), "action": len(classes) + 1}
    constants = allocate(record_type(Classes, used, family=len(used), **sizes), 1)
    for name, value in fields.items():
        constants[name] = value
    return constants


class Blocks:
    """How ``count`` lanes of a scenario are cut into blocks, and Python's way into those."""

    def __init__(self, scenario: Scenario, count: int, single: bool = False) -> None:
        """``single`` makes blocks of one lane, whose kernels compile and run soonest."""
        self.count, self.size = count, scenario.num_classes
        self.width = 1 if single else 128 if self.size <= 4 else 64 if self.size <= 24 else 8
        self.number = -(-count // self.width)

    def record_type(self, kind: type, **sizes: int) -> np.dtype[Any]:
        return record_type(kind, (), **{"class": self.size, "lane": self.width}, **sizes)

    def bytes_of(self, *kinds: type) -> int:
        return self.number * sum(self.record_type(kind).itemsize for kind in kinds)

    def allocate(self, kind: type, **sizes: int) -> Array:
        """One record of this kind for each block."""
        return allocate(self.record_type(kind, **sizes), self.number)

    def allocate_states(self) -> Array:
        states = self.allocate(State)
        states["count"] = np.minimum(self.count - self.width * np.arange(self.number), self.width)
        return states

    def read(self, records: Array, name: str) -> Array:
        """A copy of one field, with the lane as its first axis."""
        by_lane = np.moveaxis(records[name], -1, 1)
        return by_lane.reshape(self.number * self.width, *by_lane.shape[2:])[: self.count].copy()

    def write(self, records: Array, name: str, values: Any, chosen: Array | None = None) -> None:
        """Set one field in all lanes, or the chosen ones. The lane is the first axis."""
        lanes = np.arange(self.count) if chosen is None else np.flatnonzero(chosen)
        np.moveaxis(records[name], -1, 1)[np.divmod(lanes, self.width)] = values
