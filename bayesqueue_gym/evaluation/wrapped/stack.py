"""Reading an environment: its wrappers, its options and its scenarios."""

import gc
import pickle
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium
from gymnasium.vector import AsyncVectorEnv, VectorEnv
from gymnasium.vector.utils import CloudpickleWrapper

from bayesqueue_gym.envs.options import Options
from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.evaluation.wrapped.layers import (
    FROM_MAKE,
    copy_layers,
    layers_that_matter,
    library_name,
    peel,
    reencodes,
    time_limit_of,
)
from bayesqueue_gym.model.scenario import Scenario


@dataclass(frozen=True)
class Chain:
    """One of our environments, the *core*, and the single layers around it, outermost first."""

    layers: list[Any]
    core: BayesQueueEnv | BayesQueueVectorEnv

    @classmethod
    def of(cls, env: Any) -> "Chain":
        layers, core = peel(env)
        if not isinstance(core, BayesQueueEnv | BayesQueueVectorEnv):
            raise _not_ours(core)
        return cls(layers, core)


@dataclass(frozen=True)
class Stack:
    """An environment taken apart: a vector's layers, over its base, over one or more chains."""

    env: Any
    layers: list[Any]
    base: Any
    """The vector under the layers, or None if the environment is a single one."""
    chains: list[Chain]
    task: Scenario | None = None
    """Of the environment's several tasks, only this one is played."""

    @classmethod
    def of(cls, env: Any) -> "Stack":
        if isinstance(env, gymnasium.Env):
            return cls(env, [], None, [Chain.of(env)])
        layers, base = peel(env)
        kind = library_name(base)
        if isinstance(base, BayesQueueVectorEnv):
            chains = [Chain.of(base)]
        elif kind == "BayesQueueVecEnv":
            chains = [Chain.of(base.native)]
        elif kind in ("SyncVectorEnv", "DummyVecEnv"):
            chains = [Chain.of(single) for single in base.envs]
        elif kind in ("AsyncVectorEnv", "SubprocVecEnv"):
            chains = _fetch_chains(base)
        else:
            raise _not_ours(base)
        stack = cls(env, layers, base, chains)
        settings = {
            "wrappers": {tuple(map(type, stack._active_over(chain))) for chain in chains},
            "on_empty": {chain.core.on_empty for chain in chains},
            "observation": {chain.core.observation for chain in chains},
        }
        for name, values in settings.items():
            if len(values) > 1:
                raise InputError(
                    f"scenario: this vector's environments differ in {name}. Pass one of them."
                )
        return stack

    def _active_over(self, chain: Chain) -> list[Any]:
        layers = layers_that_matter([*self.layers, *chain.layers])
        return layers if library_name(chain.core) else [*layers, chain.core]

    @cached_property
    def active(self) -> list[Any]:
        """What may stand between a policy and the model: layers, and a user's subclass of ours."""
        return self._active_over(self.chains[0])

    @cached_property
    def only_reencodes(self) -> bool:
        return all(map(reencodes, self.active))

    @property
    def core(self) -> BayesQueueEnv | BayesQueueVectorEnv:
        return self.chains[0].core

    @property
    def is_as_made(self) -> bool:
        """Whether the stack is just what ``gym.make`` or ``gym.make_vec`` gives of our classes."""
        made = all(library_name(x) in FROM_MAKE for x in (*self.layers, *self.chains[0].layers))
        return made and not self.active and self.base in (None, self.core)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(type(layer).__name__ for layer in self.active)

    @property
    def options(self) -> Options:
        return self.core._simulator.options

    @property
    def limit(self) -> int | None:
        """The step at which the user has episodes cut."""
        layers = (layer for chain in self.chains for layer in chain.layers)
        limits = [chain.core._simulator.options.chosen_limit for chain in self.chains]
        limits += [time_limit_of(x) for x in layers if library_name(x) == "TimeLimit"]
        return min(filter(None, limits), default=None)

    @property
    def episode_length(self) -> int:
        """The most steps that an episode of the environment has."""
        horizon = self.options.steps_in(self.task or self.tasks[0])
        return min(horizon, self.limit or horizon)

    @property
    def tasks(self) -> tuple[Scenario, ...]:
        """The scenarios in their order. A list that every chain has is given once."""
        lists = dict.fromkeys(chain.core.tasks for chain in self.chains)
        return tuple(task for tasks in lists for task in tasks)

    @property
    def scenarios(self) -> list[Scenario]:
        return list(dict.fromkeys(self.tasks))

    @property
    def spaces(self) -> tuple[gymnasium.Space[Any], gymnasium.Space[Any]]:
        """One environment's observation and action space, as a policy meets them."""
        outer = [*self.layers, *self.chains[0].layers, self.core][0]
        if isinstance(outer, VectorEnv):
            return outer.single_observation_space, outer.single_action_space
        return outer.observation_space, outer.action_space


def _not_ours(env: Any) -> InputError:
    return InputError(
        f"scenario: got {shorten(env)}. Accepted: a BayesQueue environment, with any Gymnasium or "
        "Stable-Baselines3 wrappers, alone or in one of those libraries' own vectors."
    )


def _fetch_chains(base: Any) -> list[Chain]:
    if base.closed:
        raise InputError(f"scenario: this {type(base).__name__} is closed. Pass an open one.")
    call = base.call if isinstance(base, AsyncVectorEnv) else base.env_method
    if not all(call("has_wrapper_attr", "_visit")):
        raise _not_ours(base)
    parcels = call("_visit", _pack_chain)
    for parcel in parcels:
        if isinstance(parcel, str):
            raise InputError(parcel)
    return [pickle.loads(parcel)() for parcel in parcels]


def _pack_chain(core: BayesQueueEnv) -> bytes | str:
    """Pickle a worker's chain as it is now, or say why it cannot be sent.

    This runs in the worker, which an error would end. A worker answers only for attributes, and
    nothing leads from a core up to its wrappers. So they are looked for among the live objects.
    """
    wrappers = (x for x in gc.get_objects() if issubclass(type(x), gymnasium.Wrapper))
    around = [x for x in wrappers if "env" in vars(x) and x.unwrapped is core]
    outermost = max(around, key=lambda wrapper: len(peel(wrapper)[0]), default=core)
    chain = Chain.of(outermost)
    try:
        bare = Chain.of(copy_layers(chain.layers, core, {id(core): core}))
        return pickle.dumps(CloudpickleWrapper(lambda: bare))
    except Exception as error:  # Copying and pickling run the user's code.
        names = ", ".join(type(layer).__name__ for layer in chain.layers)
        return f"scenario: one of {names} cannot leave its process ({error}). Pass a local env."
