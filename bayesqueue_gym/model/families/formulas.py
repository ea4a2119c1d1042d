"""The formulas that every reward family has, as compiled code calls them.

Each takes the family's ``Formulas`` first: a named tuple of its parameters, with these as methods.
A belief is two floats ``(a, b)``, and a reward enters it through one additive *statistic*.
"""

import math

from bayesqueue_gym.compiling.jit import method
from bayesqueue_gym.model.random_numbers import Key


class Formulas:
    """Each family's formulas inherit these defaults, beside the named tuple of its parameters."""

    def belief_from(self, a: float, b: float) -> tuple[float, float]:
        return a, b

    def statistic(self, reward: float) -> float:
        return reward

    def quick_reward(self, theta: float, key: Key) -> tuple[float, float]:
        return draw_reward(self, theta, key)  # type: ignore[no-any-return]

    def gave_up(self, reward: float) -> bool:
        return False

    def next_variance(self, a: float, b: float) -> float:
        return math.inf

    def bonus(self, a: float, b: float, charge: float) -> float:
        return math.log(charge / predictive_mean(self, a, b))

    def index_reward(self, a: float, b: float, bonus: float) -> float:
        return float(predictive_mean(self, a, b) * math.exp(bonus))


draw_truth = method("draw_truth")
"""(a, b, key) → a θ drawn from the belief."""

true_mean = method("true_mean")
"""(θ) → E[R | θ]."""

draw_reward = method("draw_reward")
"""(θ, key) → a reward and its statistic."""

statistic = method("statistic")
"""(reward) → the statistic of a reward that the family can take, whatever has drawn it."""

quick_reward = method("quick_reward")
"""(θ, key) → what ``draw_reward`` gives, by a way that vectorizes but may give up."""

gave_up = method("gave_up")
"""(reward) → whether ``quick_reward`` found no reward."""

update = method("update")
"""(a, b, count, total) → the belief after ``count`` rewards whose statistics sum to ``total``."""

predictive_mean = method("predictive_mean")
"""(a, b) → E[R | belief]. It rises with the total of the statistics."""

mean_variance = method("mean_variance")
"""(a, b) → the variance of E[R | θ] under the belief."""

belief_from = method("belief_from")
"""(a, b) → the whole belief, given the parts that an observation shows. The others are 0."""

outcomes = method("outcomes", inlined=False)
"""(a, b, points, statistics, chances) → how many predictive outcomes it wrote, in rising order.

They are exact where rewards are few, and else a quadrature of about ``points`` nodes."""

moments = method("moments")
"""(a, b) → the predictive mean, variance and skewness of a statistic."""

correlation = method("correlation")
"""(a, b) → the predictive correlation between the statistics of two rewards."""

next_variance = method("next_variance")
"""(a, b) → a bound on the variance of what any one of the coming rewards adds to E[R | belief]."""

axes = method("axes")
"""(a, b) → the coordinates (u, v) of the belief in the index's table.

Rewards add whole numbers to them. One that the bonus does not depend on is 1, and comes last."""

bonus = method("bonus")
"""(a, b, charge) → how far a charge lies above the mean reward, on the scale that varies least."""

index_reward = method("index_reward")
"""(a, b, bonus) → the charge that has this bonus. It is the inverse of ``bonus``."""
