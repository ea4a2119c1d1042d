"""A reward of ``high`` with chance θ and else ``low``, where θ ~ Beta(alpha, beta)."""

import math
from typing import Any

from bayesqueue_gym.jit import Array, inline
from bayesqueue_gym.model.families.family import UNBOUNDED, Belief, Kernels, count_axis
from bayesqueue_gym.model.families.high_low import (
    HIGH,
    LOW,
    HighLow,
    draw_reward,
    true_mean,
    write_outcomes,
)
from bayesqueue_gym.model.fields import Positive
from bayesqueue_gym.model.streams import Key, branch, log_gamma


@inline
def draw_truth(p: Array, alpha: float, beta: float, key: Key) -> float:
    odds_against = log_gamma(branch(key, 1), beta) - log_gamma(branch(key, 0), alpha)
    return 1.0 / (1.0 + math.exp(odds_against))


@inline
def update(p: Array, alpha: float, beta: float, count: float, highs: float) -> Belief:
    if p[HIGH] == p[LOW]:  # Equal rewards tell nothing.
        return alpha, beta
    return alpha + highs, beta + (count - highs)


@inline
def predictive_mean(p: Array, alpha: float, beta: float) -> float:
    return true_mean(p, alpha / (alpha + beta))


@inline
def outcomes(
    p: Array, alpha: float, beta: float, points: int, statistics: Array, chances: Array
) -> int:
    return write_outcomes(alpha / (alpha + beta), statistics, chances)


@inline
def correlation(p: Array, alpha: float, beta: float) -> float:
    return 1.0 / (alpha + beta + 1.0)


@inline
def coordinates(p: Array, alpha: float, beta: float) -> tuple[float, float]:
    return math.log(alpha), math.log(beta)


class Beta(HighLow):
    family: str = "beta"
    alpha: Positive
    beta: Positive

    belief_names = ("alpha", "beta")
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
        return self.high, self.low

    @property
    def prior_belief(self) -> Belief:
        return self.alpha, self.beta

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return (self.alpha, UNBOUNDED), (self.beta, UNBOUNDED)

    @property
    def mean_range(self) -> tuple[float, float]:
        return self.low, self.high

    def mean_at(self, a: float, b: float) -> float:
        return self.true_mean_at(a / (a + b))

    def rules_out(self, truth: float) -> str | None:
        return None if 0 <= truth <= 1 else "a chance from 0 to 1"

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        if self.high == self.low:
            return stats.bernoulli(0.0, loc=self.low)
        return stats.beta(a, b, loc=self.low, scale=self.high - self.low)

    def index_axes(self, tolerance: float) -> tuple[Array, Array]:
        return count_axis(self.alpha, tolerance), count_axis(self.beta, tolerance)

    def belief_at(self, u: float, v: float) -> Belief:
        return math.exp(u), math.exp(v)
