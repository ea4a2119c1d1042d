"""The base of the wrappers that rework a reward from what the learner saw and did."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper

from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.scenario import Scenario


class Watching(VecEnvWrapper):
    """Keeps the actions, and the observations, which a subclass's ``step_wait`` must renew."""

    def __init__(self, venv: Any, scenario: Scenario) -> None:
        super().__init__(venv)
        self._scenario = scenario
        self._capacities = np.array([c.capacity or np.inf for c in scenario.classes])

    def reset(self) -> Any:
        self._seen: Any = self.venv.reset()
        return self._seen

    def step_async(self, actions: Array) -> None:
        self._actions = actions
        self.venv.step_async(actions)
