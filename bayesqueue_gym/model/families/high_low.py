"""What the families that pay ``high`` with chance θ, and else ``low``, have in common."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.families.formulas import Formulas
from bayesqueue_gym.model.fields import Amount
from bayesqueue_gym.model.random_numbers import Key, as_uniform
from bayesqueue_gym.support.arrays import Array

_ROUNDING = 1e-5
"""A reward within this share of ``high`` or ``low`` counts as that."""


class HighLowFormulas(Formulas):
    high: float
    low: float

    def true_mean(self, theta: float) -> float:
        return self.low + (self.high - self.low) * theta

    def statistic(self, reward: float) -> float:
        return 1.0 if reward * (1.0 - _ROUNDING) > self.low else 0.0

    def draw_reward(self, theta: float, key: Key) -> tuple[float, float]:
        """The statistic is 1 for ``high`` and 0 for ``low``."""
        # The floor gives 1 if the draw is below θ, with no branch.
        high = np.floor(as_uniform(key) - theta) * -1.0
        return high * self.high + (1.0 - high) * self.low, high


@inline
def write_outcomes(
    chance_of_high: float, statistics: Mutable[Array], chances: Mutable[Array]
) -> int:
    statistics[0], chances[0] = 0.0, 1.0 - chance_of_high
    statistics[1], chances[1] = 1.0, chance_of_high
    return 2


@inline
def moments_of(chance_of_high: float) -> tuple[float, float, float]:
    variance = chance_of_high * (1.0 - chance_of_high)
    skewness = (1.0 - 2.0 * chance_of_high) / math.sqrt(max(variance, 1e-300))
    return chance_of_high, variance, skewness


class HighLow(Family):
    high: Amount
    low: Amount

    @model_validator(mode="after")
    def _check_rewards(self) -> Self:
        if self.high < self.low:
            raise ValueError(f"high: got {self.high:g}. Accepted: at least low, {self.low:g}.")
        return self

    @property
    def sample_of_rewards(self) -> tuple[float, ...]:
        return self.high, self.low

    def statistic_of(self, reward: float) -> float:
        nearest = min(self.high, self.low, key=lambda level: abs(level - reward))
        if not math.isclose(reward, nearest, rel_tol=_ROUNDING):
            raise ValueError(f"high, {self.high:g}, or low, {self.low:g}")
        return float(nearest == self.high)
