"""Asking any policy about one situation, in the form that it was trained on."""

import warnings
from typing import Any

import numpy as np

from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.spaces import (
    action_masks,
    check_actions,
    observation_space,
    served_actions,
)
from bayesqueue_gym.envs.watching import IDLE_READ, IdleReads
from bayesqueue_gym.errors import SetupWarning, UnsupportedError
from bayesqueue_gym.evaluation import batches
from bayesqueue_gym.evaluation.calling import Caller, seeded_draws
from bayesqueue_gym.evaluation.setup import Setup
from bayesqueue_gym.jit import Array
from bayesqueue_gym.live.memoryless import Memoryless
from bayesqueue_gym.live.situation import Situation


class Adviser:
    def __init__(self, policy: Any, setup: Setup) -> None:
        if getattr(policy, "sees_truth", False):
            raise UnsupportedError("policy: the clairvoyant needs the truth, which no event shows.")
        self.policy, self.setup, self.caller = policy, setup, Caller(policy, True)
        self._wrapped, self._idle_reads = None, IdleReads()
        if setup.wrappers:
            self._wrapped = Memoryless(setup.wrappers, 1)
            setup.notes += self._wrapped.check()
        if setup.observation == "features":
            self._features = ClassFeatures(setup.scenario)
            self._space = observation_space(setup.scenario, "features")

    def advise(
        self, situation: Situation, ended: tuple[int, float] | None, seeds: list[int]
    ) -> int:
        """The class to serve, from 1; or 0. ``ended`` is a class and what it has just paid."""
        scenario, row = situation.scenario, situation.observation()
        masks, shown = action_masks(row[None], scenario), self._shown(row, ended)[None]
        warned = self._idle_reads.found
        with self._idle_reads, seeded_draws(self.policy, np.random.SeedSequence(seeds), False):
            if self._wrapped:
                picked = self._wrapped.act(self.caller, shown, masks)
            else:
                picked = batches.untensored(self.caller(shown, masks))
        if self._idle_reads.found and not warned:
            warnings.warn(IDLE_READ, SetupWarning, stacklevel=4)
        actions = check_actions(picked, (1,), scenario.num_classes)
        if self.setup.on_empty == "next":
            actions = served_actions(actions, masks)
        return int(actions[0] * masks[0, actions[0]])

    def _shown(self, row: Array, ended: tuple[int, float] | None) -> Array:
        if self.setup.observation == "features":
            return np.clip(self._features(row[None]).ravel(), self._space.low, self._space.high)
        if self.setup.observation == "events":
            scenario, size = self.setup.scenario, self.setup.scenario.num_classes
            news = np.zeros((2, size), np.float32)
            if ended is not None:
                news[:, ended[0]] = 1, min(ended[1], 1e36)
            return np.concatenate(
                [row[:size], *news, row[:0] if scenario.preemptive else row[-size:]]
            )
        return row
