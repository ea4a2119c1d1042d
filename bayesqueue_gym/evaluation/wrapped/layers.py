"""What is known about single wrappers, or *layers*, and how one is copied.

Classes are told by name, so that no library is imported for it. A subclass is never taken for its
parent, since it may do anything.
"""

import copy
import random
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import gymnasium
import numpy as np
from gymnasium import vector

from bayesqueue_gym.errors import InputError

_LIBRARIES = ("gymnasium", "stable_baselines3", "minari", "bayesqueue_gym")

_PASSIVE = {
    *("OrderEnforcing", "PassiveEnvChecker", "VecCheckNan", "Autoreset", "TimeLimit"),
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "DataCollector", "DictInfoToList"),
    *("RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering"),
}
"""These check, record or cut episodes, and change nothing that a policy sees or does."""

_REENCODING = {
    *("NormalizeObservation", "VecNormalize", "FrameStackObservation", "VecFrameStack"),
    *("FlattenObservation", "ReshapeObservation", "RescaleObservation", "TimeAwareObservation"),
    *("MaskInObservation", "NumpyToTorch"),
}
"""These show the same state in another form, for a network's sake."""


def library_name(layer: Any) -> str:
    """The name of the layer's class, if a known library defines it."""
    kind = type(layer)
    return kind.__name__ if kind.__module__.partition(".")[0] in _LIBRARIES else ""


def descends_from(layer: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(layer).__mro__)


def peel(env: Any) -> tuple[list[Any], Any]:
    """The layers around an environment, outermost first, and what they wrap."""
    layers: list[Any] = []
    while True:
        if isinstance(env, gymnasium.Wrapper | vector.VectorWrapper):
            inner = env.env
        elif descends_from(env, "VecEnvWrapper"):
            inner = env.venv
        else:
            return layers, env
        layers.append(env)
        env = inner


def reencodes(layer: Any) -> bool:
    return library_name(layer) in _REENCODING


def _only_rewards(layer: Any) -> bool:
    if library_name(layer) == "VecNormalize":
        return not layer.norm_obs
    methods = [getattr(type(layer), name, None) for name in ("step", "reset")]
    plain = any(
        methods == [kind.step, kind.reset]
        for kind in (gymnasium.RewardWrapper, vector.VectorRewardWrapper)
    )
    return plain or library_name(layer) == "NormalizeReward"


def layers_that_matter(layers: Sequence[Any]) -> list[Any]:
    """Those that can change what a policy sees or does. A reward can, if a layer shows it."""
    kept: list[Any] = []
    for layer in layers:
        unseen = _only_rewards(layer) and all(map(reencodes, kept))
        if library_name(layer) not in _PASSIVE and not unseen:
            kept.append(layer)
    return kept


def is_unfitted(layer: Any) -> bool:
    """Whether this is a normalizer that has seen no episode."""
    statistics = vars(layer).get("obs_rms", {})
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return any(getattr(part, "count", np.inf) < 2 for part in parts)


def takes_any_width(layer: Any) -> bool:
    """Whether a vector's layer can be copied over another number of environments."""
    name = library_name(layer)
    if name == "VecFrameStack":
        return isinstance(layer.observation_space, gymnasium.spaces.Box)
    return name in ("VecNormalize", "NormalizeObservation")


def copy_state(source: Any, target: Any, memo: dict[int, Any], key: int | None) -> None:
    """Give ``target`` a copy of ``source``'s attributes, with what ``memo`` maps replaced.

    Copies of one random generator would repeat each other, so each is seeded anew from ``key``.
    """
    memo[id(source)] = target
    for name, value in vars(source).items():
        if id(value) in memo:
            continue
        if isinstance(value, ModuleType) or name in ("class_attributes", "_saved_kwargs"):
            memo[id(value)] = value
        elif key is not None and isinstance(value, np.random.Generator):
            memo[id(value)] = np.random.default_rng([key, len(memo)])
        elif key is not None and isinstance(value, np.random.RandomState):
            memo[id(value)] = np.random.RandomState(np.random.PCG64([key, len(memo)]))
        elif key is not None and isinstance(value, random.Random):
            memo[id(value)] = random.Random(f"{key} {len(memo)}")
        elif isinstance(value, gymnasium.Space):  # Its generator is made when it is first asked.
            memo[id(value)] = space = copy.copy(value)
            if key is not None and value._np_random is not None:
                space._np_random = np.random.default_rng([key, len(memo)])
    try:
        vars(target).update(copy.deepcopy(vars(source), memo))
    except Exception as error:  # Copying runs the user's code.
        raise InputError(
            f"scenario: each episode needs its own {type(source).__name__}, and it cannot be "
            f"copied ({error}). Pass the environment without it."
        ) from None


def copy_layers(
    layers: Sequence[Any], kept: Sequence[Any], inner: Any, memo: dict[int, Any], key: int | None
) -> Any:
    """Copies of the ``kept`` among ``layers`` around ``inner``, with their statistics frozen."""
    for layer in reversed(layers):
        if not any(layer is other for other in kept):
            memo[id(layer)] = inner
        elif library_name(layer) == "VecFrameStack" and takes_any_width(layer):
            frames = layer.stacked_obs
            order = "first" if frames.channels_first else "last"
            memo[id(layer)] = inner = type(layer)(inner, frames.n_stack, order)
        else:
            outer = object.__new__(type(layer))
            copy_state(layer, outer, memo, key)
            if descends_from(layer, "VecNormalize"):
                outer.training, outer.num_envs = False, inner.num_envs
            elif hasattr(type(layer), "update_running_mean"):
                outer.update_running_mean = False
            inner = outer
    return inner
