"""From a score for each activity to a choice for each station.

A *station* ``s`` is a pool of servers. An *activity* ``a`` is one station serving one class, and is
*ready* if a customer waits and a server is free. A station's *choice* ``j`` is 0 to idle, or else
the place of an activity in the station's menu, from 1. A *lane* ``i`` is one of the episodes that
run side by side.

A *rule* is the compiled form of a policy. It writes scores into its ``Memory``, and the ``serve_``
functions here write its action. Its random numbers come from *streams*, each named by a key.
"""

from typing import Annotated

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import Floats, Ints, Keys, Record, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.state import (
    Classes,
    State,
    activity_at,
    believed_pay,
    believed_rate,
    is_ready,
    lane_count,
)
from bayesqueue_gym.model.random_numbers import Key, branch, uniform
from bayesqueue_gym.rules.matching import settle_conflicts
from bayesqueue_gym.support.arrays import Array

TIE_BREAK, EXPLORATION, POSTERIOR_DRAWS = range(3)
"""The substreams of a decision. Hidden parameter u is drawn in POSTERIOR_DRAWS + u."""
TIE = 1e-12
"""Scores that differ by less than this share, as by rounding, are equal."""
STATION_SHIFT = 32
"""Station s breaks ties in the substream TIE_BREAK + (s << STATION_SHIFT)."""
LARGEST_DRAW = 1e280
"""A mean that is drawn from a belief is cut here, so that scores made from it stay finite."""
_LARGEST = float(np.finfo(float).max)


class Memory(Record):
    """The memory that every rule has. A rule that needs more extends this record."""

    key: Annotated[Keys, "lane"]
    """The stream of the rule's own draws."""
    score: Annotated[Floats, "activity", "lane"]
    action: Annotated[Ints, "decision", "lane"]


@inline
def step_key(state: State, memory: Memory, i: int) -> Key:
    """The random stream of lane ``i``'s present decision."""
    return branch(memory.key[i], state.time[i])


@inline
def draw_among(state: State, keys: Array, i: int, s: int, count: int) -> int:
    """Draw a number from 0 to ``count`` − 1 for a tie at station ``s``, from ``Memory.key``."""
    substream = TIE_BREAK + (s << STATION_SHIFT)
    return int(uniform(branch(keys[i], state.time[i]), substream) * count)


@inline
def score_myopically(classes: Classes, state: State, memory: Mutable[Memory]) -> None:
    """Score each activity by the reward rate that the belief expects, μ (r̄ + h/γ).

    Here μ is the service rate, r̄ the mean reward, and h/γ the waiting cost that a completion
    saves: the holding cost over the discount rate.
    """
    for a in range(len(state.busy)):
        saved = classes.waiting_cost[a]
        for i in range(lane_count(state)):
            pay = believed_pay(classes, state, a, i) + saved
            memory.score[a, i] = believed_rate(classes, state, a, i) * pay


@inline
def serve_best(state: State, memory: Mutable[Memory]) -> None:
    """Start the activities with the highest total score.

    No station idles by choice, and ties are broken uniformly at random.
    """
    serve_above(state, memory, -np.inf)


@inline
def serve_above(state: State, memory: Mutable[Memory], least: float) -> None:
    """As ``serve_best``, but start no activity that scores below ``least``."""
    _serve_above(state, memory.key, memory.score, float(least), memory.action)


@stage
def _serve_above(
    state: State, keys: Array, given: Array, least: float, actions: Mutable[Array]
) -> None:
    """Do the work of ``serve_above``, with the scores ``given``.

    This takes a memory's fields, so that all kinds of memory share its compiled code.
    """
    n = lane_count(state)
    # The choices that score at least a lane's ``level`` are tied for the best.
    level = scratch(state.time, np.float64)
    scores = scratch(state.busy, np.float64)
    tied = scratch(state.time, np.int64)
    for s in range(len(state.free)):
        # The first pass finds the level. It is finite, so an activity that is not ready is below.
        for i in range(n):
            level[i] = max(least, -_LARGEST)
        for j in range(1, state.menu_size[s] + 1):
            a = activity_at(state, s, j)
            for i in range(n):
                # An infinite score is capped, since subtracting its margin would give NaN.
                score = select(given[a, i] > _LARGEST, _LARGEST, given[a, i])
                score = select(is_ready(state, a, i), score, -np.inf)
                scores[a, i] = score
                least_to_tie = score - TIE * abs(score)
                level[i] = select(least_to_tie > level[i], least_to_tie, level[i])
        # The second pass counts the choices that reach the level, and takes the last of them.
        for i in range(n):
            tied[i] = 0
            actions[s, i] = 0
        for j in range(1, state.menu_size[s] + 1):
            a = activity_at(state, s, j)
            for i in range(n):
                is_best = scores[a, i] >= level[i]
                actions[s, i] = select(is_best, j, actions[s, i])
                tied[i] += is_best
        any_tie = 0
        for i in range(n):
            any_tie |= tied[i] >> 1  # The shift leaves 0 unless two or more are tied.
        if any_tie:
            _break_ties(state, keys, s, scores, level, tied, actions)
    # Each station has chosen alone, so two of them may want the same customer.
    if state.shares_classes:
        settle_conflicts(state, given, least, actions)


@inline
def _break_ties(
    state: State,
    keys: Array,
    s: int,
    scores: Array,
    level: Array,
    tied: Mutable[Array],
    actions: Mutable[Array],
) -> None:
    """Give station ``s`` one of its best choices, uniformly at random.

    ``tied`` comes in as the number of those choices. It then counts down how many to pass over.
    """
    for i in range(lane_count(state)):
        tied[i] = draw_among(state, keys, i, s, tied[i])
    for j in range(1, state.menu_size[s] + 1):
        a = activity_at(state, s, j)
        for i in range(lane_count(state)):
            is_best = scores[a, i] >= level[i]
            actions[s, i] = select(is_best & (tied[i] == 0), j, actions[s, i])
            tied[i] -= is_best


@inline
def serve_any(state: State, memory: Mutable[Memory], options: Mutable[Array]) -> None:
    """Give each station its last ready activity, or let it idle if it has none.

    ``options`` gets each lane's number of ready activities, less one unless idling is allowed.
    Each decision that is not a station's counts as one more. Where the sum is not positive, there
    was nothing to decide.
    """
    other_decisions = len(memory.action) - len(state.free)
    for i in range(lane_count(state)):
        options[i] = state.may_idle - 1 + other_decisions
    for d in range(len(memory.action)):
        for i in range(lane_count(state)):
            memory.action[d, i] = 0
    for a in range(len(state.busy)):
        s = state.station_of[a]
        j = state.choice_of[a]
        for i in range(lane_count(state)):
            ready = is_ready(state, a, i)
            memory.action[s, i] = select(ready, j, memory.action[s, i])
            options[i] += ready
