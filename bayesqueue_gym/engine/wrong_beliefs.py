"""A scheduler whose prior or family is wrong, which is called a *misspecified* model.

Each lane then keeps two beliefs from the same rewards: the scheduler's, and the *right* one, which
starts from the true prior. A ``State`` shows the scheduler's to the policy. For the rest of a step
the two are swapped, so the step is that of the true *world*, and averages over the right belief.

Below, ``classes`` has the constants that the scheduler believes, and ``world`` the true ones. u is
an unknown, and i a lane.
"""

from typing import Any

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dispatch import with_family
from bayesqueue_gym.engine.learning import share_beliefs
from bayesqueue_gym.engine.state import Classes, State, lane_count
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.network import NONE


@inline
def _swap_in_lane(state: Mutable[State], u: int, i: int) -> None:
    for part in range(2):
        shown = state.belief[part, u, i]
        state.belief[part, u, i] = state.other_belief[part, u, i]
        state.other_belief[part, u, i] = shown
    state.mean[u, i], state.other_mean[u, i] = state.other_mean[u, i], state.mean[u, i]


@stage
def swap_beliefs(state: Mutable[State]) -> None:
    for u in range(len(state.mean)):
        for i in range(lane_count(state)):
            _swap_in_lane(state, u, i)


@stage
def hold_true_priors(world: Classes, state: Mutable[State], i: int) -> None:
    """Before an episode's truths are drawn, set the scheduler's beliefs aside."""
    for u in range(len(state.mean)):
        _swap_in_lane(state, u, i)
        state.belief[0, u, i] = world.prior[u, 0]
        state.belief[1, u, i] = world.prior[u, 1]


@stage
def hold_wrong_priors(classes: Classes, state: Mutable[State], i: int) -> None:
    """After an episode's truths are drawn, bring the scheduler's beliefs back."""
    for u in range(len(state.mean)):
        _swap_in_lane(state, u, i)
        _set_mean(classes, u, state, i)


@stage
def learn_wrongly(classes: Classes, state: Mutable[State]) -> None:
    """After a step, bring the scheduler's beliefs back, and update them by its own families."""
    swap_beliefs(state)
    learned = scratch(state.time, np.int64)
    for i in range(lane_count(state)):
        u = classes.tries[state.event[i]]
        learned[i] = u + 1
        if u != NONE:
            # An attempt is like a reward that is the attempt rate if it succeeds, and else 0.
            success = classes.attempt_rate[classes.activity_of[u]]
            _learn(classes, u, state, i, 0.0 if classes.fails[state.event[i]] else success)
    if classes.has_factors:
        share_beliefs(classes, state, learned)
    for i in range(lane_count(state)):
        u = classes.pays[state.event[i]]
        learned[i] = u + 1
        if u != NONE:
            _learn(classes, u, state, i, state.paid[i])
    if classes.has_factors:
        share_beliefs(classes, state, learned)


@with_family
@inline
def _set_mean(family: Any, classes: Classes, u: int, state: Mutable[State], i: int) -> None:
    a, b = state.belief[0, u, i], state.belief[1, u, i]
    state.mean[u, i] = formulas.predictive_mean(family, a, b)


@with_family
@inline
def _learn(
    family: Any, classes: Classes, u: int, state: Mutable[State], i: int, reward: float
) -> None:
    a, b = state.belief[0, u, i], state.belief[1, u, i]
    a, b = formulas.update(family, a, b, 1.0, formulas.statistic(family, reward))
    state.belief[0, u, i], state.belief[1, u, i] = a, b
    state.mean[u, i] = formulas.predictive_mean(family, a, b)
