"""What is known of a scenario's long-run optimum.

Under one truth, the *gain* is the highest reward rate that any policy has in the long run. Learning
the truth costs nothing in the long run, so the optimum is the mean of the gain over the prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from bayesqueue_gym.model.coverage import Coverage
from bayesqueue_gym.rollout.occupancy import OccupancySums
from bayesqueue_gym.rollout.stretches import Stretch
from bayesqueue_gym.rules.choice import Memory
from bayesqueue_gym.rules.table_range import TableRange
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_95


class AverageOptimum(ABC):
    coverage: ClassVar[Coverage]

    bounds: tuple[float, float]
    """The optimal reward rate lies between these."""
    scale: float
    """The distance between the bounds is judged as a share of this, which is about their size."""

    rule: Any
    """This rule earns at least the lower bound, although it has to learn the truth."""
    memory_kind: type[Memory]
    memory_sizes: Mapping[str, int] = {}
    table_range: TableRange | None = None

    @property
    def width(self) -> float:
        low, high = self.bounds
        return (high - low) / self.scale

    @property
    def error_of_gains(self) -> float:
        """The standard error of ``gains``, if the bounds are taken as a 95% interval."""
        low, high = self.bounds
        return (high - low) / (2 * Z_95)

    @abstractmethod
    def gains(self, true_means: Array) -> Array:
        """The best estimate of the gain, for each row of the unknowns' means."""

    @abstractmethod
    def control(self, follows_customers: bool) -> OccupancySums:
        """The sums that each run must keep for ``gaps``, and for its waits if it follows them."""

    @abstractmethod
    def gaps(self, stretch: Stretch, true_means: Array) -> Array:
        """Each run's estimate of its gain less its reward rate, where no queue grows."""
