"""What every rule shares: how it is called, its memory, and serving the best-scoring class.

A rule is a named tuple of constants, with a method ``choose``. What it keeps from step to step
lives in its own record, a ``Memory``, of which each block of lanes has one.
"""

import contextlib
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.jit import Mutable, inline, method, specialized
from bayesqueue_gym.model.state import (
    Classes,
    FixedTruths,
    Hidden,
    State,
    class_count,
    is_ready,
    lane_count,
)
from bayesqueue_gym.model.streams import Key, branch, uniform
from bayesqueue_gym.record_access import viewer
from bayesqueue_gym.records import Floats, Ints, Keys, Record, scratch

TIE_BREAK, EXPLORATION, POSTERIOR_DRAWS = range(3)
"""The substreams of a decision. Class k's posterior draw has POSTERIOR_DRAWS + k."""

choose = method("choose")
"""(rule, classes, state, memory) writes ``memory.action``. False: a table must grow first."""


class SeeingTruth(NamedTuple):
    """A rule that may read all of the state. Whoever wraps one so must score it under the truth."""

    rule: Any


_visible, _read_only = viewer(*Hidden.__annotations__, *FixedTruths.__annotations__), viewer()


def _choose_blindly(rule: Any, classes: Any, state: Any, memory: Mutable["Memory"]) -> Any:
    return choose(rule, _visible(classes), _visible(state), memory)


def _choose_seeing(seeing: Any, classes: Any, state: Any, memory: Mutable["Memory"]) -> Any:
    return choose(seeing.rule, _read_only(classes), _read_only(state), memory)


def decide(rule: Any, classes: Classes, state: State, memory: Mutable["Memory"]) -> Any:
    """How kernels call ``choose``. A rule that writes to the state does not compile, and one that
    reads what is hidden raises ``TruthSeenError``."""
    body = _choose_seeing if isinstance(rule, SeeingTruth) else _choose_blindly
    return body(rule, classes, state, memory)


specialized(
    decide,
    lambda rule, *_: _choose_seeing if rule.instance_class is SeeingTruth else _choose_blindly,
)


@contextlib.contextmanager
def faults_of_a_rule() -> Iterator[None]:
    """Around a kernel that holds a user's rule."""
    try:
        yield
    except NumbaError as error:
        if "modify readonly" not in str(error):
            raise
        raise InputError(
            "policy: its rule writes to the state or to the scenario's constants. Accepted: writes "
            "to its memory and to its own arrays."
        ) from error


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
    best, tied = scratch(state.time, np.float64), scratch(state.time, np.int64)
    any_tie = False
    for i in range(lane_count(state)):
        leader, count, action = -np.inf, 0, 0
        for k in range(class_count(state)):
            score, waits = memory.score[k, i], is_ready(state, k, i)
            level = waits & _is_level(score, leader)
            ahead = waits & (score > leader) & (not level)
            leader, action = score if ahead else leader, k + 1 if ahead else action
            count = 1 if ahead else count + level
        best[i], tied[i], memory.action[i] = leader, count, action
        any_tie |= count > 1
    for i in range(lane_count(state) if any_tie else 0):
        to_pass, action = (
            int(uniform(step_key(state, memory, i), TIE_BREAK) * tied[i]),
            memory.action[i],
        )
        for k in range(class_count(state)):
            level = is_ready(state, k, i) & _is_level(memory.score[k, i], best[i])
            action = k + 1 if level & (to_pass == 0) else action
            to_pass -= level
        memory.action[i] = action


@inline
def serve_if_it_gains(state: State, memory: Mutable[Memory]) -> None:
    """As ``serve_best``, for scores that are gains over idling. It idles where all are losses."""
    serve_best(state, memory)
    for i in range(lane_count(state) if state.may_idle else 0):
        if memory.action[i] and memory.score[memory.action[i] - 1, i] < 0.0:
            memory.action[i] = 0


@inline
def has_choice(state: State, i: int) -> bool:
    options = np.int64(state.may_idle)
    for k in range(class_count(state)):
        options += is_ready(state, k, i)
    return bool(options > 1)
