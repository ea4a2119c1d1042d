"""A *proxy* stands in for a user's core. It shows what its *feed* gives, and logs the actions.

It has no state of its own, and a *blind* feed gives nothing that depends on the hidden truth.
"""

import functools
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NoReturn

import gymnasium
import numpy as np
from gymnasium.vector.utils import batch_space

from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import TruthSeenError
from bayesqueue_gym.evaluation.wrapped.layers import Memo, copy_attributes

_FALSE_REGRET = 1e3
"""A blind feed gives this constant as the regret, and its negative as a reward that it hides."""


class ForbiddenError(Exception):
    """A layer did something to its core that no score can allow for."""

    def __init__(self, deed: str, advice: str = "Pass the environment without that.") -> None:
        super().__init__(deed, advice)
        self.deed = deed
        self.advice = advice


@dataclass
class Feed:
    source: Any
    """One of our environments, or anything with its ``reset``, ``step`` and ``action_masks``."""
    seeds: int | list[int]
    options: dict[str, Any]
    """The options that a proxy reports in place of its core's."""
    blind: bool
    hides_reward: bool
    actions: deque[Any] = field(default_factory=deque)
    observation: Any = None
    has_stepped: bool = False
    is_over: bool = False
    """Whether the episode has ended, so that later actions belong to no scored episode."""

    def reset(self) -> Any:
        if self.observation is not None and not self.has_stepped:
            raise ForbiddenError("resets twice in a row")
        self.is_over = self.observation is not None  # A second reset ends the scored episode.
        self.has_stepped = False
        observation, info = self.source.reset(seed=self.seeds)
        self.observation = observation.copy()
        return observation, info

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.source.step(action)
        self.observation = observation.copy()
        self.has_stepped = True
        if not self.is_over:
            self.actions.append(np.array(action, np.int64))
        if self.blind and "regret" in info:
            info["regret"] = 0 * info["regret"] + _FALSE_REGRET
        if self.blind and self.hides_reward:
            reward = 0 * reward - _FALSE_REGRET
        return observation, reward, terminated, truncated, info

    def open_source(self) -> Any:
        """Return the source, unless the feed is blind.

        Every access that could show the truth goes through here, copying included.
        """
        if self.blind:
            raise TruthSeenError("A wrapper reads the hidden truth, or copies the environment.")
        return self.source

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": self.open_source()}


class _Proxy:
    """A mixin that overrides our environment's class, and that a user's subclass overrides."""

    _feed: Feed
    _original: Any

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        if options:
            raise ForbiddenError(f"resets with the option {next(iter(options))!r}")
        return self._feed.reset()

    def step(self, action: Any) -> Any:
        return self._feed.step(action)

    def action_masks(self) -> Any:
        return self._feed.source.action_masks()

    def render(self) -> Any:
        """Render the source. A blind feed refuses a picture, which unlike text marks the truth."""
        is_text = self._feed.source.render_mode != "rgb_array"
        return (self._feed.source if is_text else self._feed.open_source()).render()

    @property
    def _simulator(self) -> Any:
        return self._feed.open_source()._simulator

    def _option_values(self, name: str) -> list[Any]:
        return [self._feed.options.get(name) or self._original._option_values(name)[0]]

    def _change(self, name: str, value: Any) -> NoReturn:
        raise ForbiddenError(f"sets {name}")

    def _redraw(self, *_: Any) -> NoReturn:
        raise ForbiddenError("sets np_random")

    _draw_keys = _redraw


@functools.cache
def _proxy_class(kind: type, is_vector: bool) -> type:
    ours = BayesQueueVectorEnv if is_vector else BayesQueueEnv
    if issubclass(ours, kind):
        return type(ours.__name__, (_Proxy, ours), {})
    return type(kind.__name__, (kind, _proxy_class(ours, is_vector)), {})


@functools.cache
def _unseeded(is_vector: bool) -> dict[str, Any]:
    """The attributes in which Gymnasium keeps an environment's ``np_random``.

    Each proxy gets a copy of them, which is then seeded with the layers' generators.
    """
    blank: Any = gymnasium.vector.VectorEnv() if is_vector else gymnasium.Env()
    blank.np_random = np.random.default_rng(0)
    return dict(vars(blank))


def make_proxy(core: Any, feed: Feed, memo: Memo) -> Any:
    """A proxy with the core's attributes. It is a vector if the feed is, whatever the core is."""
    is_vector = isinstance(feed.seeds, list)
    as_vector: dict[str, Any] = {}
    proxy: Any = object.__new__(_proxy_class(core.__class__, is_vector))
    memo[id(core)] = proxy
    unused = {"_simulator", "_buffers", "_arguments"} & vars(core).keys()
    if isinstance(feed.seeds, list):
        single = "single_" if isinstance(core, BayesQueueVectorEnv) else ""
        as_vector = {
            "num_envs": len(feed.seeds),
            "metadata": BayesQueueVectorEnv.metadata | core.metadata,
        }
        for name in ("observation_space", "action_space"):
            space = getattr(core, single + name)
            as_vector |= {f"single_{name}": space, name: batch_space(space, len(feed.seeds))}
    copy_attributes(core, memo, **dict.fromkeys(unused), **as_vector, **_unseeded(is_vector))
    proxy._feed = feed
    proxy._original = core
    proxy._started = True
    return proxy
