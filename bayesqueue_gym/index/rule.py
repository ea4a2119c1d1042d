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
from bayesqueue_gym.index.candidates import find_candidates
from bayesqueue_gym.index.lookup import (
    MEAN_UNIT,
    ODDS_CENTRE,
    ODDS_REACH,
    ODDS_SCALE,
    Lookup,
    look_up,
)
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import Classes, State, activity_count, lane_count, queued
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rules.scores import Memory, serve_best

_SHADE = 1.0 - 1e-9
_UNREAD = 1e300
"""The error bound of an index that has not been looked up."""


class LastIndex(Memory):
    """Each class's index at the lowest fidelity. It holds until its state or its dilation moves."""

    index: Annotated[Floats, "activity", "lane"]
    error_bound: Annotated[Floats, "activity", "lane"]
    at_table: Annotated[Ints, "activity", "lane"]
    """From 1, so that 0 is nothing."""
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
    """(K, queues): for a known reward, and the least for the class's own."""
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
    """(K, dilations): those of the last fidelity."""


class IndexRule(NamedTuple):
    tables: Lookup
    schedules: Schedules
    upper_bounds: Array
    dilations: Dilations | None
    """None for Whittle's rule, which then compiles none of their code."""
    shifts: CostShifts | None
    """None where nobody is lost."""
    every_class: bool
    """Compute every index, and not only those that could change the action."""

    def choose(
        self: Mutable["IndexRule"], classes: Classes, state: State, memory: Mutable[LastIndex]
    ) -> bool:
        level, candidates = scratch(state.time, np.float64), scratch(state.time, np.int64)
        is_candidate, n = scratch(state.busy, np.int64), lane_count(state)
        _score_at_mean_rates(classes, state, memory)
        _score_with_shifts(self.shifts, classes, state, memory)
        find_candidates(self.upper_bounds, classes, state, memory, level, is_candidate)
        for i in range(n):
            candidates[i] = 0
        for k in range(activity_count(state)):
            for i in range(n):
                is_candidate[k, i] |= self.every_class & (queued(state, state.class_of[k], i) > 0)
                candidates[i] += is_candidate[k, i]
        complete, enough, open_choices = True, 1 if self.every_class else 2, 0
        for i in range(n):
            open_choices += candidates[i] >= enough
        for i in range(n if open_choices else 0):
            if candidates[i] >= enough:
                complete &= _score_candidates(
                    self, classes, state, memory, is_candidate, i, level[i]
                )
        if complete:
            serve_best(state, memory)
        return complete


@inline
def _score_at_mean_rates(classes: Classes, state: State, memory: Mutable[Memory]) -> None:
    """As all of this rule, it takes an unknown rate at its prior's mean. See ``rate_rule``."""
    for k in range(activity_count(state)):
        rate, saved = classes.service_rate[k], classes.waiting_cost[k]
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
            shift = shifts.least[
                k, min(state.length[state.class_of[k], i], shifts.least.shape[1] - 1)
            ]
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
    inflow, waiting, anyone = scratch(classes.arrival_rate, np.float64), 0, False
    for k in range(activity_count(state)):
        needed, chance = level / classes.service_rate[k] - classes.waiting_cost[k], 0.0
        if state.length[state.class_of[k], i] > 0:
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
    gamma, low, high = classes.discount_rate, 0.0, dilations.step * (count - 1)
    for _ in range(8):
        middle = 0.5 * (low + high)
        eta, taken = gamma * math.exp(middle), 0.0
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
    """Score lane ``i``'s candidates by their indices. False if a table must grow first.

    Each index has an error bound: by how much more than the tolerance it may be off. Those with the
    largest are read again at a higher fidelity, until one candidate is left or all bounds are 0.
    The leader is read last, as its myopic rate is often enough.
    """
    size, dilation_count = activity_count(state), rule.schedules.tables.shape[2]
    place = _dilation_place(rule.dilations, dilation_count, classes, state, i, level)
    fidelities, error_bounds = (
        scratch(classes.family, np.int64),
        scratch(classes.family, np.float64),
    )
    for k in range(size):
        learns = classes.least_mean[k] < classes.greatest_mean[k]
        leads = memory.score[k, i] >= level and not rule.every_class
        fidelities[k], error_bounds[k] = (
            0,
            learns * is_candidate[k, i] * _UNREAD * (0.1 if leads else 1.0),
        )
    while True:
        left, worst, complete = 0, 0.0, True
        for k in range(size):
            if memory.score[k, i] + error_bounds[k] < level * _SHADE and not rule.every_class:
                is_candidate[k, i], memory.score[k, i] = 0, 0.0
            left, worst = (
                left + is_candidate[k, i],
                max(worst, error_bounds[k] * is_candidate[k, i]),
            )
        if worst == 0.0 or left + rule.every_class < 2:
            return True
        for k in range(size):
            if is_candidate[k, i] and error_bounds[k] > 0.4 * worst:
                index, error_bounds[k] = _on_fidelity(
                    rule, classes, state, memory, k, i, fidelities[k], place
                )
                memory.score[k, i], fidelities[k] = index, fidelities[k] + 1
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
    """An index and its error bound."""
    tables, aims, tolerances = rule.schedules
    length, a, b = state.length[state.class_of[k], i], state.belief[0, k, i], state.belief[1, k, i]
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
        memory.at_length[k, i], memory.at_place[k, i] = length, place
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
    """The index at a place among the dilations, and its error. NaN if a table must grow first."""
    length, a, b = state.length[state.class_of[k], i], state.belief[0, k, i], state.belief[1, k, i]
    (u, v), below = formulas.axes(family, a, b), int(place)
    mean, shift = state.mean[k, i], classes.waiting_cost[k]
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
            bonus, error = look_up(tables, arms[0], aim, length, u, v)
            index_reward = mean + bonus * (mean + shifts.floors[k])
            return classes.service_rate[k] * (index_reward + shift), error
    bonus, error = look_up(tables, arms[below], aim, length, u, v)
    if place > below:
        above, its_error = look_up(tables, arms[below + 1], aim, length, u, v)
        bonus, error = bonus + (place - below) * (above - bonus), max(error, its_error)
    if math.isnan(bonus):
        return np.nan, np.nan
    index_reward = max(formulas.index_reward(family, a, b, bonus), mean)
    return classes.service_rate[k] * (index_reward + shift), error
