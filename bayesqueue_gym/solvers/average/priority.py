"""The long-run optimum of plain queues: one preemptive server, and nobody is lost.

Classes with a holding cost h come first, in the order of c = h μ, which is the cμ rule. The others
share what time is left, in the order of their reward rates. Classes are numbered as their
activities are.

Class k has the arrival rate λ_k, the service rate μ_k and q_k customers present.
Let S_j be the first j classes, ρ_j their load, and W_j = Σ q_k / μ_k the work that they hold.
The holding cost per unit of time is Σ_j (c_j − c_(j+1)) W_j. The mean of W_j is least if S_j is
never left waiting, and then it is Σ λ_k / μ_k² over 1 − ρ_j. Whenever the server is not at work on
S_j, that mean gains W_j / (1 − ρ_j). The holding cost that this adds is the action's *loss*.
"""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.engine.state import Classes, State, activity_count, lane_count, rate_among
from bayesqueue_gym.model.coverage import PLAIN_QUEUES, UNKNOWN_RATE, Coverage
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.drift import no_relative_values
from bayesqueue_gym.rollout.occupancy import OccupancySums
from bayesqueue_gym.rollout.stretches import Stretch
from bayesqueue_gym.rules.heuristics import draw_means
from bayesqueue_gym.rules.scores import Memory, serve_best
from bayesqueue_gym.solvers.average.interface import AverageOptimum
from bayesqueue_gym.solvers.clairvoyant import hypotheses as truths
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import standard_error

_MOST_ENUMERATED = 12
"""With more two-valued unknowns than this, or any with a density, the gain is a mean of draws."""
_SCRAMBLES = 16
_DRAWS_PER_SCRAMBLE = 1024
_STANDARD_ERRORS = 3
_MOST_FOR_LOSSES = 64
"""With more classes than this, runs do not gather the losses, which need a sum for each pair."""


class CostsFirst(NamedTuple):
    """This rule takes the order above, under a truth that it draws from its belief."""

    holding_costs: Array

    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        means = scratch(state.mean, np.float64)
        for u in range(len(state.mean)):
            draw_means(classes, u, state, memory, means)
        for a in range(activity_count(state)):
            for i in range(lane_count(state)):
                rate = rate_among(classes, means, a, i)
                if self.holding_costs[a]:
                    memory.score[a, i] = rate * self.holding_costs[a]
                else:  # This is negative, and rises with the reward rate.
                    memory.score[a, i] = -1.0 / (1e-300 + rate * means[a, i])
        serve_best(state, memory)
        return True


class PriorityOptimum(AverageOptimum):
    coverage = Coverage("the closed form", PLAIN_QUEUES | {UNKNOWN_RATE})
    memory_kind = Memory

    def __init__(self, scenario: Scenario) -> None:
        """The classes with a holding cost must have a load below 1, under every truth."""
        self._network = scenario.network
        served = [activity.customers for activity in self._network.activities]
        self._arrival_rates = np.array([c.mean_arrival_rate for c in served])
        self._holding_costs = np.array([c.holding_cost for c in served])
        self._has_losses = len(served) <= _MOST_FOR_LOSSES
        self.rule = CostsFirst(self._holding_costs)
        two_valued, smooth = truths.count_kinds(scenario)
        if smooth or two_valued > _MOST_ENUMERATED:
            draws = (truths.draw_means(scenario, _DRAWS_PER_SCRAMBLE, s) for s in range(_SCRAMBLES))
            averages = np.array([self.gains(means).mean() for means in draws])
            gain = float(averages.mean())
            margin = _STANDARD_ERRORS * standard_error(averages)
        else:
            hypotheses = truths.list_hypotheses(scenario)
            gain = float(truths.prior_chances(scenario, hypotheses) @ self.gains(hypotheses.means))
            margin = 0.0
        self.bounds = gain - margin, gain + margin
        self.scale = abs(gain) + margin or 1.0

    @property
    def error_of_gains(self) -> float:
        return 0.0  # Only their mean over the prior may be sampled.

    def _ranked(self, means: Array) -> tuple[Array, Array, Array]:
        """For each row of means: the classes in their order, their μ, and the weight of each W_j.

        That weight is c_j − c_(j+1) over 1 − ρ_j.
        """
        rates = self._network.rates_at(means)
        indices = self._holding_costs * rates
        order = np.lexsort((-rates * means[:, : rates.shape[1]], -indices))
        rates = np.take_along_axis(rates, order, axis=1)
        steps = -np.diff(np.take_along_axis(indices, order, axis=1), append=0.0)
        loads = np.cumsum(self._arrival_rates[order] / rates, axis=1)
        return order, rates, steps / np.where(steps > 0, 1 - loads, 1)

    def gains(self, true_means: Array) -> Array:
        order, rates, weights = self._ranked(true_means)
        loads = self._arrival_rates[order] / rates
        busy = np.diff(np.minimum(np.cumsum(loads, axis=1), 1), prepend=0.0)
        rewards = busy * rates * np.take_along_axis(true_means, order, axis=1)
        return np.asarray((rewards - weights * np.cumsum(loads / rates, axis=1)).sum(axis=1))

    def control(self, follows_customers: bool) -> OccupancySums:
        return OccupancySums(no_relative_values(), self._has_losses, follows_customers)

    def gaps(self, stretch: Stretch, true_means: Array) -> Array:
        if not self._has_losses:
            return np.asarray(self.gains(true_means) - stretch.reward_rate)
        gaps = []
        for present, order, rates, weights in zip(
            stretch.present_while, *self._ranked(true_means), strict=True
        ):
            # Row j is for serving the class of rank j, the last for idling, and column j is W_j.
            work = np.cumsum(
                present[[*(order + 1), 0]][:, self._network.class_of[order]] / rates, 1
            )
            gaps.append(np.tril(work, -1).sum(axis=0) @ weights)
        return np.array(gaps)
