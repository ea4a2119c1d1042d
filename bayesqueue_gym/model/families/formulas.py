"""The formulas that every reward family has, as compiled code calls them.

Each takes the family's ``Formulas`` first: a named tuple of its parameters, with these as methods.
A belief is two floats ``(a, b)``, and a reward enters it through one additive *statistic*.
"""

from bayesqueue_gym.jit import method


class Formulas:
    """The base of each family's, beside the named tuple."""

    def belief_from(self, a: float, b: float) -> tuple[float, float]:
        return a, b


draw_truth = method("draw_truth")
"""(a, b, key) → a θ drawn from the belief."""

true_mean = method("true_mean")
"""(θ) → E[R | θ]."""

draw_reward = method("draw_reward")
"""(θ, key) → a reward and its statistic."""

update = method("update")
"""(a, b, count, total) → the belief after ``count`` rewards whose statistics sum to ``total``."""

predictive_mean = method("predictive_mean")
"""(a, b) → E[R | belief]. It rises with the total of the statistics."""

belief_from = method("belief_from")
"""(a, b) → the whole belief, given the parts that an observation shows. The others are 0."""

outcomes = method("outcomes", inlined=False)
"""(a, b, points, statistics, chances) → how many predictive outcomes it wrote, in rising order.

They are exact where rewards are few, and else a quadrature of about ``points`` nodes."""

correlation = method("correlation")
"""(a, b) → the predictive correlation between the statistics of two rewards."""

coordinates = method("coordinates")
"""(a, b) → the belief's place on the family's two ``index_axes``."""
