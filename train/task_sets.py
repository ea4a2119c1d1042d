"""Training one network on a set of tasks.

The learner's observation is the task's belief observation, then its action mask, and last its
number. The network never sees that number. It only picks the task's own scales for the features.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor

from bayesqueue_gym.envs.task_features import TaskFeatures
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.support.arrays import Array


class Tagging(VecEnvWrapper):
    """Adds the mask and the task's number to the observations of a vector that draws tasks."""

    def __init__(self, venv: Any, tasks: Tasks) -> None:
        self._mask_width = tasks[0].actions.width
        width = tasks[0].layout.width + self._mask_width + 1
        super().__init__(venv, spaces.Box(-np.inf, np.inf, (width,), np.float32))
        self._base = venv

    def _tagged(self, observations: Any) -> Array:
        columns = observations, self._base.native.action_masks(), self._base.task_of_env[:, None]
        return np.hstack(columns, dtype=np.float32)

    def reset(self) -> Array:
        return self._tagged(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for i in np.flatnonzero(dones):
            # Only the critic reads an episode's last observation, and it needs no mask.
            columns = infos[i]["terminal_observation"], np.ones(self._mask_width), infos[i]["task"]
            infos[i]["terminal_observation"] = np.hstack(columns, dtype=np.float32)
        return self._tagged(observations), rewards, dones, infos


class Thinning(VecEnvWrapper):
    """Gives each task its own discount factor, although the learner has only the greatest.

    After a step of a task with a smaller one, the learner is told that the episode has ended, with
    the chance that makes up the difference. The environment itself goes on.
    """

    def __init__(self, venv: Any, tasks: Tasks) -> None:
        super().__init__(venv)
        factors = np.array([task.discount_factor for task in tasks])
        self._chances = 1 - factors / factors.max()

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        chances = self._chances[[info["task"] for info in infos]]
        # The model's seed covers torch's draws.
        ends = torch.rand(len(infos), dtype=torch.float64).numpy() < chances
        for i in np.flatnonzero(ends):
            infos[i]["TimeLimit.truncated"] = False
        return observations, rewards, dones | ends, infos


class TaggedFeatures(BaseFeaturesExtractor):
    """Does the work of ``ScaledFeatures`` for the observations of ``Tagging``."""

    def __init__(self, observation_space: spaces.Box, tasks: Tasks, detailed: bool) -> None:
        by_task = TaskFeatures(tasks, detailed)
        super().__init__(observation_space, by_task.first.rows * by_task.first.count)
        self.features = by_task.first
        self._by_task = by_task
        self._width = tasks[0].layout.width

    def masks(self, observations: Array) -> Array:
        return observations[:, self._width : -1] > 0

    def forward(self, observations: Tensor) -> Tensor:
        rows = observations.cpu().numpy()
        features = self._by_task(rows[:, : self._width], rows[:, -1].astype(np.int64))
        return torch.from_numpy(features).flatten(1).to(observations.device)
