"""One class as a restless arm, and how closely its Whittle index is wanted.

An index is kept as its exploration *bonus* over the mean reward, on the scale that the family's
``bonus`` gives it.
"""

import functools
import math
import warnings
from dataclasses import dataclass

from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.model.families.family import Belief, Family
from bayesqueue_gym.solvers.whittle import queue_grid
from bayesqueue_gym.solvers.whittle.bounded_queue import MOST_CAPACITY, LossModel

LOOSE_TOLERANCE = 1e-3
_FLOOR_LEVERAGE = 3.0
"""With a floor, the grid of means has kinks between its nodes, so a bonus gets this margin."""
_MOST_BONUS_TOLERANCE = 0.02


def default_tolerance(family: Family) -> float:
    return 1e-4 if family.discrete else 1e-3


@dataclass(frozen=True)
class Arm:
    """All that a class's index depends on. Equal arms share one table."""

    family: Family
    arrival_rate: float
    service_rate: float
    discount_rate: float
    tolerance: float
    losses: LossModel | None = None
    share: float = 0.0
    """The share of a bonus by which it may be off, where that is more than the tolerance."""
    direct: bool = False
    """Solve each belief that is asked for, and interpolate between none."""

    @property
    def floor(self) -> float:
        """See ``LossModel.floor``. It is 0 unless costs change with the queue."""
        return self.losses.floor if self.losses else 0.0

    @property
    def queue_bits(self) -> int:
        """The coarsest grid of queues. With a capacity it holds them all, in one tier."""
        return MOST_CAPACITY.bit_length() - 1 if self.losses else queue_grid.QUEUE_BITS

    @property
    def rates(self) -> tuple[float, float, float]:
        return self.arrival_rate, self.service_rate, self.discount_rate

    @functools.cached_property
    def longest_queue(self) -> int:
        """A power of two past which the index is constant, to a tenth of the tolerance."""
        if self.losses:
            return self.losses.capacity
        length = math.log(10 / self.tolerance) / queue_grid.emptying_exponent(*self.rates)
        return 1 << max(math.ceil(math.log2(length)), queue_grid.TIER_BITS)

    @property
    def odds_ratio(self) -> float:
        """The inverse of the most by which the index can raise the odds of the greatest mean.

        ``candidates`` bounds the index with it. It has a margin that covers the tables' error.
        """
        discount = self.service_rate / (self.service_rate + self.discount_rate)
        if self.floor:  # Costs that change with the queue leave no such bound.
            return 0.0
        return math.exp(-self.family.most_odds(discount) - self.bonus_tolerance)

    @property
    def has_lattice(self) -> bool:
        """Whether beliefs with small counts are each tabled, and not interpolated."""
        tabled = not (self.share or self.direct)
        return tabled and self.family.axis_count == 2 and self.tolerance < LOOSE_TOLERANCE

    @functools.cached_property
    def bonus_tolerance(self) -> float:
        """The error in a bonus that moves the index by the tolerance."""
        leverage = _FLOOR_LEVERAGE if self.floor else self.family.bonus_leverage
        return min(self.tolerance / max(leverage, 1e-300), _MOST_BONUS_TOLERANCE)

    def warn_of_two_indices(self) -> None:
        warnings.warn(
            f"A class with {self.family!r} is not indexable: in some state, serving ties with "
            "waiting at several charges. One of those is taken as its index.",
            stacklevel=2,
        )

    def failure(self, belief: Belief) -> ConvergenceError:
        return ConvergenceError(
            f"The index of {self.family!r} did not settle to {self.tolerance:g} at the belief "
            f"({belief[0]:g}, {belief[1]:g}). Pass a larger tolerance."
        )
