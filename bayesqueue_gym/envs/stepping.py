"""The kernels behind ``reset`` and ``step``: the dynamics, plus rewards, endings and autoreset."""

import numpy as np

from bayesqueue_gym.jit import Array, kernel
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.dynamics import (
    assign_server,
    begin_episode,
    expected_reward,
    observe,
    redraw_future,
    transition,
)
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.regret import believed_loss, true_loss

REWARD_KIND, SERVE_NEXT, GEOMETRIC, HORIZON = range(4)
"""The entries of ``options``."""

SAMPLED, EXPECTED, REGRET = range(3)
BAD_ACTION = -1


@kernel
def reset_lanes(
    classes: Array,
    queues: Array,
    lanes: Array,
    keys: Array,
    decay: Array,
    chosen: Array,
    from_prior: bool,
    observations: Array,
    masks: Array,
) -> None:
    batch = Batch(classes, queues, lanes, keys, decay)
    for i in range(len(chosen)):
        if chosen[i]:
            begin_episode(batch, i, from_prior)
    observe(batch, len(chosen), observations, masks)


@kernel
def redraw_lanes(
    classes: Array, queues: Array, lanes: Array, keys: Array, decay: Array, chosen: Array
) -> None:
    for i in range(len(chosen)):
        if chosen[i]:
            redraw_future(Batch(classes, queues, lanes, keys, decay), i)


@kernel
def step_lanes(
    classes: Array,
    queues: Array,
    lanes: Array,
    keys: Array,
    decay: Array,
    terms: Array,
    options: Array,
    actions: Array,
    observations: Array,
    masks: Array,
    amounts: Array,
    endings: Array,
) -> int:
    """Step every lane. Return how many episodes ended, or BAD_ACTION with nothing changed.

    ``amounts`` gets the rewards and the losses; ``endings`` gets terminated and truncated.
    """
    batch = Batch(classes, queues, lanes, keys, decay)
    n, size, bad = len(actions), len(classes), 0
    for i in range(n):
        bad += (actions[i] < 0) | (actions[i] > size)
    if bad:
        return BAD_ACTION

    rewards, losses, kind = amounts[0], amounts[1], options[REWARD_KIND]
    assign_server(batch, actions, n, options[SERVE_NEXT] > 0)
    if len(decay):
        true_loss(batch, n, losses)
    if kind == EXPECTED:
        expected_reward(batch, n, rewards)
    elif kind == REGRET:
        if len(terms):
            believed_loss(batch, terms, n, rewards)
        source = rewards if len(terms) else losses
        for i in range(n):
            rewards[i] = 0.0 - source[i]
    transition(batch, n)
    if kind == SAMPLED:
        sampled = lanes[at.REWARD]
        for i in range(n):
            rewards[i] = sampled[i]
    observe(batch, n, observations, masks)

    time, last_step, ended = lanes[at.TIME], lanes[at.LAST_STEP], 0
    geometric, horizon = options[GEOMETRIC] > 0, np.float64(options[HORIZON])
    terminated, truncated = endings[0], endings[1]
    for i in range(n):
        over, cut = geometric & (time[i] >= last_step[i]), time[i] >= horizon
        terminated[i], truncated[i] = over, cut
        ended += over | cut
    return ended
