"""Gymnasium wrappers that fit the environment to other libraries."""

from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import spaces

from bayesqueue_gym.errors import InputError, shorten

__all__ = ["MaskInObservation"]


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
        if not isinstance(env, gymnasium.Env) or not isinstance(env.action_space, spaces.Discrete):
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
        self._keys, self._actions = (observation_key, mask_key), int(env.action_space.n)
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
        mask = np.array(info.get("action_mask", ()), np.int8)
        if mask.shape != (self._actions,):
            raise InputError(
                f"MaskInObservation: info['action_mask'] has {mask.size} entries for "
                f"{self._actions} actions. A wrapper that changes the actions must change it too."
            )
        return dict(zip(self._keys, (observation, mask), strict=True))
