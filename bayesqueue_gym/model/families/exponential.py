"""An exponential reward with rate θ, where θ ~ Gamma(shape, rate). The statistic is the reward.

The index is proportional to the predictive mean, so its table needs only the shape.
"""

import math
from typing import Annotated, Any

from bayesqueue_gym.compiling.elementary import logarithm
from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.model.families.family import UNBOUNDED, Belief
from bayesqueue_gym.model.families.gamma import GammaFormulas, GammaPrior
from bayesqueue_gym.model.fields import within
from bayesqueue_gym.model.random_numbers import Key, as_uniform
from bayesqueue_gym.support.arrays import Array

REACH = 16.0
"""The quadrature leaves a chance of e^-REACH to its last node."""
_FEWEST_CELLS = 6


class ExponentialFormulas(GammaFormulas):
    def true_mean(self, theta: float) -> float:
        return 1.0 / theta

    def draw_reward(self, theta: float, key: Key) -> tuple[float, float]:
        reward = -logarithm(as_uniform(key)) / theta
        return reward, reward

    def update(self, shape: float, rate: float, count: float, total: float) -> Belief:
        return shape + count, rate + total

    def predictive_mean(self, shape: float, rate: float) -> float:
        return rate / (shape - 1.0)

    def outcomes(
        self,
        shape: float,
        rate: float,
        points: int,
        statistics: Mutable[Array],
        chances: Mutable[Array],
    ) -> int:
        """R = rate·(exp(E / shape) − 1) with E standard exponential, cut into cells of E.

        A cell gets two nodes, a standard deviation to each side of its exact mean. So the
        predictive mean stays a martingale however heavy the tail is.
        """
        cells = max(points // 2, _FEWEST_CELLS)
        # A cell begins at ``start``. E lies past that with the chance ``above``, and that tail adds
        # ``excess`` to the mean of R.
        start = 0.0
        above = 1.0
        excess = rate / (shape - 1.0)
        for j in range(cells):
            end = REACH * ((j + 1.0) / cells) ** 2
            beyond = math.exp(-end)
            tail = beyond * rate * (shape * math.expm1(end / shape) + 1.0) / (shape - 1.0)
            chance = above - beyond
            centre = (excess - tail) / chance
            width = end - start
            variance = 1.0 - (0.5 * width / math.sinh(0.5 * width)) ** 2
            spread = min(math.sqrt(max(variance, 0.0)) * (rate + centre) / shape, centre)
            statistics[2 * j], statistics[2 * j + 1] = centre - spread, centre + spread
            chances[2 * j] = chances[2 * j + 1] = 0.5 * chance
            start = end
            above = beyond
            excess = tail
        statistics[2 * cells] = excess / above
        chances[2 * cells] = above
        return 2 * cells + 1

    def mean_variance(self, shape: float, rate: float) -> float:
        return (rate / (shape - 1.0)) ** 2 / (shape - 2.0) if shape > 2.0 else math.inf

    def correlation(self, shape: float, rate: float) -> float:
        return 1.0 / shape

    def moments(self, shape: float, rate: float) -> tuple[float, float, float]:
        """Where the tail is too heavy for the higher moments, the mean sets the scale."""
        mean = rate / (shape - 1.0)
        if shape < 4.0:
            return mean, 2.0 * mean * mean, math.inf
        ratio = shape / (shape - 2.0)
        skewness = 2.0 * (shape + 1.0) / (shape - 3.0) / math.sqrt(ratio)
        return mean, ratio * mean * mean, skewness

    def axes(self, shape: float, rate: float) -> tuple[float, float]:
        return shape - 1.0, 1.0


class Exponential(GammaPrior):
    family: str = "exponential"
    shape: Annotated[float, within(1.001, 1e12)]

    discrete = False
    axis_count = 1
    formulas_kind = ExponentialFormulas

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return (self.shape, UNBOUNDED), (self.rate, UNBOUNDED**1.8)

    def rules_out(self, truth: float) -> str | None:
        return None if truth >= 1e-12 else "a rate of at least 1e-12"

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        return stats.invgamma(a, scale=b)

    def belief_at(self, u: float, v: float) -> Belief:
        return 1 + u, u

    def expected_excess(self, a: Any, b: Any, levels: Any) -> Any:
        plain = self.mean_distribution(a, b)
        weighted = self.mean_distribution(a - 1, b)
        return plain.mean() * weighted.sf(levels) - levels * plain.sf(levels)

    def belief_with_mean(self, u: float, mean: float) -> Belief:
        return 1 + u, u * mean
