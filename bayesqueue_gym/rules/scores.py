"""From a score for each activity to a choice for each station."""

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
"""The substreams of a decision. Unknown u's posterior draw has POSTERIOR_DRAWS + u."""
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
    action: Annotated[Ints, "station", "lane"]


@inline
def step_key(state: State, memory: Memory, i: int) -> Key:
    """The random stream of lane ``i``'s present decision."""
    return branch(memory.key[i], state.time[i])


@inline
def draw_among(state: State, keys: Array, i: int, s: int, count: int) -> int:
    """Draw one of ``count`` tied choices, from 0, by a memory's keys. Each station has a stream."""
    substream = TIE_BREAK + (s << STATION_SHIFT)
    return int(uniform(branch(keys[i], state.time[i]), substream) * count)


@inline
def score_myopically(classes: Classes, state: State, memory: Mutable[Memory]) -> None:
    """Score each activity by the reward rate that the belief expects, μ (r̄ + h/γ)."""
    for a in range(len(state.busy)):
        saved = classes.waiting_cost[a]
        for i in range(lane_count(state)):
            pay = believed_pay(classes, state, a, i) + saved
            memory.score[a, i] = believed_rate(classes, state, a, i) * pay


@inline
def serve_best(state: State, memory: Mutable[Memory]) -> None:
    """Start the activities with the highest total score. No station idles by choice, and ties are
    broken uniformly at random."""
    serve_above(state, memory, -np.inf)


@inline
def serve_above(state: State, memory: Mutable[Memory], least: float) -> None:
    """As ``serve_best``, but start no activity that scores below ``least``."""
    _serve_above(state, memory.key, memory.score, float(least), memory.action)


@stage
def _serve_above(
    state: State, keys: Array, given: Array, least: float, actions: Mutable[Array]
) -> None:
    """This stage takes a memory's fields, so that all kinds of memory share its compiled code."""
    n = lane_count(state)
    # The choices that score at least a lane's ``level`` are tied for the best.
    level = scratch(state.time, np.float64)
    scores = scratch(state.busy, np.float64)
    tied = scratch(state.time, np.int64)
    for s in range(len(state.free)):
        for i in range(n):
            level[i] = max(least, -_LARGEST)
        for j in range(1, state.menu_size[s] + 1):
            a = activity_at(state, s, j)
            for i in range(n):
                score = select(given[a, i] > _LARGEST, _LARGEST, given[a, i])
                score = select(is_ready(state, a, i), score, -np.inf)
                scores[a, i] = score
                tying = score - TIE * abs(score)
                level[i] = select(tying > level[i], tying, level[i])
        for i in range(n):
            tied[i] = 0
            actions[s, i] = 0
        for j in range(1, state.menu_size[s] + 1):
            a = activity_at(state, s, j)
            for i in range(n):
                is_best = scores[a, i] >= level[i]
                actions[s, i] = select(is_best, j, actions[s, i])
                tied[i] += is_best
        several = 0
        for i in range(n):
            several |= tied[i] >> 1  # The shift leaves 0 unless two or more are tied.
        if several:
            _break_ties(state, keys, s, scores, level, tied, actions)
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
    """Make the only choice where there is just one, and count each lane's other ``options``."""
    for i in range(lane_count(state)):
        options[i] = state.may_idle - 1
    for s in range(len(state.free)):
        for i in range(lane_count(state)):
            memory.action[s, i] = 0
    for a in range(len(state.busy)):
        s = state.station_of[a]
        j = state.choice_of[a]
        for i in range(lane_count(state)):
            ready = is_ready(state, a, i)
            memory.action[s, i] = select(ready, j, memory.action[s, i])
            options[i] += ready
