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
    copy_layers,
    descends_from,
    layers_that_matter,
    library_name,
    peel,
)
from bayesqueue_gym.model.scenario import Scenario


def is_env(thing: Any) -> bool:
    return isinstance(thing, gymnasium.Env | VectorEnv) or descends_from(thing, "VecEnv")


@dataclass(frozen=True)
class Chain:
    """One of our environments, the *core*, and the single layers around it, outermost first."""

    layers: list[Any]
    core: BayesQueueEnv | BayesQueueVectorEnv
    limit: int | None
    """The step at which the user has its episodes cut."""

    @classmethod
    def of(cls, env: Any) -> "Chain":
        layers, core = peel(env)
        if not isinstance(core, BayesQueueEnv | BayesQueueVectorEnv):
            raise _not_ours(core)
        limits = [x._max_episode_steps for x in layers if library_name(x) == "TimeLimit"]
        limits.append(core._simulator.options.chosen_limit)
        return cls(layers, core, min(filter(None, limits), default=None))


@dataclass(frozen=True)
class Stack:
    """An environment taken apart: a vector's layers, over its base, over one or more chains."""

    layers: list[Any]
    base: Any
    """The vector under the layers, or None if the environment is a single one."""
    chains: list[Chain]

    @classmethod
    def of(cls, env: Any) -> "Stack":
        if isinstance(env, gymnasium.Env):
            return cls([], None, [Chain.of(env)])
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
        stack = cls(layers, base, chains)
        settings = {
            "wrappers": {tuple(map(type, stack.kept(chain))) for chain in chains},
            "on_empty": {chain.core.on_empty for chain in chains},
            "observation": {chain.core.observation for chain in chains},
        }
        for name, values in settings.items():
            if len(values) > 1:
                raise InputError(
                    f"scenario: this vector's environments differ in {name}. Pass one of them."
                )
        return stack

    def kept(self, chain: Chain) -> list[Any]:
        """The layers that matter, from the vector's outermost down to this chain's core."""
        return layers_that_matter([*self.layers, *chain.layers])

    @cached_property
    def active(self) -> list[Any]:
        """All that stands between a policy and the model: layers, and a user's subclass of ours."""
        chain = self.chains[0]
        return self.kept(chain) + ([] if library_name(chain.core) else [chain.core])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(type(layer).__name__ for layer in self.active)

    @property
    def options(self) -> Options:
        return self.chains[0].core._simulator.options

    @property
    def limit(self) -> int | None:
        return min(filter(None, (chain.limit for chain in self.chains)), default=None)

    @property
    def scenarios(self) -> list[Scenario]:
        parts = (part for chain in self.chains for part in chain.core._simulator.parts)
        return list(dict.fromkeys(part.scenario for part in parts))

    @property
    def reads(self) -> int:
        """How often anyone has asked these environments for their masks or truths."""
        return sum(part.reads for chain in self.chains for part in chain.core._simulator.parts)

    @property
    def spaces(self) -> tuple[gymnasium.Space[Any], gymnasium.Space[Any]]:
        """One environment's observation and action space, as a policy meets them."""
        outer = (self.active or [self.chains[0].core])[0]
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
    """In a worker: its chain as it is now, or why it cannot be sent. An error would end the worker.

    A worker answers only for attributes, and nothing leads from a core up to its wrappers. So
    they are looked for among the live objects.
    """
    wrappers = (x for x in gc.get_objects() if issubclass(type(x), gymnasium.Wrapper))
    around = [x for x in wrappers if "env" in vars(x) and x.unwrapped is core]
    chain = Chain.of(max(around, key=lambda x: len(peel(x)[0]), default=core))
    try:
        # Under a layer that might show them, the reward's layers are kept too.
        kept = layers_that_matter([object(), *chain.layers])
        outer = copy_layers(chain.layers, kept, core, {id(core): core}, None)
        bare = Chain(peel(outer)[0], core, chain.limit)
        return pickle.dumps(CloudpickleWrapper(lambda: bare))
    except Exception as error:  # Copying and pickling run the user's code.
        names = ", ".join(type(layer).__name__ for layer in chain.layers)
        return f"scenario: one of {names} cannot leave its process ({error}). Pass a local env."
