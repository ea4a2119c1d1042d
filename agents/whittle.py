"""The index policies."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesqueue_gym.errors import TooLargeError, UnsupportedError, check_number
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.coverage import PLAIN_QUEUES, REORDERED, SHAPES, WHOLE_MODEL, Coverage
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.model.network import Activity
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.rules.scores import Memory
from bayesqueue_gym.solvers.clairvoyant.closed_form import effective_discount_rates
from bayesqueue_gym.solvers.whittle.arm import Arm, default_tolerance
from bayesqueue_gym.solvers.whittle.bounded_queue import MOST_CAPACITY, loss_model
from bayesqueue_gym.solvers.whittle.candidates import upper_bounds
from bayesqueue_gym.solvers.whittle.fidelity import fidelities_of
from bayesqueue_gym.solvers.whittle.odds_table import OddsRule, OddsTable, fits_odds_table
from bayesqueue_gym.solvers.whittle.rate_rule import RateRule, RateTables
from bayesqueue_gym.solvers.whittle.rate_table import MOST_ATTEMPTS
from bayesqueue_gym.solvers.whittle.rate_table import TOLERANCE as RATE_TOLERANCE
from bayesqueue_gym.solvers.whittle.rule import (
    CostShifts,
    Dilations,
    IndexRule,
    LastIndex,
    Schedules,
)
from bayesqueue_gym.solvers.whittle.table import IndexTables
from bayesqueue_gym.support.arrays import Array

DILATED_TOLERANCE = 1e-3
"""The dilation is itself an approximation, so its tables need not be finer than this."""
_DILATION_STEP = 0.4
"""The widest step in log(η/γ) between two tables, unless that would take too many steps."""
_MOST_DILATION_STEPS = 12


def _with_losses(arm: Arm, activity: Activity) -> Arm:
    """The arm with its class's ``LossModel``, if the class has a capacity that matters."""
    c = activity.customers
    if c.capacity is None:
        return arm
    if c.capacity > MOST_CAPACITY:
        out_of_reach = not c.abandonment_rate and c.capacity > 2 * arm.longest_queue
        has_costs = c.holding_cost or c.loss_cost
        if not has_costs and (out_of_reach or not np.ptp(arm.family.mean_range)):
            return arm
        raise TooLargeError(
            f"capacity: got {c.capacity:,}. Accepted for the index: at most {MOST_CAPACITY:,}."
        )
    losses = loss_model(c, *arm.rates)
    if not losses.is_indexable:
        arm.warn_of_two_indices()
    return replace(arm, losses=losses)


def _shifts(
    classes: Sequence[Activity], arms: list[Arm], gamma: float
) -> tuple[CostShifts, Array, float]:
    """What costs add to each class's mean reward, and the most that they can add.

    The third result is the *lift*: a reward rate that is added to every score, so that none is
    negative. The first two include it.
    """
    width = 1 + max(arm.losses.capacity if arm.losses else 0 for arm in arms)
    known, least = np.zeros((2, len(arms), width))
    most = np.zeros(len(arms))
    floors = np.array([arm.floor for arm in arms])
    for k, (c, arm) in enumerate(zip(classes, arms, strict=True)):
        shifts = arm.losses.shifts if arm.losses else np.array([c.customers.cost_of_waiting(gamma)])
        least[k] = known[k] = np.pad(shifts, (0, width - len(shifts)), "edge")
        most[k] = shifts.max()
        if arm.losses and np.ptp(c.reward.mean_range):
            least[k] = arm.losses.least
            most[k] = arm.losses.least + arm.losses.spread
    rates = np.array([c.service_rate for c in classes])
    lift = max(float((rates * (floors - least.min(axis=1))).max()), 0.0)
    prior_means = np.array([c.reward.mean_at(*c.reward.prior_belief) for c in classes])
    axis_counts = np.array([c.reward.axis_count for c in classes])
    reward_lifts = lift / rates
    lifted = CostShifts(
        known + reward_lifts[:, None],
        least + reward_lifts[:, None],
        floors,
        prior_means,
        axis_counts,
    )
    return lifted, most + reward_lifts, lift


class _RefinedTables:
    """The tables and the rule for any classes, given each one's arms by rising dilation."""

    def __init__(self, scenario: Scenario, arms: list[list[Arm]], dilation_step: float) -> None:
        classes = scenario.network.activities
        gamma = scenario.discount_rate
        undilated = [class_arms[0] for class_arms in arms]
        shifts = None
        most = np.array([c.customers.cost_of_waiting(gamma) for c in classes])
        self.lift = 0.0
        if scenario.loses_customers:
            shifts, most, self.lift = _shifts(classes, undilated, gamma)
        self._has_stations = len(scenario.network.stations) > 1
        dilations = None
        if len(arms[0]) > 1:
            alone = effective_discount_rates(scenario, np.eye(len(classes), dtype=bool))
            dilations = Dilations(dilation_step, alone)
        self._constants = upper_bounds(arms, most), dilations, shifts

        flat = [arm for class_arms in arms for arm in class_arms]
        by_fidelity = zip(*map(fidelities_of, flat), strict=True)
        fidelities = [fidelity.arm for row in by_fidelity for fidelity in row]
        self._tables = IndexTables([*fidelities, *flat])
        numbers = self._tables.numbers.reshape(-1, len(arms), len(arms[0]))
        aims_by_class = [[fidelity.aim for fidelity in fidelities_of(arm)] for arm in undilated]
        aims = np.array(aims_by_class).T.copy()
        tolerances = np.array([[arm.tolerance for arm in class_arms] for class_arms in arms])
        self._for_choices = Schedules(numbers[:-1], aims, tolerances)
        self._for_indices = Schedules(numbers[-1:], aims[-1:], tolerances)

    def rule(self, every_class: bool) -> IndexRule:
        schedules = self._for_indices if every_class else self._for_choices
        every_class |= self._has_stations  # The bounds compare activities of one station only.
        return IndexRule(self._tables.lookup, schedules, *self._constants, every_class)

    def extend(self) -> None:
        self._tables.extend()


class WhittlePolicy(CompiledPolicy):
    """Serve the class with the highest Whittle index. Ties are broken at random.

    The index depends on the class's queue and belief, and is computed as states are met. It is that
    of the class alone with one preemptive server, with its abandonment, capacity and costs. So it
    knows nothing of other servers or of a shared factor, and the policy never idles by choice.
    In a network each activity has the index of its class alone, fed by a Poisson stream at the rate
    that the traffic equations give. That ignores all that a customer pays or costs further on. It
    also takes all times as exponential, and a stream as split by how fast its classes are served.

    It counts what attempts teach about an unknown service rate, to 0.5%. Where the class also has
    a reward to learn apart from that, it is an approximation. See docs/unknown-rates.md.

    Args:
        scenario: An environment, or anything that ``load_scenario`` takes.
        tolerance: The index's relative error at any state that the scenario can reach. By default
            1e-4, or 1e-3 for continuous rewards.
        seed: Seeds the tie-breaks.
        routing: How a stream's customers are placed. See ``CompiledPolicy``.
    """

    coverage = Coverage("the Whittle index", WHOLE_MODEL)

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        tolerance: float | None = None,
        seed: int | None = None,
        routing: str | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        if tolerance is not None:
            tolerance = check_number("tolerance", tolerance, 1e-5, 1e-2)
        network = self.scenario.network
        gamma = self.scenario.discount_rate
        classes = network.activities
        inflows = traffic.inflows(self.scenario.believed.events).tolist()
        self.tolerances = tuple(tolerance or default_tolerance(c.reward) for c in classes)
        step, count = self._dilations()
        arms: list[list[Arm]] = [[] for _ in classes]
        for c, class_tolerance, dilated in zip(classes, self.tolerances, arms, strict=True):
            for j in range(count):
                dilation = math.exp(j * step)
                arm_tolerance = max(class_tolerance, DILATED_TOLERANCE) if j else class_tolerance
                rates = inflows[c.queue] * dilation, c.service_rate, gamma * dilation
                dilated.append(_with_losses(Arm(c.reward.alone, *rates, arm_tolerance), c))
        plain = [class_arms[0] for class_arms in arms]
        self._tables: OddsTable | _RefinedTables | RateTables
        if count == 1 and not self.scenario.loses_customers and fits_odds_table(plain):
            self._tables = OddsTable(plain)
            self.memory_kind = Memory
        else:
            self._tables = _RefinedTables(self.scenario, arms, step)
            self.memory_kind = LastIndex
        if self.scenario.has_unknown_rates:
            self._add_rates(tolerance)
        if np.ptp(network.schedule.arrival_rates, axis=0).any():
            averaged = "The index assumes steady arrivals, so it takes their mean over the slots."
            self.caveat = " ".join(filter(None, [self.caveat, averaged]))

    def _add_rates(self, tolerance: float | None) -> None:
        self._tables = RateTables(self.scenario, self._tables)
        self.tolerances = tuple(np.maximum(self.tolerances, self._tables.tolerances).tolist())
        worst = self._tables.tolerances.max()
        if tolerance is not None and tolerance < worst:
            raise UnsupportedError(
                f"tolerance: got {tolerance:g}. With these unknown service rates the index is "
                f"right to {worst:.2g}, and no closer."
            )
        if worst > 2 * RATE_TOLERANCE:
            self.caveat = (
                f"The index of a beta rate looks {MOST_ATTEMPTS:,} attempts ahead, and here more "
                f"matter. So it may be too low by about {worst:.0%}. A lower attempt_rate helps."
            )

    def _dilations(self) -> tuple[float, int]:
        """The logarithmic step between the dilations that have tables, and their number."""
        return 1.0, 1

    def rule(self) -> OddsRule | IndexRule | RateRule:
        return self._tables.rule(every_class=False)

    def warm_up(self) -> None:
        """Warm up the rule, and then the solver by a choice in which every class waits."""
        super().warm_up()
        rows = np.array([self.scenario.first_observation] * 2)
        layout = self.scenario.layout
        self.predict(layout.with_counts(rows, 1, layout.in_service(rows)))

    def extend_tables(self) -> None:
        self._tables.extend()

    def indices(self, observation: Any) -> Array:
        """Each activity's index as a reward rate, along the last axis. It is 0 if nobody waits."""
        with self._turn:
            lanes = self._decide(observation, lambda: self._tables.rule(every_class=True))[1]
            waiting = self.scenario.layout.waiting(lanes.rows)[:, self.scenario.network.class_of]
            lifted = lanes.blocks.read(lanes.memories, "score")
            scores = np.where(waiting > 0, lifted - self._tables.lift, 0)
        return scores.reshape(*np.shape(observation)[:-1], -1)


class LoadAwarePolicy(WhittlePolicy):
    """Whittle's index, less the value of what better classes will leave no time to use.

    A class's index depends on the classes that are empty and likely better, and on nothing else
    outside the class. With two classes it is Whittle's. docs/policies.md has the method.
    """

    coverage = Coverage(
        "the load-aware index",
        PLAIN_QUEUES - {REORDERED} | SHAPES,
        "It needs one preemptive server, and no lost customers. Use WhittlePolicy or QMDPPolicy.",
    )

    def _dilations(self) -> tuple[float, int]:
        size = self.scenario.num_classes
        if size < 3:
            return 1.0, 1
        eta = effective_discount_rates(self.scenario, np.ones(size, dtype=bool))
        widest = max(math.log(eta / self.scenario.discount_rate), 0.01)
        steps = min(math.ceil(widest / _DILATION_STEP), _MOST_DILATION_STEPS)
        return widest / steps, steps + 1
