"""A user's wrappers around situations that come one at a time, with no steps between them.

For each choice, a copy of the user's environment is reset to the situation and takes one step,
which shows what action gets through. That is right for wrappers without a memory or a clock.
``check`` finds the others, by a rehearsal beside a copy that plays whole episodes.
"""

import functools
from collections import deque
from typing import Any

import numpy as np

from bayesqueue_gym.errors import UnsupportedError
from bayesqueue_gym.evaluation.calling import Caller
from bayesqueue_gym.evaluation.wrapped.copies import Copies
from bayesqueue_gym.evaluation.wrapped.player import REHEARSAL_KEYS, Wrappers, rehearse
from bayesqueue_gym.evaluation.wrapped.proxy import Feed
from bayesqueue_gym.support.arrays import Array

_KEY_SHIFT = 9
"""Adding this to the rehearsal's keys gives the wrappers other seeds on the same episodes."""


class _Snapshot:
    """A snapshot gives a ``Feed`` some rows of the situations, whatever action is taken."""

    def __init__(self, owner: "Memoryless", rows: int | Array) -> None:
        self._owner = owner
        self._rows = rows

    def action_masks(self) -> Array:
        return np.array(self._owner.masks[self._rows], bool)

    def reset(self, seed: Any) -> tuple[Array, dict[str, Any]]:
        info: dict[str, Any] = {"action_mask": self.action_masks().astype(np.int8)}
        info["regret"] = np.zeros(np.shape(self._rows))[()]
        return np.array(self._owner.observations[self._rows]), info

    def step(self, action: Any) -> tuple[Any, ...]:
        observation, info = self.reset(None)
        never = np.zeros(np.shape(self._rows), bool)[()]
        return observation, 0.0 * never, never, never, info


class Memoryless(Copies):
    """These copies show ``observations`` and ``masks``, which have a row for each."""

    observations: Array
    masks: Array

    def __init__(self, wrappers: Wrappers, count: int, leader: Copies | None = None) -> None:
        """With a ``leader``, the situations are those that it is in."""
        self._wrappers = wrappers
        self._leader = leader
        keys = REHEARSAL_KEYS[:count]

        def feeds(rows: int | Array) -> Feed:
            return wrappers.feed(_Snapshot(self, rows), keys[rows].tolist(), blind=True)

        super().__init__(wrappers.stack, feeds, keys, wrappers.whole)

    def reset(self) -> None:
        """There are no episodes to begin."""

    def show(self, n: int, with_masks: bool) -> tuple[Any, Array | None]:
        if self._leader:
            self.observations = self._leader.core_observations(n)
            self.masks = self._leader.core_masks(n)
        super().reset()
        return super().show(n, with_masks)

    def step(self, actions: Any, n: int) -> None:
        super().step(actions, n)
        if any(len(feed.actions) != 1 for feed in self._live_feeds(n)):
            raise self._refusal()

    def act(self, caller: Caller, observations: Array, masks: Array) -> Any:
        self.observations, self.masks = observations, masks
        self.step(caller(*self.show(1, caller.takes_masks)), 1)
        return self.pop_actions(1)

    def check(self) -> list[str]:
        """Refuse wrappers that play otherwise in an environment. Return what is left in doubt."""
        wrappers = self._wrappers
        count = len(REHEARSAL_KEYS)
        real = wrappers.copies()
        ours = Memoryless(wrappers, count, real)
        doubt = "and a Scheduler resets it before each choice. So it may not act as in training."
        if rehearse(real, ours):
            if _attributes(real) != _attributes(ours):
                return [f"{self.names} keeps something from step to step, {doubt}"]
            return []
        same_episodes = functools.partial(wrappers.episode_feed, REHEARSAL_KEYS, 0, False)
        reseeded = Copies(
            wrappers.stack, same_episodes, REHEARSAL_KEYS + _KEY_SHIFT, wrappers.whole
        )
        if rehearse(wrappers.copies(), reseeded) is False:
            return [f"{self.names} draws at random, so it cannot be checked, {doubt}"]
        raise self._refusal()

    def _refusal(self) -> UnsupportedError:
        return UnsupportedError(
            f"policy: it plays through {self.names}, which needs an environment's steps, its clock "
            "or its truth. Pass a function that does the wrapper's work and then calls the policy."
        )


def _attributes(copies: Copies) -> str:
    """Return the numbers that the user's own layers hold, as text."""
    kinds = int, float, list, dict, deque, np.ndarray, np.number
    return repr(
        [
            value
            for layer in copies.users_layers()
            for name, value in vars(layer).items()
            if isinstance(value, kinds) and name != "class_attributes"
        ]
    )
