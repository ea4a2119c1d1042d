"""A policy that plays through replicas, as the evaluator sees it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.evaluation import batches
from bayesqueue_gym.evaluation.calling import Caller
from bayesqueue_gym.evaluation.wrapped.layers import reencodes
from bayesqueue_gym.evaluation.wrapped.replicas import Workshop
from bayesqueue_gym.evaluation.wrapped.stack import Stack
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.scenario import Scenario

_PROBE_EPISODES, _PROBE_STEPS = 16, 64
_MOST_IDLE_CALLS = 1_000


class WrappedPlayer:
    """See ``runner.Player``."""

    most_lanes = 1024

    def __init__(self, caller: Caller, stack: Stack, scenario: Scenario, on_empty: str) -> None:
        self.caller, self.workshop = caller, Workshop(stack, scenario, on_empty)
        self.action_space = stack.spaces[1]
        self.lacks_masks = False
        """Set once the wrappers are found to have no masks for their own actions."""
        self.sees_truth = not all(map(reencodes, stack.active)) and self._shows_truth()

    def start(self, keys: Array, lengths: Array) -> Callable[..., Array]:
        game = _Game(self, keys, lengths, self.sees_truth)
        return lambda states, observations, masks: game.next_actions(len(masks))

    def _shows_truth(self) -> bool:
        """Whether the layers read ``truth``, or pass on anything of ``info["regret"]``.

        A few short episodes are played twice with the same actions, once with a false regret.
        """
        keys = np.arange(_PROBE_EPISODES, dtype=np.uint64)
        lengths = np.full(_PROBE_EPISODES, _PROBE_STEPS)
        honest, misled = (_Game(self, keys, lengths, True, lies) for lies in (False, True))
        for _ in range(_PROBE_STEPS):
            seen, other = (game.view(_PROBE_EPISODES) for game in (honest, misled))
            if not batches.equal(seen, other):
                return True
            if any(tap.over for tap in honest.taps):
                break
            actions = self.caller(*seen)
            for game in (honest, misled):
                game.take(actions, _PROBE_EPISODES)
        return any(
            ours.saw_truth or not np.array_equal(ours.log, theirs.log)
            for ours, theirs in zip(honest.taps, misled.taps, strict=True)
        )


class _Game:
    """One block of episodes. The first ``n`` of them are still being scored."""

    def __init__(
        self, player: WrappedPlayer, keys: Array, lengths: Array, shown: bool, lies: bool = False
    ) -> None:
        self.player, self.time = player, 0
        self.replicas = player.workshop.build(keys, lengths)
        self.single = player.workshop.single
        self.width = 1 if self.single else self.replicas[0].env.num_envs
        self.taps = [tap for replica in self.replicas for tap in replica.taps]
        for tap in self.taps:
            tap.may_see_truth, tap.lies = shown, lies
        for replica in self.replicas:
            replica.reset()
        player.caller.begin()

    def next_actions(self, n: int) -> Array:
        """The actions that reach the cores at the next step. A layer may take several at once."""
        vectors = self.taps[0].is_vector
        taps = self.taps[: -(-n // self.width) if vectors else n]
        for _ in range(_MOST_IDLE_CALLS):
            waiting = [tap for tap in taps if not tap.log]
            if not waiting:
                self.time += 1
                logged = [tap.log.popleft() for tap in taps]
                return np.concatenate(logged)[:n] if vectors else np.array(logged)
            if any(tap.over for tap in waiting):
                raise InputError(
                    f"scenario: {taps[0].culprits} ends an episode at step {self.time:,}, but "
                    "regret counts all time. Pass the environment without it, or a horizon that "
                    "it never cuts short."
                )
            self.take(self.player.caller(*self.view(n)), n)
        raise InputError(f"scenario: {taps[0].culprits} does not pass its steps on.")

    def view(self, n: int) -> tuple[Any, Array | None]:
        """What the policy is shown: observations, and masks if it takes them and they fit."""
        live, player = self.replicas[: -(-n // self.width)], self.player
        join = batches.stack if self.single else batches.concatenate
        observations = batches.take(join([replica.observation for replica in live]), slice(n))
        if not player.caller.takes_masks or player.lacks_masks:
            return observations, None
        masks = np.vstack([np.asarray(replica.masks(), bool) for replica in live])[:n]
        player.lacks_masks = masks.shape[1] != spaces.flatdim(player.action_space)
        return observations, None if player.lacks_masks else masks

    def take(self, actions: Any, n: int) -> None:
        actions = self._checked(actions, n)
        for start in range(0, n, self.width):
            rows = start if self.single else np.minimum(np.arange(self.width) + start, n - 1)
            self.replicas[start // self.width].step(batches.take(actions, rows))

    def _checked(self, actions: Any, n: int) -> Any:
        space = self.player.action_space
        if space.shape is None:
            return actions
        array = batches.as_numpy(actions)
        if array.shape != (n, *space.shape):
            raise InputError(
                f"action: got shape {array.shape}. Accepted: one for each environment, shape "
                f"{(n, *space.shape)}."
            )
        if isinstance(space, spaces.Discrete):
            valid = np.isin(array, space.start + np.arange(space.n))
            if not valid.all():
                raise InputError(f"action: got {shorten(array[~valid][0])}. Accepted: {space}.")
            array = array.astype(np.int64)
        return batches.like(self.replicas[0].observation, array)
