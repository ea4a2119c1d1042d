"""Gymnasium wrappers that fit the environment to other libraries.

A *station* is a pool of servers, and its *choices* are to idle or to serve one of its classes. A
network has several stations, and a *joint action* is one number that stands for a choice at each.
"""

import math
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import spaces

from bayesqueue_gym.errors import InputError, TooLargeError, shorten

__all__ = ["JointAction", "MaskInObservation"]

MOST_JOINT_ACTIONS = 100_000


def joint_space(sizes: list[int], asker: str) -> "spaces.Discrete[np.int64]":
    """Return a space with one action for each combination of the stations' choices.

    ``sizes`` has each station's number of choices, and ``asker`` is the name that an error gives.
    """
    count = math.prod(sizes)
    if count > MOST_JOINT_ACTIONS:
        raise TooLargeError(
            f"{asker}: the stations have about 10^{math.log10(count):.1f} joint actions. "
            f"Accepted: at most {MOST_JOINT_ACTIONS:,}. Use ppo or es, which need no joint ones."
        )
    return spaces.Discrete(count)


class MaskInObservation(
    gymnasium.Wrapper[dict[str, Any], Any, Any, Any], gymnasium.utils.RecordConstructorArgs
):
    """Make the observation a dict that holds the action mask too.

    The default keys are the ones that Tianshou reads. RLlib reads ``"observations"`` and
    ``"action_mask"``.

    Args:
        env: A single environment, whose ``info`` has an ``action_mask`` for its action space.
        observation_key: The key of the wrapped environment's observation.
        mask_key: The key of the mask, which is 1 for each allowed action.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], observation_key: str = "obs", mask_key: str = "mask"
    ) -> None:
        kinds = spaces.Discrete, spaces.MultiDiscrete
        if not isinstance(env, gymnasium.Env) or not isinstance(env.action_space, kinds):
            raise InputError(
                f"env: got {shorten(env)}. Accepted: a single environment with discrete actions. "
                "For a vector, pass wrappers=[MaskInObservation] and vectorization_mode='sync'."
            )
        if observation_key == mask_key:
            raise InputError(f"mask_key: got {mask_key!r}. Accepted: not the observation's key.")
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, observation_key=observation_key, mask_key=mask_key
        )
        gymnasium.Wrapper.__init__(self, env)
        self._keys = (observation_key, mask_key)
        self._actions = spaces.flatdim(env.action_space)
        self.observation_space = spaces.Dict(
            {observation_key: env.observation_space, mask_key: spaces.MultiBinary(self._actions)}
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._joined(observation, info), info

    def step(self, action: Any) -> tuple[dict[str, Any], SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._joined(observation, info), reward, terminated, truncated, info

    def _joined(self, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        mask = np.array(info.get("action_mask", ()), np.int8).ravel()
        if mask.shape != (self._actions,):
            raise InputError(
                f"MaskInObservation: info['action_mask'] has {mask.size} entries for "
                f"{self._actions} actions. A wrapper that changes the actions must change it too."
            )
        return dict(zip(self._keys, (observation, mask), strict=True))


class JointAction(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Make a network's action ``Discrete``, for learners such as DQN that take nothing else.

    The joint actions are numbered as ``numpy.ravel_multi_index`` does, so the last station's choice
    changes fastest. A joint action is allowed if each of its choices is. With a single station, the
    actions keep their numbers.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        space = getattr(env, "action_space", None)
        kinds = spaces.Discrete, spaces.MultiDiscrete
        if not isinstance(env, gymnasium.Env) or not isinstance(space, kinds):
            raise InputError(
                f"env: got {shorten(env)}. Accepted: a single environment with discrete actions. "
                "For a vector, pass wrappers=[JointAction] and vectorization_mode='sync'."
            )
        sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        joint = joint_space(sizes.tolist(), "env")
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        choices = np.indices(sizes.tolist()).reshape(len(sizes), -1).T
        self._choices = choices.reshape(-1, *(space.shape or ()))
        self._entries = choices + np.cumsum(sizes) - sizes
        """Each joint action's row has the places of its choices in the wrapped mask."""
        self.action_space = joint

    def action(self, action: Any) -> Any:
        """Return the stations' choices in a joint action."""
        number = np.asarray(action)
        if number.shape or number.dtype.kind not in "iu" or not 0 <= number < len(self._choices):
            raise InputError(
                f"action: got {shorten(action)}. Accepted: a whole number from 0 to "
                f"{len(self._choices) - 1}."
            )
        return self._choices[int(number)].copy()

    def action_masks(self) -> Any:
        return self._joint(self.env.get_wrapper_attr("action_masks")())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._with_joint_mask(info)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(self.action(action))
        return observation, reward, terminated, truncated, self._with_joint_mask(info)

    def _joint(self, mask: Any) -> Any:
        return np.ravel(mask)[self._entries].min(axis=1)

    def _with_joint_mask(self, info: dict[str, Any]) -> dict[str, Any]:
        if "action_mask" not in info:
            return info
        return info | {"action_mask": self._joint(info["action_mask"])}
