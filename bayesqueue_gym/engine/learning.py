"""Drawing the rewards and the attempts of a step, and Bayes' rule."""

from typing import Any

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dispatch import of_column, with_family
from bayesqueue_gym.engine.state import Classes, State, lane_count
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.random_numbers import branch
from bayesqueue_gym.support.arrays import Array


@inline
def pay_and_learn(
    classes: Classes, state: Mutable[State], lanes: Array, count: int, rewards: Mutable[Array]
) -> None:
    """Draw a reward in the first ``count`` of ``lanes``, add it to ``rewards``, and learn from it.

    In each of those lanes, ``state.ended`` names the unknown that is drawn, counted from 1.
    """
    if len(classes.first_of_family) == 1:
        _pay_and_learn(classes, classes.first_of_family[0], state, lanes, count, rewards)
    else:
        _pay_by_family(classes, state, lanes, count, rewards)
    if classes.has_factors:
        _share_beliefs(classes, state, state.ended)


@inline
def _pay_by_family(
    classes: Classes, state: Mutable[State], lanes: Array, count: int, rewards: Mutable[Array]
) -> None:
    of_family = scratch(state.time, np.int64)
    for f in range(len(classes.first_of_family)):
        first = classes.first_of_family[f]
        found = 0
        for j in range(count):
            of_family[found] = lanes[j]
            found += classes.family[state.ended[lanes[j]] - 1] == classes.family[first]
        _pay_and_learn(classes, first, state, of_family, found, rewards)


@with_family
@stage
def _pay_and_learn(
    family: Any,
    classes: Classes,
    first: int,
    state: Mutable[State],
    lanes: Array,
    count: int,
    rewards: Mutable[Array],
) -> None:
    """The lanes of one family are put side by side, so that its formulas vectorize."""
    ended = state.ended
    keys = scratch(state.time, np.uint64)
    parameters = scratch((family, state.time), np.float64)
    a = scratch(state.time, np.float64)
    b = scratch(state.time, np.float64)
    truth = scratch(state.time, np.float64)
    mean = scratch(state.time, np.float64)
    reward = scratch(state.time, np.float64)
    statistic = scratch(state.time, np.float64)
    served = scratch(state.time, np.int64)
    for j in range(count):
        i = lanes[j]
        u = ended[i] - 1
        keys[j] = state.reward_key[u, i]
        served[j] = state.served[u, i]
        state.served[u, i] += 1
        a[j], b[j] = state.belief[0, u, i], state.belief[1, u, i]
        truth[j] = state.truth[u, i]
        for p in range(len(family)):
            parameters[p, j] = classes.parameters[p, u]
    for j in range(count):
        lane_family = of_column(family, parameters, j)
        keys[j] = branch(keys[j], served[j])
        reward[j], statistic[j] = formulas.quick_reward(lane_family, truth[j], keys[j])
    for j in range(count):
        lane_family = of_column(family, parameters, j)
        if formulas.gave_up(lane_family, reward[j]):
            reward[j], statistic[j] = formulas.draw_reward(lane_family, truth[j], keys[j])
    for j in range(count):
        lane_family = of_column(family, parameters, j)
        a[j], b[j] = formulas.update(lane_family, a[j], b[j], 1.0, statistic[j])
        mean[j] = formulas.predictive_mean(lane_family, a[j], b[j])
    for j in range(count):
        i = lanes[j]
        u = ended[i] - 1
        state.belief[0, u, i], state.belief[1, u, i] = a[j], b[j]
        state.mean[u, i] = mean[j]
        state.paid[i] = reward[j]
        rewards[i] += reward[j]


@stage
def _share_beliefs(classes: Classes, state: Mutable[State], learned: Array) -> None:
    """What was learned of one unknown, counted from 1, holds for all of its factor."""
    for i in range(lane_count(state)):
        source = learned[i] - 1
        u = classes.follower[source] if learned[i] else source
        while u != source:
            _copy_belief(classes, u, state, i, source)
            u = classes.follower[u]


@with_family
@inline
def _copy_belief(
    family: Any, classes: Classes, u: int, state: Mutable[State], i: int, source: int
) -> None:
    a, b = state.belief[0, source, i], state.belief[1, source, i]
    state.belief[0, u, i], state.belief[1, u, i] = a, b
    state.mean[u, i] = formulas.predictive_mean(family, a, b)
