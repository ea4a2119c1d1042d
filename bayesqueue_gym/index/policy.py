"""The index policies."""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.errors import check_number
from bayesqueue_gym.index.arm import Arm, default_tolerance
from bayesqueue_gym.index.rule import IndexRule, LastIndex, Stretches
from bayesqueue_gym.index.table import IndexTables
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.clairvoyant import effective_discount_rates
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.rules.policy import CompiledPolicy

STRETCHED_TOLERANCE = 1e-3
"""The stretch is itself an approximation, so its tables need not be finer than this."""


class WhittlePolicy(CompiledPolicy):
    """Serve the class with the highest Whittle index. Ties are broken at random.

    The index depends on the class's queue and belief, and is computed as states are met.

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
                arms.append(
                    Arm(c.reward, c.arrival_rate * stretch, c.service_rate, gamma * stretch, loose)
                )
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
            self._tables.lookup, self._arms, self._margins, self._haste, self._stretched, False
        )

    def extend_tables(self) -> None:
        self._tables.extend()

    def indices(self, observation: Any) -> Array:
        """Each class's index as a reward rate, with shape (..., K). An empty class has 0."""
        actions, lanes = self._decide(observation, lambda: self.rule()._replace(every_class=True))
        waiting = lanes.blocks.read(lanes.states, "length") > 0
        scores = lanes.blocks.read(lanes.memories, "score") * waiting
        return np.asarray(scores.reshape(*actions.shape, self.scenario.num_classes))


class LoadAwarePolicy(WhittlePolicy):
    """Whittle's index, less the value of what better classes will leave no time to use.

    A class's index depends on the classes that are empty and likely better, and on nothing else
    outside the class. With two classes it is Whittle's. docs/policies.md has the method.
    """

    def _stretches(self) -> tuple[float, int]:
        size = self.scenario.num_classes
        if size < 3:
            return 1.0, 1
        eta = effective_discount_rates(self.scenario, np.ones(size, dtype=bool))
        widest = max(math.log(eta / self.scenario.discount_rate), 0.01)
        steps = min(math.ceil(widest / 0.4), 12)
        return widest / steps, steps + 1
