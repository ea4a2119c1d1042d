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
from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import Classes, State, class_count, is_ready, lane_count, queued
from bayesqueue_gym.records import Floats, Ints, scratch
from bayesqueue_gym.rules.choice import Memory, score_myopically, serve_best

_NOTHING, _ROUGH, _EXACT = range(3)


class LastIndex(Memory):
    """What is known of each class's index. It holds until its state or its stretch moves."""

    index: Annotated[Floats, "class", "lane"]
    kind: Annotated[Ints, "class", "lane"]
    """Whether that is exact, rough, or nothing."""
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
    most: Array
    floors: Array
    prior_means: Array
    axis_counts: Array


class IndexRule(NamedTuple):
    tables: Lookup
    arms: Array
    """(2, K, stretches): each class's rough tables, and its exact ones."""
    margins: Array
    """(K,): how far, relatively, a rough index can lie from the exact one. 0 if it is that one."""
    haste: Array
    """(K,): one over the most by which an index can raise the odds of the greatest mean."""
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
        in_play = scratch(state.length, np.int64)
        score_myopically(classes, state, memory)
        _score_with_shifts(self.shifts, classes, state, memory)
        _find_rivals(self, classes, state, memory, level, in_play, rivals)
        complete, enough, open_choices = True, 1 if self.every_class else 2, 0
        for i in range(lane_count(state)):
            open_choices += rivals[i] >= enough
        for i in range(lane_count(state) if open_choices else 0):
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
def _most_shift(shifts: Shifts | None, classes: Classes, k: int) -> float:
    if shifts is None:
        return float(classes.holding_saved[k])
    return float(shifts.most[k])


@inline
def _find_rivals(
    rule: IndexRule,
    classes: Classes,
    state: State,
    memory: Memory,
    level: Mutable[Array],
    in_play: Mutable[Array],
    rivals: Mutable[Array],
) -> None:
    """Mark and count the waiting classes whose index could reach ``level``, the best myopic rate.

    An index lies between the myopic rate and the rate at the odds that ``haste`` allows. Tables
    are read only where those bounds leave the choice open.
    """
    n = lane_count(state)
    for i in range(n):
        level[i], rivals[i] = 0.0, 0
    for k in range(class_count(state)):
        for i in range(n):
            level[i] = max(level[i], memory.score[k, i] * is_ready(state, k, i))
    for k in range(class_count(state)):
        rate, least = classes.service_rate[k], classes.least_mean[k]
        haste = rule.haste[k]
        slope = (1.0 - haste) / max(classes.greatest_mean[k] - least, 1e-300)
        floor = least + _most_shift(rule.shifts, classes, k)
        shade = (1.0 - 1e-9) / rate
        for i in range(n):
            # The bound is floor + excess / (haste + slope · excess), here without the division.
            excess = max(state.mean[k, i] - least, 0.0)
            could_win = excess >= (level[i] * shade - floor) * (haste + slope * excess)
            asked = rule.every_class & (queued(state, k, i) > 0)
            in_play[k, i] = (could_win & is_ready(state, k, i)) | asked
            rivals[i] += in_play[k, i]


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

    It stops as soon as one class is left in play. So it reads the rough indices of those that
    trail, then the leader's, and exact ones only for a near tie.
    """
    place = _stretch_place(rule.stretches, rule.arms.shape[2], classes, state, i, level)
    for stage in range(2 * rule.every_class, 3):
        complete, kind, left, myopic_level = True, max(stage, _ROUGH), 0, level
        for k in range(class_count(state)):
            learns = classes.least_mean[k] < classes.greatest_mean[k]
            if in_play[k, i] and learns and (stage or memory.score[k, i] < myopic_level):
                _forget_if_moved(state, memory, k, i, place)
                if memory.kind[k, i] < kind:
                    own = kind if rule.margins[k] else _EXACT
                    arms = rule.arms[own - 1, k]
                    index = _index(classes, k, rule.tables, arms, rule.shifts, state, i, place)
                    if math.isnan(index):
                        complete = False
                        continue
                    memory.index[k, i], memory.kind[k, i] = index, own
                memory.score[k, i] = memory.index[k, i]
                level = max(level, memory.score[k, i] * (1.0 - _margin(rule, memory, k, i)))
        for k in range(class_count(state) if complete else 0):
            if in_play[k, i] and (stage or memory.score[k, i] != myopic_level):
                in_play[k, i] = memory.score[k, i] * (1.0 + _margin(rule, memory, k, i)) >= level
            left += in_play[k, i]
        if left < 2:
            return complete
    return True


@inline
def _margin(rule: IndexRule, memory: LastIndex, k: int, i: int) -> float:
    return float(1e-9 + rule.margins[k] * (memory.kind[k, i] != _EXACT))


@inline
def _forget_if_moved(
    state: State, memory: Mutable[LastIndex], k: int, i: int, place: float
) -> None:
    length, a, b = state.length[k, i], state.belief[0, k, i], state.belief[1, k, i]
    same = (memory.at_belief[0, k, i] == a) & (memory.at_belief[1, k, i] == b)
    memory.kind[k, i] *= (
        same & (memory.at_length[k, i] == length) & (memory.at_place[k, i] == place)
    )
    memory.at_belief[0, k, i], memory.at_belief[1, k, i] = a, b
    memory.at_length[k, i], memory.at_place[k, i] = length, place


@with_family
def _index(
    family: Any,
    classes: Classes,
    k: int,
    tables: Mutable[Lookup],
    arms: Array,
    shifts: Shifts | None,
    state: State,
    i: int,
    place: float,
) -> float:
    """The index at a place among the stretches, or NaN if a table must grow first."""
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
            premium = look_up(tables, arms[0], length, u, v)
            return float(
                classes.service_rate[k] * (mean + premium * (mean + shifts.floors[k]) + shift)
            )
    premium = look_up(tables, arms[below], length, u, v)
    if place > below:
        premium += (place - below) * (look_up(tables, arms[below + 1], length, u, v) - premium)
    if math.isnan(premium):
        return np.nan
    return float(
        classes.service_rate[k] * (max(formulas.raised(family, a, b, premium), mean) + shift)
    )
