"""Modified policy iteration on the ``DiscountedProcess``, for one truth.

In a large network each row has many joint actions. So between two sweeps over all of them, many
sweeps follow the best one alone. The bounds are those of ``value_iteration``.
"""

from collections.abc import Iterator

import numpy as np

from bayesqueue_gym.solvers.mdp.discounted import DiscountedProcess
from bayesqueue_gym.solvers.mdp.value_iteration import Progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import stop_if_cancelled

_SWEEPS = 100
"""How many sweeps follow the best joint actions between two improvements."""


def improve(process: DiscountedProcess, rewards: Array, means: Array) -> Iterator[Progress]:
    """Improve the policy from V = 0 without end, and report each time, for one column."""
    height = len(process.pairs)
    possible = process.pairs >= 0
    transitions = process.transitions(means[0])
    discount_factor = process.space.scenario.discount_factor
    values = np.zeros(height)
    action_values = np.full(possible.shape, -np.inf)
    work = 0
    while True:
        action_values[possible] = rewards[:, 0] + transitions @ values
        best = np.arange(height), action_values.argmax(axis=1)
        change = (action_values[best] - values) * discount_factor / (1 - discount_factor)
        values = action_values[best]
        chosen = process.pairs[best]
        yield Progress(values[:, None], change.min(keepdims=True), change.max(keepdims=True), work)
        followed = transitions[chosen]
        earned = rewards[chosen, 0]
        followed.eliminate_zeros()
        for _ in range(_SWEEPS):
            stop_if_cancelled()
            values = followed @ values
            values += earned
        work += 4 * process.weights.size + _SWEEPS * followed.nnz
