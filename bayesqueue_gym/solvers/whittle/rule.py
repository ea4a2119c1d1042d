"""The index rules: Whittle's, and the load-aware one.

While better classes hold the server, the rest see only a share f = γ/η of discounted time. That
is as if their discount and arrival rates were 1/f times larger: a *dilation*. The load-aware rule
reads each class's index from tables at a few dilations. Whittle's rule has the dilation 1 alone.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Floats, Ints, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dispatch import with_family
from bayesqueue_gym.engine.state import Classes, State, activity_count, lane_count, queued
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.rules.scores import Memory, serve_best
from bayesqueue_gym.solvers.whittle.candidates import find_candidates
from bayesqueue_gym.solvers.whittle.lookup import (
    MEAN_UNIT,
    Lookup,
    look_up,
    place_of_odds,
)
from bayesqueue_gym.support.arrays import Array

_SHADE = 1.0 - 1e-9
"""A level is lowered by this factor before a comparison, so that rounding rules out no class."""
_UNREAD = 1e300
"""The error bound of an index that has not been looked up."""
_REREAD_SHARE = 0.4
"""An index is read again if its error bound is above this share of the largest."""
_LEADER_SHARE = 0.1
"""The leader starts with this share of ``_UNREAD``. It is below ``_REREAD_SHARE``, so the leader
is read last."""
_BISECTIONS = 8


class LastIndex(Memory):
    """Each class's index at the lowest fidelity. It holds until its state or its dilation moves."""

    index: Annotated[Floats, "activity", "lane"]
    error_bound: Annotated[Floats, "activity", "lane"]
    at_table: Annotated[Ints, "activity", "lane"]
    """The number of the table that was read, plus 1. A 0 means that nothing is remembered."""
    at_place: Annotated[Floats, "activity", "lane"]
    at_length: Annotated[Ints, "activity", "lane"]
    at_belief: Annotated[Floats, 2, "activity", "lane"]


class Dilations(NamedTuple):
    step: float
    """Each class has a table at the dilations exp(j · step)."""
    alone: Array
    """(K,): η when only this class is ahead."""


class CostShifts(NamedTuple):
    """What costs add to each class's mean reward, where customers are lost. See ``LossModel``.

    All are lifted by the same reward rate, so that no score is negative.
    """

    known: Array
    least: Array
    """(K, queues): ``known`` is the shift if the reward is known, and ``least`` is a lower bound
    on the shift under the class's actual reward."""
    floors: Array
    prior_means: Array
    axis_counts: Array


class Schedules(NamedTuple):
    """Each class's tables, by rising fidelity. See ``fidelities_of``."""

    tables: Array
    """(fidelities, K, dilations)."""
    aims: Array
    """(fidelities, K)."""
    tolerances: Array
    """(K, dilations): the tolerances of the last fidelity."""


class IndexRule(NamedTuple):
    tables: Lookup
    schedules: Schedules
    upper_bounds: Array
    dilations: Dilations | None
    """This is None for Whittle's rule, which then compiles none of the code for dilations."""
    shifts: CostShifts | None
    """This is None where no customer is lost."""
    every_class: bool
    """Compute every index, and not only those that could change the action."""

    def choose(
        self: Mutable["IndexRule"], classes: Classes, state: State, memory: Mutable[LastIndex]
    ) -> bool:
        level = scratch(state.time, np.float64)
        candidates = scratch(state.time, np.int64)
        is_candidate = scratch(state.busy, np.int64)
        n = lane_count(state)
        _score_at_mean_rates(classes, state, memory)
        _score_with_shifts(self.shifts, classes, state, memory)
        find_candidates(self.upper_bounds, classes, state, memory, level, is_candidate)
        for i in range(n):
            candidates[i] = 0
        for k in range(activity_count(state)):
            for i in range(n):
                is_candidate[k, i] |= self.every_class & (queued(state, state.class_of[k], i) > 0)
                candidates[i] += is_candidate[k, i]
        complete = True
        enough = 1 if self.every_class else 2
        open_choices = 0
        for i in range(n):
            open_choices += candidates[i] >= enough
        if open_choices:
            for i in range(n):
                if candidates[i] >= enough:
                    complete &= _score_candidates(
                        self, classes, state, memory, is_candidate, i, level[i]
                    )
        if complete:
            serve_best(state, memory)
        return complete


@inline
def _score_at_mean_rates(classes: Classes, state: State, memory: Mutable[Memory]) -> None:
    """Score each activity by its myopic rate.

    This whole rule takes an unknown service rate at its prior's mean. ``rate_rule`` corrects that.
    """
    for k in range(activity_count(state)):
        rate = classes.service_rate[k]
        saved = classes.waiting_cost[k]
        for i in range(lane_count(state)):
            memory.score[k, i] = rate * (state.mean[k, i] + saved)


@inline
def _score_with_shifts(
    shifts: CostShifts | None, classes: Classes, state: State, memory: Mutable[Memory]
) -> None:
    if shifts is None:
        return
    for k in range(activity_count(state)):
        for i in range(lane_count(state)):
            length = min(state.length[state.class_of[k], i], shifts.least.shape[1] - 1)
            shift = shifts.least[k, length]
            memory.score[k, i] = classes.service_rate[k] * (state.mean[k, i] + shift)


@inline
def _dilation_place(
    dilations: Dilations | None, count: int, classes: Classes, state: State, i: int, level: float
) -> float:
    """log(η/γ), in steps between tables, for classes that compete at the reward rate ``level``.

    Only an empty class can be ahead: one that waits and is better is served in any case. A class
    that is ahead with chance P takes P times the share that it would take if surely ahead, so

        γ/η = 1 − Σ_j P_j λ_j / (μ_j + η_j),    η_j = max(η, η with j alone ahead).
    """
    if dilations is None:
        return 0.0
    inflow = scratch(classes.arrival_rate, np.float64)
    waiting = 0
    anyone_ahead = False
    for k in range(activity_count(state)):
        needed = level / classes.service_rate[k] - classes.waiting_cost[k]
        chance = 0.0
        if state.length[state.class_of[k], i] > 0:
            waiting += 1
        elif classes.two_valued[k] and classes.least_mean[k] <= needed < classes.greatest_mean[k]:
            chance = state.mean[k, i] - classes.least_mean[k]
            chance /= classes.greatest_mean[k] - classes.least_mean[k]
        elif state.mean[k, i] > needed:
            chance = 1.0
        inflow[k] = chance * classes.arrival_rate[k]
        anyone_ahead |= chance > 0.0
    if waiting < 2 or not anyone_ahead:
        return 0.0
    gamma = classes.discount_rate
    low, high = 0.0, dilations.step * (count - 1)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        eta = gamma * math.exp(middle)
        taken = 0.0
        for k in range(activity_count(state)):
            taken += inflow[k] / (classes.service_rate[k] + max(eta, dilations.alone[k]))
        if gamma / eta > 1.0 - taken:
            low = middle
        else:
            high = middle
    return low / dilations.step


@inline
def _score_candidates(
    rule: Mutable[IndexRule],
    classes: Classes,
    state: State,
    memory: Mutable[LastIndex],
    is_candidate: Mutable[Array],
    i: int,
    level: float,
) -> bool:
    """Score lane ``i``'s candidates by their indices. Return False if a table must grow first.

    Each index has an error bound: by how much more than the tolerance it may be off. Those with the
    largest are read again at a higher fidelity, until one candidate is left or all bounds are 0.
    The leader is read last, as its myopic rate is often enough.
    """
    size = activity_count(state)
    dilation_count = rule.schedules.tables.shape[2]
    place = _dilation_place(rule.dilations, dilation_count, classes, state, i, level)
    fidelities = scratch(classes.family, np.int64)
    error_bounds = scratch(classes.family, np.float64)
    for k in range(size):
        learns = classes.least_mean[k] < classes.greatest_mean[k]
        leads = memory.score[k, i] >= level and not rule.every_class
        fidelities[k] = 0
        error_bounds[k] = learns * is_candidate[k, i] * _UNREAD * (_LEADER_SHARE if leads else 1.0)
    while True:
        left = 0
        worst = 0.0
        complete = True
        for k in range(size):
            if memory.score[k, i] + error_bounds[k] < level * _SHADE and not rule.every_class:
                is_candidate[k, i] = 0
                memory.score[k, i] = 0.0
            left += is_candidate[k, i]
            worst = max(worst, error_bounds[k] * is_candidate[k, i])
        if worst == 0.0 or left + rule.every_class < 2:
            return True
        for k in range(size):
            if is_candidate[k, i] and error_bounds[k] > _REREAD_SHARE * worst:
                index, error_bounds[k] = _on_fidelity(
                    rule, classes, state, memory, k, i, fidelities[k], place
                )
                memory.score[k, i] = index
                fidelities[k] += 1
                complete &= not math.isnan(index)
        if not complete:
            return False
        level = 0.0
        for k in range(size):
            known = error_bounds[k] if fidelities[k] else 0.0
            level = max(level, (memory.score[k, i] - known) * is_candidate[k, i])


@inline
def _on_fidelity(
    rule: Mutable[IndexRule],
    classes: Classes,
    state: State,
    memory: Mutable[LastIndex],
    k: int,
    i: int,
    fidelity: int,
    place: float,
) -> tuple[float, float]:
    """Class ``k``'s index at a fidelity, and its error bound. The lowest one is remembered."""
    tables, aims, tolerances = rule.schedules
    length = state.length[state.class_of[k], i]
    a, b = state.belief[0, k, i], state.belief[1, k, i]
    same = (memory.at_belief[0, k, i] == a) & (memory.at_belief[1, k, i] == b)
    same &= (memory.at_length[k, i] == length) & (memory.at_place[k, i] == place)
    if same & (memory.at_table[k, i] == tables[fidelity, k, 0] + 1) & (fidelity == 0):
        return memory.index[k, i], memory.error_bound[k, i]
    index, error = _index(
        classes,
        k,
        rule.tables,
        tables[fidelity, k],
        aims[fidelity, k],
        rule.shifts,
        state,
        i,
        place,
    )
    excess = error - tolerances[k, math.ceil(place)]
    error_bound = index * math.expm1(excess) if excess > 0.0 and fidelity + 1 < len(tables) else 0.0
    if fidelity == 0 and not math.isnan(index):
        memory.index[k, i], memory.error_bound[k, i] = index, error_bound
        memory.at_belief[0, k, i], memory.at_belief[1, k, i] = a, b
        memory.at_length[k, i] = length
        memory.at_place[k, i] = place
        memory.at_table[k, i] = tables[0, k, 0] + 1
    return index, error_bound


@with_family
@stage
def _index(
    family: Any,
    classes: Classes,
    k: int,
    tables: Mutable[Lookup],
    arms: Array,
    aim: float,
    shifts: CostShifts | None,
    state: State,
    i: int,
    place: float,
) -> tuple[float, float]:
    """The index at a place among the dilations, and its error.

    Both are NaN if a table must grow first.
    """
    length = state.length[state.class_of[k], i]
    a, b = state.belief[0, k, i], state.belief[1, k, i]
    u, v = formulas.axes(family, a, b)
    below = int(place)
    mean = state.mean[k, i]
    shift = classes.waiting_cost[k]
    if shifts is not None:
        shift = shifts.known[k, min(length, shifts.known.shape[1] - 1)]
        if shifts.floors[k] > 0.0:
            if shifts.axis_counts[k] == 0:
                good = formulas.predictive_mean(family, 1.0, 0.0)
                upward = good > formulas.predictive_mean(family, 0.0, 0.0)
                u = place_of_odds(b if upward else -b)
            elif shifts.axis_counts[k] == 1:
                v = MEAN_UNIT * mean / shifts.prior_means[k]
            bonus, error = look_up(tables, arms[0], aim, length, u, v)
            index_reward = mean + bonus * (mean + shifts.floors[k])
            return classes.service_rate[k] * (index_reward + shift), error
    bonus, error = look_up(tables, arms[below], aim, length, u, v)
    if place > below:
        bonus_above, error_above = look_up(tables, arms[below + 1], aim, length, u, v)
        bonus = bonus + (place - below) * (bonus_above - bonus)
        error = max(error, error_above)
    if math.isnan(bonus):
        return np.nan, np.nan
    index_reward = max(formulas.index_reward(family, a, b, bonus), mean)
    return classes.service_rate[k] * (index_reward + shift), error
