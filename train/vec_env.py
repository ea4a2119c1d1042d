"""The native vector environment as a Stable-Baselines3 ``VecEnv``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Wrapper
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import InputError, check_integer
from bayesqueue_gym.evaluation.rollout import TRAINING, seed_sequence
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.loading import ScenarioLike


class BayesQueueVecEnv(VecEnv):
    """Resets in the same step, reports ``terminal_observation``, and serves action masks.

    An episode's last info has ``episode``, with its unscaled return and length, as ``Monitor``'s.
    """

    def __init__(self, native: BayesQueueVectorEnv, reward_scale: float, stagger: bool) -> None:
        self.native, self.reward_scale, self.stagger = native, reward_scale, stagger
        self.scenario, self.on_empty = native.scenario, native.on_empty
        super().__init__(
            native.num_envs, native.single_observation_space, native.single_action_space
        )
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, np.int64)
        self._actions: Array = np.zeros(self.num_envs, np.int64)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. Runs seeded 0 and 1 share no stream, unlike under seed + i."""
        entropy = np.random.SeedSequence().entropy if seed is None else seed
        sequence = seed_sequence(check_integer("seed", entropy, 0), TRAINING)
        self._seeds = sequence.generate_state(self.num_envs, np.uint64).tolist()
        return list(self._seeds)

    def reset(self) -> Array:
        options = next(filter(None, self._options), None)
        observations, info = self.native.reset(seed=self._seeds, options=options)
        if self.stagger:
            self.native.stagger()
        self.reset_infos = [{"action_mask": mask} for mask in info["action_mask"]]
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0.0, 0
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.native.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        final = info.get("final_info")
        infos: list[dict[str, Any]]
        if "regret" in info:
            losses = info["regret"] if final is None else info["regret"] + final["regret"]
            infos = [{"regret": loss} for loss in losses.tolist()]
        else:
            infos = [{} for _ in range(self.num_envs)]
        dones = terminated | truncated
        if final is not None:
            for i in np.flatnonzero(dones):
                infos[i]["terminal_observation"] = info["final_obs"][i]
                infos[i]["TimeLimit.truncated"] = bool(truncated[i] and not terminated[i])
                infos[i]["episode"] = {"r": float(self._returns[i]), "l": int(self._lengths[i])}
            self._returns[dones], self._lengths[dones] = 0.0, 0
        return observations, (rewards * self.reward_scale).astype(np.float32), dones, infos

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Sequence[Array | None]:
        return list(self.native.render())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self.native, attr_name)
        return [value[i] if attr_name == "truth" else value for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError("set_attr: the environments share their attributes; set all or none.")
        setattr(self.native, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(
                f"env_method: got {method_name!r}. Accepted: action_masks, render."
            )
        each = getattr(self.native, method_name)(*args, **kwargs)
        return list(each) if indices is None else [each[i] for i in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def make_sb3_env(
    scenario: ScenarioLike = "paper",
    num_envs: int = 64,
    seed: int | None = None,
    *,
    reward_scale: float = 1.0,
    stagger: bool = False,
    **options: Any,
) -> BayesQueueVecEnv:
    """A ``VecEnv`` for SB3. Give the model, and any ``VecNormalize``, β as its ``gamma``.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        num_envs: How many episodes run side by side.
        seed: Seeds the first reset. A model's own ``seed`` replaces it.
        reward_scale: Multiplies the rewards.
        stagger: Shorten the first episodes, so that every rollout holds all stages of learning.
        options: Those of ``BayesQueue-v0``, with the same defaults.
    """
    native = BayesQueueVectorEnv(
        num_envs, scenario, autoreset_mode=AutoresetMode.SAME_STEP, **options
    )
    env = BayesQueueVecEnv(native, reward_scale, stagger)
    env.seed(seed)
    return env
