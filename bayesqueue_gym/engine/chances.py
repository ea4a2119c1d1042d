"""The chances of the coming step's events, and the means that follow from them.

These functions belong to the compiled interpreter of the table in ``model/events.py``. They are
called once the step's choices are taken. Below, e is an event, k a class and i a lane.
"""

import math

import numpy as np

from bayesqueue_gym.compiling.elementary import as_float
from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.state import (
    LONGEST_QUEUE,
    Classes,
    State,
    believed_pay,
    count_at,
    lane_count,
)
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.support.arrays import Array


@inline
def write_chances(
    classes: Classes, state: State, e: int, under_truth: bool, chances: Mutable[Array]
) -> None:
    """Write the chance of event ``e`` in each lane, under the belief or under the truth.

    A truth that the scenario fixes is used in both cases.
    """
    write_chances_of_attempts(classes, state, e, chances)
    u = classes.tries[e]
    if u != NONE:
        is_known = under_truth or not math.isnan(classes.fixed_mean[u])
        for i in range(lane_count(state)):
            rate = select(is_known, state.true_mean[u, i], state.mean[u, i])
            chances[i] *= attempt_share(classes, e, rate)


@inline
def attempt_share(classes: Classes, e: int, rate: float) -> float:
    """The share of the attempts that end as event ``e`` does, at this service rate."""
    chance = rate / classes.attempt_rate[classes.activity_of[classes.tries[e]]]
    return float(1.0 - chance if classes.fails[e] else chance)


@inline
def write_chances_of_attempts(
    classes: Classes, state: State, e: int, chances: Mutable[Array]
) -> None:
    """Write the chance of event ``e`` in each lane, as if every attempt ended as it does."""
    n = lane_count(state)
    each = classes.chance[e]
    for i in range(n):
        chances[i] = each * as_float(count_at(state, classes.per, e, i))
    for guard in range(classes.first_guard[e], classes.first_guard[e + 1]):
        for i in range(n):
            chances[i] = select(count_at(state, classes.guards, guard, i) > 0, chances[i], 0.0)
    column = classes.share_column[e]
    if column != NONE:
        for i in range(n):
            chances[i] *= classes.slot_share[state.slot[i], column]


@inline
def can_overflow(classes: Classes, e: int) -> bool:
    """Whether event ``e`` brings a customer to a class that has a capacity."""
    k = classes.grows[e]
    # A class without a capacity has one here that lies beyond the longest queue.
    return bool(k != NONE and classes.capacity[k] <= LONGEST_QUEUE)


@inline
def overflows(classes: Classes, state: State, capacities: Array, e: int, i: int) -> bool:
    """Whether event ``e``'s customer would find a class at its entry of ``capacities``."""
    k = max(classes.grows[e], 0)
    return bool((classes.grows[e] != NONE) & (state.length[k, i] >= capacities[k]))


@inline
def shift_of(classes: Classes, e: int, weights: Array, is_lost: bool) -> int:
    """What event ``e`` adds to the sum of each counter times its weight.

    ``is_lost`` says that its customer finds no room. Counters past the weights' end weigh nothing.
    """
    shift = -weights[classes.grows[e]] if is_lost else 0
    for change in range(len(classes.event_counter)):
        counter = classes.event_counter[change, e]
        if counter < len(weights):
            shift += classes.event_amount[change, e] * weights[counter]
    return int(shift)


@inline
def add_mean_moves(
    classes: Classes, state: State, e: int, chances: Array, lengths: Mutable[Array]
) -> None:
    """Add to ``lengths[class, lane]`` the mean change by event ``e``, which has these chances."""
    if classes.shrinks[e] != NONE:
        for i in range(lane_count(state)):
            lengths[classes.shrinks[e], i] -= chances[i]
    if classes.grows[e] != NONE:
        for i in range(lane_count(state)):
            is_lost = overflows(classes, state, classes.capacity, e, i)
            lengths[classes.grows[e], i] += select(is_lost, 0.0, chances[i])


@inline
def write_holding_costs(classes: Classes, state: State, rewards: Mutable[Array]) -> None:
    """Write minus the step's holding cost."""
    for i in range(lane_count(state)):
        rewards[i] = 0.0
    for k in range(len(state.length)):
        cost = classes.step_cost[k]
        if cost:
            for i in range(lane_count(state)):
                rewards[i] -= cost * as_float(state.length[k, i])


@stage
def expected_reward(
    classes: Classes, state: State, under_truth: bool, rewards: Mutable[Array]
) -> None:
    """Write the mean of the coming step's reward, under the belief or under the truth.

    A truth that the scenario fixes is used in both cases.
    """
    n = lane_count(state)
    chances = scratch(state.time, np.float64)
    write_holding_costs(classes, state, rewards)
    for e in range(len(classes.chance)):
        cost = classes.cost[e]
        loss_cost = classes.loss_cost[classes.grows[e]] if can_overflow(classes, e) else 0.0
        pays = classes.pays[e]
        if cost or loss_cost or pays != NONE:
            write_chances(classes, state, e, under_truth, chances)
        if cost:
            for i in range(n):
                rewards[i] -= chances[i] * cost
        if loss_cost:
            for i in range(n):
                is_lost = overflows(classes, state, classes.capacity, e, i)
                rewards[i] -= chances[i] * loss_cost * is_lost
        if pays != NONE:
            is_known = under_truth or not math.isnan(classes.fixed_mean[pays])
            for i in range(n):
                true_pay = state.true_mean[pays, i]
                pay = select(is_known, true_pay, believed_pay(classes, state, pays, i))
                rewards[i] += chances[i] * pay
