"""Drawing the rewards of a step, and updating the beliefs from them by Bayes' rule.

An *unknown* is the hidden parameter, or *truth*, of a reward or of a service rate. An unknown rate
is learned from *attempts* to complete, which are drawn here as rewards: one above 0 is a success.
An unknown's *family* is its kind of distribution, with the formulas that ``formulas.py`` lists. A
belief is two numbers (a, b), and a reward enters it through its *statistic*. Unknowns that share a
*factor* are all good or all bad together, so they have one belief.

A *lane* is one running episode, and ``Classes`` holds the scenario's constants. Below, i is a lane,
j a position in a list of lanes, and u an unknown. ``@with_family`` supplies a function's first
argument: the formulas of the unknown whose number follows ``classes``.
"""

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
        share_beliefs(classes, state, state.ended)


@inline
def _pay_by_family(
    classes: Classes, state: Mutable[State], lanes: Array, count: int, rewards: Mutable[Array]
) -> None:
    """Call ``_pay_and_learn`` for each family in use, on the lanes that draw from that family."""
    family_lanes = scratch(state.time, np.int64)
    for f in range(len(classes.first_of_family)):
        first = classes.first_of_family[f]
        found = 0
        for j in range(count):
            # Every lane is written, but the next one overwrites it unless its family matches.
            family_lanes[found] = lanes[j]
            found += classes.family[state.ended[lanes[j]] - 1] == classes.family[first]
        _pay_and_learn(classes, first, state, family_lanes, found, rewards)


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
    """Do the work of ``pay_and_learn`` in lanes that all draw from the family of unknown ``first``.

    Their values are copied side by side, so that the formulas vectorize, and then copied back.
    """
    ended = state.ended
    keys = scratch(state.time, np.uint64)
    parameters = scratch((family, state.time), np.float64)
    a = scratch(state.time, np.float64)
    b = scratch(state.time, np.float64)
    truth = scratch(state.time, np.float64)
    mean = scratch(state.time, np.float64)
    reward = scratch(state.time, np.float64)
    statistic = scratch(state.time, np.float64)
    earlier_draws = scratch(state.time, np.int64)
    unknowns = scratch(state.time, np.int64)
    for j in range(count):
        i = lanes[j]
        u = ended[i] - 1
        keys[j] = state.reward_key[u, i]
        earlier_draws[j] = state.served[u, i]
        unknowns[j] = u
        a[j], b[j] = state.belief[0, u, i], state.belief[1, u, i]
        truth[j] = state.truth[u, i]
        for p in range(len(family)):
            parameters[p, j] = classes.parameters[p, u]
    for j in range(count):
        lane_family = of_column(family, parameters, j)
        # An unknown's n-th draw has a random key of its own, whichever step it falls in.
        keys[j] = branch(keys[j], earlier_draws[j])
        reward[j], statistic[j] = formulas.quick_reward(lane_family, truth[j], keys[j])
    # The quick draw vectorizes, but may find no reward. Such lanes are drawn again in full.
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
        u = unknowns[j]
        state.served[u, i] = earlier_draws[j] + 1
        state.belief[0, u, i], state.belief[1, u, i] = a[j], b[j]
        state.mean[u, i] = mean[j]
        state.paid[i] = reward[j]
        rewards[i] += reward[j]


@stage
def share_beliefs(classes: Classes, state: Mutable[State], learned: Array) -> None:
    """In each lane, copy the belief that was just updated to the other unknowns of its factor.

    ``learned`` names the updated unknown, counted from 1, or is 0 if there is none. The unknowns of
    a factor form a ring, in which ``classes.follower`` gives the next.
    """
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
