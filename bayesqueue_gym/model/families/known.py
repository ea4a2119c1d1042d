"""A reward that is known: every completion pays ``mean``, and there is nothing to learn."""

from typing import Any

from bayesqueue_gym.jit import Array, inline
from bayesqueue_gym.model.families.family import NO_AXIS, Belief, Family, Kernels
from bayesqueue_gym.model.fields import Amount
from bayesqueue_gym.model.streams import Key


@inline
def draw_truth(p: Array, a: float, b: float, key: Key) -> float:
    return float(p[0])


@inline
def true_mean(p: Array, theta: float) -> float:
    return float(p[0])


@inline
def draw_reward(p: Array, theta: float, key: Key) -> tuple[float, float]:
    return p[0], 0.0


@inline
def update(p: Array, a: float, b: float, count: float, total: float) -> Belief:
    return a, b


@inline
def predictive_mean(p: Array, a: float, b: float) -> float:
    return float(p[0])


@inline
def outcomes(p: Array, a: float, b: float, points: int, statistics: Array, chances: Array) -> int:
    statistics[0], chances[0] = 0.0, 1.0
    return 1


@inline
def correlation(p: Array, a: float, b: float) -> float:
    return 0.0


@inline
def coordinates(p: Array, a: float, b: float) -> tuple[float, float]:
    return 0.0, 0.0


class Known(Family):
    family: str = "known"
    mean: Amount

    belief_names = ()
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
        return (self.mean,)

    @property
    def prior_belief(self) -> Belief:
        return 0.0, 0.0

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return ()

    @property
    def mean_range(self) -> tuple[float, float]:
        return self.mean, self.mean

    def rules_out(self, truth: float) -> str | None:
        return "no truth, since a known reward has no hidden parameter"

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        return stats.bernoulli(0.0, loc=self.mean)

    def index_axes(self, tolerance: float) -> tuple[Array, Array]:
        return NO_AXIS, NO_AXIS

    def belief_at(self, u: float, v: float) -> Belief:
        return self.prior_belief

    def belief_from(self, observed: Array) -> tuple[Array, Array]:
        nothing = observed.sum(axis=0)
        return nothing, nothing
