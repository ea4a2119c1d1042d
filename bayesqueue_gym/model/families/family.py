"""What a reward family provides.

A family is one file: a ``Family`` subclass for what Python needs, and a ``Formulas`` named tuple
for what kernels compile in. ``formulas.py`` lists its methods.
"""

import math
from abc import abstractmethod
from typing import Any, ClassVar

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
    axis_count: ClassVar[int] = 0
    """How many of the ``axes`` the bonus depends on."""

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

    def expected_excess(self, a: Any, b: Any, levels: Any) -> Any:
        """The mean of max(0, E[R | θ] − level) under a belief, for a θ with a density."""
        raise NotImplementedError

    def belief_with_mean(self, u: float, mean: float) -> Belief:
        """A belief with this first axis and this mean reward, where the axes leave that open."""
        raise NotImplementedError

    @property
    def shared_factor(self) -> str | None:
        """The name of a hidden factor that other classes may share."""
        return None

    @property
    def ends(self) -> tuple[float, float]:
        """For a two-valued family, E[R | θ] if it is bad and if it is good."""
        return self.mean_range

    @property
    def alone(self) -> "Family":
        """This family pays the same rewards, has no factor, and has ``good`` as its better end."""
        return self

    def belief_at(self, u: float, v: float) -> Belief:
        """A belief with these ``axes``."""
        return self.prior_belief

    @property
    def bonus_leverage(self) -> float:
        """The most that an error in the bonus can be worth, as a share of the index."""
        return 1.0

    @property
    def mean_range(self) -> tuple[float, float]:
        """The least and the greatest E[R | θ] that the family allows."""
        return 0.0, math.inf

    @property
    def two_valued(self) -> bool:
        """Whether E[R | θ] is always one of the ``ends``, the second with chance ``a``."""
        low, high = self.mean_range
        return low == high

    @property
    def learning_span(self) -> tuple[float, float]:
        """How many rewards leave θ as good as known, and what total moves its odds by e."""
        return math.inf, math.inf

    def most_odds(self, discount: float) -> float:
        """The most that an index adds to the log-odds of a mean between the ends of its range.

        ``discount`` is the discount factor from one completion to the next. The bound holds even if
        one reward were to show θ.
        """
        return -math.log1p(-discount)

    @property
    def sample_of_rewards(self) -> tuple[float, ...]:
        """A family that can take these rewards can take all that this one pays."""
        return 1e-12, 0.5, 1.5

    def statistic_of(self, reward: float) -> float:
        """What a reward that was seen adds to the total. ``ValueError`` says what is accepted."""
        if reward < 0:
            raise ValueError("a number of at least 0")
        return reward

    def mean_at(self, a: float, b: float) -> float:
        """E[R | belief]."""
        return float(self.formulas.predictive_mean(a, b))

    def true_mean_at(self, truth: float) -> float:
        """E[R | θ]."""
        return float(self.formulas.true_mean(truth))
