"""The dynamics, written once for the single environment, the vector one and the evaluator.

One step is one uniformized period. The action is applied, holding costs are charged on the queues
as they stand, and then one uniform number picks an arrival, a completion or nothing.
"""

import math

import numpy as np

from bayesqueue_gym.jit import Array, routine
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.families import dispatch as family
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.regret import rank_classes
from bayesqueue_gym.model.streams import branch, uniform

_EVENTS, _POLICY, _ENDING, _TRUTHS, _REWARDS = range(5)
_BELOW_ONE = 1.0 - 2.0**-24


@routine
def begin_episode(batch: Batch, i: int) -> None:
    """Start the next episode of lane ``i``'s seed."""
    classes, queues, lanes, keys, decay = batch
    key = branch(branch(keys[at.SEED_KEY, i], 0), keys[at.EPISODE, i])
    keys[at.EPISODE, i] += np.uint64(1)
    keys[at.EVENT_KEY, i] = branch(key, _EVENTS)
    keys[at.POLICY_KEY, i] = branch(key, _POLICY)
    log_discount = -math.log1p(classes[0, at.DISCOUNT_RATE] / classes[0, at.STEP_RATE])
    lanes[at.LAST_STEP, i] = np.ceil(math.log(uniform(key, _ENDING)) / log_discount)
    lanes[at.TIME, i] = lanes[at.SERVING, i] = lanes[at.REWARD, i] = lanes[at.LOSS, i] = 0.0
    for k in range(len(classes)):
        p = classes[k]
        code, a, b = p[at.FAMILY], p[at.PRIOR_A], p[at.PRIOR_B]
        truth = p[at.FIXED_TRUTH]
        if math.isnan(truth):
            truth = family.draw_truth(code, p, a, b, branch(branch(key, _TRUTHS), k))
        keys[at.KEY_ROWS + k, i] = branch(branch(key, _REWARDS), k)
        queues[at.LENGTH, k, i], queues[at.SERVED, k, i] = p[at.INITIAL_QUEUE], 0.0
        queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i] = a, b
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
    if serve_next:
        for k in range(size - 1, -1, -1):
            length = batch.queues[at.LENGTH, k]
            for i in range(n):
                serving[i] = k + 1.0 if length[i] > 0.0 else serving[i]
    for k in range(size - 1, -1, -1):
        length, least = batch.queues[at.LENGTH, k], 0 if serve_next else k + 1
        for i in range(n):
            reached = (least <= actions[i]) & (actions[i] <= k + 1) & (length[i] > 0.0)
            serving[i] = k + 1.0 if reached else serving[i]


@routine
def transition(batch: Batch, n: int) -> None:
    """Advance the first ``n`` lanes by one step, and leave the sampled reward in REWARD."""
    classes, queues, lanes, keys, _ = batch
    time, serving, reward = lanes[at.TIME], lanes[at.SERVING], lanes[at.REWARD]
    draw, completed, event_keys = lanes[at.SCRATCH_A], lanes[at.SCRATCH_B], keys[at.EVENT_KEY]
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
            completed[i] = done
        # Listing the completions first keeps the unpredictable branch out of both loops.
        count = np.uint64(0)
        for i in range(n):
            listed[count] = i
            count += np.uint64(completed[i] > 0.0)
        _learn(batch, k, count)


@routine
def _learn(batch: Batch, k: int, count: np.uint64) -> None:
    """Pay class ``k``'s next reward in each listed lane, and apply Bayes' rule."""
    p, queues = batch.classes[k], batch.queues
    code, listed, streams = p[at.FAMILY], batch.keys[at.LISTED], batch.keys[at.KEY_ROWS + k]
    served, truth, mean = queues[at.SERVED, k], queues[at.TRUTH, k], queues[at.MEAN, k]
    a, b, reward = queues[at.BELIEF_A, k], queues[at.BELIEF_B, k], batch.lanes[at.REWARD]
    for j in range(count):
        i = listed[j]
        paid, statistic = family.draw_reward(code, p, truth[i], branch(streams[i], served[i]))
        new_a, new_b = family.update(code, p, a[i], b[i], 1.0, statistic)
        mean[i] = family.mean(code, p, new_a, new_b)
        a[i], b[i] = new_a, new_b
        served[i] += 1.0
        reward[i] += paid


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


@routine
def observe(batch: Batch, n: int, observations: Array, masks: Array) -> None:
    """Write the observations and action masks of the first ``n`` lanes."""
    size = len(batch.classes)
    for i in range(n):
        masks[i, 0] = 1
    column = size
    for k in range(size):
        length = batch.queues[at.LENGTH, k]
        for i in range(n):
            observations[i, k] = length[i]
            waiting = length[i] > 0.0
            masks[i, k + 1] = waiting
            masks[i, 0] &= not waiting
        for part in range(int(batch.classes[k, at.BELIEF_WIDTH])):
            belief = batch.queues[at.BELIEF_A + part, k]
            for i in range(n):
                # Rounding to float32 must not show a likely thing as certain.
                value = belief[i]
                observations[i, column] = min(value, _BELOW_ONE if value < 1.0 else value)
            column += 1
