"""The policy that ``es`` trains."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import check_same_shape
from bayesqueue_gym.rules.linear import OWN, LinearRule, LinearWeights
from bayesqueue_gym.rules.policy import ANY_SCENARIO, CompiledPolicy
from bayesqueue_gym.support.arrays import Array


class EvolvedPolicy(CompiledPolicy):
    """An activity's score is a weighted sum of its detailed features, plus a bias of its own.

    So is the score of sending a stream's customer to a class.

    Args:
        weights: A run's ``weights``, ``biases`` and ``own_weights``, by those names. In training
            each has a row for every candidate, and the lanes take them in turn.
    """

    coverage = ANY_SCENARIO
    algo = "es"
    memory_kind = LinearWeights
    needs_reachable_beliefs = False
    routes_streams = True

    def __init__(self, weights: Mapping[str, Array], scenario: Scenario) -> None:
        super().__init__(scenario)
        self._features = ClassFeatures(self.scenario, detailed=True)
        self.memory_sizes = {"feature": self._features.count}
        size = self._features.rows
        shapes = {"weights": (self._features.count,), "biases": (size,), "own_weights": (size, OWN)}
        self._weights = {
            name: np.array(weights.get(name, ()), ndmin=1 + len(shape))
            for name, shape in shapes.items()
        }
        if any(self._weights[name].shape[1:] != shape for name, shape in shapes.items()):
            raise InputError("weights: these belong to another scenario.")

    def _remade_for(self, scenario: Scenario) -> Self:
        check_same_shape(self.scenario, scenario)
        policy = type(self)(self._weights, scenario)
        policy.caveat = self.caveat
        return policy

    def allocate_memories(self, blocks: Blocks) -> Array:
        memories = super().allocate_memories(blocks)
        for name, rows in self._weights.items():
            blocks.write(memories, name, rows[np.arange(blocks.count) % len(rows)])
        return memories

    def rule(self) -> LinearRule:
        return LinearRule(self._features.scales)
