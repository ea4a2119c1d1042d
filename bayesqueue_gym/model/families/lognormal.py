"""log R ~ Normal(θ, noise_variance), where θ ~ Normal(mean, variance). The statistic is log R.

The index is proportional to the predictive mean, so its table needs only the variance.
"""

import math
from typing import Annotated, Any

from bayesqueue_gym.jit import Array, inline, routine
from bayesqueue_gym.model.families.family import NO_AXIS, Belief, Family, Kernels, count_axis
from bayesqueue_gym.model.fields import within
from bayesqueue_gym.model.streams import Key, normal

NOISE = 0
LARGEST_LOG = 30.0

Variance = Annotated[float, within(1e-9, 9)]


@inline
def draw_truth(p: Array, mean: float, variance: float, key: Key) -> float:
    return mean + math.sqrt(variance) * normal(key)


@inline
def true_mean(p: Array, theta: float) -> float:
    return math.exp(theta + 0.5 * p[NOISE])


@inline
def draw_reward(p: Array, theta: float, key: Key) -> tuple[float, float]:
    logarithm = theta + math.sqrt(p[NOISE]) * normal(key)
    return math.exp(logarithm), logarithm


@inline
def update(p: Array, mean: float, variance: float, count: float, total: float) -> Belief:
    gain = variance / (p[NOISE] + count * variance)
    return mean + gain * (total - count * mean), gain * p[NOISE]


@inline
def predictive_mean(p: Array, mean: float, variance: float) -> float:
    return math.exp(mean + 0.5 * (variance + p[NOISE]))


@routine
def outcomes(
    p: Array, mean: float, variance: float, points: int, statistics: Array, chances: Array
) -> int:
    """The trapezoid rule on the normal, which is exact to rounding for smooth integrands."""
    spread = math.sqrt(variance + p[NOISE])
    top = 6.5 + variance / spread  # Weighting by the next mean moves the mass up by this much.
    count = max(points, 18)
    mass = 0.0
    for j in range(count):
        z = -6.5 + (top + 6.5) * j / (count - 1)
        statistics[j], chances[j] = mean + spread * z, math.exp(-0.5 * z * z)
        mass += chances[j]
    for j in range(count):
        chances[j] /= mass
    return count


@inline
def correlation(p: Array, mean: float, variance: float) -> float:
    return float(variance / (variance + p[NOISE]))


@inline
def coordinates(p: Array, mean: float, variance: float) -> tuple[float, float]:
    return math.log(p[NOISE] / variance), 0.0


class Lognormal(Family):
    family: str = "lognormal"
    mean: Annotated[float, within(-LARGEST_LOG, LARGEST_LOG)]
    variance: Variance
    noise_variance: Variance

    belief_names = ("mean", "variance")
    discrete = False
    kernels = Kernels(
        draw_truth,
        true_mean,
        draw_reward,
        update,
        predictive_mean,
        outcomes,
        correlation,
        coordinates,
    )

    @property
    def parameters(self) -> tuple[float, ...]:
        return (self.noise_variance,)

    @property
    def prior_belief(self) -> Belief:
        return self.mean, self.variance

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return (-3 * LARGEST_LOG, 3 * LARGEST_LOG), (1e-19 * self.noise_variance, self.variance)

    def rules_out(self, truth: float) -> str | None:
        return None if abs(truth) <= LARGEST_LOG else f"a log-mean within ±{LARGEST_LOG:g}"

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        return stats.lognorm(math.sqrt(b), scale=math.exp(a + self.noise_variance / 2))

    def index_axes(self, tolerance: float) -> tuple[Array, Array]:
        return count_axis(self.noise_variance / self.variance, tolerance), NO_AXIS

    def belief_at(self, u: float, v: float) -> Belief:
        return 0.0, self.noise_variance * math.exp(-u)
