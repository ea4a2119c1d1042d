"""The base of the wrappers that rework a reward from what the learner saw and did."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array


class Watching(VecEnvWrapper):
    """Keeps the last actions and observations. A subclass's ``step_wait`` must renew ``_seen``."""

    def __init__(self, venv: Any, scenario: Scenario) -> None:
        super().__init__(venv)
        self._scenario = scenario
        self._capacities = scenario.network.capacities

    def reset(self) -> Any:
        self._seen: Any = self.venv.reset()
        return self._seen

    def step_async(self, actions: Array) -> None:
        self._actions = actions
        self.venv.step_async(actions)

    def _after_actions(self) -> tuple[Array, Array]:
        """The numbers who wait in each class, and who are in service in each activity."""
        layout = self._scenario.layout
        space = self._scenario.actions
        applied = space.applied(self._actions, self._seen, True)
        started = space.started(applied).astype(np.float32)
        waiting = layout.waiting(self._seen) - self._scenario.network.by_class(started)
        return waiting, layout.in_service(self._seen) + started
