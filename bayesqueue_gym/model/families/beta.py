"""A reward of ``high`` with chance θ and else ``low``, where θ ~ Beta(alpha, beta)."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.model.families.family import UNBOUNDED, Belief
from bayesqueue_gym.model.families.formulas import true_mean
from bayesqueue_gym.model.families.high_low import (
    HighLow,
    HighLowFormulas,
    moments_of,
    write_outcomes,
)
from bayesqueue_gym.model.fields import Flag, Positive
from bayesqueue_gym.model.random_numbers import Key, branch, log_gamma
from bayesqueue_gym.support.arrays import Array


class _Parameters(NamedTuple):
    high: float
    low: float


class BetaFormulas(_Parameters, HighLowFormulas):
    def draw_truth(self, alpha: float, beta: float, key: Key) -> float:
        log_odds_against = log_gamma(branch(key, 1), beta) - log_gamma(branch(key, 0), alpha)
        return 1.0 / (1.0 + math.exp(log_odds_against))

    def update(self, alpha: float, beta: float, count: float, highs: float) -> Belief:
        if self.high == self.low:  # Equal rewards tell nothing.
            return alpha, beta
        return alpha + highs, beta + (count - highs)

    def predictive_mean(self, alpha: float, beta: float) -> float:
        return float(true_mean(self, alpha / (alpha + beta)))

    def outcomes(
        self,
        alpha: float,
        beta: float,
        points: int,
        statistics: Mutable[Array],
        chances: Mutable[Array],
    ) -> int:
        return write_outcomes(alpha / (alpha + beta), statistics, chances)

    def mean_variance(self, alpha: float, beta: float) -> float:
        return alpha * beta * ((self.high - self.low) / (alpha + beta)) ** 2 / (alpha + beta + 1.0)

    def correlation(self, alpha: float, beta: float) -> float:
        return 1.0 / (alpha + beta + 1.0)

    def moments(self, alpha: float, beta: float) -> tuple[float, float, float]:
        return moments_of(alpha / (alpha + beta))

    def next_variance(self, alpha: float, beta: float) -> float:
        return (
            alpha * beta * ((self.high - self.low) / ((alpha + beta) * (alpha + beta + 1.0))) ** 2
        )

    def axes(self, alpha: float, beta: float) -> tuple[float, float]:
        return alpha, beta


class Beta(HighLow):
    family: str = "beta"
    alpha: Positive
    beta: Positive
    varied: Flag | None = None
    """If set, real amounts vary. Each above ``low`` counts as high, and ``high`` is their mean."""

    belief_names = ("alpha", "beta")
    axis_count = 2
    formulas_kind = BetaFormulas

    @property
    def prior_belief(self) -> Belief:
        return self.alpha, self.beta

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return (self.alpha, UNBOUNDED), (self.beta, UNBOUNDED)

    @property
    def mean_range(self) -> tuple[float, float]:
        return self.low, self.high

    def statistic_of(self, reward: float) -> float:
        if self.varied and reward >= self.low:
            return float(reward > self.low)
        return super().statistic_of(reward)

    def rules_out(self, truth: float) -> str | None:
        return None if 0 <= truth <= 1 else "a chance from 0 to 1"

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        if self.high == self.low:
            return stats.bernoulli(0.0, loc=self.low)
        return stats.beta(a, b, loc=self.low, scale=self.high - self.low)

    def belief_at(self, u: float, v: float) -> Belief:
        return u, v

    def expected_excess(self, a: Any, b: Any, levels: Any) -> Any:
        from scipy.special import betaincc

        at = np.clip((levels - self.low) / (self.high - self.low), 0, 1)
        excess = a / (a + b) * betaincc(a + 1, b, at) - at * betaincc(a, b, at)
        return (self.high - self.low) * excess
