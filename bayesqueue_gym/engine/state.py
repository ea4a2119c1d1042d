"""What the kernels know of a scenario, and of its running episodes.

A *lane* is one running episode. A ``State`` holds a *block* of lanes, with the lane as the last
axis of every field. So a loop over lanes vectorizes, and a whole block stays in the fastest cache.
At a single station, class k has activity k, whose reward is unknown k.
"""

import math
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
    RowsOf,
    allocate,
    copy_fields,
    private,
    record_type,
)
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array

LONGEST_QUEUE = 2**60
SLOWEST = 1e-30
"""An unknown service rate counts as at least this, so that it can be divided by."""
_BLOCK_WIDTHS = {4: MOST_LANES, 24: 128, math.inf: 32}
"""Up to each number of activities, a block has this many lanes.

A wide block spreads the cost of starting each loop, but it must stay in the processor's cache.
"""
_PLUS, _MINUS, _CONSTANT = range(3)
"""A list of ``Count`` is an array with these rows."""


class FixedTruths(Record):
    """The part of ``Classes`` that a rule cannot read."""

    fixed_truth: Annotated[Floats, "unknown"]
    """This is the θ that the scenario fixes, or NaN where θ is drawn."""
    fixed_mean: Annotated[Floats, "unknown"]
    """This is E[R | θ] at the fixed truth, or NaN where θ is drawn."""


class Classes(FixedTruths):
    """The constants of a scenario."""

    has_factors: bool
    has_unknown_rates: bool
    has_slots: bool
    is_misspecified: bool
    """These flags say what the scenario adds to the paper's model. A step skips unused work."""

    is_continuous: bool
    """Whether a step lasts as long as it does in continuous time. See ``model/continuous.py``."""

    step_rate: float
    discount_rate: float
    servers: Annotated[Ints, "station"]
    preemptive: Annotated[Flags, "station"]
    steps_per_slot: float
    slots_repeat: bool
    staffing: Annotated[Ints, "slot", "station"]
    arrival_share: Annotated[Floats, "slot", "class"]
    """These two tables are as in ``Schedule``, with a last row that has each column's maximum."""

    arrival_rate: Annotated[Floats, "class"]
    abandonment_rate: Annotated[Floats, "class"]
    step_cost: Annotated[Floats, "class"]
    """Each customer present costs h / m in a step."""
    capacity: Annotated[Ints, "class"]
    loss_cost: Annotated[Floats, "class"]
    initial_queue: Annotated[Ints, "class"]
    first_value: Annotated[Ints, "counter"]
    """Each counter starts an episode at this."""
    cleared: Annotated[Ints, "cleared"]
    cleared_with: Annotated[Ints, "cleared"]
    """Each of the first counters goes back to 0 when the class in the second is empty."""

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
    route_from: Annotated[Ints, "route"]
    route_to: Annotated[Ints, "route"]
    route_chance: Annotated[Floats, "route"]
    """With its chance, a route takes the customer of an activity on to a class."""

    pool: Annotated[Ints, "decision"]
    lasts: Annotated[Flags, "decision"]
    may_pass: Annotated[Flags, "decision"]
    moves_on: Annotated[Flags, "decision"]
    first_choice: Annotated[Ints, "decision"]
    choice_count: Annotated[Ints, "decision"]
    needs: Annotated[Ints, 3, "choice"]
    choice_counter: Annotated[Ints, "choice_change", "choice"]
    choice_amount: Annotated[Ints, "choice_change", "choice"]
    """These are the decisions and the choices of ``EventTable``. ``count_at`` reads ``needs``."""
    placed_in: Annotated[Ints, "choice"]
    """A choice of a stream sends customers to this class. Any other has NONE."""

    chance: Annotated[Floats, "event"]
    start: Annotated[Floats, "event"]
    end: Annotated[Floats, "event"]
    """These three are the rates and the intervals of ``EventTable``, over the step rate m."""
    per: Annotated[Ints, 3, "event"]
    guards: Annotated[Ints, 3, "guard"]
    first_guard: Annotated[Ints, "outcome"]
    share_column: Annotated[Ints, "event"]
    slot_share: Annotated[Floats, "slot", "varying"]
    """An event whose rate varies by slot has a column of ``slot_share``. Others have NONE."""
    event_counter: Annotated[Ints, "event_change", "outcome"]
    event_amount: Annotated[Ints, "event_change", "outcome"]
    grows: Annotated[Ints, "outcome"]
    shrinks: Annotated[Ints, "outcome"]
    leaves: Annotated[Ints, "outcome"]
    joins: Annotated[Ints, "outcome"]
    in_service: Annotated[Flags, "outcome"]
    is_refusal: Annotated[Flags, "outcome"]
    cost: Annotated[Floats, "outcome"]
    pays: Annotated[Ints, "outcome"]
    tries: Annotated[Ints, "outcome"]
    fails: Annotated[Flags, "outcome"]
    failure: Annotated[Ints, "outcome"]
    """These are the table's other columns. Their last row is the outcome in which nothing happens.

    Only ``choices``, ``chances`` and ``dynamics`` work out what the table means.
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
    """This only gives the shape of an observation."""
    actions: Annotated[Flags, "choice"]
    """This only gives the shape of a mask."""


class Hidden(Record):
    """The part of a ``State`` that a rule cannot read: the truth, and all that is to come."""

    counters: Annotated[Ints, "counter", "lane"]
    """These are all the counters of ``model/counters.py``. ``State`` names the shown ones."""
    event: Annotated[Ints, "lane"]
    """This row of the table happened in the last step. It may show a hidden phase."""
    truth: Annotated[Floats, "unknown", "lane"]
    true_mean: Annotated[Floats, "unknown", "lane"]
    """``truth`` is θ, and ``true_mean`` is E[R | θ]."""
    other_belief: Annotated[Floats, 2, "unknown", "lane"]
    other_mean: Annotated[Floats, "unknown", "lane"]
    """Under a wrong prior, these hold the belief that is set aside. See ``wrong_beliefs.py``."""
    reward_rate: Annotated[Floats, "activity", "lane"]
    """The reward rate is c = μ (E[R | θ] + h / γ)."""
    last_step: Annotated[Ints, "lane"]
    """An episode with a geometric ending stops at this step."""
    steps_cut: Annotated[Ints, "lane"]
    """In training, a lane's episodes may be truncated this many steps before the horizon."""
    span: Annotated[Floats, "lane"]
    ends_by: Annotated[Ints, "lane"]
    """In continuous time, a step lasts ``span`` times 1/m. ``clock.py`` lists how it can end."""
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
    serving: Annotated[Ints, "decision", "lane"]
    """The choice that took effect in this step, or 0 for none. The stations come first."""
    ended: Annotated[Ints, "lane"]
    """This is the unknown, counted from 1, that the last step's event ``shows``, or else 0.

    It belongs to the activity that completed, or to the rate whose attempt failed.
    """
    paid: Annotated[Floats, "lane"]
    """This is what a completion paid."""

    shown_counters: Annotated[Ints, "shown", "lane", RowsOf("counters")]
    length: Annotated[Ints, "class", "lane", RowsOf("shown_counters")]
    """The customers present, those in service included."""
    held: Annotated[Ints, "class", "lane", RowsOf("shown_counters")]
    busy: Annotated[Ints, "activity", "lane", RowsOf("shown_counters")]
    free: Annotated[Ints, "station", "lane", RowsOf("shown_counters")]
    """``held`` and ``busy`` count the servers at work, by class and by activity, and ``free`` the
    idle ones. A preemptive server is at work only from the action to the end of the step."""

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
def worth_trying(state: State, of_first_lane: int, start: int, stop: int) -> range:
    """The values from ``start`` to ``stop`` that a lane may have. One lane has just its own."""
    if lane_count(state) == 1:
        return range(max(start, of_first_lane), min(stop, of_first_lane + 1))
    return range(start, stop)


@inline
def activity_at(state: State, s: int, choice: int) -> int:
    return int(state.menus[state.menu_start[s] + choice - 1])


@inline
def option_at(classes: Classes, state: State, d: int, choice: int) -> int:
    """Number what a choice of decision d picks, among the activities and then the placements."""
    if d < len(state.free):
        return activity_at(state, d, choice)
    # Of the choices before this one, d + 1 pick nothing.
    return int(classes.first_choice[d] + choice - (d + 1))


@inline
def count_at(state: State, counts: Array, row: int, i: int) -> int:
    """The value in lane ``i`` of one ``Count`` from a list, such as ``Classes.per``."""
    plus = state.counters[counts[_PLUS, row], i]
    minus = state.counters[counts[_MINUS, row], i]
    return int(plus - minus + counts[_CONSTANT, row])


@inline
def is_constant(counts: Array, row: int) -> bool:
    """Whether a ``Count`` from a list is the same positive number in every state."""
    return bool(counts[_PLUS, row] == counts[_MINUS, row] and counts[_CONSTANT, row] > 0)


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
        "option": len(network.activities) + len(network.placed_in),
        "station": len(network.stations),
        "decision": len(scenario.events.decisions),
        "counter": len(scenario.events.counters),
        "shown": scenario.events.counters.shown,
    }


class Blocks:
    """How ``count`` lanes of a scenario are cut into blocks, and Python's way into those."""

    def __init__(self, scenario: Scenario, count: int, single: bool = False) -> None:
        """``single`` makes blocks of one lane, which take the least memory."""
        self.scenario = scenario
        self.count = count
        activities = len(scenario.network.activities)
        usual = next(width for most, width in _BLOCK_WIDTHS.items() if activities <= most)
        self.width = 1 if single else usual
        self.number = -(-count // self.width)

    def record_type(self, kind: type, **sizes: int) -> np.dtype[Any]:
        return record_type(kind, **axis_sizes(self.scenario), lane=self.width, **sizes)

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
        states["counters"] = self.scenario.events.counters.column("start")[:, None]
        states["may_idle"] = self.scenario.may_idle
        states["shares_classes"] = network.shares_classes
        for name in ("class_of", "station_of", "choice_of"):
            states[name] = getattr(network, name)
        states["menus"] = np.concatenate(network.menus)
        menu_sizes = np.array([len(menu) for menu in network.menus])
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
