"""The rewards on which PPO trains for the long run. ``average.py`` says what a loss is."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from bayesqueue_gym.agents.network_rules import MaxWeightPolicy
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.average.tabled import TabledOptimum
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train import average
from bayesqueue_gym.train.settings import TrainSettings
from bayesqueue_gym.train.watching import Watching

_DISCOUNT_OF_LOSSES = 0.9
"""A loss holds all that an action does to the future, so the learner need not look far ahead."""
_HORIZONS_IN_AN_EPISODE = 8
_MEMORY = 0.999
"""The weight of the past in the running mean of the rewards."""


def discount_factor(scenario: Scenario, settings: TrainSettings) -> float:
    if settings.reward == "regret":
        return _DISCOUNT_OF_LOSSES
    return 1 - _HORIZONS_IN_AN_EPISODE / average.episode_steps(scenario)


def typical_return(scenario: Scenario, settings: TrainSettings) -> float:
    """The size of MaxWeight's discounted return. It sets the reward scale and nothing else."""
    pilot = average.score_in_the_long_run(MaxWeightPolicy(scenario), scenario, settings)
    rate = float(np.abs(pilot.by_run["reward_rate"]).mean()) or 1.0
    return rate / scenario.step_rate / (1 - discount_factor(scenario, settings))


class Losses(Watching):
    """Pays minus each action's loss under the hidden truth, times ``scale``."""

    def __init__(self, venv: Any, scenario: Scenario, optimum: TabledOptimum, scale: float) -> None:
        super().__init__(venv, scenario, None)
        self._optimum = optimum
        self._scale = scale / scenario.step_rate

    def reset(self) -> Any:
        seen = super().reset()
        self._true_means = self._read_true_means()
        return seen

    def _read_true_means(self) -> Array:
        unknowns = self._scenario.well_specified.network.unknowns
        return np.array(
            [
                [u.family.true_mean_at(theta) for u, theta in zip(unknowns, truths, strict=True)]
                for truths in self.venv.get_attr("truth")
            ]
        )

    def step_wait(self) -> VecEnvStepReturn:
        losses = self._optimum.losses_at(*self._states_and_choices(), self._true_means)
        self._seen, _, dones, infos = self.venv.step_wait()
        if dones.any() and self._scenario.hides_something:
            self._true_means = self._read_true_means()
        return self._seen, (-self._scale * losses).astype(np.float32), dones, infos


class Centring(Watching):
    """Takes the running mean off the rewards, which leaves the critic only differences to learn."""

    _mean = 0.0
    _steps = 0

    def step_wait(self) -> VecEnvStepReturn:
        self._seen, rewards, dones, infos = self.venv.step_wait()
        self._steps += 1
        self._mean += (float(rewards.mean()) - self._mean) * max(1 - _MEMORY, 1 / self._steps)
        return self._seen, rewards - self._mean, dones, infos
