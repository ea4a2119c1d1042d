"""The kernels behind ``reset`` and ``step``: the dynamics, plus rewards, endings and autoreset."""

import numpy as np

from bayesqueue_gym.clairvoyant.ranking import rank_classes
from bayesqueue_gym.clairvoyant.reading import Oracle
from bayesqueue_gym.clairvoyant.yardstick import write_averaged_loss, write_true_loss
from bayesqueue_gym.jit import Array, Mutable, kernel
from bayesqueue_gym.model.dynamics import (
    assign_server,
    begin_episode,
    expected_reward,
    redraw_future,
    return_to_start,
    transition,
)
from bayesqueue_gym.model.observing import observe
from bayesqueue_gym.model.state import block_width, lane_count
from bayesqueue_gym.records import Record, scratch, window

BAD_ACTION = -1


class Settings(Record):
    """An environment's options, as a step needs them."""

    pays_expected: bool
    pays_regret: bool
    reward_scale: float
    serve_next: bool
    geometric: bool
    horizon: int


@kernel
def reset_lanes(
    constants: Array,
    states: Mutable[Array],
    rankings: Mutable[Array] | None,
    chosen: Array,
    from_start: bool,
    observations: Mutable[Array],
    masks: Mutable[Array],
) -> None:
    """Begin an episode in each chosen lane: at the scenario's start, or where the lane stands."""
    classes = constants[0]
    for b in range(len(states)):
        state = states[b]
        first = b * block_width(state)
        for i in range(lane_count(state)):
            if chosen[first + i]:
                if from_start:
                    return_to_start(classes, state, i)
                begin_episode(classes, state, i)
                if rankings is not None:
                    rank_classes(classes, state, rankings[b], i)
        observe(classes, state, first, observations, masks)


@kernel
def redraw_lanes(constants: Array, states: Mutable[Array], chosen: Array) -> None:
    for lane in range(len(chosen)):
        if chosen[lane]:
            b, i = divmod(lane, block_width(states[0]))
            redraw_future(constants[0], states[b], i)


@kernel
def step_lanes(
    constants: Array,
    states: Mutable[Array],
    rankings: Array | None,
    oracle: Oracle | None,
    terms: Array | None,
    averaging: Oracle | None,
    options: Array,
    actions: Array,
    observations: Mutable[Array],
    masks: Mutable[Array],
    amounts: Mutable[Array],
    endings: Mutable[Array],
) -> int:
    """Step every lane. Return how many episodes ended, or BAD_ACTION with nothing changed.

    ``amounts`` gets the rewards and the losses; ``endings`` gets terminated and truncated. The four
    arguments after the states are a ``Yardstick``'s.
    """
    classes, settings, count, ended, bad = constants[0], options[0], len(actions), 0, 0
    for lane in range(count):
        bad += (actions[lane] < 0) | (actions[lane] >= len(classes.actions))
    if bad:
        return BAD_ACTION

    for b in range(len(states)):
        state = states[b]
        first, n = b * block_width(state), lane_count(state)
        sampled, expected = scratch(state.time, np.float64), scratch(state.time, np.float64)
        loss = scratch(state.time, np.float64)
        assign_server(state, window(actions, first, state.time), settings.serve_next)
        write_true_loss(rankings, oracle, classes, state, b, loss)
        losses = window(amounts, count + first, state.time)
        for i in range(0 if rankings is None and oracle is None else n):
            losses[i] = loss[i]
        # The reward takes the belief's average in place of the truth's, where there is one.
        write_averaged_loss(terms, averaging, classes, state, loss)
        if settings.pays_expected:
            expected_reward(classes, state, expected)
        transition(classes, state, sampled)
        observe(classes, state, first, observations, masks)

        rewards = window(amounts, first, state.time)
        for i in range(n):
            mean, paid, lost = expected[i], sampled[i], loss[i]
            reward = (
                0.0 - lost if settings.pays_regret else mean if settings.pays_expected else paid
            )
            rewards[i] = reward * settings.reward_scale
        terminated = window(endings, first, state.time)
        truncated = window(endings, count + first, state.time)
        for i in range(n):
            over = settings.geometric & (state.time[i] >= state.last_step[i])
            cut = state.time[i] >= settings.horizon
            terminated[i], truncated[i] = over, cut
            ended += over | cut
    return ended
