"""A reward that is known: every completion pays ``mean``, and there is nothing to learn."""

from typing import Any, NamedTuple

from bayesqueue_gym.model.families.family import Belief, Family
from bayesqueue_gym.model.families.formulas import Formulas
from bayesqueue_gym.model.fields import Amount
from bayesqueue_gym.model.random_numbers import Key


class _Parameters(NamedTuple):
    mean: float


class KnownFormulas(_Parameters, Formulas):
    def draw_truth(self, a: float, b: float, key: Key) -> float:
        return self.mean

    def true_mean(self, theta: float) -> float:
        return self.mean

    def draw_reward(self, theta: float, key: Key) -> tuple[float, float]:
        return self.mean, 0.0

    def update(self, a: float, b: float, count: float, total: float) -> Belief:
        return a, b

    def predictive_mean(self, a: float, b: float) -> float:
        return self.mean

    def mean_variance(self, a: float, b: float) -> float:
        return 0.0

    def correlation(self, a: float, b: float) -> float:
        return 0.0

    def axes(self, a: float, b: float) -> tuple[float, float]:
        return 1.0, 1.0


class Known(Family):
    family: str = "known"
    mean: Amount

    belief_names = ()
    formulas_kind = KnownFormulas

    @property
    def prior_belief(self) -> Belief:
        return 0.0, 0.0

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return ()

    @property
    def mean_range(self) -> tuple[float, float]:
        return self.mean, self.mean

    @property
    def sample_of_rewards(self) -> tuple[float, ...]:
        return (self.mean,)

    def rules_out(self, truth: float) -> str | None:
        return "no truth, since a known reward has no hidden parameter"

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        return stats.bernoulli(0.0, loc=self.mean)
