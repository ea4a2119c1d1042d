"""What a reward family provides.

A family is one file: a ``Family`` subclass for what Python needs, and a ``Formulas`` named tuple
for what kernels compile in. ``formulas.py`` lists its methods.
"""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.fields import Section

Belief = tuple[float, float]

UNBOUNDED = 1e20
"""The finite stand-in for infinity in observation bounds."""


class Family(Section):
    """A reward distribution with a hidden parameter θ, and a conjugate prior over θ."""

    family: str

    formulas_kind: ClassVar[Any]
    belief_names: ClassVar[tuple[str, ...]]
    """The leading parts of ``(a, b)`` that an observation shows."""
    discrete: ClassVar[bool] = True
    """Whether the statistic takes whole values only."""

    @property
    def formulas(self) -> Any:
        """The ``Formulas``, with this family's attributes of the same names. At most six fit."""
        kind = self.formulas_kind
        return kind(*(float(getattr(self, name)) for name in kind._fields))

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
        """A belief with these coordinates: the inverse of ``coordinates``."""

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

    def mean_at(self, a: float, b: float) -> float:
        """E[R | belief]."""
        return float(self.formulas.predictive_mean(a, b))

    def true_mean_at(self, truth: float) -> float:
        """E[R | θ]."""
        return float(self.formulas.true_mean(truth))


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
