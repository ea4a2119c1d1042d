"""Lets a live ``Scheduler`` use a policy that plays through a user's Gymnasium wrappers.

A scheduler has no episode to step through. It has only *situations*, each an observation with its
action mask. So for each choice, a copy of the user's wrappers is reset to the situation and takes
one step, which shows what action gets through them. Under the wrappers, a ``Feed`` takes the place
of the environment: it gives the situation, and logs the action.

That is right for wrappers without a memory or a clock. ``check`` finds the others by a *rehearsal*:
a short stretch of random actions, beside a copy that plays whole episodes. A *key* is the seed of
one such episode.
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
        # Indexing by () gives a scalar for a single row, and leaves an array for several.
        info["regret"] = np.zeros(np.shape(self._rows))[()]
        return np.array(self._owner.observations[self._rows]), info

    def step(self, action: Any) -> tuple[Any, ...]:
        observation, info = self.reset(None)
        has_ended = np.zeros(np.shape(self._rows), bool)[()]
        no_reward = 0.0 * has_ended
        return observation, no_reward, has_ended, has_ended, info


class Memoryless(Copies):
    """Copies of a user's wrappers that are reset before each choice.

    ``observations`` and ``masks`` hold the present situations, with a row for each copy.
    """

    observations: Array
    masks: Array

    def __init__(self, wrappers: Wrappers, count: int, leader: Copies | None = None) -> None:
        """Make ``count`` copies. Given a ``leader``, they take their situations from its copies."""
        self._wrappers = wrappers
        self._leader = leader
        keys = REHEARSAL_KEYS[:count]

        def feeds(rows: int | Array) -> Feed:
            # A blind feed hides the truth, which a scheduler does not have.
            return wrappers.feed(_Snapshot(self, rows), keys[rows].tolist(), blind=True)

        super().__init__(wrappers.stack, feeds, keys, wrappers.whole)

    def reset(self) -> None:
        """There are no episodes to begin."""

    def show(self, n: int, with_masks: bool) -> tuple[Any, Array | None]:
        """Reset to the situations, and return what the first ``n`` copies show the policy."""
        if self._leader:
            self.observations = self._leader.core_observations(n)
            self.masks = self._leader.core_masks(n)
        super().reset()
        return super().show(n, with_masks)

    def step(self, actions: Any, n: int) -> None:
        """Take one step, and refuse wrappers that do not pass on exactly one action."""
        super().step(actions, n)
        if any(len(feed.actions) != 1 for feed in self._live_feeds(n)):
            raise self._refusal()

    def act(self, caller: Caller, observations: Array, masks: Array) -> Any:
        """Ask the policy about one situation, and return the action that the wrappers pass on."""
        self.observations = observations
        self.masks = masks
        shown = self.show(1, caller.takes_masks)
        self.step(caller(*shown), 1)
        return self.pop_actions(1)

    def check(self) -> list[str]:
        """Refuse wrappers that act differently here than in whole episodes.

        Return a warning if the rehearsal can neither show nor rule out such a difference.
        """
        wrappers = self._wrappers
        count = len(REHEARSAL_KEYS)
        in_episodes = wrappers.copies()
        memoryless = Memoryless(wrappers, count, in_episodes)
        caveat = "and a Scheduler resets it before each choice. So it may not act as in training."
        if rehearse(in_episodes, memoryless):
            if _attributes(in_episodes) != _attributes(memoryless):
                return [f"{self.names} keeps something from step to step, {caveat}"]
            return []
        # The rehearsal failed. If other seeds alone make it fail too, the wrappers are random.
        scored_steps = 0
        blind = False
        same_episodes = functools.partial(
            wrappers.episode_feed, REHEARSAL_KEYS, scored_steps, blind
        )
        reseeded = Copies(
            wrappers.stack, same_episodes, REHEARSAL_KEYS + _KEY_SHIFT, wrappers.whole
        )
        # ``rehearse`` gives None if the wrappers fail by themselves, and False if the two differ.
        if rehearse(wrappers.copies(), reseeded) is False:
            return [f"{self.names} draws at random, so it cannot be checked, {caveat}"]
        raise self._refusal()

    def _refusal(self) -> UnsupportedError:
        return UnsupportedError(
            f"policy: it plays through {self.names}, which needs an environment's steps, its clock "
            "or its truth. Pass a function that does the wrapper's work and then calls the policy."
        )


def _attributes(copies: Copies) -> str:
    """Return the numbers and containers that the user's own wrappers hold, as text to compare.

    The ``class_attributes`` of a Stable-Baselines3 wrapper only list its class's members.
    """
    kinds = int, float, list, dict, deque, np.ndarray, np.number
    return repr(
        [
            value
            for layer in copies.users_layers()
            for name, value in vars(layer).items()
            if isinstance(value, kinds) and name != "class_attributes"
        ]
    )
