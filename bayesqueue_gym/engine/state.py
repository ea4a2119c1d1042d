"""What the kernels know of a scenario, and of its running episodes.

A *lane* is one running episode. A ``State`` holds a *block* of lanes, with the lane as the last
axis of every field. So a loop over lanes vectorizes, and a whole block stays in the fastest cache.
At a single station, class k has activity k, whose reward is unknown k.
"""

from typing import Annotated, Any

import numpy as np

from bayesqueue_gym.compiling.jit import inline, select
from bayesqueue_gym.compiling.record_access import MOST_LANES
from bayesqueue_gym.compiling.records import (
    Flags,
    Floats,
    Ints,
    Keys,
    Record,
    allocate,
    copy_fields,
    private,
    record_type,
)
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array

LONGEST_QUEUE = 2**60
SLOWEST = 1e-30
"""An unknown service rate counts as at least this, so that it can be divided by."""
WIDE_BLOCK = MOST_LANES
NARROW_BLOCK = 32
MOST_FOR_WIDE = 24
"""With more activities than this a block is narrow, so that it still fits the fastest cache."""


class FixedTruths(Record):
    """The part of ``Classes`` that a rule cannot read."""

    fixed_truth: Annotated[Floats, "unknown"]
    """This is the θ that the scenario fixes, or NaN where θ is drawn."""
    fixed_mean: Annotated[Floats, "unknown"]
    """This is E[R | θ] at the fixed truth, or NaN where θ is drawn."""


class Classes(FixedTruths):
    """The constants of a scenario."""

    has_losses: bool
    has_routes: bool
    has_factors: bool
    has_unknown_rates: bool
    has_slots: bool
    """These flags say what the scenario adds to the paper's model. A step skips unused work."""

    step_rate: float
    discount_rate: float
    servers: Annotated[Ints, "station"]
    preemptive: Annotated[Flags, "station"]
    steps_per_slot: float
    staffing: Annotated[Ints, "slot", "station"]
    arrival_share: Annotated[Floats, "slot", "class"]
    """These two tables are as in ``Schedule``, with a last row that has each column's maximum."""

    arrival_rate: Annotated[Floats, "class"]
    step_cost: Annotated[Floats, "class"]
    """Each customer present costs h / m in a step."""
    capacity: Annotated[Ints, "class"]
    loss_cost: Annotated[Floats, "class"]
    initial_queue: Annotated[Ints, "class"]

    service_rate: Annotated[Floats, "activity"]
    attempt_rate: Annotated[Floats, "activity"]
    rate_of: Annotated[Ints, "activity"]
    """These three are as in ``Activity``. ``believed_rate`` gives a rate that may be unknown."""
    covariance: Annotated[Floats, "activity"]
    """This is the covariance of an activity's rate and its mean reward, over χ (1 − χ).

    It is 0 unless the two share a factor.
    """
    waiting_cost: Annotated[Floats, "activity"]
    """A completion earns the cost of waiting on top of its reward.

    For a class that never abandons, that cost is h / γ.
    """

    chance: Annotated[Floats, "event"]
    start: Annotated[Floats, "event"]
    end: Annotated[Floats, "event"]
    """These three are the rates and the intervals of the table of events, over the step rate m.

    The table's other columns follow, as ``Event`` names them. Those have one more row, in which
    nothing happens.
    """
    source: Annotated[Ints, "outcome"]
    subject: Annotated[Ints, "outcome"]
    leaves: Annotated[Ints, "outcome"]
    joins: Annotated[Ints, "outcome"]
    frees: Annotated[Ints, "outcome"]
    cost: Annotated[Floats, "outcome"]
    pays: Annotated[Ints, "outcome"]
    tries: Annotated[Ints, "outcome"]
    fails: Annotated[Flags, "outcome"]
    failure: Annotated[Ints, "outcome"]
    first_class: Annotated[Ints, "outcome"]
    first_change: Annotated[Ints, "outcome"]
    """An event first changes the length of ``first_class`` by ``first_change``.

    That is −1 for the class that a customer leaves, or else 1 for the class that one joins. If
    nobody moves, both are 0.
    """

    activity_of: Annotated[Ints, "unknown"]
    family: Annotated[Ints, "unknown"]
    """The family's place in ``FAMILIES``. ``with_family`` turns it into code."""
    leader: Annotated[Ints, "unknown"]
    follower: Annotated[Ints, "unknown"]
    """Unknowns that share a hidden truth form a ring. ``leader`` is the first of them, and
    ``follower`` is the next."""
    first_of_family: Annotated[Ints, "family"]
    """This lists the first unknown of each family in use."""
    parameters: Annotated[Floats, 6, "unknown"]
    prior: Annotated[Floats, "unknown", 2]
    least_mean: Annotated[Floats, "unknown"]
    greatest_mean: Annotated[Floats, "unknown"]
    two_valued: Annotated[Flags, "unknown"]

    shown_unknown: Annotated[Ints, "belief"]
    shown_part: Annotated[Ints, "belief"]
    shown_activity: Annotated[Ints, "service"]
    """These three say what the columns of an observation hold after the queues. See ``Layout``."""
    columns: Annotated[Flags, "column"]
    actions: Annotated[Flags, "action"]
    """``columns`` and ``actions`` only give the shapes of an observation and of a mask."""


class Hidden(Record):
    """The part of a ``State`` that a rule cannot read: the truth, and all that is to come."""

    truth: Annotated[Floats, "unknown", "lane"]
    true_mean: Annotated[Floats, "unknown", "lane"]
    """``truth`` is θ, and ``true_mean`` is E[R | θ]."""
    reward_rate: Annotated[Floats, "activity", "lane"]
    """The reward rate is c = μ (E[R | θ] + h / γ)."""
    last_step: Annotated[Ints, "lane"]
    """An episode with a geometric ending stops at this step."""
    seed: Annotated[Keys, "lane"]
    episode: Annotated[Ints, "lane"]
    """How many episodes this seed has begun."""
    episode_key: Annotated[Keys, "lane"]
    event_key: Annotated[Keys, "lane"]
    reward_key: Annotated[Keys, "unknown", "lane"]


class State(Hidden):
    """A block of lanes, with what a rule must know of the stations."""

    count: int
    """How many of the lanes are in use."""
    first: int
    """The number of this block's first lane."""
    may_idle: bool
    shares_classes: bool
    """Whether two stations can want the same customer."""
    class_of: Annotated[Ints, "activity"]
    station_of: Annotated[Ints, "activity"]
    choice_of: Annotated[Ints, "activity"]
    menus: Annotated[Ints, "activity"]
    menu_start: Annotated[Ints, "station"]
    menu_size: Annotated[Ints, "station"]
    """These are as in ``Network``. The menus lie end to end, and ``activity_at`` reads them."""

    time: Annotated[Ints, "lane"]
    slot: Annotated[Ints, "lane"]
    place: Annotated[Floats, "lane"]
    first_place: Annotated[Floats, "lane"]
    ticks: Annotated[Ints, "lane"]
    """The clock is kept only with slots. ``place`` in the cycle was ``first_place`` when the clock
    started, ``ticks`` steps ago."""
    serving: Annotated[Ints, "station", "lane"]
    """The choice that took effect in this step; 0 if it started nobody."""
    event: Annotated[Ints, "lane"]
    """The row of the table that happened in the last step."""
    ended: Annotated[Ints, "lane"]
    """This is the unknown, counted from 1, that the last step's event ``shows``, or else 0.

    It belongs to the activity that completed, or to the rate whose attempt failed.
    """
    paid: Annotated[Floats, "lane"]
    """This is what a completion paid."""
    free: Annotated[Ints, "station", "lane"]
    busy: Annotated[Ints, "activity", "lane"]
    held: Annotated[Ints, "class", "lane"]
    """``free`` counts the idle servers. ``busy`` and ``held`` count those at work, by activity and
    by class. A preemptive server is at work only from the action to the end of the step."""

    length: Annotated[Ints, "class", "lane"]
    """The customers present, those in service included."""
    served: Annotated[Ints, "unknown", "lane"]
    """How many rewards, or attempts, have been drawn."""
    belief: Annotated[Floats, 2, "unknown", "lane"]
    """The two numbers that the family calls (a, b)."""
    mean: Annotated[Floats, "unknown", "lane"]
    """E[R | belief]."""


@inline
def class_count(state: State) -> int:
    return len(state.length)


@inline
def activity_count(state: State) -> int:
    return len(state.busy)


@inline
def block_width(state: State) -> int:
    return len(state.time)


@inline
def lane_count(state: State) -> int:
    return state.count


@inline
def activity_at(state: State, s: int, choice: int) -> int:
    return int(state.menus[state.menu_start[s] + choice - 1])


@inline
def queued(state: State, k: int, i: int) -> int:
    """The customers of class k whom no server holds. An observation shows this number."""
    return int(state.length[k, i] - state.held[k, i])


@inline
def is_ready(state: State, a: int, i: int) -> bool:
    """Whether activity a can be started."""
    has_server = state.free[state.station_of[a], i] > 0
    return bool((queued(state, state.class_of[a], i) > 0) & has_server)


@inline
def rate_among(classes: Classes, means: Array, a: int, i: int) -> float:
    """Activity a's service rate, given the means of the unknowns in each lane."""
    u = classes.rate_of[a]
    return float(select(u == NONE, classes.service_rate[a], max(means[max(u, 0), i], SLOWEST)))


@inline
def believed_rate(classes: Classes, state: State, a: int, i: int) -> float:
    return rate_among(classes, state.mean, a, i)


@inline
def true_rate(classes: Classes, state: State, a: int, i: int) -> float:
    return rate_among(classes, state.true_mean, a, i)


@inline
def believed_pay(classes: Classes, state: State, a: int, i: int) -> float:
    """What a completion in this step is expected to pay.

    Where the rate shares the reward's factor, the completion itself is evidence about the reward.
    """
    if classes.covariance[a] == 0.0:
        return float(state.mean[a, i])
    chi = state.belief[0, a, i]
    rate = believed_rate(classes, state, a, i)
    return float(state.mean[a, i] + classes.covariance[a] * chi * (1.0 - chi) / rate)


def axis_sizes(scenario: Scenario) -> dict[str, int]:
    network = scenario.network
    return {
        "class": len(network.classes),
        "activity": len(network.activities),
        "unknown": len(network.unknowns),
        "station": len(network.stations),
    }


class Blocks:
    """How ``count`` lanes of a scenario are cut into blocks, and Python's way into those."""

    def __init__(self, scenario: Scenario, count: int, single: bool = False) -> None:
        """``single`` makes blocks of one lane, which take the least memory."""
        self.scenario = scenario
        self.count = count
        self.sizes = axis_sizes(scenario)
        usual = WIDE_BLOCK if self.sizes["activity"] <= MOST_FOR_WIDE else NARROW_BLOCK
        self.width = 1 if single else usual
        self.number = -(-count // self.width)

    def record_type(self, kind: type, **sizes: int) -> np.dtype[Any]:
        return record_type(kind, **self.sizes, lane=self.width, **sizes)

    def bytes_of(self, *kinds: type) -> int:
        return self.number * sum(self.record_type(kind).itemsize for kind in kinds)

    def allocate(self, kind: type, **sizes: int) -> Array:
        """One record of this kind for each block."""
        return allocate(self.record_type(kind, **sizes), self.number)

    def allocate_states(self) -> Array:
        states = self.allocate(State)
        network = self.scenario.network
        states["first"] = self.width * np.arange(self.number)
        states["count"] = np.minimum(self.count - states["first"], self.width)
        states["may_idle"] = self.scenario.may_idle
        states["shares_classes"] = network.shares_classes
        for name in ("class_of", "station_of", "choice_of"):
            states[name] = getattr(network, name)
        states["menus"] = np.concatenate(network.menus)
        menu_sizes = self.scenario.actions.sizes - 1
        states["menu_start"] = np.cumsum(menu_sizes) - menu_sizes
        states["menu_size"] = menu_sizes
        return states

    def copy_of(self, states: Array) -> Array:
        """Return a private copy of states, which any release may have pickled."""
        if states.dtype == self.record_type(State):
            return private(states)
        copy = self.allocate_states()
        copy_fields(states, copy)
        return copy

    def read(self, records: Array, name: str) -> Array:
        """A copy of one field, with the lane as its first axis."""
        by_lane = np.moveaxis(records[name], -1, 1)
        return by_lane.reshape(self.number * self.width, *by_lane.shape[2:])[: self.count].copy()

    def write(self, records: Array, name: str, values: Any, chosen: Array | None = None) -> None:
        """Set one field in all lanes, or the chosen ones. The lane is the first axis."""
        lanes = np.arange(self.count) if chosen is None else np.flatnonzero(chosen)
        np.moveaxis(records[name], -1, 1)[np.divmod(lanes, self.width)] = values
