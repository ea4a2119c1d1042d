"""DQN on a network, through one number for each combination of the stations' choices.

In a step at most one event happens, so the stations' effects on its value all but add up. The
network therefore scores each station's choices, and a joint action's value is their sum.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.dqn.policies import QNetwork
from torch import Tensor

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.wrappers import joint_space


class JointActions(VecEnvWrapper):
    """Does for a vector environment what ``wrappers.JointAction`` does for a single one."""

    def __init__(self, venv: Any, scenario: Scenario) -> None:
        self._sizes = scenario.actions.sizes.tolist()
        super().__init__(venv, action_space=joint_space(self._sizes, "dqn"))

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(np.column_stack(np.unravel_index(actions, self._sizes)))

    def step_wait(self) -> Any:
        return self.venv.step_wait()


class JointQNetwork(QNetwork):
    def forward(self, obs: Any) -> Tensor:
        extractor: Any = self.features_extractor
        sizes = extractor.features.scenario.actions.sizes.tolist()
        total, *others = torch.split(super().forward(obs), sizes, dim=1)
        for station_scores in others:
            total = (total[:, :, None] + station_scores[:, None, :]).flatten(1)
        return total
