"""A block of episodes, each in a copy of a user's environment."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv

from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.evaluation import batches
from bayesqueue_gym.evaluation.wrapped import layers as known
from bayesqueue_gym.evaluation.wrapped.proxy import Feed, ForbiddenError, make_proxy
from bayesqueue_gym.evaluation.wrapped.stack import Stack
from bayesqueue_gym.support.arrays import Array

Feeds = Callable[[int | Array], Feed]
"""Makes the feed of one episode of the block, or of several as a vector, given their numbers."""

_LONGEST_REASON = 200
"""A message quotes at most this many characters of an error from the user's code."""


class _Copy:
    """One copy, with the same methods whether it is single, Gymnasium's vector or SB3's."""

    def __init__(self, env: Any, feeds: list[Feed]) -> None:
        self.env = env
        self.feeds = feeds
        self._is_sb3 = known.descends_from(env, "VecEnv")
        self._masker = _masker(env)
        self._info: dict[str, Any] = {}
        _, base = known.peel(env)
        self._asks_each = any(map(_masker, getattr(base, "envs", ())))

    def reset(self) -> None:
        for feed in self.feeds:
            feed.observation = None
        if self._is_sb3:
            self.observation = self.env.reset()
            self._info = {}
        else:
            self.observation, self._info = self.env.reset()
        if any(feed.observation is None for feed in self.feeds):
            raise ForbiddenError(
                "does not reset the environment that it wraps, as when it draws a new scenario for "
                "each episode",
                "A regret belongs to one scenario, so pass each in turn.",
            )

    def step(self, actions: Any, live: int) -> None:
        self.observation, _, *endings, self._info = self.env.step(actions)
        # Gymnasium gives two endings, terminated and truncated, and SB3 gives one.
        if np.any(endings):
            for lane in np.flatnonzero(endings[0] | endings[-1]):
                self.feeds[lane % len(self.feeds)].is_over |= bool(lane < live)

    def masks(self) -> Any:
        if self._is_sb3:
            return self.env.env_method("action_masks")
        if self._masker is not None:
            return self._masker.action_masks()
        if not self._asks_each and "action_mask" in self._info:
            return self._info["action_mask"]
        core = self.env.unwrapped
        return core.call("action_masks") if hasattr(core, "call") else core.action_masks()


def _masker(env: Any) -> Any:
    """The outermost part of an environment that has masks other than ours."""
    layers, core = known.peel(env)
    parts = layers if known.library_name(core) else [*layers, core]
    return next((part for part in parts if "action_masks" in dir(part)), None)


def _mask_width(space: spaces.Space[Any]) -> int:
    """The length of a mask. sb3-contrib masks both values of each entry of a ``MultiBinary``."""
    return spaces.flatdim(space) * (2 if isinstance(space, spaces.MultiBinary) else 1)


class Copies:
    """The copies of a user's environment that play one block of episodes.

    The methods take the number ``n`` of episodes that are still running, which are the first ``n``.

    A ``whole`` copy has every layer, in the user's own kind of vector. Otherwise it leaves out what
    ``layers`` takes to be without effect, and steps the block at once if it can.
    """

    def __init__(self, stack: Stack, feeds: Feeds, keys: Array, whole: bool) -> None:
        self._stack = stack
        self._feeds = feeds
        self._keys = keys
        self._all_layers = whole or not stack.only_reencodes
        self._is_native = isinstance(stack.core, BayesQueueVectorEnv)
        on_vector = known.layers_that_matter(stack.layers) or (whole and stack.base is not None)
        self._is_single = not (on_vector or self._is_native)
        self._is_wide = not (whole or self._is_single) and all(
            map(known.takes_any_width, stack.active)
        )
        if self._is_single:
            self._width = 1
        elif self._is_wide:
            self._width = len(keys)
        else:
            self._width = stack.base.num_envs
        self.names = " or ".join(stack.names) or "a wrapper"
        self.action_space = stack.spaces[1]
        self.lacks_masks = False
        """Whether the layers have been found to have no masks for their own actions."""
        with self._in_a_sentence():
            self.copies = [self._copy(first) for first in range(0, len(keys), self._width)]

    def reset(self) -> None:
        with self._in_a_sentence():
            for copy in self.copies:
                copy.reset()

    def show(self, n: int, with_masks: bool) -> tuple[Any, Array | None]:
        """What the policy is shown: observations, and masks if they are wanted and they fit."""
        join = batches.stack if self._is_single else batches.concatenate
        live = self._live(n)
        with self._in_a_sentence():
            observations = batches.take(join([copy.observation for copy in live]), slice(n))
            if not with_masks or self.lacks_masks:
                return observations, None
            # As sb3-contrib does, this takes an environment's masks in any shape.
            flat = [batches.as_numpy(copy.masks()).reshape(self._width, -1) for copy in live]
            masks = np.vstack(flat).astype(bool)[:n]
        self.lacks_masks = masks.shape[1] != _mask_width(self.action_space)
        return observations, None if self.lacks_masks else masks

    def step(self, actions: Any, n: int) -> None:
        actions = self._checked(actions, n)
        with self._in_a_sentence():
            for first, copy in zip(range(0, n, self._width), self.copies, strict=False):
                if not self._is_single:
                    copy.step(batches.take(actions, self._rows(first, n)), n - first)
                elif not copy.feeds[0].is_over:
                    copy.step(batches.take(actions, first), 1)

    def pop_actions(self, n: int) -> Array | None:
        """The next action that has reached each core, or None until all have one."""
        feeds = self._live_feeds(n)
        waiting = [feed for feed in feeds if not feed.actions]
        if not waiting:
            taken: list[Array] = []
            for feed in feeds:
                action = feed.actions.popleft()
                is_vector = isinstance(feed.seeds, list)
                taken.append(action if is_vector else action[None])
            return np.concatenate(taken)[:n]
        if any(feed.is_over for feed in waiting):
            raise InputError(
                f"scenario: {self.names} ends an episode, but regret counts all time. Pass the "
                "environment without it, or a horizon that it never cuts short."
            )
        return None

    def core_observations(self, n: int) -> Array:
        return np.vstack([feed.observation for feed in self._live_feeds(n)])[:n]

    def core_masks(self, n: int) -> Array:
        return np.vstack([feed.source.action_masks() for feed in self._live_feeds(n)])[:n]

    def users_layers(self) -> list[Any]:
        """The first copy's parts that no known library defines."""
        layers, base = known.peel(self.copies[0].env)
        inner, core = known.peel(getattr(base, "envs", [base])[0])
        return [part for part in (*layers, *inner, core) if not known.library_name(part)]

    def _live(self, n: int) -> list[_Copy]:
        count = (n + self._width - 1) // self._width
        return self.copies[:count]

    def _live_feeds(self, n: int) -> list[Feed]:
        return [feed for copy in self._live(n) for feed in copy.feeds][:n]

    def _rows(self, first: int, n: int) -> Array:
        """The episodes of the vector that begins with ``first``. Episode n - 1 fills spare rows."""
        return np.arange(first, first + self._width).clip(max=n - 1)

    def _copy(self, first: int) -> _Copy:
        stack = self._stack
        memo = known.Memo()
        rows = self._rows(first, len(self._keys))
        if self._is_native or self._is_wide:
            feeds = [self._feeds(rows)]
            env = make_proxy(stack.core, feeds[0], memo)
        else:  # A vector's environments may differ, as in their statistics, so they take turns.
            feeds = [self._feeds(row) for row in rows.tolist()]
            envs: list[Any] = []
            for number, feed in enumerate(feeds, first):
                chain = stack.chains[number % len(stack.chains)]
                proxy = make_proxy(chain.core, feed, memo)
                envs.append(known.copy_layers(chain.layers, proxy, memo, self._all_layers))
            env = envs[0] if self._is_single else envs
        if not self._is_single:
            memo[id(stack.base)] = base = _vector_like(stack.base, env)
            env = known.copy_layers(stack.layers, base, memo, not self._is_wide)
        held = (x for x in memo.values() if type(x) is BayesQueueEnv)
        self.holds_other_scenarios = any(env.scenario not in stack.scenarios for env in held)
        known.prepare_for_episode(memo, int(self._keys[first]))
        return _Copy(env, feeds)

    def _checked(self, actions: Any, n: int) -> Any:
        """Check the actions, and return a copy of them that a layer may edit."""
        space = self.action_space
        if space.shape is None:
            return batches.copy(actions)
        array = batches.as_numpy(actions).copy()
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
        return batches.like(self.copies[0].observation, array)

    @contextlib.contextmanager
    def _in_a_sentence(self) -> Iterator[None]:
        """Turn any error inside the block into an ``InputError`` that names the wrappers."""
        try:
            yield
        except InputError:
            raise
        except ForbiddenError as error:
            raise InputError(
                f"scenario: {self.names} {error.deed}, so its episodes are not the scenario's. "
                f"{error.advice}"
            ) from None
        except Exception as error:  # The layers are the user's code.
            reason = " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_REASON]
            raise InputError(
                f"scenario: {self.names} fails in a copy of the environment ({reason}). Mend it, "
                "or pass the environment without it."
            ) from error


def _vector_like(base: Any, inner: Any) -> Any:
    """A vector of the same library as ``base``, over a native proxy or a list of single copies."""
    makers = [lambda env=env: env for env in inner] if isinstance(inner, list) else None
    if not known.descends_from(base, "VecEnv"):
        return SyncVectorEnv(makers, autoreset_mode=base.autoreset_mode) if makers else inner
    from stable_baselines3.common.vec_env import DummyVecEnv

    from bayesqueue_gym.envs.stable_baselines import BayesQueueVecEnv

    return DummyVecEnv(list(makers)) if makers else BayesQueueVecEnv(inner, stagger=False)
