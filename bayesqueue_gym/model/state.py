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
from bayesqueue_gym.records import Flags, Floats, Ints, Keys, Record, allocate, by_tag, record_type

LONGEST_QUEUE = 2**60
LOSSES, FACTORS, POOLED = "loses_customers", "has_factors", "has_pool"
"""The tags by which a kernel gets the code for what goes beyond the paper's model."""


class FixedTruths(Record):
    """The part of ``Classes`` that a rule cannot read."""

    fixed_truth: Annotated[Floats, "class"]
    """NaN where θ is drawn."""
    fixed_mean: Annotated[Floats, "class"]
    """E[R | θ] at that truth, or NaN."""


class Classes(FixedTruths):
    """The constants of a scenario. Its type is tagged with the reward families that it uses,
    and with those of ``LOSSES`` and ``FACTORS`` that apply."""

    step_rate: float
    discount_rate: float
    arrival_rate: Annotated[Floats, "class"]
    service_rate: Annotated[Floats, "class"]
    step_cost: Annotated[Floats, "class"]
    """h / m, which each customer present costs in a step."""
    holding_saved: Annotated[Floats, "class"]
    """The cost of waiting, which a completion earns on top of its reward: h / γ if patient."""
    servers: int
    capacity: Annotated[Ints, "class"]
    loss_cost: Annotated[Floats, "class"]
    initial_queue: Annotated[Ints, "class"]

    arrival_from: Annotated[Floats, "class"]
    arrival_to: Annotated[Floats, "class"]
    """A step's uniform number between the two is an arrival of this class."""
    completion_from: float
    completion_to: Annotated[Floats, "class"]
    """One between these is a completion, if this class is in service."""
    leaving_from: Annotated[Floats, "class"]
    leaving_chance: Annotated[Floats, "class"]
    """From there on, each waiting customer has a stretch this long, in which it abandons."""

    family: Annotated[Ints, "class"]
    """The family's place in ``FAMILIES``. ``with_family`` turns it into code."""
    leader: Annotated[Ints, "class"]
    """The first class with the same hidden truth."""
    first_of_family: Annotated[Ints, "family"]
    """One class of each family in use."""
    parameters: Annotated[Floats, 6, "class"]
    prior: Annotated[Floats, "class", 2]
    least_mean: Annotated[Floats, "class"]
    greatest_mean: Annotated[Floats, "class"]
    two_valued: Annotated[Flags, "class"]

    shown_class: Annotated[Ints, "column"]
    shown_part: Annotated[Ints, "column"]
    """Whose each entry of an observation is, and after the K queues, which part of its belief.
    The numbers in service have the part 0, and are written apart."""
    actions: Annotated[Ints, "action"]
    """0 to K."""


class Hidden(Record):
    """The part of a ``State`` that a rule cannot read: the truth, and all that is to come."""

    truth: Annotated[Floats, "class", "lane"]
    worth: Annotated[Floats, "class", "lane"]
    """c = μ (E[R | θ] + h / γ)."""
    last_step: Annotated[Ints, "lane"]
    """Where a geometric ending falls."""
    seed: Annotated[Keys, "lane"]
    episode: Annotated[Ints, "lane"]
    """How many episodes this seed has begun."""
    episode_key: Annotated[Keys, "lane"]
    event_key: Annotated[Keys, "lane"]
    reward_key: Annotated[Keys, "class", "lane"]


class State(Hidden):
    """Its type is tagged ``POOLED`` where a service, once started, runs to its end."""

    count: int
    """How many of the lanes are in use."""
    first: int
    """The number of this block's first lane."""
    may_idle: bool
    time: Annotated[Ints, "lane"]
    serving: Annotated[Ints, "lane"]
    """The class that this step's action serves or starts, from 1; or 0."""
    ended: Annotated[Ints, "lane"]
    paid: Annotated[Floats, "lane"]
    """The class, from 1, whose service ended in the last step, and what it paid; or 0."""
    free: Annotated[Ints, "lane"]
    busy: Annotated[Ints, "class", "lane"]
    """In a pool: the idle servers, and those that each class holds."""

    length: Annotated[Ints, "class", "lane"]
    """The customers present, those in service included."""
    served: Annotated[Ints, "class", "lane"]
    belief: Annotated[Floats, 2, "class", "lane"]
    """The two numbers that the family calls (a, b)."""
    mean: Annotated[Floats, "class", "lane"]
    """E[R | belief]."""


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


queued = by_tag(
    POOLED,
    lambda state, k, i: state.length[k, i] - state.busy[k, i],
    lambda state, k, i: state.length[k, i],
)
"""(state, k, i) → the queue as it is observed: the customers whom no server is tied to."""

is_ready = by_tag(
    POOLED,
    lambda state, k, i: (state.length[k, i] > state.busy[k, i]) & (state.free[i] > 0),
    lambda state, k, i: state.length[k, i] > 0,
)
"""(state, k, i) → whether an action can serve class k."""

in_service = by_tag(
    POOLED,
    lambda state, k, i: state.busy[k, i],
    lambda state, k, i: np.int64(state.serving[i] == k + 1),
)
"""(state, k, i) → how many of class k are served, once the step's action is applied."""


@functools.lru_cache(maxsize=64)
def class_constants(scenario: Scenario) -> Array:
    """An array of one ``Classes``. It is shared, and nothing may write to it."""
    classes, rate = scenario.classes, scenario.step_rate
    families = [c.reward for c in classes]
    shown = [(k, 0) for k in range(len(classes))]
    shown += [(k, j) for k, f in enumerate(families) for j in range(len(f.belief_names))]
    shown += [] if scenario.preemptive else shown[: len(classes)]
    leaving = np.cumsum([0.0, *(c.abandonment_rate * (c.capacity or 0) for c in classes)])
    serving = scenario.servers * max(c.service_rate for c in classes)
    arrivals = np.cumsum([0.0, *(c.arrival_rate for c in classes)])
    used = tuple(name for name in FAMILIES if name in scenario.families)
    fields = {
        "step_rate": rate,
        "discount_rate": scenario.discount_rate,
        "arrival_rate": [c.arrival_rate for c in classes],
        "service_rate": [c.service_rate for c in classes],
        "step_cost": [c.holding_cost / rate for c in classes],
        "holding_saved": [c.cost_of_waiting(scenario.discount_rate) for c in classes],
        "servers": scenario.servers,
        "capacity": [c.capacity or 2 * LONGEST_QUEUE for c in classes],
        "loss_cost": [c.loss_cost for c in classes],
        "leaving_from": (arrivals[-1] + serving + leaving[:-1]) / rate,
        "leaving_chance": [c.abandonment_rate / rate for c in classes],
        "leader": scenario.leaders,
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
    tags = (*used, *[LOSSES] * scenario.loses_customers, *[FACTORS] * scenario.has_factors)
    constants = allocate(record_type(Classes, tags, family=len(used), **sizes), 1)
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
        self._tags, self._may_idle = (POOLED,) * (not scenario.preemptive), scenario.may_idle

    def record_type(self, kind: type, **sizes: int) -> np.dtype[Any]:
        tags = self._tags if kind is State else ()
        return record_type(kind, tags, **{"class": self.size, "lane": self.width}, **sizes)

    def bytes_of(self, *kinds: type) -> int:
        return self.number * sum(self.record_type(kind).itemsize for kind in kinds)

    def allocate(self, kind: type, **sizes: int) -> Array:
        """One record of this kind for each block."""
        return allocate(self.record_type(kind, **sizes), self.number)

    def allocate_states(self) -> Array:
        states = self.allocate(State)
        states["first"], states["may_idle"] = self.width * np.arange(self.number), self._may_idle
        states["count"] = np.minimum(self.count - states["first"], self.width)
        return states

    def read(self, records: Array, name: str) -> Array:
        """A copy of one field, with the lane as its first axis."""
        by_lane = np.moveaxis(records[name], -1, 1)
        return by_lane.reshape(self.number * self.width, *by_lane.shape[2:])[: self.count].copy()

    def write(self, records: Array, name: str, values: Any, chosen: Array | None = None) -> None:
        """Set one field in all lanes, or the chosen ones. The lane is the first axis."""
        lanes = np.arange(self.count) if chosen is None else np.flatnonzero(chosen)
        np.moveaxis(records[name], -1, 1)[np.divmod(lanes, self.width)] = values
