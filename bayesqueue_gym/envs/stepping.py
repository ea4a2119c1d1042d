"""The kernels behind ``reset`` and ``step``: the dynamics, plus rewards, endings and autoreset."""

from typing import Any

import numpy as np

from bayesqueue_gym.compiling.closures import Bound, Frame, call, values_of
from bayesqueue_gym.compiling.jit import Mutable, inline, kernel, select
from bayesqueue_gym.compiling.records import Record, scratch, window
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.chances import expected_reward
from bayesqueue_gym.engine.choices import take_choices
from bayesqueue_gym.engine.dynamics import transition
from bayesqueue_gym.engine.observing import observe
from bayesqueue_gym.engine.starting import begin_episode, redraw_future, return_to_start
from bayesqueue_gym.engine.state import Classes, lane_count
from bayesqueue_gym.engine.wrong_beliefs import (
    hold_true_priors,
    hold_wrong_priors,
    learn_wrongly,
    swap_beliefs,
)
from bayesqueue_gym.support.arrays import Array

BAD_ACTION = -1
"""``step_lanes`` returns this in place of a count if an action is out of range."""
REWARD, REGRET = 0, 1
"""These are the rows of the ``amounts`` that ``step_lanes`` writes."""
TERMINATED, TRUNCATED = 0, 1
"""These are the rows of the ``endings`` that ``step_lanes`` writes."""


class Settings(Record):
    """The settings are an environment's options, as a step needs them."""

    pays_expected: bool
    pays_regret: bool
    reward_scale: float
    serve_next: bool
    geometric: bool
    horizon: int


@kernel
def reset_lanes(
    constants: Array, world: Array, states: Mutable[Array], chosen: Array, from_start: bool
) -> None:
    """Begin an episode in each chosen lane: at the scenario's start, or where the lane stands.

    ``world`` has the constants of the true world, which differ only under a wrong prior.
    """
    classes = constants[0]
    for b in range(len(states)):
        state = states[b]
        for i in range(lane_count(state)):
            if chosen[state.first + i]:
                if from_start:
                    return_to_start(classes, state, i)
                if classes.is_misspecified:
                    hold_true_priors(world[0], state, i)
                begin_episode(world[0], state, i)
                if classes.is_misspecified:
                    hold_wrong_priors(classes, state, i)


@kernel
def redraw_lanes(constants: Array, states: Mutable[Array], chosen: Array) -> None:
    for b in range(len(states)):
        for i in range(lane_count(states[b])):
            if chosen[states[b].first + i]:
                redraw_future(constants[0], states[b], i)


@kernel
def step_lanes(
    constants: Array,
    world: Array,
    states: Mutable[Array],
    true_regret: Frame,
    averaged_regret: Frame,
    options: Array,
    actions: Array,
    observations: Mutable[Array],
    masks: Mutable[Array],
    amounts: Mutable[Array],
    endings: Mutable[Array],
) -> int:
    """Step every lane. Return how many endings there were, or BAD_ACTION with nothing changed.

    The two regrets are closures from ``regret_writer``, and ``actions`` is flat. ``amounts`` gets
    the rewards and the regrets, and ``endings`` gets terminated and truncated.
    """
    if _has_bad_action(constants[0], actions, amounts.shape[1]):
        return BAD_ACTION
    simulator = constants, world, states, true_regret, averaged_regret, options
    return _step(simulator, 0, actions, observations, masks, amounts, endings)


@kernel
def step_parts(
    constants: Array,
    frames: Array,
    firsts: Array,
    actions: Array,
    observations: Mutable[Array],
    masks: Mutable[Array],
    amounts: Mutable[Array],
    endings: Mutable[Array],
) -> int:
    """Do the work of ``step_lanes`` for several simulators, whose lanes lie end to end.

    Each has a closure of ``step_part`` among the ``frames``, and its first lane in ``firsts``.
    ``constants`` are those of any of them, since all take the same actions.
    """
    count = amounts.shape[1]
    if _has_bad_action(constants[0], actions, count):
        return BAD_ACTION
    for part in range(len(firsts)):
        call(frames[part], (firsts[part], actions, observations, masks, amounts, endings))
    ended = 0
    for lane in range(count):
        ended += endings[TERMINATED, lane] + endings[TRUNCATED, lane]
    return ended


@stage
def step_part(
    bound: Mutable[Bound],
    first: int,
    actions: Array,
    observations: Mutable[Array],
    masks: Mutable[Array],
    amounts: Mutable[Array],
    endings: Mutable[Array],
) -> None:
    _step(values_of(bound), first, actions, observations, masks, amounts, endings)


@inline
def _has_bad_action(classes: Classes, actions: Array, count: int) -> bool:
    bad = 0
    decisions = len(classes.pool)
    for d in range(decisions):
        for lane in range(count):
            # Without a sign, a negative action is a huge one.
            action = np.uint64(actions[np.uint64(lane * decisions + d)])
            bad += int(action >= np.uint64(classes.choice_count[d]))
    return bad > 0


@inline
def _step(
    simulator: Mutable[Any],
    first_lane: int,
    actions: Array,
    observations: Mutable[Array],
    masks: Mutable[Array],
    amounts: Mutable[Array],
    endings: Mutable[Array],
) -> int:
    """Step one simulator, whose lanes have the arrays' rows from ``first_lane`` on."""
    constants, worlds, states, true_regret, averaged_regret, options = simulator
    classes = constants[0]
    world = worlds[0]
    settings = options[0]
    count = amounts.shape[1]
    ended = 0
    choices = scratch(states[0].serving, np.int64)
    paid = scratch(states[0].time, np.float64)
    regret = scratch(states[0].time, np.float64)
    mean = scratch(states[0].time, np.float64)
    for b in range(len(states)):
        state = states[b]
        first = first_lane + state.first
        n = lane_count(state)
        given = window(actions, first, (state.time, classes.pool))
        for d in range(len(choices)):
            for i in range(n):
                choices[d, i] = given[i, d]
        if classes.is_misspecified:
            swap_beliefs(state)
        take_choices(world, state, choices, settings.serve_next)
        call(true_regret, (world, state, regret))
        if settings.pays_regret:
            # The belief's average takes the truth's place, where there is one.
            for i in range(n):
                mean[i] = regret[i]
            call(averaged_regret, (world, state, mean))
        elif settings.pays_expected:
            expected_reward(world, state, False, mean)
        transition(world, state, paid)
        if classes.is_misspecified:
            learn_wrongly(classes, state)
        observe(classes, state, first, observations, masks)

        if settings.pays_regret or settings.pays_expected:
            for i in range(n):
                paid[i] = select(settings.pays_regret, 0.0 - mean[i], mean[i])
        rewards = window(amounts, first, state.time)
        regrets = window(amounts, count + first, state.time)
        for i in range(n):
            rewards[i] = paid[i] * settings.reward_scale
        for i in range(n):
            regrets[i] = regret[i]
        terminated = window(endings, first, state.time)
        truncated = window(endings, count + first, state.time)
        for i in range(n):
            is_over = state.time[i] + state.steps_cut[i] >= settings.horizon
            terminated[i] = False
            truncated[i] = is_over
            ended += is_over
        if settings.geometric:
            for i in range(n):
                terminated[i] = state.time[i] >= state.last_step[i]
                ended += terminated[i]
    return ended
