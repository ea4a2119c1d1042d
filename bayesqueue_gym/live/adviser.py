"""Asking any policy about one situation, in the form that it was trained on."""

import warnings
from typing import Any

import numpy as np

from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.spaces import observation_space
from bayesqueue_gym.envs.watching import IDLE_READ, IdleReads
from bayesqueue_gym.errors import SetupWarning, UnsupportedError
from bayesqueue_gym.evaluation import batches
from bayesqueue_gym.evaluation.calling import Caller, seeded_draws
from bayesqueue_gym.evaluation.setup import Setup
from bayesqueue_gym.live.memoryless import Memoryless
from bayesqueue_gym.live.situation import Situation
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.support.arrays import Array


class Adviser:
    def __init__(self, policy: Any, setup: Setup) -> None:
        if getattr(policy, "sees_truth", False):
            raise UnsupportedError("policy: the clairvoyant needs the truth, which no event shows.")
        self.policy = policy
        self.setup = setup
        self.caller = Caller(policy, True, setup.action_space)
        self._wrapped = None
        self._idle_reads = IdleReads()
        if setup.wrappers:
            self._wrapped = Memoryless(setup.wrappers, 1)
            setup.notes += self._wrapped.check()
        if setup.observation == "features":
            self._features = ClassFeatures(setup.scenario)
            self._space = observation_space(setup.scenario, "features")

    def advise(
        self, situation: Situation, ended: tuple[int, float] | None, seeds: list[int]
    ) -> Array:
        """Return the action as it would take effect. ``ended`` is an activity and what it paid."""
        space = situation.scenario.actions
        rows = situation.observation()[None]
        masks = space.masks(rows)
        shown = self._shown(rows, ended)
        warned = self._idle_reads.found
        with self._idle_reads, seeded_draws(self.policy, np.random.SeedSequence(seeds), False):
            if self._wrapped:
                picked = self._wrapped.act(self.caller, shown, masks)
            else:
                picked = batches.untensored(self.caller(shown, masks))
        if self._idle_reads.found and not warned:
            warnings.warn(IDLE_READ, SetupWarning, stacklevel=4)
        can_act = np.ones(len(space.sizes), np.bool_)
        can_act[: len(situation.free)] = situation.free > 0
        can_act = can_act.reshape(space.shape)
        serve_next = self.setup.on_empty == "next"
        applied = space.applied(space.check(picked, 1) * can_act, rows, serve_next)
        return np.asarray(applied[0] * can_act)

    def _shown(self, rows: Array, ended: tuple[int, float] | None) -> Array:
        if self.setup.observation == "features":
            return np.clip(self._features(rows).reshape(1, -1), self._space.low, self._space.high)
        if self.setup.observation == "events":
            activity, paid = ended or (NONE, 0.0)
            return self.setup.scenario.layout.with_news(
                rows, np.array([activity + 1]), np.array([paid])
            )
        return rows
