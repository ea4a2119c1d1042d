"""From a score for each activity to a choice for each station."""

from typing import Annotated

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import Floats, Ints, Keys, Record, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.model.state import (
    Classes,
    State,
    activity_at,
    believed_pay,
    believed_rate,
    is_ready,
    lane_count,
)
from bayesqueue_gym.model.streams import Key, branch, uniform
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rules.matching import settle_conflicts

TIE_BREAK, EXPLORATION, POSTERIOR_DRAWS = range(3)
"""The substreams of a decision. Unknown u's posterior draw has POSTERIOR_DRAWS + u."""
TIE = 1e-12
"""Scores that differ by less than this share, as by rounding, are equal."""
_LARGEST = float(np.finfo(float).max)


class Memory(Record):
    """What every rule has. One that needs more extends this."""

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
    """One of ``count`` tied choices, from 0, by a memory's keys. Each station draws apart."""
    return int(uniform(branch(keys[i], state.time[i]), TIE_BREAK + (s << 32)) * count)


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
    """It takes the fields and not the record, so that all kinds of memory share its code."""
    n, level = lane_count(state), scratch(state.time, np.float64)
    scores, tied = scratch(state.busy, np.float64), scratch(state.time, np.int64)
    for s in range(len(state.free)):
        for i in range(n):
            level[i] = max(least, -_LARGEST)
        for j in range(1, state.menu_size[s] + 1):
            a = activity_at(state, s, j)
            for i in range(n):
                score = select(given[a, i] > _LARGEST, _LARGEST, given[a, i])
                score = scores[a, i] = select(is_ready(state, a, i), score, -np.inf)
                tying = score - TIE * abs(score)
                level[i] = select(tying > level[i], tying, level[i])
        for i in range(n):
            tied[i], actions[s, i] = 0, 0
        for j in range(1, state.menu_size[s] + 1):
            a = activity_at(state, s, j)
            for i in range(n):
                is_best = scores[a, i] >= level[i]
                actions[s, i] = select(is_best, j, actions[s, i])
                tied[i] += is_best
        several = 0
        for i in range(n):
            several |= tied[i] >> 1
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
        s, j = state.station_of[a], state.choice_of[a]
        for i in range(lane_count(state)):
            ready = is_ready(state, a, i)
            memory.action[s, i] = select(ready, j, memory.action[s, i])
            options[i] += ready
