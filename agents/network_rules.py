"""The rules of queueing networks: MaxWeight, MaxPressure, and first come, first served."""

from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.rules.first_come import FirstCome, Lines
from bayesqueue_gym.rules.policy import ANY_SCENARIO, CompiledPolicy
from bayesqueue_gym.rules.pressure import Pressure

MOST_STAMPS = 2**16
"""First come, first served remembers the order of at most this many customers in all queues."""
MOST_IN_LINE = 2**12
"""First come, first served remembers the order of at most this many customers in one queue."""
_FLOOR_SHARE = 1e-9
"""MaxWeight adds this share of the largest weight to each, so that every queue counts."""


class MaxWeightPolicy(CompiledPolicy):
    """Start the activities with the highest total of service rate × weight × number present.

    The weight is the expected reward under the belief, plus the cost of waiting that a completion
    spares. So with holding costs alone it is in proportion to those. It never idles by choice.
    """

    coverage = ANY_SCENARIO
    _downstream = False

    def __init__(
        self, scenario: ScenarioLike, *, seed: int | None = None, routing: str | None = None
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        discount_rate = self.scenario.discount_rate
        largest = max(
            a.reward.mean_at(*a.reward.prior_belief) + a.customers.cost_of_waiting(discount_rate)
            for a in self.scenario.network.activities
        )
        floor = _FLOOR_SHARE * largest or 1.0
        self._rule = Pressure(floor, self._downstream)

    def rule(self) -> Pressure:
        return self._rule


class MaxPressurePolicy(MaxWeightPolicy):
    """MaxWeight, less the weighted queues that an activity sends its customers to.

    A class's weight there is the highest of its activities'. A station idles unless a score is
    positive. Without routing it is MaxWeight.
    """

    _downstream = True


class FirstComePolicy(CompiledPolicy):
    """Each free server takes the customer who joined one of its queues first, and never preempts.

    An observation does not show that order. So the policy follows it from step to step, and
    ``predict`` takes row i of successive batches as one episode. The order is exact for the first
    4,096 in a queue, or fewer with over 16 classes. Those behind are taken to have come evenly.
    """

    coverage = ANY_SCENARIO
    memory_kind = Lines

    def __init__(
        self, scenario: ScenarioLike, *, seed: int | None = None, routing: str | None = None
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        network = self.scenario.network
        # Each class keeps its order in a ring, whose depth must be a power of two. A class's share
        # of the stamps is rounded down to such a power, and the longest queue is rounded up.
        stamps_per_class = MOST_STAMPS // len(network.classes)
        room = 1 << (stamps_per_class.bit_length() - 1)
        longest = int(min(network.capacities.max(), MOST_IN_LINE, room))
        depth = 1 << (longest - 1).bit_length()
        self.memory_sizes = {"depth": max(depth, 2)}

    def rule(self) -> FirstCome:
        return FirstCome()
