"""The index rules: Whittle's, and the load-aware one.

While better classes hold the server, the rest see only a share f = γ/η of discounted time. That
is as if their discount and arrival rates were 1/f times larger: a *stretch*. The load-aware rule
reads each class's index from tables at a few stretches. Whittle's rule has the stretch 1 alone.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.index.lookup import (
    MEAN_UNIT,
    ODDS_CENTRE,
    ODDS_REACH,
    ODDS_SCALE,
    Lookup,
    look_up,
)
from bayesqueue_gym.index.rivals import find_rivals
from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count, queued
from bayesqueue_gym.records import Floats, Ints, scratch
from bayesqueue_gym.rules.choice import Memory, score_myopically, serve_best

_SHADE = 1.0 - 1e-9
_UNREAD = 1e300
"""The doubt of an index that has not been looked up."""


class LastIndex(Memory):
    """Each class's index on the lowest rung. It holds until its state or its stretch moves."""

    index: Annotated[Floats, "class", "lane"]
    doubt: Annotated[Floats, "class", "lane"]
    at_table: Annotated[Ints, "class", "lane"]
    """From 1, so that 0 is nothing."""
    at_place: Annotated[Floats, "class", "lane"]
    at_length: Annotated[Ints, "class", "lane"]
    at_belief: Annotated[Floats, 2, "class", "lane"]


class Stretches(NamedTuple):
    step: float
    """Each class has a table at the stretches exp(j · step)."""
    alone: Array
    """(K,): η when only this class is ahead."""


class Shifts(NamedTuple):
    """What costs add to each class's mean reward, where customers are lost. See ``Losses``.

    All are lifted by the same reward rate, so that no score is negative.
    """

    known: Array
    least: Array
    """(K, queues): for a known reward, and the least for the class's own."""
    floors: Array
    prior_means: Array
    axis_counts: Array


class Ladders(NamedTuple):
    """Each class's rungs. See ``ladder``."""

    tables: Array
    """(rungs, K, stretches)."""
    aims: Array
    """(rungs, K)."""
    tolerances: Array
    """(K, stretches): those of the last rung."""


class IndexRule(NamedTuple):
    tables: Lookup
    ladders: Ladders
    ceilings: Array
    stretches: Stretches | None
    """None for Whittle's rule, which then compiles none of their code."""
    shifts: Shifts | None
    """None where nobody is lost."""
    every_class: bool
    """Compute every index, and not only those that could change the action."""

    def choose(
        self: Mutable["IndexRule"], classes: Classes, state: State, memory: Mutable[LastIndex]
    ) -> bool:
        level, rivals = scratch(state.time, np.float64), scratch(state.time, np.int64)
        in_play, n = scratch(state.length, np.int64), lane_count(state)
        score_myopically(classes, state, memory)
        _score_with_shifts(self.shifts, classes, state, memory)
        find_rivals(self.ceilings, classes, state, memory, level, in_play)
        for i in range(n):
            rivals[i] = 0
        for k in range(class_count(state)):
            for i in range(n):
                in_play[k, i] |= self.every_class & (queued(state, k, i) > 0)
                rivals[i] += in_play[k, i]
        complete, enough, open_choices = True, 1 if self.every_class else 2, 0
        for i in range(n):
            open_choices += rivals[i] >= enough
        for i in range(n if open_choices else 0):
            if rivals[i] >= enough:
                complete &= _score_rivals(self, classes, state, memory, in_play, i, level[i])
        if complete:
            serve_best(state, memory)
        return complete


@inline
def _score_with_shifts(
    shifts: Shifts | None, classes: Classes, state: State, memory: Mutable[Memory]
) -> None:
    if shifts is None:
        return
    for k in range(class_count(state)):
        for i in range(lane_count(state)):
            shift = shifts.least[k, min(state.length[k, i], shifts.least.shape[1] - 1)]
            memory.score[k, i] = classes.service_rate[k] * (state.mean[k, i] + shift)


@inline
def _stretch_place(
    stretches: Stretches | None, count: int, classes: Classes, state: State, i: int, level: float
) -> float:
    """log(η/γ), in steps between tables, for classes that compete at the reward rate ``level``.

    Only an empty class can be ahead: one that waits and is better is served in any case. A class
    that is ahead with chance P takes P times the share that it would take if surely ahead, so

        γ/η = 1 − Σ_j P_j λ_j / (μ_j + η_j),    η_j = max(η, η with j alone ahead).
    """
    if stretches is None:
        return 0.0
    inflow, waiting, anyone = scratch(classes.arrival_rate, np.float64), 0, False
    for k in range(class_count(state)):
        needed, chance = level / classes.service_rate[k] - classes.holding_saved[k], 0.0
        if state.length[k, i] > 0:
            waiting += 1
        elif classes.two_valued[k] and classes.least_mean[k] <= needed < classes.greatest_mean[k]:
            chance = state.mean[k, i] - classes.least_mean[k]
            chance /= classes.greatest_mean[k] - classes.least_mean[k]
        elif state.mean[k, i] > needed:
            chance = 1.0
        inflow[k] = chance * classes.arrival_rate[k]
        anyone |= chance > 0.0
    if waiting < 2 or not anyone:
        return 0.0
    gamma, low, high = classes.discount_rate, 0.0, stretches.step * (count - 1)
    for _ in range(8):
        middle = 0.5 * (low + high)
        eta, taken = gamma * math.exp(middle), 0.0
        for k in range(class_count(state)):
            taken += inflow[k] / (classes.service_rate[k] + max(eta, stretches.alone[k]))
        if gamma / eta > 1.0 - taken:
            low = middle
        else:
            high = middle
    return low / stretches.step


@inline
def _score_rivals(
    rule: Mutable[IndexRule],
    classes: Classes,
    state: State,
    memory: Mutable[LastIndex],
    in_play: Mutable[Array],
    i: int,
    level: float,
) -> bool:
    """Score lane ``i``'s classes in play by their indices. False if a table must grow first.

    An index has a *doubt*: by how much more than the tolerance it may be off. The most doubted go
    up a rung, until one class is left in play or none is in doubt. The leader is read last, as
    its myopic rate is often enough.
    """
    size, stretch_count = class_count(state), rule.ladders.tables.shape[2]
    place = _stretch_place(rule.stretches, stretch_count, classes, state, i, level)
    rungs, doubts = scratch(classes.family, np.int64), scratch(classes.family, np.float64)
    for k in range(size):
        learns = classes.least_mean[k] < classes.greatest_mean[k]
        leads = memory.score[k, i] >= level and not rule.every_class
        rungs[k], doubts[k] = 0, learns * in_play[k, i] * _UNREAD * (0.1 if leads else 1.0)
    while True:
        left, worst, complete = 0, 0.0, True
        for k in range(size):
            if memory.score[k, i] + doubts[k] < level * _SHADE and not rule.every_class:
                in_play[k, i], memory.score[k, i] = 0, 0.0
            left, worst = left + in_play[k, i], max(worst, doubts[k] * in_play[k, i])
        if worst == 0.0 or left + rule.every_class < 2:
            return True
        for k in range(size):
            if in_play[k, i] and doubts[k] > 0.4 * worst:
                index, doubts[k] = _on_rung(rule, classes, state, memory, k, i, rungs[k], place)
                memory.score[k, i], rungs[k] = index, rungs[k] + 1
                complete &= not math.isnan(index)
        if not complete:
            return False
        level = 0.0
        for k in range(size):
            known = doubts[k] if rungs[k] else 0.0
            level = max(level, (memory.score[k, i] - known) * in_play[k, i])


@inline
def _on_rung(
    rule: Mutable[IndexRule],
    classes: Classes,
    state: State,
    memory: Mutable[LastIndex],
    k: int,
    i: int,
    rung: int,
    place: float,
) -> tuple[float, float]:
    """An index and its doubt."""
    tables, aims, tolerances = rule.ladders
    length, a, b = state.length[k, i], state.belief[0, k, i], state.belief[1, k, i]
    same = (memory.at_belief[0, k, i] == a) & (memory.at_belief[1, k, i] == b)
    same &= (memory.at_length[k, i] == length) & (memory.at_place[k, i] == place)
    if same & (memory.at_table[k, i] == tables[rung, k, 0] + 1) & (rung == 0):
        return memory.index[k, i], memory.doubt[k, i]
    index, error = _index(
        classes, k, rule.tables, tables[rung, k], aims[rung, k], rule.shifts, state, i, place
    )
    excess = error - tolerances[k, math.ceil(place)]
    doubt = index * math.expm1(excess) if excess > 0.0 and rung + 1 < len(tables) else 0.0
    if rung == 0 and not math.isnan(index):
        memory.index[k, i], memory.doubt[k, i] = index, doubt
        memory.at_belief[0, k, i], memory.at_belief[1, k, i] = a, b
        memory.at_length[k, i], memory.at_place[k, i] = length, place
        memory.at_table[k, i] = tables[0, k, 0] + 1
    return index, doubt


@with_family
def _index(
    family: Any,
    classes: Classes,
    k: int,
    tables: Mutable[Lookup],
    arms: Array,
    aim: float,
    shifts: Shifts | None,
    state: State,
    i: int,
    place: float,
) -> tuple[float, float]:
    """The index at a place among the stretches, and its error. NaN if a table must grow first."""
    length, a, b = state.length[k, i], state.belief[0, k, i], state.belief[1, k, i]
    (u, v), below = formulas.axes(family, a, b), int(place)
    mean, shift = state.mean[k, i], classes.holding_saved[k]
    if shifts is not None:
        shift = shifts.known[k, min(length, shifts.known.shape[1] - 1)]
        if shifts.floors[k] > 0.0:
            if shifts.axis_counts[k] == 0:
                good = formulas.predictive_mean(family, 1.0, 0.0)
                upward = good > formulas.predictive_mean(family, 0.0, 0.0)
                odds = min(max(b if upward else -b, -ODDS_REACH), ODDS_REACH)
                u = ODDS_CENTRE + ODDS_SCALE * odds
            elif shifts.axis_counts[k] == 1:
                v = MEAN_UNIT * mean / shifts.prior_means[k]
            premium, error = look_up(tables, arms[0], aim, length, u, v)
            raised = mean + premium * (mean + shifts.floors[k])
            return classes.service_rate[k] * (raised + shift), error
    premium, error = look_up(tables, arms[below], aim, length, u, v)
    if place > below:
        above, its_error = look_up(tables, arms[below + 1], aim, length, u, v)
        premium, error = premium + (place - below) * (above - premium), max(error, its_error)
    if math.isnan(premium):
        return np.nan, np.nan
    raised = max(formulas.raised(family, a, b, premium), mean)
    return classes.service_rate[k] * (raised + shift), error
