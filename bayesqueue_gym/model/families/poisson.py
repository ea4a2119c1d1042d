"""A Poisson reward with mean θ, where θ ~ Gamma(shape, rate). The statistic is the reward."""

import math
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.model.families.family import UNBOUNDED, Belief
from bayesqueue_gym.model.families.gamma import GammaFormulas, GammaPrior
from bayesqueue_gym.model.random_numbers import Key, poisson, quick_poisson
from bayesqueue_gym.support.arrays import Array

LARGEST_MEAN = 1e6
_REACH = 6.0
"""The range of the outcomes covers this many standard deviations to each side of the mean."""
_TAIL_DECAY = 18.0
"""The range then goes on until a geometric tail has fallen by e to this power."""
_NEGLIGIBLE_SHARE = 1e-11
"""Past the mean, the outcomes end at a count whose chance is below this share of the mass."""


class PoissonFormulas(GammaFormulas):
    def true_mean(self, theta: float) -> float:
        return theta

    def draw_reward(self, theta: float, key: Key) -> tuple[float, float]:
        reward = poisson(key, theta)
        return reward, reward

    def quick_reward(self, theta: float, key: Key) -> tuple[float, float]:
        reward = quick_poisson(key, theta)
        return reward, reward

    def gave_up(self, reward: float) -> bool:
        return math.isnan(reward)

    def update(self, shape: float, rate: float, count: float, total: float) -> Belief:
        return shape + total, rate + count

    def predictive_mean(self, shape: float, rate: float) -> float:
        return shape / rate

    def outcomes(
        self,
        shape: float,
        rate: float,
        points: int,
        statistics: Mutable[Array],
        chances: Mutable[Array],
    ) -> int:
        """List the negative binomial count by count near 0, and in strides where it is smooth."""
        mean = shape / rate
        spread = math.sqrt(mean * (1.0 + 1.0 / rate))
        value = max(0.0, np.floor(mean - _REACH * spread))
        last = mean + _REACH * spread + _TAIL_DECAY / math.log1p(rate)
        if value > 0.0 and spread > 4.0:
            stride = max(1.0, np.floor(min((last - value) / points, spread / 1.5)))
            stride = max(stride, np.ceil((last - value) / (len(chances) - 1)))
        else:
            stride = 1.0
        log_odds = math.log1p(rate)
        count = 0
        mass = 0.0
        chance = 1.0
        while value <= last and count < len(chances):
            # A long tail near zero is gathered in cells that widen, each placed at its own mean.
            width = 1.0 + np.floor(value * 8.0 / len(chances)) if last > len(chances) else 1.0
            if stride > 1.0:
                width = 1.0
            cell = 0.0
            centre = 0.0
            for _ in range(int(width)):
                cell += chance
                centre += chance * value
                if stride > 1.0:
                    middle = value + 0.5 * (stride - 1.0)
                    wobble = (stride * stride - 1.0) / 24.0
                    slope = math.log((shape + middle) / (middle + 1.0)) - log_odds
                    curvature = (middle + 1.0) ** -2 - (shape + middle) ** -2
                    chance *= math.exp(stride * (slope + wobble * curvature))
                else:
                    chance *= (shape + value) / ((value + 1.0) * (1.0 + rate))
                value += stride
            statistics[count] = centre / cell if width > 1.0 else value - stride
            chances[count] = cell
            mass += cell
            count += 1
            if chance < _NEGLIGIBLE_SHARE * mass and value > mean:
                break
        for j in range(count):
            chances[j] /= mass
        return count

    def mean_variance(self, shape: float, rate: float) -> float:
        return shape / (rate * rate)

    def correlation(self, shape: float, rate: float) -> float:
        return 1.0 / (rate + 1.0)

    def moments(self, shape: float, rate: float) -> tuple[float, float, float]:
        variance = shape / rate * (1.0 + 1.0 / rate)
        return shape / rate, variance, (1.0 + 2.0 / rate) / math.sqrt(variance)

    def next_variance(self, shape: float, rate: float) -> float:
        return shape / (rate * rate * (rate + 1.0))

    def axes(self, shape: float, rate: float) -> tuple[float, float]:
        return shape, rate


class Poisson(GammaPrior):
    family: str = "poisson"

    axis_count = 2
    formulas_kind = PoissonFormulas

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if max(self.shape, 1) / self.rate > LARGEST_MEAN:
            raise ValueError(
                f"rate: got {self.rate:g}. Accepted: at least max(shape, 1) / {LARGEST_MEAN:g}."
            )
        return self

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return (self.shape, UNBOUNDED), (self.rate, UNBOUNDED)

    @property
    def sample_of_rewards(self) -> tuple[float, ...]:
        return 0.0, 1.0, 2.0

    def statistic_of(self, reward: float) -> float:
        if reward < 0 or not reward.is_integer():
            raise ValueError("a whole number of at least 0")
        return reward

    def rules_out(self, truth: float) -> str | None:
        return None if 0 <= truth <= LARGEST_MEAN else f"a mean from 0 to {LARGEST_MEAN:g}"

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        return stats.gamma(a, scale=1 / b)

    def belief_at(self, u: float, v: float) -> Belief:
        return u, v

    def expected_excess(self, a: Any, b: Any, levels: Any) -> Any:
        plain = self.mean_distribution(a, b)
        weighted = self.mean_distribution(a + 1, b)
        return plain.mean() * weighted.sf(levels) - levels * plain.sf(levels)
