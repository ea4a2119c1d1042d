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
from bayesqueue_gym.index.ladder import ladder
from bayesqueue_gym.index.odds import OddsRule, OddsTable, fits_odds_table
from bayesqueue_gym.index.rivals import ceilings
from bayesqueue_gym.index.rule import IndexRule, Ladders, LastIndex, Shifts, Stretches
from bayesqueue_gym.index.table import IndexTables
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.model.scenario import CustomerClass, Scenario
from bayesqueue_gym.rules.choice import Memory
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
) -> tuple[Shifts, Array, float]:
    """The shifts, the most that each class's can be, and the reward rate that lifts them all."""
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
    return Shifts(known + by[:, None], least + by[:, None], floors, means, counts), most + by, lift


class _LadderTables:
    """The rule of any classes, given each one's arms by rising stretch."""

    def __init__(self, scenario: Scenario, arms: list[list[Arm]], stretch_step: float) -> None:
        classes, gamma, unstretched = scenario.classes, scenario.discount_rate, [a[0] for a in arms]
        shifts, most, self.lift = None, np.array([c.cost_of_waiting(gamma) for c in classes]), 0.0
        if scenario.loses_customers:
            shifts, most, self.lift = _shifts(classes, unstretched, gamma)
        stretches = None
        if len(arms[0]) > 1:
            alone = effective_discount_rates(scenario, np.eye(len(classes), dtype=bool))
            stretches = Stretches(stretch_step, alone)
        self._constants = ceilings(arms, most), stretches, shifts

        flat = [arm for own in arms for arm in own]
        rungs = [rung.arm for row in zip(*map(ladder, flat), strict=True) for rung in row]
        self._tables = IndexTables([*rungs, *flat])
        numbers = self._tables.numbers.reshape(-1, len(arms), len(arms[0]))
        aims = np.array([[rung.aim for rung in ladder(arm)] for arm in unstretched]).T.copy()
        tolerances = np.array([[arm.tolerance for arm in own] for own in arms])
        self._for_choices = Ladders(numbers[:-1], aims, tolerances)
        self._for_indices = Ladders(numbers[-1:], aims[-1:], tolerances)

    def rule(self, every_class: bool) -> IndexRule:
        ladders = self._for_indices if every_class else self._for_choices
        return IndexRule(self._tables.lookup, ladders, *self._constants, every_class)

    def extend(self) -> None:
        self._tables.extend()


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

    def __init__(
        self, scenario: ScenarioLike, *, tolerance: float | None = None, seed: int | None = None
    ) -> None:
        super().__init__(scenario, seed=seed)
        if tolerance is not None:
            tolerance = check_number("tolerance", tolerance, 1e-5, 1e-2)
        classes, gamma = self.scenario.classes, self.scenario.discount_rate
        self.tolerances = tuple(tolerance or default_tolerance(c.reward) for c in classes)
        step, count = self._stretches()
        arms: list[list[Arm]] = [[] for _ in classes]
        for c, own, stretched in zip(classes, self.tolerances, arms, strict=True):
            for j in range(count):
                stretch = math.exp(j * step)
                loose = max(own, STRETCHED_TOLERANCE) if j else own
                rates = c.arrival_rate * stretch, c.service_rate, gamma * stretch
                stretched.append(_with_losses(Arm(c.reward.alone, *rates, loose), c))
        plain = [own[0] for own in arms]
        self._tables: OddsTable | _LadderTables
        if count == 1 and not self.scenario.loses_customers and fits_odds_table(plain):
            self._tables, self.memory_kind = OddsTable(plain), Memory
        else:
            self._tables, self.memory_kind = _LadderTables(self.scenario, arms, step), LastIndex

    def _stretches(self) -> tuple[float, int]:
        """The logarithmic step between the stretches that have tables, and their number."""
        return 1.0, 1

    def rule(self) -> OddsRule | IndexRule:
        return self._tables.rule(every_class=False)

    def extend_tables(self) -> None:
        self._tables.extend()

    def indices(self, observation: Any) -> Array:
        """Each class's index as a reward rate, with shape (..., K). It is 0 if nobody waits."""
        with self._turn:
            actions, lanes = self._decide(observation, lambda: self._tables.rule(every_class=True))
            present, busy = (lanes.blocks.read(lanes.states, name) for name in ("length", "busy"))
            scores = lanes.blocks.read(lanes.memories, "score")
        scores = np.where(present > busy, scores - self._tables.lift, 0)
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
