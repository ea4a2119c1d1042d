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
"""These layers check, record or cut episodes, and change nothing that a policy sees or does."""
_REENCODING = {
    *("NormalizeObservation", "VecNormalize", "FrameStackObservation", "VecFrameStack"),
    *("FlattenObservation", "ReshapeObservation", "RescaleObservation", "TimeAwareObservation"),
    *("MaskInObservation", "NumpyToTorch"),
}
"""These layers show the same state in another form, for a neural network's sake."""
_FROZEN: dict[str, dict[str, Any]] = {
    "VecNormalize": {"training": False},
    "NormalizeObservation": {"update_running_mean": False},
    "NormalizeReward": {"update_running_mean": False},
    "Monitor": {"results_writer": None, "allow_early_resets": True},
    "VecMonitor": {"results_writer": None},
}
"""The attributes under which a copy learns no statistics and writes no file."""
_SEED_OF_SPACES = 2**96
"""An episode's 64-bit key plus this offset is a seed that no generator of that episode has."""
_FITTED_COUNT = 2
"""A normalizer whose statistics count fewer observations than this has seen no episode."""


def library_name(layer: Any) -> str:
    """The name of the layer's class, if a known library defines all that the layer does."""
    kind = type(layer)
    is_patched = any(name in vars(layer) for name in _METHODS)
    is_known = kind.__module__.partition(".")[0] in _LIBRARIES
    return kind.__name__ if is_known and not is_patched else ""


def has_own_step(layer: Any) -> bool:
    """Whether a user's code gets the rewards and the ``info`` of each step."""
    steps = (getattr(layer, name) for name in ("step", "step_wait") if name in dir(layer))
    modules = (getattr(step, "__module__", "") for step in steps)
    return any(module.partition(".")[0] not in _LIBRARIES for module in modules)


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
    """The layers that can change what a policy sees or does.

    A layer that changes only the reward matters if a layer around it may show that reward.
    """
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
    return any(getattr(part, "count", np.inf) < _FITTED_COUNT for part in parts)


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
            memo.setdefault(id(value), copy.copy(value))  # The copy can share the bounds.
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
    """Copy a function, so that where it names the user's environment it names the copy of that."""

    def is_copied(value: Any) -> bool:
        return id(value) in memo and is_env(value)

    code = function.__code__
    names = function.__globals__
    named = {name: memo[id(names[name])] for name in code.co_names if is_copied(names.get(name))}
    defaults = tuple(memo[id(x)] if is_copied(x) else x for x in function.__defaults__ or ())
    cells = tuple(
        CellType(memo[id(cell.cell_contents)])
        if cell != CellType() and is_copied(cell.cell_contents)
        else cell
        for cell in function.__closure__ or ()
    )
    namespace = names | named if named else names
    rebound = FunctionType(code, namespace, function.__name__, defaults, cells)
    rebound.__kwdefaults__ = function.__kwdefaults__
    rebound.__dict__ = function.__dict__
    return rebound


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
    # The attributes are copied last, since a layer may refer to the layers around it.
    for layer, width in unfilled:
        copy_attributes(layer, memo, **width)
    return inner


def time_limit_of(layer: Any) -> int:
    """The step at which a ``TimeLimit`` cuts episodes.

    It tells its limit only in its spec, and has no spec unless the environment inside it has one.
    """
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
