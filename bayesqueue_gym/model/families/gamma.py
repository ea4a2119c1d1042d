"""What the families whose θ has a Gamma(shape, rate) prior have in common."""

import math
from typing import NamedTuple

from bayesqueue_gym.model.families.family import Belief, Family
from bayesqueue_gym.model.families.formulas import Formulas
from bayesqueue_gym.model.fields import Positive
from bayesqueue_gym.model.random_numbers import Key, log_gamma


class _NoParameters(NamedTuple):
    pass


class GammaFormulas(_NoParameters, Formulas):
    def draw_truth(self, shape: float, rate: float, key: Key) -> float:
        return math.exp(log_gamma(key, shape)) / rate


class GammaPrior(Family):
    shape: Positive
    rate: Positive

    belief_names = ("shape", "rate")

    @property
    def prior_belief(self) -> Belief:
        return self.shape, self.rate
