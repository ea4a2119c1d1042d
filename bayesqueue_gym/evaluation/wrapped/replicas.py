"""A *replica*: a copy of a user's whole environment, over taps."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from bayesqueue_gym.envs.simulator import Simulator
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.evaluation.wrapped import layers as known
from bayesqueue_gym.evaluation.wrapped.stack import Chain, Stack
from bayesqueue_gym.evaluation.wrapped.taps import make_tap
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.scenario import Scenario


class SingleReplica:
    """One episode, in one single environment."""

    def __init__(self, env: Any, taps: list[Any]) -> None:
        self.env, self.taps = env, taps
        self._masker = _masker(env)

    def reset(self) -> None:
        self.observation, self._info = self.env.reset()

    def step(self, action: Any) -> None:
        if not self.taps[0].over:
            self.observation, _, terminated, truncated, self._info = self.env.step(action)
            self.taps[0].over |= bool(terminated or truncated)

    def masks(self) -> Any:
        if self._masker is None and "action_mask" in self._info:
            return self._info["action_mask"]
        return (self._masker or self.taps[0]).action_masks()


class GymnasiumReplica:
    """Several episodes, in one of Gymnasium's vectors."""

    def __init__(self, env: Any, taps: list[Any]) -> None:
        self.env, self.taps = env, taps
        self._masker, self._base = _masker(env), env.unwrapped
        self._ask_each = any(map(_masker, getattr(self._base, "envs", ())))

    def reset(self) -> None:
        self.observation, self._info = self.env.reset()

    def step(self, actions: Any) -> None:
        self.observation, _, terminated, truncated, self._info = self.env.step(actions)
        _mark_over(self.taps, np.asarray(terminated | truncated))

    def masks(self) -> Any:
        if self._masker is not None:
            return self._masker.action_masks()
        if not self._ask_each and "action_mask" in self._info:
            return self._info["action_mask"]
        return self._base.call("action_masks")


class SB3Replica:
    """Several episodes, in one of Stable-Baselines3's vectors."""

    def __init__(self, env: Any, taps: list[Any]) -> None:
        self.env, self.taps = env, taps

    def reset(self) -> None:
        self.observation = self.env.reset()

    def step(self, actions: Any) -> None:
        self.observation, _, dones, _ = self.env.step(actions)
        _mark_over(self.taps, dones)

    def masks(self) -> Any:
        return self.env.env_method("action_masks")


Replica = SingleReplica | GymnasiumReplica | SB3Replica


def _masker(env: Any) -> Any:
    """The outermost layer that has masks of its own."""
    return next((x for x in known.peel(env)[0] if hasattr(x, "action_masks")), None)


def _mark_over(taps: list[Any], dones: Array) -> None:
    for lane in np.flatnonzero(dones):
        taps[lane if len(taps) > 1 else 0].over = True


class Workshop:
    """Builds replicas of one stack, for a scenario and an ``on_empty`` that may not be its own."""

    def __init__(self, stack: Stack, scenario: Scenario, on_empty: str) -> None:
        self._stack, self._scenario = stack, scenario
        self._options = dataclasses.replace(
            stack.options, on_empty=on_empty, ending="horizon", max_episode_steps=None
        )
        if all(map(known.reencodes, stack.active)):  # Then nothing reads rewards or infos.
            plain: dict[str, Any] = {"reward": "sampled", "reward_scale": 1, "regret_info": False}
            self._options = dataclasses.replace(self._options, **plain)
        self._template = Simulator(1, scenario, self._options)
        self._kept = [stack.kept(chain) for chain in stack.chains]
        self._culprits = " or ".join(stack.names)
        on_vector = [any(x is y for y in stack.layers) for x in stack.active]
        self._native = isinstance(stack.chains[0].core, BayesQueueVectorEnv)
        self.single = not self._native and not any(on_vector)
        """Whether each replica is a single environment."""
        self._wide = all(on_vector) and all(map(known.takes_any_width, stack.active))

    def build(self, keys: Array, lengths: Array) -> list[Replica]:
        """Replicas that hold these episodes in order. The last may be filled up with repeats."""
        if self.single:
            episodes = enumerate(zip(keys.tolist(), lengths.tolist(), strict=True))
            return [SingleReplica(*self._single(i, *episode, {})) for i, episode in episodes]
        width = len(keys) if self._wide else self._stack.base.num_envs
        return [
            self._vector(np.resize(keys[start : start + width], width).tolist(), lengths[start])
            for start in range(0, len(keys), width)
        ]

    def _single(self, i: int, key: int, length: int, memo: dict[int, Any]) -> tuple[Any, list[Any]]:
        """A vector's environments may differ, as in their statistics, so they take turns."""
        template, turn = self._template, i % len(self._stack.chains)
        chain: Chain = self._stack.chains[turn]
        constants = (
            template.constants,
            template.scenario,
            template.space,
            template.features,
            template.options,
            *_shared_parts(template),
        )
        simulator = copy.deepcopy(template, {id(x): x for x in constants})
        simulator.configure(dataclasses.replace(self._options, horizon=length))
        tap = make_tap(chain.core, simulator, key, memo, self._culprits)
        return known.copy_layers(chain.layers, self._kept[turn], tap, memo, key), [tap]

    def _vector(self, keys: list[int], length: int) -> Replica:
        stack, memo = self._stack, dict[int, Any]()
        sb3 = known.descends_from(stack.base, "VecEnv")
        if self._native or self._wide:
            base, taps = self._native_base(keys, length, sb3, memo)
        else:
            singles = [self._single(i, key, length, memo) for i, key in enumerate(keys)]
            base = _vector_of([env for env, _ in singles], stack.base, sb3)
            taps = [tap for _, (tap,) in singles]
        memo[id(stack.base)] = base
        env = known.copy_layers(stack.layers, self._kept[0], base, memo, keys[0])
        return (SB3Replica if sb3 else GymnasiumReplica)(env, taps)

    def _native_base(
        self, keys: list[int], length: int, sb3: bool, memo: dict[int, Any]
    ) -> tuple[Any, list[Any]]:
        core = self._stack.chains[0].core
        if not self._native:
            core = BayesQueueVectorEnv(1, self._scenario, autoreset_mode="SameStep")
        options = dataclasses.replace(self._options, horizon=length)
        simulator = Simulator(len(keys), self._scenario, options)
        tap = make_tap(core, simulator, keys, memo, self._culprits)
        if not sb3:
            return tap, [tap]
        from bayesqueue_gym.train.vec_env import BayesQueueVecEnv

        return BayesQueueVecEnv(tap, stagger=False), [tap]


def _shared_parts(simulator: Simulator) -> list[Any]:
    """The clairvoyant's tables can be large, and most are only ever read."""
    oracles = filter(None, (simulator.yardstick.oracle, simulator.yardstick.averaging))
    return [oracle if oracle.worlds else oracle.tables.moves for oracle in oracles]


def _vector_of(envs: Sequence[Any], like: Any, sb3: bool) -> Any:
    makers = [lambda env=env: env for env in envs]
    if not sb3:
        return SyncVectorEnv(makers, autoreset_mode=like.autoreset_mode)
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(list(makers))
