"""What is known about single wrappers, or *layers*, and how they are copied.

Classes are told by name, so that no library is imported for it. A subclass is never taken for its
parent, since it may do anything. These lists only suggest shortcuts, which ``player`` checks.
"""

import copy
import itertools
import random
from collections.abc import Sequence
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium import vector
from gymnasium.envs.registration import EnvSpec

from bayesqueue_gym.errors import InputError

Memo = dict[int, Any]
"""As in ``copy.deepcopy``: the copy of each object, by the original's id."""

_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib", "minari", "bayesqueue_gym")
_METHODS = ("step", "step_wait", "reset", "observation", "action", "action_masks")

FROM_MAKE = {"OrderEnforcing", "PassiveEnvChecker", "TimeLimit"}
_NEVER_COPIED = {
    *("PassiveEnvChecker", "DataCollector", "RenderCollection"),
    *("RecordVideo", "VecVideoRecorder", "HumanRendering"),
}
"""A copy of one of these would write files, draw frames or repeat warnings."""
_PASSIVE = {
    *(*FROM_MAKE, *_NEVER_COPIED, "VecCheckNan", "Autoreset"),
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "DictInfoToList"),
}
"""These check, record or cut episodes, and change nothing that a policy sees or does."""
_REENCODING = {
    *("NormalizeObservation", "VecNormalize", "FrameStackObservation", "VecFrameStack"),
    *("FlattenObservation", "ReshapeObservation", "RescaleObservation", "TimeAwareObservation"),
    *("MaskInObservation", "NumpyToTorch"),
}
"""These show the same state in another form, for a network's sake."""
_FROZEN: dict[str, dict[str, Any]] = {
    "VecNormalize": {"training": False},
    "NormalizeObservation": {"update_running_mean": False},
    "NormalizeReward": {"update_running_mean": False},
    "Monitor": {"results_writer": None, "allow_early_resets": True},
    "VecMonitor": {"results_writer": None},
}
"""The attributes under which a copy learns no statistics and writes no file."""
_SEED_OF_SPACES = 2**96
"""Added to an episode's 64-bit key, it gives a seed that no generator of that episode has."""


def library_name(layer: Any) -> str:
    """The name of the layer's class, if a known library defines all that the layer does."""
    kind, patched = type(layer), any(name in vars(layer) for name in _METHODS)
    return kind.__name__ if kind.__module__.partition(".")[0] in _LIBRARIES and not patched else ""


def has_own_step(layer: Any) -> bool:
    """Whether a user's code gets the rewards and the ``info`` of each step."""
    steps = (getattr(layer, name) for name in ("step", "step_wait") if name in dir(layer))
    return any(getattr(own, "__module__", "").partition(".")[0] not in _LIBRARIES for own in steps)


def descends_from(layer: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(layer).__mro__)


def is_env(thing: Any) -> bool:
    return isinstance(thing, gymnasium.Env | vector.VectorEnv) or descends_from(thing, "VecEnv")


def peel(env: Any) -> tuple[list[Any], Any]:
    """The layers around an environment, outermost first, and what they wrap."""
    layers: list[Any] = []
    while True:
        is_sb3 = descends_from(env, "VecEnvWrapper")
        if not (is_sb3 or isinstance(env, gymnasium.Wrapper | vector.VectorWrapper)):
            return layers, env
        layers.append(env)
        env = env.venv if is_sb3 else env.env


def reencodes(layer: Any) -> bool:
    return library_name(layer) in _REENCODING


def _only_rewards(layer: Any) -> bool:
    if library_name(layer) == "VecNormalize":
        return not layer.norm_obs
    methods = [getattr(type(layer), name, None) for name in ("step", "reset", "action_masks")]
    kinds = gymnasium.RewardWrapper, vector.VectorRewardWrapper
    plain = any(methods == [kind.step, kind.reset, None] for kind in kinds)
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
    """Whether this is a vector's layer that can be copied over another number of environments."""
    name = library_name(layer)
    if name == "VecFrameStack":
        return isinstance(layer.observation_space, gymnasium.spaces.Box)
    return name in ("VecNormalize", "NormalizeObservation") and not isinstance(layer, gymnasium.Env)


def copy_attributes(source: Any, memo: Memo, **replaced: Any) -> None:
    """Fill in ``source``'s copy, which ``memo`` holds already."""
    frozen: dict[str, Any] = {}
    for kind in type(source).__mro__:
        frozen |= _FROZEN.get(kind.__name__, {})
    state = vars(source) | replaced | frozen
    for name, value in state.items():
        if isinstance(value, ModuleType | EnvSpec) or name == "class_attributes":
            memo[id(value)] = value
        elif isinstance(value, gymnasium.Space) and value.shape is not None:
            memo.setdefault(id(value), copy.copy(value))  # Its bounds can be shared.
        elif isinstance(value, FunctionType):  # deepcopy returns a function as it is.
            state[name] = _rebound(value, memo)
    try:
        memo[id(source)].__dict__.update(copy.deepcopy(state, memo))
    except Exception as error:  # Copying runs the user's code.
        raise InputError(
            f"scenario: each episode needs its own {type(source).__name__}, and it cannot be "
            f"copied ({error}). Pass the environment without it."
        ) from None
    for name, value in frozen.items():  # Some of these are properties.
        setattr(memo[id(source)], name, value)


def _rebound(function: FunctionType, memo: Memo) -> FunctionType:
    """Where a function names the user's environment, its copy names the environment's copy."""

    def is_copied(value: Any) -> bool:
        return id(value) in memo and is_env(value)

    code, names = function.__code__, function.__globals__
    named = {name: memo[id(names[name])] for name in code.co_names if is_copied(names.get(name))}
    defaults = tuple(memo[id(x)] if is_copied(x) else x for x in function.__defaults__ or ())
    cells = tuple(
        CellType(memo[id(cell.cell_contents)])
        if cell != CellType() and is_copied(cell.cell_contents)
        else cell
        for cell in function.__closure__ or ()
    )
    own = FunctionType(code, names | named if named else names, function.__name__, defaults, cells)
    own.__kwdefaults__, own.__dict__ = function.__kwdefaults__, function.__dict__
    return own


def copy_layers(layers: Sequence[Any], inner: Any, memo: Memo, whole: bool = True) -> Any:
    """Copies of some layers around ``inner``: all that can be copied, or those that matter."""
    wanted = {id(layer) for layer in (layers if whole else layers_that_matter(layers))}
    unfilled = []
    for layer in reversed(layers):
        if library_name(layer) == "VecFrameStack" and takes_any_width(layer):
            frames = layer.stacked_obs
            inner = type(layer)(inner, frames.n_stack, "first" if frames.channels_first else "last")
        elif id(layer) in wanted and library_name(layer) not in _NEVER_COPIED:
            width = {"num_envs": inner.num_envs} if "num_envs" in vars(layer) else {}
            inner = object.__new__(type(layer))
            inner.__dict__ = vars(layer) | width
            unfilled.append((layer, width))
        memo[id(layer)] = inner
    for layer, width in unfilled:  # Only now, since a layer may refer to those around it.
        copy_attributes(layer, memo, **width)
    return inner


def time_limit_of(layer: Any) -> int:
    """A ``TimeLimit`` tells its limit only in its spec, and has none unless what it wraps has."""
    over_spec = copy.copy(layer)
    over_spec.env = SimpleNamespace(spec=EnvSpec("Any-v0"))
    return int(over_spec.spec.max_episode_steps)


class _Clock(gymnasium.wrappers.TimeLimit[Any, Any]):
    """A ``TimeLimit`` that other layers can read, and that cuts no episode."""

    def step(self, action: Any) -> Any:
        inner: Any = self.env
        outcome = inner.step(action)
        # TimeLimit counts a replay of the step, and its verdict is dropped.
        self.env = cast(Any, SimpleNamespace(step=lambda _: outcome))
        super().step(action)
        self.env = inner
        return outcome


def prepare_for_episode(memo: Memo, key: int) -> None:
    """Lift the copies' time limits, and seed their generators, which would repeat each other."""
    copies = list({id(x): x for x in map(_source_of_bits, memo.values())}.values())
    legacy = [(x, repr(x.get_state(False))) for x in copies if isinstance(x, np.random.RandomState)]
    seeds = ([key, number] for number in itertools.count(1))
    for copied in copies:
        if type(copied) is gymnasium.wrappers.TimeLimit:
            copied.__class__ = _Clock
        elif isinstance(copied, np.random.BitGenerator):
            copied.state = type(copied)(next(seeds)).state
        elif isinstance(copied, random.Random):
            copied.seed(str(next(seeds)))
        elif isinstance(copied, gymnasium.Space):
            copied.seed(key + _SEED_OF_SPACES)
    for generator, before in legacy:
        state: Any = generator.get_state(False)
        if repr(state) == before:  # From numpy 2 on, its bit generator was among the copies.
            generator.set_state(getattr(np.random, state["bit_generator"])(next(seeds)).state)


def _source_of_bits(copied: Any) -> Any:
    """Before numpy 2, a generator's bit generator is copied outside the memo."""
    return copied.bit_generator if isinstance(copied, np.random.Generator) else copied
