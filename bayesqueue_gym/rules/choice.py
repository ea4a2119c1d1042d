"""What every rule shares: the entry point, and serving the class with the best score."""

from typing import Any

import numpy as np

from bayesqueue_gym.jit import Array, ByType, inline, kernel, routine
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.streams import Key, branch, uniform

TIE_BREAK, EXPLORATION, POSTERIOR_DRAWS = range(3)


_choice = ByType("choose")
chooser, choose = _choice.register, _choice.call
"""(rule, batch, n, actions) writes the first n lanes' actions. False: a table must grow first."""


@kernel
def decide(rule: Any, batch: Batch, n: int, actions: Array) -> bool:
    return bool(choose(rule, batch, n, actions))


@inline
def step_key(batch: Batch, i: int) -> Key:
    """The random stream of lane ``i``'s present decision."""
    return branch(batch.keys[at.POLICY_KEY, i], batch.lanes[at.TIME, i])


@routine
def score_myopically(batch: Batch, n: int) -> None:
    """SCORE = the reward rate that the belief expects, μ (r̄ + h/γ)."""
    for k in range(len(batch.classes)):
        rate, saved = batch.classes[k, at.SERVICE_RATE], batch.classes[k, at.HOLDING_SAVED]
        score, mean = batch.queues[at.SCORE, k], batch.queues[at.MEAN, k]
        for i in range(n):
            score[i] = rate * (mean[i] + saved)


@routine
def serve_best(batch: Batch, n: int, actions: Array) -> None:
    """Serve the non-empty class with the highest SCORE. Ties are broken uniformly at random."""
    size, queues = len(batch.classes), batch.queues
    best, tied = batch.lanes[at.SCRATCH_A], batch.lanes[at.SCRATCH_B]
    for i in range(n):
        best[i], tied[i], actions[i] = -np.inf, 0.0, 0
    for k in range(size):
        length, score = queues[at.LENGTH, k], queues[at.SCORE, k]
        for i in range(n):
            value, leader, count, action = score[i], best[i], tied[i], actions[i]
            # Scores that differ by rounding alone are ties.
            level = (length[i] > 0.0) & (abs(value - leader) <= 1e-12 * abs(value))
            ahead = (length[i] > 0.0) & (value > leader) & (not level)
            best[i] = value if ahead else leader
            tied[i] = 1.0 if ahead else count + (1.0 if level else 0.0)
            actions[i] = k + 1 if ahead else action
    ties = 0
    for i in range(n):
        ties += tied[i] > 1.0
    if not ties:
        return
    for i in range(n):
        tied[i] = np.floor(uniform(step_key(batch, i), TIE_BREAK) * tied[i])
    for k in range(size):  # `tied` now counts down the tied classes to pass over.
        length, score = queues[at.LENGTH, k], queues[at.SCORE, k]
        for i in range(n):
            value, left, action = score[i], tied[i], actions[i]
            level = (length[i] > 0.0) & (abs(value - best[i]) <= 1e-12 * abs(value))
            actions[i] = k + 1 if level & (left == 0.0) else action
            tied[i] = left - (1.0 if level else 0.0)
