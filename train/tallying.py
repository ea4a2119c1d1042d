"""Training on tallies: the wrapper that keeps them, and the agent's own estimates of the unknowns.

``tallies.py`` says what a tally and a row are. An *estimate* predicts an unknown's next outcome
from the tallies, by a regression on all that training has seen. It stands in for the belief where
``Shaping`` and ``Averaging`` take noise out of the reward. The trained policy does not need it.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support import linear_systems
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.tallies import Tallies

_MOST_FOR_ALL = 8
"""Up to this many unknowns, each is predicted from all tallies, as they may share a cause."""
_RIDGE = 10.0
"""The regression's slopes are drawn toward 0 as if by this many outcomes."""
_REFIT = 16
"""The regression is solved again after this many steps."""


class TallyFeatures(BaseFeaturesExtractor):
    def __init__(self, observation_space: spaces.Box, scenario: dict[str, Any]) -> None:
        features = Tallies(scenario)
        super().__init__(observation_space, features.count)
        self.features = features

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self.features(rows.cpu().numpy())).to(rows.device)


class Tallying(VecEnvWrapper):
    """Wraps a vector environment of ``observation="events"``, and shows rows with tallies."""

    def __init__(self, venv: Any, scenario: Scenario) -> None:
        self._tallies = Tallies(scenario)
        super().__init__(venv, spaces.Box(-np.inf, np.inf, (self._tallies.width,), np.float32))
        self._steps = 0
        _, unknowns, size = self._predictors(np.zeros((1, self._tallies.width))).shape
        # These are the two sides of each unknown's normal equations.
        self._moments = np.tile(_RIDGE * np.eye(size), (unknowns, 1, 1))
        self._with_outcome = np.zeros((unknowns, size))
        self._slopes = np.zeros((unknowns, size))

    def reset(self) -> Array:
        self._held = self._tallies.blank(self.num_envs)
        self._rows = self._tallies.rows(np.asarray(self.venv.reset()), self._held)
        return self._rows

    def step_wait(self) -> VecEnvStepReturn:
        tallies = self._tallies
        shown: Any
        shown, rewards, dones, infos = self.venv.step_wait()
        reached = shown.copy()
        ended = np.flatnonzero(dones)
        for i in ended:
            reached[i] = infos[i]["terminal_observation"]
        self._learn(*tallies.outcomes(reached))
        self._held = tallies.after(self._held, reached)
        for i, row in zip(ended, tallies.rows(reached[ended], self._held[:, ended]), strict=True):
            infos[i]["terminal_observation"] = row
        self._held[:, ended] = 0
        self._rows = tallies.rows(shown, self._held)
        return self._rows, rewards, dones, infos

    def estimates(self, rows: Array) -> Array:
        """(n, unknowns): the mean reward or the service rate that each row's tallies suggest."""
        ratios = 1 + np.einsum("nuf,uf->nu", self._predictors(rows), self._slopes)
        return np.asarray(np.maximum(ratios, 0) * self._tallies.usual)

    def _predictors(self, rows: Array) -> Array:
        """(n, unknowns, predictors): what each unknown's estimate is linear in."""
        evidence = self._tallies.evidence(rows)
        count, unknowns, _ = evidence.shape
        if unknowns <= _MOST_FOR_ALL:
            evidence = np.repeat(evidence.reshape(count, 1, -1), unknowns, axis=1)
        return np.concatenate([evidence, np.ones((count, unknowns, 1))], axis=-1)

    def _learn(self, seen: Array, ratios: Array) -> None:
        """Add each outcome to its regression, against the tallies from before it was seen."""
        predictors = (self._predictors(self._rows) * seen[:, :, None]).swapaxes(0, 1)
        self._moments += predictors.swapaxes(1, 2) @ predictors
        self._with_outcome += np.einsum("unf,nu->uf", predictors, ratios - 1)
        self._steps += 1
        if self._steps % _REFIT == 0:
            equations = zip(self._moments, self._with_outcome, strict=True)
            self._slopes = np.array([linear_systems.solve(*sides) for sides in equations])
