"""The optimal policy, for the discounted value or for the long run, to a certified accuracy."""

import functools
import warnings
from typing import Any

from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.errors import InputError, check_choice
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.rules.action_values import Advantages
from bayesqueue_gym.rules.heuristics import HeldAction, greedy_rule
from bayesqueue_gym.rules.policy import ANY_SCENARIO, CompiledPolicy
from bayesqueue_gym.rules.qmdp import memory_sizes_of, qmdp_rule, range_of
from bayesqueue_gym.solvers.average.solving import CRITERIA, describe, solve_average
from bayesqueue_gym.solvers.optimum.action_values import action_values
from bayesqueue_gym.solvers.optimum.certify import CONFIDENCE, DEFAULT_TOLERANCE, solve_optimum
from bayesqueue_gym.support.arrays import Array


class ExactDPPolicy(CompiledPolicy):
    """The policy of a dynamic programme over queues and beliefs.

    It covers ``known`` and ``two_point`` classes and one ``beta`` class, while the grid fits. A
    larger problem raises ``TooLargeError`` at once. Past its grid it acts as on the nearest queues
    inside, with a warning from ``predict``, and greedily once nothing that matters is left to
    learn. It never sees a fixed truth, and under a wrong prior it plans for that prior.

    With ``criterion="average"`` it has the highest reward rate in the long run instead. It then
    draws a truth from its belief at each step, and acts as is best in the long run under that.

    Args:
        scenario: An environment, or anything that ``load_scenario`` takes.
        criterion: ``"discounted"`` or ``"average"``.
        tolerance: The width of ``regret_bounds`` over its lower end, or that of
            ``reward_rate_bounds`` over their size. Missing it raises ``ConvergenceError``. Left
            out, bounds that are over 1% apart give a warning.
        seed: Seeds the policy's draws.
    """

    coverage = ANY_SCENARIO
    routes_streams = True
    confidence = CONFIDENCE
    """The one-sided confidence of the bound that is simulated."""
    criterion = "discounted"

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        criterion: str = "discounted",
        tolerance: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.criterion = check_choice("criterion", criterion, CRITERIA)
        if self.criterion == "average":
            self._solve_average(tolerance)
        else:
            self._solve_discounted(tolerance)

    def _solve_average(self, tolerance: float | None) -> None:
        optimum = solve_average(self.scenario.without_truth(), tolerance)
        self._rule = optimum.rule
        self._rate_bounds = optimum.bounds
        self.memory_kind = optimum.memory_kind
        self.memory_sizes = optimum.memory_sizes
        self.table_range = optimum.table_range
        if tolerance is None and optimum.width > DEFAULT_TOLERANCE:
            warnings.warn(
                f"{describe(optimum)} Those bounds are {optimum.width:.1%} apart, and narrower "
                "ones are beyond the solver's limits.",
                stacklevel=3,
            )

    def _solve_discounted(self, tolerance: float | None) -> None:
        self.optimum = solve_optimum(self.scenario.without_truth(), tolerance)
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
        self._require("discounted", "regret_bounds")
        return self.optimum.lower, self.optimum.upper

    @property
    def reward_rate_bounds(self) -> tuple[float, float]:
        """Bounds on the highest long-run reward rate of any policy, averaged over the prior.

        They are for the model itself. This policy earns at least the lower.
        """
        self._require("average", "reward_rate_bounds")
        return self._rate_bounds

    def action_values(self, observations: Any) -> Array:
        """The optimal value after each action, at one observation or at each of a batch.

        The result has an axis for each entry of the action, and −∞ where that is masked. It is
        read from the table behind ``regret_bounds``. So at the scenario's start it is too high by
        at most their width, and it can be further off in states that episodes seldom reach. With
        a ``beta`` class, the clairvoyant's value is also interpolated between up to 33 levels.
        """
        if self.criterion != "discounted":
            raise InputError('action_values: it needs the criterion "discounted".')
        problem = self.scenario.without_truth()
        clairvoyant = qmdp_rule(problem, "The action values").values
        values = functools.partial(action_values, problem, clairvoyant, self.optimum.policy)
        return self._for_each_state(observations, values)

    def _require(self, criterion: str, name: str) -> None:
        if self.scenario.is_misspecified:
            raise InputError(
                f"{name}: this policy plans for a wrong prior, so it is not the optimum. Make one "
                "for scenario.well_specified."
            )
        if self.criterion != criterion:
            raise InputError(
                f'{name}: it needs a policy that is made with criterion="{criterion}".'
            )

    def rule(self) -> Any:
        return self._rule
