"""What every rule shares: how it is called, its memory, and serving the best-scoring class.

A rule is a named tuple of constants, with a method ``choose``. What it keeps from step to step
lives in its own record, a ``Memory``, of which each block of lanes has one.
"""

from typing import Annotated

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline, method, routine
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count
from bayesqueue_gym.model.streams import Key, branch, uniform
from bayesqueue_gym.records import Floats, Ints, Keys, Record, scratch

TIE_BREAK, EXPLORATION, POSTERIOR_DRAWS = range(3)
"""The substreams of a decision. Class k's posterior draw has POSTERIOR_DRAWS + k."""

choose = method("choose")
"""(rule, classes, state, memory) writes ``memory.action``. False: a table must grow first."""


class Memory(Record):
    """What every rule has. One that needs more extends this."""

    key: Annotated[Keys, "lane"]
    """The stream of the rule's own draws."""
    score: Annotated[Floats, "class", "lane"]
    action: Annotated[Ints, "lane"]


@inline
def step_key(state: State, memory: Memory, i: int) -> Key:
    """The random stream of lane ``i``'s present decision."""
    return branch(memory.key[i], state.time[i])


@inline
def score_myopically(classes: Classes, state: State, memory: Mutable[Memory]) -> None:
    """Score each class by the reward rate that the belief expects, μ (r̄ + h/γ)."""
    for k in range(class_count(state)):
        rate, saved = classes.service_rate[k], classes.holding_saved[k]
        for i in range(lane_count(state)):
            memory.score[k, i] = rate * (state.mean[k, i] + saved)


@inline
def _is_level(score: float, best: float) -> bool:
    """Scores that differ by rounding alone are ties."""
    return abs(score - best) <= 1e-12 * abs(score)


@inline
def serve_best(state: State, memory: Mutable[Memory]) -> None:
    """Serve the waiting class with the highest score. Ties are broken uniformly at random."""
    n, best, tied = (
        lane_count(state),
        scratch(state.time, np.float64),
        scratch(state.time, np.int64),
    )
    for i in range(n):
        best[i], tied[i], memory.action[i] = -np.inf, 0, 0
    for k in range(class_count(state)):
        for i in range(n):
            score, leader, count, action = memory.score[k, i], best[i], tied[i], memory.action[i]
            level = (state.length[k, i] > 0) & _is_level(score, leader)
            ahead = (state.length[k, i] > 0) & (score > leader) & (not level)
            best[i] = score if ahead else leader
            tied[i] = 1 if ahead else count + level
            memory.action[i] = k + 1 if ahead else action
    ties = 0
    for i in range(n):
        ties += tied[i] > 1
    if ties:
        _break_ties(state, memory, best, tied)


@routine
def _break_ties(state: State, memory: Mutable[Memory], best: Array, tied: Array) -> None:
    n, to_pass = lane_count(state), scratch(state.time, np.int64)
    for i in range(n):
        to_pass[i] = int(uniform(step_key(state, memory, i), TIE_BREAK) * tied[i])
    for k in range(class_count(state)):
        for i in range(n):
            left, action = to_pass[i], memory.action[i]
            level = (state.length[k, i] > 0) & _is_level(memory.score[k, i], best[i])
            memory.action[i] = k + 1 if level & (left == 0) else action
            to_pass[i] = left - level
