"""The Bayes-optimal policy, to a certified accuracy."""

from typing import Any

from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.optimum.certify import CONFIDENCE, solve_optimum
from bayesqueue_gym.optimum.lookahead import LookaheadMemory
from bayesqueue_gym.rules.heuristics import HeldAction
from bayesqueue_gym.rules.policy import CompiledPolicy


class ExactDPPolicy(CompiledPolicy):
    """The policy of a dynamic programme over queues and beliefs.

    It covers ``known`` and ``two_point`` classes and one ``beta`` class, while the grid fits. A
    larger problem raises ``TooLargeError`` at once. Past its grid it acts as on the nearest queues
    inside, and greedily once nothing that matters is left to learn. It never sees a fixed truth.

    Args:
        scenario: An environment, or anything that ``load_scenario`` takes.
        tolerance: The width of ``regret_bounds`` over its lower end; missing it raises
            ``ConvergenceError``. Left out, the aim is 1%, and a wider bracket gives a warning.
        seed: Seeds the tie-breaks.
    """

    confidence = CONFIDENCE
    """The one-sided confidence of the upper bound, which is simulated."""

    def __init__(
        self, scenario: ScenarioLike, *, tolerance: float | None = None, seed: int | None = None
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.optimum = solve_optimum(self.scenario, tolerance)
        self.memory_kind = HeldAction if self.optimum.guide is None else LookaheadMemory

    @property
    def regret_bounds(self) -> tuple[float, float]:
        """Bounds on the least regret that any policy can have, averaged over the prior.

        They are for the model without caps. The lower is rigorous. The upper bounds this policy's
        own regret.
        """
        return self.optimum.lower, self.optimum.upper

    def rule(self) -> Any:
        return self.optimum.rule()
