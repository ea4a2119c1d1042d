"""The process of ``decision_process.py`` under the scenario's discount factor β.

Rows, pairs and outcomes are as there. A customer who is set aside at the cap of an open class is
never served, and so costs the holding cost for ever.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesqueue_gym.model.successors import attempt_shares, earnings, on_overflow
from bayesqueue_gym.solvers.mdp.decision_process import build_process
from bayesqueue_gym.solvers.mdp.state_space import StateSpace
from bayesqueue_gym.support.arrays import Array


@dataclass(frozen=True)
class DiscountedProcess:
    space: StateSpace
    pairs: Array
    targets: Array
    weights: Array
    """(pairs, outcomes): each outcome's chance times β.

    The weight of an attempt must still be multiplied by its share.
    """
    overflows: Array
    holding: Array
    """(pairs,): the step's holding cost, times β."""

    def shares(self, means: Array) -> Array:
        """(n, outcomes): the share of each column of ``weights``, given n rows of means."""
        of_events = attempt_shares(self.space.scenario.events, means)
        return np.column_stack([of_events, np.ones(len(means))])

    def transitions(self, means: Array) -> sparse.csr_array:
        """(pairs, rows): the chances times β, given the unknowns' means."""
        weights = self.weights * self.shares(means[None])
        starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
        shape = len(weights), len(self.pairs)
        return sparse.csr_array((weights.ravel(), self.targets.ravel(), starts), shape)

    def step_rewards(self, means: Array, overflow_pays: Array | float = 0.0) -> Array:
        """(pairs, n): each step's expected reward times β, given n rows of the unknowns' means.

        ``overflow_pays`` has, for each row, what a customer earns by finding a class full.
        """
        scenario = self.space.scenario
        table = scenario.events
        gamma = scenario.discount_rate
        costs = [c.loss_cost if c.capacity else c.holding_cost / gamma for c in scenario.classes]
        by_class = np.zeros((len(means), len(costs))) + overflow_pays - costs
        weights = self.weights[:, :-1]
        shares = attempt_shares(table, means)
        rewards = weights @ (shares * earnings(table, means)).T
        rewards += (weights * self.overflows) @ (shares * on_overflow(table, by_class)).T
        return np.asarray(rewards - self.holding[:, None])

    def regrets(self, values: Array, means: Array) -> Array:
        """(n, pairs): V(s) − Q(s, a), given n rows of values and of the unknowns' means."""
        values = np.ascontiguousarray(values.T)
        regrets = values[np.nonzero(self.pairs >= 0)[0]] - self.step_rewards(means)
        for e, shares in enumerate(self.shares(means).T):
            regrets -= self.weights[:, e, None] * (shares * values)[self.targets[:, e]]
        return np.asarray(regrets.T)


def discounted_process(space: StateSpace) -> DiscountedProcess:
    process = build_process(space)
    scale = 1 / (space.scenario.step_rate + space.scenario.discount_rate)
    weights = process.rates
    weights *= scale  # The rates may be too large to keep beside a copy.
    holding = process.holding_rates * scale
    return DiscountedProcess(
        space, process.pairs, process.targets, weights, process.overflows, holding
    )
