"""What a reward family provides.

A family is one file: a ``Family`` subclass for what Python needs, and the ``Kernels`` that the
simulator and the index solver compile in. Throughout, ``p`` holds the family's ``parameters``, a
belief is two floats ``(a, b)``, and a reward enters the belief through one additive *statistic*.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, in_python
from bayesqueue_gym.model.fields import Section
from bayesqueue_gym.model.streams import Key

Belief = tuple[float, float]

UNBOUNDED = 1e20
"""The finite stand-in for infinity in observation bounds."""


class Kernels(NamedTuple):
    draw_truth: Callable[[Array, float, float, Key], float]
    """(p, a, b, key) → a θ drawn from the belief."""
    true_mean: Callable[[Array, float], float]
    """(p, θ) → E[R | θ]."""
    draw_reward: Callable[[Array, float, Key], tuple[float, float]]
    """(p, θ, key) → a reward and its statistic."""
    update: Callable[[Array, float, float, float, float], Belief]
    """(p, a, b, count, total) → the belief after ``count`` rewards whose statistics sum so."""
    mean: Callable[[Array, float, float], float]
    """(p, a, b) → E[R | belief]. It rises with the total of the statistics."""
    outcomes: Callable[[Array, float, float, int, Array, Array], int]
    """(p, a, b, points, statistics, chances) → how many predictive outcomes it wrote, in rising
    order. They are exact where rewards are few, else a quadrature of about ``points`` nodes."""
    correlation: Callable[[Array, float, float], float]
    """(p, a, b) → the predictive correlation between the statistics of two rewards."""
    coordinates: Callable[[Array, float, float], tuple[float, float]]
    """(p, a, b) → the belief's place on the two ``index_axes``."""


class Family(Section):
    """A reward distribution with a hidden parameter θ, and a conjugate prior over θ."""

    family: str

    kernels: ClassVar[Kernels]
    belief_names: ClassVar[tuple[str, ...]]
    """The leading parts of ``(a, b)`` that an observation shows."""
    discrete: ClassVar[bool] = True
    """Whether the statistic takes whole values only."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[float, ...]:
        """Up to six constants for the kernels."""

    @property
    @abstractmethod
    def prior_belief(self) -> Belief: ...

    @property
    @abstractmethod
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        """Finite bounds on each observed part, which hold for every belief that can arise."""

    @abstractmethod
    def rules_out(self, truth: float) -> str | None:
        """None if the prior allows this θ, else a description of what it allows."""

    @abstractmethod
    def mean_distribution(self, a: float, b: float) -> Any:
        """The distribution of E[R | θ] under a belief, as a frozen scipy distribution."""

    @abstractmethod
    def index_axes(self, tolerance: float) -> tuple[Array, Array]:
        """The rising coordinates of the beliefs at which the index is tabulated."""

    @abstractmethod
    def belief_at(self, u: float, v: float) -> Belief:
        """A belief with these coordinates: the inverse of ``Kernels.coordinates``."""

    @property
    def mean_range(self) -> tuple[float, float]:
        """The least and the greatest E[R | θ] that the family allows."""
        return 0.0, math.inf

    @property
    def two_valued(self) -> bool:
        """Whether E[R | θ] is always an end of ``mean_range``, the upper with chance ``a``."""
        low, high = self.mean_range
        return low == high

    @property
    def learning_span(self) -> tuple[float, float]:
        """A count of rewards, and a change in their total, past which θ is as good as known."""
        return math.inf, math.inf

    def belief_from(self, observed: Array) -> tuple[Array, Array]:
        """``(a, b)`` from the observed parts, which have shape (parts, batch)."""
        return observed[0], observed[1]

    def mean_at(self, a: float, b: float) -> float:
        """E[R | belief]."""
        return float(in_python(self.kernels.mean)(np.array(self.parameters), a, b))

    def true_mean_at(self, truth: float) -> float:
        """E[R | θ]."""
        return float(in_python(self.kernels.true_mean)(np.array(self.parameters), truth))


def count_axis(prior: float, tolerance: float) -> Array:
    """The logarithms of a pseudo-count that grows by whole steps from ``prior``.

    Discrete rewards put kinks in the index while counts are small, so every small count is a
    node. Further out the index is smooth in the logarithm, and then flat.
    """
    exact, growth = 0.36 / math.sqrt(tolerance), 2 * tolerance**0.25
    counts = [prior]
    while (count := counts[-1]) < UNBOUNDED:
        step = min(growth * count, 0.3 * (count - exact)) * max(1.0, math.log10(count) - 3) ** 2
        counts.append(count + max(1, math.floor(step)))
    return np.log(counts)


NO_AXIS = np.zeros(1)
