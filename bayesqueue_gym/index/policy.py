"""The index policies."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesqueue_gym.clairvoyant.closed_form import effective_discount_rates
from bayesqueue_gym.errors import TooLargeError, UnsupportedError, check_number
from bayesqueue_gym.index.arm import Arm, default_tolerance
from bayesqueue_gym.index.bounded_queue import MOST_CAPACITY, Losses
from bayesqueue_gym.index.rule import IndexRule, LastIndex, Shifts, Stretches
from bayesqueue_gym.index.table import IndexTables
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.model.scenario import CustomerClass
from bayesqueue_gym.rules.policy import CompiledPolicy

STRETCHED_TOLERANCE = 1e-3
"""The stretch is itself an approximation, so its tables need not be finer than this."""


def _with_losses(arm: Arm, c: CustomerClass) -> Arm:
    if c.capacity is None:
        return arm
    if c.capacity > MOST_CAPACITY:
        unfelt = not c.abandonment_rate and c.capacity > 2 * arm.longest_queue
        if not (c.holding_cost or c.loss_cost) and (unfelt or not np.ptp(c.reward.mean_range)):
            return arm
        raise TooLargeError(
            f"capacity: got {c.capacity:,}. Accepted for the index: at most {MOST_CAPACITY:,}."
        )
    rates = c.arrival_rate, c.abandonment_rate, arm.discount_rate, c.holding_cost
    arrival, abandonment, discount, holding = (rate / c.service_rate for rate in rates)
    losses = Losses(arrival, abandonment, discount, c.capacity, holding, c.loss_cost)
    if not losses.is_indexable:
        arm.warn_of_two_indices()
    return replace(arm, losses=losses)


def _shifts(
    classes: Sequence[CustomerClass], arms: list[Arm], gamma: float
) -> tuple[Shifts, float]:
    """The shifts, and the reward rate by which they are lifted."""
    width = 1 + max(arm.losses.capacity if arm.losses else 0 for arm in arms)
    known, least = np.zeros((2, len(arms), width))
    most, floors = np.zeros(len(arms)), np.array([arm.floor for arm in arms])
    for k, (c, arm) in enumerate(zip(classes, arms, strict=True)):
        own = arm.losses.shifts if arm.losses else np.array([c.cost_of_waiting(gamma)])
        least[k] = known[k] = np.pad(own, (0, width - len(own)), "edge")
        most[k] = own.max()
        if arm.losses and np.ptp(c.reward.mean_range):
            least[k], most[k] = arm.losses.least, arm.losses.least + arm.losses.spread
    rates = np.array([c.service_rate for c in classes])
    lift = max(float((rates * (floors - least.min(axis=1))).max()), 0.0)
    means = np.array([c.reward.mean_at(*c.reward.prior_belief) for c in classes])
    counts, by = np.array([c.reward.axis_count for c in classes]), lift / rates
    return Shifts(known + by[:, None], least + by[:, None], most + by, floors, means, counts), lift


class WhittlePolicy(CompiledPolicy):
    """Serve the class with the highest Whittle index. Ties are broken at random.

    The index depends on the class's queue and belief, and is computed as states are met. It is that
    of the class alone with one preemptive server, with its abandonment, capacity and costs. So it
    knows nothing of other servers or of a shared factor, and the policy never idles by choice.

    Args:
        scenario: An environment, or anything that ``load_scenario`` takes.
        tolerance: The index's relative error at any state that the scenario can reach. By default
            1e-4, or 1e-3 for continuous rewards.
        seed: Seeds the tie-breaks.
    """

    memory_kind = LastIndex

    def __init__(
        self, scenario: ScenarioLike, *, tolerance: float | None = None, seed: int | None = None
    ) -> None:
        super().__init__(scenario, seed=seed)
        if tolerance is not None:
            tolerance = check_number("tolerance", tolerance, 1e-5, 1e-2)
        classes, gamma = self.scenario.classes, self.scenario.discount_rate
        self.tolerances = tuple(tolerance or default_tolerance(c.reward) for c in classes)
        self._stretch_step, count = self._stretches()
        arms = []
        for c, own in zip(classes, self.tolerances, strict=True):
            for j in range(count):
                stretch = math.exp(j * self._stretch_step)
                loose = max(own, STRETCHED_TOLERANCE) if j else own
                rates = c.arrival_rate * stretch, c.service_rate, gamma * stretch
                arms.append(_with_losses(Arm(c.reward.alone, *rates, loose), c))
        self._shifts: Shifts | None = None
        self._lift = 0.0
        if self.scenario.loses_customers:
            self._shifts, self._lift = _shifts(classes, arms, gamma)
        self._tables = IndexTables([*(arm.rough for arm in arms), *arms])
        self._arms = self._tables.numbers.reshape(2, len(classes), -1)
        self._margins = np.array(
            [(a.rough.tolerance + a.tolerance) * (a.rough != a) for a in arms[::count]]
        )
        self._haste = np.array([arm.haste for arm in arms[::count]])
        alone = effective_discount_rates(self.scenario, np.eye(len(classes), dtype=bool))
        self._stretched = Stretches(self._stretch_step, alone) if count > 1 else None

    def _stretches(self) -> tuple[float, int]:
        """The logarithmic step between the stretches that have tables, and their number."""
        return 1.0, 1

    def rule(self) -> IndexRule:
        return IndexRule(
            self._tables.lookup,
            self._arms,
            self._margins,
            self._haste,
            self._stretched,
            self._shifts,
            False,
        )

    def extend_tables(self) -> None:
        self._tables.extend()

    def indices(self, observation: Any) -> Array:
        """Each class's index as a reward rate, with shape (..., K). It is 0 if nobody waits."""
        actions, lanes = self._decide(observation, lambda: self.rule()._replace(every_class=True))
        present, busy = (lanes.blocks.read(lanes.states, name) for name in ("length", "busy"))
        scores = np.where(
            present > busy, lanes.blocks.read(lanes.memories, "score") - self._lift, 0
        )
        return np.asarray(scores.reshape(*actions.shape, self.scenario.num_classes))


class LoadAwarePolicy(WhittlePolicy):
    """Whittle's index, less the value of what better classes will leave no time to use.

    A class's index depends on the classes that are empty and likely better, and on nothing else
    outside the class. With two classes it is Whittle's. docs/policies.md has the method.
    """

    def _stretches(self) -> tuple[float, int]:
        size = self.scenario.num_classes
        if not self.scenario.has_plain_queues:
            raise UnsupportedError(
                "The load-aware index needs one preemptive server, and no lost customers. Use "
                "WhittlePolicy or QMDPPolicy."
            )
        if size < 3:
            return 1.0, 1
        eta = effective_discount_rates(self.scenario, np.ones(size, dtype=bool))
        widest = max(math.log(eta / self.scenario.discount_rate), 0.01)
        steps = min(math.ceil(widest / 0.4), 12)
        return widest / steps, steps + 1
