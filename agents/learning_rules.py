"""The rules of the literature on queueing bandits."""

from bayesqueue_gym.errors import check_number
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.rules.optimism import LearnFirst, UpperBounds
from bayesqueue_gym.rules.policy import ANY_SCENARIO, CompiledPolicy


class LearnThenSchedulePolicy(CompiledPolicy):
    """First serve what is least known, until all is known well enough. Then serve greedily.

    A service rate or a mean reward is known well enough while the belief's standard deviation is
    at most ``precision`` times its mean. The literature fixes the length of the first phase
    instead, but an observation shows no clock.
    """

    coverage = ANY_SCENARIO

    def __init__(
        self,
        scenario: ScenarioLike,
        precision: float = 0.1,
        *,
        seed: int | None = None,
        routing: str | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        self.precision = check_number("precision", precision, 0, 1e3)

    def rule(self) -> LearnFirst:
        return LearnFirst(float(self.precision))


class UCBPolicy(CompiledPolicy):
    """Serve greedily, with an upper confidence bound in place of each unknown rate and reward.

    The bound is the belief's mean plus ``width`` standard deviations, and never more than the
    prior allows. ``width=0`` is the greedy policy.
    """

    coverage = ANY_SCENARIO

    def __init__(
        self,
        scenario: ScenarioLike,
        width: float = 2.0,
        *,
        seed: int | None = None,
        routing: str | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        self.width = check_number("width", width, 0, 1e3)

    def rule(self) -> UpperBounds:
        return UpperBounds(float(self.width))
