"""log R ~ Normal(θ, noise_variance), where θ ~ Normal(mean, variance). The statistic is log R.

The index is proportional to the predictive mean, so its table needs only the variance.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.elementary import exp_minus
from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.model.families.family import Belief, Family
from bayesqueue_gym.model.families.formulas import Formulas
from bayesqueue_gym.model.fields import within
from bayesqueue_gym.model.random_numbers import Key, normal
from bayesqueue_gym.support.arrays import Array

LARGEST_LOG = 30.0
_REACH = 6.5
"""The quadrature reaches at least this many standard deviations to each side of the mean."""
_FEWEST_NODES = 18

Variance = Annotated[float, within(1e-9, 9)]


class _Parameters(NamedTuple):
    noise_variance: float


class LognormalFormulas(_Parameters, Formulas):
    def draw_truth(self, mean: float, variance: float, key: Key) -> float:
        return mean + math.sqrt(variance) * normal(key)

    def true_mean(self, theta: float) -> float:
        return math.exp(theta + 0.5 * self.noise_variance)

    def draw_reward(self, theta: float, key: Key) -> tuple[float, float]:
        logarithm = theta + math.sqrt(self.noise_variance) * normal(key)
        return exp_minus(-logarithm), logarithm

    def statistic(self, reward: float) -> float:
        return math.log(reward)

    def update(self, mean: float, variance: float, count: float, total: float) -> Belief:
        gain = variance / (self.noise_variance + count * variance)
        return mean + gain * (total - count * mean), gain * self.noise_variance

    def predictive_mean(self, mean: float, variance: float) -> float:
        return exp_minus(-mean - 0.5 * (variance + self.noise_variance))

    def outcomes(
        self,
        mean: float,
        variance: float,
        points: int,
        statistics: Mutable[Array],
        chances: Mutable[Array],
    ) -> int:
        """The trapezoid rule on the normal, which is exact to rounding for smooth integrands."""
        spread = math.sqrt(variance + self.noise_variance)
        # Weighting by the next mean moves the mass up by variance / spread.
        top = _REACH + variance / spread
        count = max(points, _FEWEST_NODES)
        mass = 0.0
        for j in range(count):
            z = -_REACH + (top + _REACH) * j / (count - 1)
            statistics[j] = mean + spread * z
            chances[j] = math.exp(-0.5 * z * z)
            mass += chances[j]
        for j in range(count):
            chances[j] /= mass
        return count

    def mean_variance(self, mean: float, variance: float) -> float:
        return math.exp(2.0 * mean + variance + self.noise_variance) * math.expm1(variance)

    def correlation(self, mean: float, variance: float) -> float:
        return variance / (variance + self.noise_variance)

    def moments(self, mean: float, variance: float) -> tuple[float, float, float]:
        return mean, variance + self.noise_variance, 0.0

    def axes(self, mean: float, variance: float) -> tuple[float, float]:
        return self.noise_variance / variance, 1.0


class Lognormal(Family):
    family: str = "lognormal"
    mean: Annotated[float, within(-LARGEST_LOG, LARGEST_LOG)]
    variance: Variance
    noise_variance: Variance

    belief_names = ("mean", "variance")
    discrete = False
    axis_count = 1
    formulas_kind = LognormalFormulas

    @property
    def prior_belief(self) -> Belief:
        return self.mean, self.variance

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return (-3 * LARGEST_LOG, 3 * LARGEST_LOG), (1e-19 * self.noise_variance, self.variance)

    def statistic_of(self, reward: float) -> float:
        if reward <= 0:
            raise ValueError("a number above 0")
        return math.log(reward)

    def rules_out(self, truth: float) -> str | None:
        return None if abs(truth) <= LARGEST_LOG else f"a log-mean within ±{LARGEST_LOG:g}"

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        return stats.lognorm(np.sqrt(b), scale=np.exp(a + self.noise_variance / 2))

    def belief_at(self, u: float, v: float) -> Belief:
        return 0.0, self.noise_variance / u

    def expected_excess(self, a: Any, b: Any, levels: Any) -> Any:
        plain = self.mean_distribution(a, b)
        weighted = self.mean_distribution(a + b, b)
        return plain.mean() * weighted.sf(levels) - levels * plain.sf(levels)

    def belief_with_mean(self, u: float, mean: float) -> Belief:
        variance = self.noise_variance / u
        return math.log(mean) - (variance + self.noise_variance) / 2, variance
