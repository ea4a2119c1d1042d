"""The dynamics, written once for the single environment, the vector one and the evaluator.

One step is one uniformized period. The action is applied, holding costs are charged on the queues
as they stand, and then one uniform number picks an arrival, a completion or nothing.
``reference.py`` says the same in plain Python.
"""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model import streams
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count
from bayesqueue_gym.model.streams import Key, branch, uniform
from bayesqueue_gym.records import scratch

_EPISODES, _REDRAWN = range(2)
"""The substreams of a seed."""


@inline
def return_to_start(classes: Classes, state: Mutable[State], i: int) -> None:
    """Give lane ``i`` the scenario's first queues and its priors."""
    for k in range(class_count(state)):
        state.length[k, i] = classes.initial_queue[k]
        state.belief[0, k, i], state.belief[1, k, i] = classes.prior[k, 0], classes.prior[k, 1]


@inline
def begin_episode(classes: Classes, state: Mutable[State], i: int) -> None:
    """Start the next episode of lane ``i``'s seed, from the queues and beliefs that it holds."""
    key = branch(branch(state.seed[i], _EPISODES), state.episode[i])
    state.episode[i] += 1
    state.time[i] = state.serving[i] = 0
    _open_streams(classes, state, i, key)
    for k in range(class_count(state)):
        state.served[k, i] = 0
        _draw_truth(classes, k, state, i, branch(branch(key, streams.TRUTHS), k))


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
    n = lane_count(state)
    for i in range(n):
        state.serving[i] = 0
    for k in range(class_count(state)):
        for i in range(n):
            held, action = state.serving[i], actions[i]
            # The first waiting class is the fallback; the first at or after the action replaces it.
            next_in_turn = (held == 0) | ((held < action) & (action <= k + 1))
            wanted = (action == k + 1) | (serve_next & next_in_turn)
            state.serving[i] = k + 1 if wanted & (state.length[k, i] > 0) else held


@inline
def transition(classes: Classes, state: Mutable[State], rewards: Mutable[Array]) -> None:
    """Advance every lane by one step, and write what it paid."""
    n = lane_count(state)
    draw, paid = scratch(state.time, np.float64), scratch(state.time, np.float64)
    leaving = scratch(state.time, np.int64)  # The class whose customer completes, from 1, or 0.
    for i in range(n):
        draw[i] = uniform(state.event_key[i], state.time[i])
        state.time[i] += 1
        rewards[i] = paid[i] = 0.0
        leaving[i] = 0
    for k in range(class_count(state)):
        for i in range(n):
            completes = (classes.completion_from <= draw[i]) & (draw[i] < classes.completion_to[k])
            leaving[i] += (k + 1) * (completes & (state.serving[i] == k + 1))

    # Listing the completions first keeps an unpredictable branch out of the loops.
    listed, count = scratch(state.time, np.int64), 0
    for i in range(n):
        listed[count] = i
        count += leaving[i] > 0
    for j in range(count):
        i = listed[j]
        paid[i] = _complete(classes, leaving[i] - 1, state, i)

    for k in range(class_count(state)):
        cost = classes.holding_cost[k] / classes.step_rate
        for i in range(n):
            arrives = (classes.arrival_from[k] <= draw[i]) & (draw[i] < classes.arrival_to[k])
            leaves, pay = leaving[i] == k + 1, paid[i]
            rewards[i] = rewards[i] - cost * state.length[k, i] + (pay if leaves else 0.0)
            state.length[k, i] += np.int64(arrives) - np.int64(leaves)


@with_family
def _complete(family: Any, classes: Classes, k: int, state: Mutable[State], i: int) -> float:
    """Draw class ``k``'s next reward, apply Bayes' rule to it, and return it."""
    key = branch(state.reward_key[k, i], state.served[k, i])
    state.served[k, i] += 1
    reward, statistic = formulas.draw_reward(family, state.truth[k, i], key)
    a, b = formulas.update(family, state.belief[0, k, i], state.belief[1, k, i], 1.0, statistic)
    state.belief[0, k, i], state.belief[1, k, i] = a, b
    state.mean[k, i] = formulas.predictive_mean(family, a, b)
    return float(reward)


@inline
def expected_reward(classes: Classes, state: State, rewards: Mutable[Array]) -> None:
    """The mean of the coming step's reward: under the belief, or under θ where that is fixed."""
    n = lane_count(state)
    for i in range(n):
        rewards[i] = 0.0
    for k in range(class_count(state)):
        chance = classes.service_rate[k] / classes.step_rate
        cost, fixed = classes.holding_cost[k] / classes.step_rate, classes.fixed_mean[k]
        for i in range(n):
            pay = chance * (state.mean[k, i] if math.isnan(fixed) else fixed)
            rewards[i] += (pay if state.serving[i] == k + 1 else 0.0) - cost * state.length[k, i]
