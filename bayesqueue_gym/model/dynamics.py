"""The dynamics, written once for the single environment, the vector one and the evaluator.

One step is one uniformized period. The action is applied, holding costs are charged on the queues
as they stand, and then one uniform number picks an arrival, a completion, an abandonment or
nothing. ``reference.py`` says the same in plain Python.
"""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model import streams
from bayesqueue_gym.model.elementary import as_float
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import of_column, with_family
from bayesqueue_gym.model.state import (
    FACTORS,
    LOSSES,
    POOLED,
    Classes,
    State,
    class_count,
    in_service,
    is_ready,
    lane_count,
)
from bayesqueue_gym.model.streams import Key, branch, uniform
from bayesqueue_gym.records import by_tag, only_if, scratch

_EPISODES, _REDRAWN = range(2)
"""The substreams of a seed."""


@inline
def return_to_start(classes: Classes, state: Mutable[State], i: int) -> None:
    """Give lane ``i`` the scenario's first queues and its priors."""
    state.free[i] = classes.servers
    for k in range(class_count(state)):
        state.length[k, i], state.busy[k, i] = classes.initial_queue[k], 0
        state.belief[0, k, i], state.belief[1, k, i] = classes.prior[k, 0], classes.prior[k, 1]


@inline
def begin_episode(classes: Classes, state: Mutable[State], i: int) -> None:
    """Start the next episode of lane ``i``'s seed, from the queues and beliefs that it holds."""
    key = branch(branch(state.seed[i], _EPISODES), state.episode[i])
    state.episode[i] += 1
    state.time[i] = state.serving[i] = state.ended[i] = 0
    _open_streams(classes, state, i, key)
    for k in range(class_count(state)):
        state.served[k, i] = 0
        _draw_truth(classes, k, state, i, branch(branch(key, streams.TRUTHS), classes.leader[k]))


@with_family
def _draw_truth(
    family: Any, classes: Classes, k: int, state: Mutable[State], i: int, key: Key
) -> None:
    a, b, truth = state.belief[0, k, i], state.belief[1, k, i], classes.fixed_truth[k]
    if math.isnan(truth):
        truth = formulas.draw_truth(family, a, b, key)
    state.truth[k, i], state.mean[k, i] = truth, formulas.predictive_mean(family, a, b)
    pay = formulas.true_mean(family, truth) + classes.holding_saved[k]
    state.worth[k, i] = classes.service_rate[k] * pay


@inline
def redraw_future(classes: Classes, state: Mutable[State], i: int) -> None:
    """Draw the rest of lane ``i``'s episode from its seed, which has changed."""
    _open_streams(classes, state, i, branch(state.seed[i], _REDRAWN))


@inline
def _open_streams(classes: Classes, state: Mutable[State], i: int, key: Key) -> None:
    state.episode_key[i], state.event_key[i] = key, branch(key, streams.EVENTS)
    log_discount = -math.log1p(classes.discount_rate / classes.step_rate)
    remaining = math.ceil(math.log(uniform(key, streams.ENDING)) / log_discount)
    state.last_step[i] = state.time[i] + remaining
    for k in range(class_count(state)):
        state.reward_key[k, i] = branch(branch(key, streams.REWARDS), k)


@inline
def assign_server(state: Mutable[State], actions: Array, serve_next: bool) -> None:
    """Turn actions into ``serving``. A masked one idles, or moves on to the next waiting class."""
    for i in range(lane_count(state)):
        action, waits = actions[i], False
        for k in range(class_count(state)):
            waits |= (action == k + 1) & is_ready(state, k, i)
        state.serving[i] = action if waits else 0
    for i in range(lane_count(state) if serve_next else 0):
        state.serving[i] = next_waiting(state, i, actions[i])
    _start_services(state)


@only_if(POOLED)
def _start_services(state: Mutable[State]) -> None:
    for k in range(class_count(state)):
        for i in range(lane_count(state)):
            state.busy[k, i] += state.serving[i] == k + 1
            state.free[i] -= state.serving[i] == k + 1


@inline
def next_waiting(state: State, i: int, action: int) -> int:
    """The first waiting class at or after ``action``, in cyclic order; 0 if none waits.

    Where idling is allowed, the action 0 stands.
    """
    found = 0
    for k in range(class_count(state)):
        # The first waiting class is the fallback; the first at or after the action replaces it.
        in_turn = (found == 0) | ((found < action) & (action <= k + 1))
        found = k + 1 if in_turn & is_ready(state, k, i) else found
    return 0 if state.may_idle & (action == 0) else found


@inline
def transition(classes: Classes, state: Mutable[State], rewards: Mutable[Array]) -> None:
    """Advance every lane by one step, and write what it paid."""
    draw, paid, ending = scratch(state.time, np.float64), state.paid, state.ended
    for i in range(lane_count(state)):
        draw[i], paid[i] = uniform(state.event_key[i], state.time[i]), 0.0
        state.time[i] += 1
    _find_completions(state, classes, draw)
    for f in range(len(classes.first_of_family)):
        _complete_services(classes, classes.first_of_family[f], state)
    for i in range(lane_count(state)):
        rewards[i] = paid[i]
    for k in range(class_count(state)):
        cost, start, end = classes.step_cost[k], classes.arrival_from[k], classes.arrival_to[k]
        for i in range(lane_count(state) if cost else 0):
            rewards[i] -= cost * as_float(state.length[k, i])
        for i in range(lane_count(state)):
            arrives = (start <= draw[i]) & (draw[i] < end)
            state.length[k, i] += np.int64(arrives) - np.int64(ending[i] == k + 1)
    _free_servers(state, ending)
    _lose_customers(classes, state, draw, rewards)
    _share_beliefs(classes, state, ending)


def _completions_alone(state: Mutable[State], classes: Classes, draw: Array) -> None:
    for i in range(lane_count(state)):
        serving, misses = state.serving[i], draw[i] < classes.completion_from
        for k in range(class_count(state)):
            misses |= (serving == k + 1) & (draw[i] >= classes.completion_to[k])
        state.ended[i] = serving * (not misses)


def _completions_in_a_pool(state: Mutable[State], classes: Classes, draw: Array) -> None:
    for i in range(lane_count(state)):
        found, left = 0, (draw[i] - classes.completion_from) * classes.step_rate
        for k in range(class_count(state)):
            rate = classes.service_rate[k] * as_float(state.busy[k, i])
            found = k + 1 if (left >= 0.0) & (left < rate) else found
            left -= rate
        state.ended[i] = found


_find_completions = by_tag(POOLED, _completions_in_a_pool, _completions_alone)
"""Write the class, from 1, of the customer whose service ends in this step; or 0."""


@only_if(POOLED)
def _free_servers(state: Mutable[State], ending: Array) -> None:
    for k in range(class_count(state)):
        for i in range(lane_count(state)):
            state.busy[k, i] -= ending[i] == k + 1
            state.free[i] += ending[i] == k + 1


@only_if(LOSSES)
def _lose_customers(
    classes: Classes, state: Mutable[State], draw: Array, rewards: Mutable[Array]
) -> None:
    """Turn away an arrival that found its class full, or let a waiting customer abandon."""
    for k in range(class_count(state)):
        for i in range(lane_count(state)):
            waiting = state.length[k, i] - in_service(state, k, i)
            past = draw[i] - classes.leaving_from[k]
            abandons = (past >= 0.0) & (past < classes.leaving_chance[k] * as_float(waiting))
            lost = abandons | (state.length[k, i] > classes.capacity[k])
            state.length[k, i] -= lost
            rewards[i] -= classes.loss_cost[k] * lost


@only_if(FACTORS)
def _share_beliefs(classes: Classes, state: Mutable[State], ending: Array) -> None:
    """What one class's reward showed holds for every class of its factor."""
    for i in range(lane_count(state)):
        source = ending[i] - 1
        for k in range(class_count(state) if ending[i] else 0):
            if k != source and classes.leader[k] == classes.leader[source]:
                _copy_belief(classes, k, state, i, source)


@with_family
def _copy_belief(
    family: Any, classes: Classes, k: int, state: Mutable[State], i: int, source: int
) -> None:
    a, b = state.belief[0, source, i], state.belief[1, source, i]
    state.belief[0, k, i], state.belief[1, k, i] = a, b
    state.mean[k, i] = formulas.predictive_mean(family, a, b)


@with_family
def _complete_services(family: Any, classes: Classes, first: int, state: Mutable[State]) -> None:
    """Where a class of ``first``'s family completes: draw its reward, and apply Bayes' rule.

    Those lanes are listed and put side by side, so that the formulas vectorize and never branch.
    """
    ending, paid, one_family = state.ended, state.paid, len(classes.first_of_family) == 1
    lanes, count = scratch(state.time, np.int64), 0
    for i in range(lane_count(state)):
        lanes[count] = i
        ours = classes.family[max(ending[i] - 1, 0)] == classes.family[first]
        count += (ending[i] > 0) & (ours | one_family)

    keys, parameters = scratch(state.time, np.uint64), scratch((family, state.time), np.float64)
    a, b = scratch(state.time, np.float64), scratch(state.time, np.float64)
    truth, mean = scratch(state.time, np.float64), scratch(state.time, np.float64)
    reward, statistic = scratch(state.time, np.float64), scratch(state.time, np.float64)
    served = scratch(state.time, np.int64)
    for j in range(count):
        i = lanes[j]
        k = ending[i] - 1
        keys[j], served[j] = state.reward_key[k, i], state.served[k, i]
        state.served[k, i] += 1
        a[j], b[j], truth[j] = state.belief[0, k, i], state.belief[1, k, i], state.truth[k, i]
        for p in range(len(family)):
            parameters[p, j] = classes.parameters[p, k]
    for j in range(count):
        own = of_column(family, parameters, j)
        keys[j] = branch(keys[j], served[j])
        reward[j], statistic[j] = formulas.quick_reward(own, truth[j], keys[j])
    for j in range(count):
        own = of_column(family, parameters, j)
        if formulas.gave_up(own, reward[j]):
            reward[j], statistic[j] = formulas.draw_reward(own, truth[j], keys[j])
    for j in range(count):
        own = of_column(family, parameters, j)
        a[j], b[j] = formulas.update(own, a[j], b[j], 1.0, statistic[j])
        mean[j] = formulas.predictive_mean(own, a[j], b[j])
    for j in range(count):
        i = lanes[j]
        k = ending[i] - 1
        state.belief[0, k, i], state.belief[1, k, i], state.mean[k, i] = a[j], b[j], mean[j]
        paid[i] = reward[j]


@inline
def expected_reward(classes: Classes, state: State, rewards: Mutable[Array]) -> None:
    """The mean of the coming step's reward: under the belief, or under θ where that is fixed."""
    for i in range(lane_count(state)):
        rewards[i] = 0.0
    for k in range(class_count(state)):
        chance, fixed = classes.service_rate[k] / classes.step_rate, classes.fixed_mean[k]
        for i in range(lane_count(state)):
            believed, holding = state.mean[k, i], classes.step_cost[k] * state.length[k, i]
            pay = chance * (believed if math.isnan(fixed) else fixed)
            rewards[i] += pay * in_service(state, k, i) - holding
    _charge_expected_losses(classes, state, rewards)


@only_if(LOSSES)
def _charge_expected_losses(classes: Classes, state: State, rewards: Mutable[Array]) -> None:
    for k in range(class_count(state)):
        arriving = classes.arrival_to[k] - classes.arrival_from[k]
        for i in range(lane_count(state)):
            leaving = classes.leaving_chance[k] * (state.length[k, i] - in_service(state, k, i))
            refused = arriving * (state.length[k, i] >= classes.capacity[k])
            rewards[i] -= classes.loss_cost[k] * (leaving + refused)
