"""The start of an episode: its queues, its truths and its random streams."""

import math
from typing import Any

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.clock import start_clock, stop_clock
from bayesqueue_gym.engine.dispatch import with_family
from bayesqueue_gym.engine.state import Classes, State, block_width, true_rate
from bayesqueue_gym.model import random_numbers
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.random_numbers import Key, branch, uniform
from bayesqueue_gym.support.arrays import Array

_EPISODES, _REDRAWN, _TASKS = range(3)
"""The substreams of a seed."""


@inline
def return_to_start(classes: Classes, state: Mutable[State], i: int) -> None:
    """Give lane ``i`` the scenario's first queues, its priors and its first phases."""
    for counter in range(len(state.shown_counters), len(state.counters)):
        state.counters[counter, i] = classes.first_value[counter]
    show_start(classes, state, i)


@inline
def show_start(classes: Classes, state: Mutable[State], i: int) -> None:
    """Do the work of ``return_to_start``, but leave the hidden counters as they are."""
    for counter in range(len(state.shown_counters)):
        state.counters[counter, i] = classes.first_value[counter]
    if classes.has_slots:
        stop_clock(classes, state, i)
    for u in range(len(state.mean)):
        state.belief[0, u, i], state.belief[1, u, i] = classes.prior[u, 0], classes.prior[u, 1]


@inline
def begin_episode(classes: Classes, state: Mutable[State], i: int) -> None:
    """Start the next episode of lane ``i``'s seed, from the queues and beliefs that it holds."""
    key = branch(branch(state.seed[i], _EPISODES), state.episode[i])
    state.episode[i] += 1
    state.time[i] = state.ended[i] = 0
    _open_streams(classes, state, i, key)
    if classes.has_slots:
        start_clock(classes, state, i)
    for d in range(len(state.serving)):
        state.serving[d, i] = 0
    for u in range(len(state.mean)):
        # Unknowns with one leader draw from one key, so they are good or bad together.
        truth_key = branch(branch(key, random_numbers.TRUTHS), classes.leader[u])
        _draw_truth(classes, u, state, i, truth_key)
        state.served[u, i] = 0
    for a in range(len(state.busy)):
        pay = state.true_mean[a, i] + classes.waiting_cost[a]
        state.reward_rate[a, i] = true_rate(classes, state, a, i) * pay


@kernel
def draw_task(states: Array, lane: int, count: int) -> int:
    """Draw one of ``count`` tasks for a lane's next episode. It depends only on the lane's seed."""
    block, i = divmod(lane, block_width(states[0]))
    state = states[block]
    return int(count * uniform(branch(state.seed[i], _TASKS), state.episode[i]))


@with_family
@stage
def _draw_truth(
    family: Any, classes: Classes, u: int, state: Mutable[State], i: int, key: Key
) -> None:
    a, b = state.belief[0, u, i], state.belief[1, u, i]
    truth = classes.fixed_truth[u]
    if math.isnan(truth):
        truth = formulas.draw_truth(family, a, b, key)
    state.truth[u, i] = truth
    state.mean[u, i] = formulas.predictive_mean(family, a, b)
    state.true_mean[u, i] = formulas.true_mean(family, truth)


@inline
def redraw_future(classes: Classes, state: Mutable[State], i: int) -> None:
    """Draw the rest of lane ``i``'s episode from its seed, which has changed."""
    _open_streams(classes, state, i, branch(state.seed[i], _REDRAWN))


@inline
def _open_streams(classes: Classes, state: Mutable[State], i: int, key: Key) -> None:
    state.episode_key[i] = key
    state.event_key[i] = branch(key, random_numbers.EVENTS)
    log_discount = -math.log1p(classes.discount_rate / classes.step_rate)
    remaining = math.ceil(math.log(uniform(key, random_numbers.ENDING)) / log_discount)
    state.last_step[i] = state.time[i] + remaining
    for u in range(len(state.mean)):
        state.reward_key[u, i] = branch(branch(key, random_numbers.REWARDS), u)
