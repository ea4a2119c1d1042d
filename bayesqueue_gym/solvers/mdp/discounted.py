"""The process of ``decision_process.py`` under the scenario's discount factor β.

A *row* is a state, a *pair* is a row with an action that is possible there, and an *outcome* is an
event or none. A class without a capacity is cut at a *cap*. A customer who finds it at the cap is
taken to wait for ever, and is charged all of that holding cost at once.

The process does not depend on the *unknowns*, the hidden rewards and service rates. Its methods
take their ``means``, mostly for n cases at once, with shape (n, unknowns).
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

    Where a service rate is unknown, this must still be multiplied by ``shares``.
    """
    overflows: Array
    holding: Array
    """(pairs,): the step's holding cost, times β."""

    def shares(self, means: Array) -> Array:
        """(n, outcomes): the chance that an attempt to serve ends in each outcome.

        It is 1 for an outcome that involves no unknown rate.
        """
        of_events = attempt_shares(self.space.scenario.events, means)
        return np.column_stack([of_events, np.ones(len(means))])

    def transitions(self, means: Array) -> sparse.csr_array:
        """(pairs, rows): the chances times β, given one vector of the unknowns' means."""
        weights = self.weights * self.shares(means[None])
        starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
        shape = len(weights), len(self.pairs)
        return sparse.csr_array((weights.ravel(), self.targets.ravel(), starts), shape)

    def step_rewards(self, means: Array, overflow_pays: Array | float = 0.0) -> Array:
        """(pairs, n): each step's expected reward times β.

        ``overflow_pays`` is added, by case and class, for a customer who finds the class full.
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
        """(n, pairs): V(s) − Q(s, a), given each case's V in ``values``, of shape (n, rows)."""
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
