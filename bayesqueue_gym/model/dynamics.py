"""The dynamics, written once for the single environment, the vector one and the evaluator.

One step is one uniformized period. The action is applied, holding costs are charged on the queues
as they stand, and then one uniform number picks an arrival, a completion or nothing.
"""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.jit import Array, routine, template
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.families import dispatch as family
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.regret import rank_classes
from bayesqueue_gym.model.streams import Key, branch, uniform

_EVENTS, _POLICY, _ENDING, _TRUTHS, _REWARDS = range(5)
_TWO_POINT = float(family.CODES["two_point"])
_BELOW_ONE = 1.0 - 2.0**-24


@routine
def _open_streams(batch: Batch, i: int, key: Key) -> None:
    """Give lane ``i`` the events, rewards and ending that ``key`` stands for, from now on."""
    classes, _, lanes, keys, _ = batch
    keys[at.EVENT_KEY, i] = branch(key, _EVENTS)
    keys[at.POLICY_KEY, i] = branch(key, _POLICY)
    log_discount = -math.log1p(classes[0, at.DISCOUNT_RATE] / classes[0, at.STEP_RATE])
    remaining = np.ceil(math.log(uniform(key, _ENDING)) / log_discount)
    lanes[at.LAST_STEP, i] = lanes[at.TIME, i] + remaining
    for k in range(len(classes)):
        keys[at.KEY_ROWS + k, i] = branch(branch(key, _REWARDS), k)


@routine
def redraw_future(batch: Batch, i: int) -> None:
    """Draw the rest of lane ``i``'s episode from its seed, which has changed."""
    _open_streams(batch, i, branch(batch.keys[at.SEED_KEY, i], 1))


@routine
def begin_episode(batch: Batch, i: int, from_prior: bool) -> None:
    """Start the next episode of lane ``i``'s seed: from the prior, or from the lane's state."""
    classes, queues, lanes, keys, decay = batch
    key = branch(branch(keys[at.SEED_KEY, i], 0), keys[at.EPISODE, i])
    keys[at.EPISODE, i] += np.uint64(1)
    lanes[at.TIME, i] = lanes[at.SERVING, i] = lanes[at.REWARD, i] = lanes[at.LOSS, i] = 0.0
    _open_streams(batch, i, key)
    for k in range(len(classes)):
        p = classes[k]
        if from_prior:
            queues[at.LENGTH, k, i] = p[at.INITIAL_QUEUE]
            queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i] = p[at.PRIOR_A], p[at.PRIOR_B]
        code, a, b = p[at.FAMILY], queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i]
        truth = p[at.FIXED_TRUTH]
        if math.isnan(truth):
            truth = family.draw_truth(code, p, a, b, branch(branch(key, _TRUTHS), k))
        queues[at.SERVED, k, i] = 0.0
        queues[at.MEAN, k, i] = family.mean(code, p, a, b)
        queues[at.TRUTH, k, i] = truth
        queues[at.WORTH, k, i] = p[at.SERVICE_RATE] * (
            family.true_mean(code, p, truth) + p[at.HOLDING_SAVED]
        )
    if len(decay):
        rank_classes(batch, i)


@routine
def assign_server(batch: Batch, actions: Array, n: int, serve_next: bool) -> None:
    """Turn actions into SERVING. A masked one idles, or moves on to the next non-empty class."""
    size, serving = len(batch.classes), batch.lanes[at.SERVING]
    for i in range(n):
        serving[i] = 0.0
    for k in range(size):
        length = batch.queues[at.LENGTH, k]
        # The first waiting class is the fallback; the first at or after the action replaces it.
        if serve_next:
            for i in range(n):
                held, action = serving[i], actions[i]
                wanted = (held == 0.0) | ((held < action) & (action <= k + 1))
                serving[i] = held + (k + 1.0 - held) * np.float64(wanted & (length[i] > 0.0))
        else:
            for i in range(n):
                serving[i] += (k + 1.0) * np.float64((actions[i] == k + 1) & (length[i] > 0.0))


@routine
def transition(batch: Batch, n: int) -> None:
    """Advance the first ``n`` lanes by one step, and leave the sampled reward in REWARD."""
    classes, queues, lanes, keys, _ = batch
    time, serving, reward = lanes[at.TIME], lanes[at.SERVING], lanes[at.REWARD]
    # `completed` borrows the row of keys that `_learn` fills, and is read before that happens.
    draw, completed, event_keys = lanes[at.SCRATCH_A], keys[at.LISTED_KEY], keys[at.EVENT_KEY]
    for i in range(n):
        draw[i] = uniform(event_keys[i], time[i])
        time[i] += 1.0
    for i in range(n):
        reward[i] = 0.0
    service_from, listed = classes[-1, at.ARRIVAL_TO], keys[at.LISTED]
    for k in range(len(classes)):
        p, length = classes[k], queues[at.LENGTH, k]
        if p[at.HOLDING_COST] > 0.0:
            cost = p[at.HOLDING_COST] / p[at.STEP_RATE]
            for i in range(n):
                reward[i] -= cost * length[i]
        start, end, service_to = p[at.ARRIVAL_FROM], p[at.ARRIVAL_TO], p[at.SERVICE_TO]
        for i in range(n):
            u = draw[i]
            done = 1.0 if (serving[i] == k + 1.0) & (service_from <= u) & (u < service_to) else 0.0
            length[i] += (1.0 if (start <= u) & (u < end) else 0.0) - done
            completed[i] = np.uint64(done > 0.0)
        # Listing the completions first keeps the unpredictable branch out of both loops.
        count = np.uint64(0)
        for i in range(n):
            listed[count] = i
            count += completed[i]
        _learn(batch, k, int(np.int64(count)))


@template
def _pay_listed(code: float, p: Array, lanes: Array, keys: Array, count: int) -> None:
    """Draw each listed reward, leave it in place of the truth, and apply Bayes' rule."""
    a, b, truth = lanes[at.LISTED_A], lanes[at.LISTED_B], lanes[at.LISTED_TRUTH]
    mean = lanes[at.LISTED_MEAN]
    for j in range(count):
        paid, statistic = family.draw_reward(code, p, truth[j], keys[j])
        new_a, new_b = family.update(code, p, a[j], b[j], 1.0, statistic)
        a[j], b[j], truth[j], mean[j] = new_a, new_b, paid, family.mean(code, p, new_a, new_b)


@routine
def _pay_two_point(p: Array, lanes: Array, keys: Array, count: int) -> None:
    """With the family's code as a constant, the loop vectorizes."""
    parameters: Any = (p[0], p[1], p[2], p[3], p[4], p[5])  # As values, they can alias nothing.
    _pay_listed(_TWO_POINT, parameters, lanes, keys, count)


@routine
def _learn(batch: Batch, k: int, count: int) -> None:
    """Complete one service of class ``k`` in each listed lane."""
    p, queues, lanes, keys = batch.classes[k], batch.queues, batch.lanes, batch.keys
    listed, served = keys[at.LISTED], queues[at.SERVED, k]
    for j in range(count):
        i = listed[j]
        keys[at.LISTED_KEY, j] = branch(keys[np.uint64(at.KEY_ROWS + k), i], served[i])
        served[i] += 1.0
        lanes[at.LISTED_A, j], lanes[at.LISTED_B, j] = (
            queues[at.BELIEF_A, k, i],
            queues[at.BELIEF_B, k, i],
        )
        lanes[at.LISTED_TRUTH, j] = queues[at.TRUTH, k, i]
    if p[at.FAMILY] == _TWO_POINT:
        _pay_two_point(p, lanes, keys[at.LISTED_KEY], count)
    else:
        _pay_listed(p[at.FAMILY], p, lanes, keys[at.LISTED_KEY], count)
    for j in range(count):
        i = listed[j]
        queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i] = (
            lanes[at.LISTED_A, j],
            lanes[at.LISTED_B, j],
        )
        queues[at.MEAN, k, i] = lanes[at.LISTED_MEAN, j]
        lanes[at.REWARD, i] += lanes[at.LISTED_TRUTH, j]


@routine
def expected_reward(batch: Batch, n: int, out: Array) -> None:
    """The mean of the coming step's reward: under the belief, or under θ where that is fixed."""
    serving = batch.lanes[at.SERVING]
    for i in range(n):
        out[i] = 0.0
    for k in range(len(batch.classes)):
        p, length, mean = batch.classes[k], batch.queues[at.LENGTH, k], batch.queues[at.MEAN, k]
        chance, cost = p[at.SERVICE_RATE] / p[at.STEP_RATE], p[at.HOLDING_COST] / p[at.STEP_RATE]
        fixed = not math.isnan(p[at.FIXED_TRUTH])
        fixed_mean = family.true_mean(p[at.FAMILY], p, p[at.FIXED_TRUTH]) if fixed else 0.0
        for i in range(n):
            pay = chance * (fixed_mean if fixed else mean[i])
            out[i] += (pay if serving[i] == k + 1.0 else 0.0) - cost * length[i]


@template
def _write_lanes(
    batch: Batch, n: int, size: int, width: int, even: bool, observations: Array, masks: Array
) -> None:
    """``even`` promises that every class shows one part of its belief."""
    queues, shown, allowed = batch.queues, observations.flat, masks.flat
    for i in range(n):
        idle, column = True, i * width + size
        for k in range(size):
            length = queues[at.LENGTH, k, i]
            shown[np.uint64(i * width + k)] = length
            allowed[np.uint64(i * (size + 1) + k + 1)] = length > 0.0
            idle &= length == 0.0
            for part in range(1 if even else int(batch.classes[k, at.BELIEF_WIDTH])):
                # Rounding to float32 must not show a likely thing as certain.
                belief = queues[at.BELIEF_A + part, k, i]
                shown[np.uint64(column)] = (
                    _BELOW_ONE if (belief > _BELOW_ONE) & (belief < 1.0) else belief
                )
                column += 1
        allowed[np.uint64(i * (size + 1))] = idle


@routine
def observe(batch: Batch, n: int, observations: Array, masks: Array) -> None:
    """Write the observations and action masks of the first ``n`` lanes."""
    size, width = len(batch.classes), observations.shape[1]
    if size == 2 and width == 4 and batch.classes[0, at.BELIEF_WIDTH] == 1:
        # With the paper's sizes as constants, the compiler can transpose in vector registers.
        _write_lanes(batch, n, 2, 4, True, observations, masks)
    else:
        _write_lanes(batch, n, size, width, False, observations, masks)
