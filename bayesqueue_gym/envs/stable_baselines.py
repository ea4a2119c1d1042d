"""The native vector environment as a Stable-Baselines3 ``VecEnv``. It needs that library."""

import copy
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium import Wrapper
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from bayesqueue_gym.engine.episodes import TRAINING, seed_sequence
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import InputError, check_flag, check_integer, shorten
from bayesqueue_gym.support.arrays import Array


class _Native:
    """A descriptor that reads and writes the native environment's attribute of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, env: "BayesQueueVecEnv | None", owner: type | None = None) -> Any:
        return self if env is None else getattr(env.native, self.name)

    def __set__(self, env: "BayesQueueVecEnv", value: Any) -> None:
        setattr(env.native, self.name, value)


class BayesQueueVecEnv(VecEnv):
    """Resets in the same step, reports ``terminal_observation``, and serves action masks.

    It is its own ``Monitor``: an episode's last info has ``episode``, with the unscaled return.
    So ``evaluate_policy`` and the logs show true returns, however the rewards are scaled.
    """

    scenario = _Native()
    horizon = _Native()
    on_empty = _Native()
    ending = _Native()
    reward = _Native()
    reward_scale = _Native()
    observation = _Native()
    np_random = _Native()
    episode_steps: Array | None = None
    """Under ``stagger``, this gives each environment's episodes a length of their own."""

    def __init__(self, native: BayesQueueVectorEnv, stagger: bool) -> None:
        self.native = native
        self.stagger = check_flag("stagger", stagger)
        self._scales = native.get_attr("reward_scale")
        self.task_of_env: Array | None = None
        """Where each reset draws a task, this has the number of each environment's."""
        self._began = time.time()
        super().__init__(
            native.num_envs, native.single_observation_space, native.single_action_space
        )
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, np.int64)
        self._actions: Array = np.zeros(self.num_envs, np.int64)
        self._forget_next_reset()

    def _forget_next_reset(self) -> None:
        self._next_seeds: list[int | None] = [None] * self.num_envs
        self._next_options: list[dict[str, Any]] = [{}] * self.num_envs

    def _lanes(self, indices: VecEnvIndices) -> Iterable[int]:
        if indices is None:
            return range(self.num_envs)
        return [indices] if isinstance(indices, int) else indices

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. Runs seeded 0 and 1 share no stream, unlike under seed + i."""
        entropy = np.random.SeedSequence().entropy if seed is None else seed
        sequence = seed_sequence(check_integer("seed", entropy, 0), TRAINING)
        self._next_seeds = sequence.generate_state(self.num_envs, np.uint64).tolist()
        return list(self._next_seeds)

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Give the next reset these options, or each environment its own."""
        options = copy.deepcopy(options or {})
        self._next_options = [options] * self.num_envs if isinstance(options, dict) else options

    def reset(self) -> Array:
        options = self._joined_options()
        observations, info = self.native.reset(seed=self._next_seeds, options=options)
        if self.stagger:
            self.native.stagger(self.episode_steps)
        self.reset_infos = [{"action_mask": mask} for mask in info["action_mask"]]
        if "task" in info:
            self._note_tasks(info["task"], self.reset_infos, info["task"])
        self._forget_next_reset()
        self._returns[:] = 0.0
        self._lengths[:] = 0
        return observations

    def _joined_options(self) -> dict[str, Any] | None:
        """SB3 keeps options for each environment, and the native vector takes them as one."""
        if not any(self._next_options):
            return None
        if any(set(options) != {"observation"} for options in self._next_options):
            raise InputError(
                f"options: got {shorten(self._next_options)}. Accepted: an observation for every "
                "environment, or none."
            )
        return {"observation": [options["observation"] for options in self._next_options]}

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.native.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        final = info.get("final_info")
        infos: list[dict[str, Any]]
        if "regret" in info:
            regrets = info["regret"] if final is None else info["regret"] + final["regret"]
            infos = [{"regret": regret} for regret in regrets.tolist()]
        else:
            infos = [{} for _ in range(self.num_envs)]
        dones = terminated | truncated
        if dones.any():
            for i in np.flatnonzero(dones):
                infos[i]["terminal_observation"] = info["final_obs"][i]
                infos[i]["TimeLimit.truncated"] = bool(not terminated[i])
                infos[i]["episode"] = {
                    "r": float(self._returns[i] / self._scales[i]),
                    "l": int(self._lengths[i]),
                    "t": round(time.time() - self._began, 6),
                }
            self._returns[dones] = 0.0
            self._lengths[dones] = 0
        if "task" in info:
            self._note_tasks(info["task"], infos, self.task_of_env)
        return observations, rewards.astype(np.float32), dones, infos

    def _note_tasks(self, running: Array, infos: list[dict[str, Any]], played: Any) -> None:
        """An info has the task that its step was ``played`` in, even if another is now running."""
        for info, task in zip(infos, played.tolist(), strict=True):
            info["task"] = task
        if not np.array_equal(running, self.task_of_env):  # type: ignore[arg-type]
            self._scales = self.native.get_attr("reward_scale")
        self.task_of_env = running

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Sequence[Array | None]:
        return list(self.native.render())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "stagger":
            return [self.stagger for _ in self._lanes(indices)]
        if callable(method := getattr(type(self.native), attr_name, None)):
            return [method.__get__(self.native) for _ in self._lanes(indices)]
        values = self.native.get_attr(attr_name)
        return [values[i] for i in self._lanes(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        lanes = list(self._lanes(indices))
        if len(set(lanes)) == self.num_envs:
            if attr_name == "stagger":
                self.stagger = check_flag("stagger", value)
            elif isinstance(value, list | tuple):
                # The native vector would take a sequence as one value for each environment.
                self.native.set_attr(attr_name, [value] * self.num_envs)
            else:
                self.native.set_attr(attr_name, value)
            self.render_mode = self.native.render_mode
        elif attr_name == "np_random":
            self.native.set_generators(dict.fromkeys(lanes, value))
        else:
            raise InputError("set_attr: the environments share their attributes; set all or none.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(
                f"env_method: got {method_name!r}. Accepted: action_masks, render."
            )
        results = getattr(self.native, method_name)(*args, **kwargs)
        return list(results) if indices is None else [results[i] for i in self._lanes(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._lanes(indices)]
