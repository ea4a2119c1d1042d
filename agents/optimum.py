"""The Bayes-optimal policy, to a certified accuracy."""

from typing import Any

from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.rules.action_values import Advantages
from bayesqueue_gym.rules.heuristics import HeldAction, greedy_rule
from bayesqueue_gym.rules.policy import ANY_SCENARIO, CompiledPolicy
from bayesqueue_gym.rules.qmdp import memory_sizes_of, qmdp_rule, range_of
from bayesqueue_gym.solvers.optimum.certify import CONFIDENCE, solve_optimum


class ExactDPPolicy(CompiledPolicy):
    """The policy of a dynamic programme over queues and beliefs.

    It covers ``known`` and ``two_point`` classes and one ``beta`` class, while the grid fits. A
    larger problem raises ``TooLargeError`` at once. Past its grid it acts as on the nearest queues
    inside, with a warning from ``predict``, and greedily once nothing that matters is left to
    learn. It never sees a fixed truth.

    Args:
        scenario: An environment, or anything that ``load_scenario`` takes.
        tolerance: The width of ``regret_bounds`` over its lower end; missing it raises
            ``ConvergenceError``. Left out, a bracket wider than 1% gives a warning.
        seed: Seeds the tie-breaks.
    """

    coverage = ANY_SCENARIO
    confidence = CONFIDENCE
    """The one-sided confidence of the upper bound, which is simulated."""

    def __init__(
        self, scenario: ScenarioLike, *, tolerance: float | None = None, seed: int | None = None
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.optimum = solve_optimum(self.scenario, tolerance)
        if inner := self.optimum.policy:
            self._rule = inner.rule()
            self.memory_kind = inner.memory_kind
            self.memory_sizes = inner.memory_sizes
            self.table_range = inner.table_range
        elif self.scenario.has_plain_queues:
            self._rule = greedy_rule(class_constants(self.scenario))
            self.memory_kind = HeldAction
        else:  # With nothing to learn, QMDP is the clairvoyant.
            self._rule = qmdp_rule(self.scenario, "The optimum")
            self.memory_kind = Advantages
            self.memory_sizes = memory_sizes_of(self._rule.values)
            self.table_range = range_of(self.scenario, self._rule)

    @property
    def regret_bounds(self) -> tuple[float, float]:
        """Bounds on the least regret that any policy can have, averaged over the prior.

        They are for the model itself, and not for a grid. The lower is rigorous. The upper bounds
        this policy's own regret.
        """
        return self.optimum.lower, self.optimum.upper

    def rule(self) -> Any:
        return self._rule
