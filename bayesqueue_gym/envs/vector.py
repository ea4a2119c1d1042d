"""The native vector environment."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from bayesqueue_gym.envs import stepping
from bayesqueue_gym.envs.simulator import Simulator, reject_options, seed_key
from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.spaces import check_actions, observation_space
from bayesqueue_gym.errors import InputError, check_choice, check_integer, shorten
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.fields import canonical
from bayesqueue_gym.model.loading import ScenarioLike

_INT64 = np.dtype(np.int64)


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    for member in AutoresetMode:
        if canonical(mode) == member.name.lower():
            return member
    return AutoresetMode(check_choice("autoreset_mode", mode, [m.value for m in AutoresetMode]))


class BayesQueueVectorEnv(VectorEnv):
    """``num_envs`` copies of ``BayesQueueEnv`` in one compiled call.

    It equals ``SyncVectorEnv`` step for step in every ``autoreset_mode``. It takes the single
    environment's options, and truncates at ``max_episode_steps`` if that comes before the horizon.
    """

    metadata = {**BayesQueueEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        *,
        reward: str = "sampled",
        on_empty: str = "idle",
        ending: str = "horizon",
        horizon: int | None = None,
        regret_info: bool = True,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        simulator = Simulator(
            num_envs, scenario, reward, on_empty, ending, horizon, regret_info, render_mode
        )
        self.scenario, self.horizon, self.on_empty = simulator.scenario, simulator.horizon, on_empty
        if max_episode_steps not in (None, -1):
            limit = check_integer("max_episode_steps", max_episode_steps, 1)
            self.horizon = simulator.options[stepping.HORIZON] = min(self.horizon, limit)
        self.num_envs, self.render_mode = simulator.count, render_mode
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = observation_space(self.scenario)
        self.single_action_space = gymnasium.spaces.Discrete(simulator.size + 1)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._simulator, self._regret_info, self._started = simulator, regret_info, False
        self._everyone = np.ones(self.num_envs, np.bool_)
        self._finished: Array | None = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        options = dict(options or {})
        chosen = self._reset_mask(options.pop("reset_mask", self._everyone))
        reject_options(options)
        seeds = self._seed_list(seed)
        seeded = [i for i, s in enumerate(seeds) if s is not None and chosen[i]]
        keys = np.array([seed_key(seeds[i]) for i in seeded], np.uint64)

        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        if not self._started:
            fresh = self.np_random.integers(2**63, size=self.num_envs)
            self._simulator.seed(self._everyone.nonzero()[0], fresh)
        self._simulator.seed(np.array(seeded, np.intp), keys)
        self._started = True
        if self._finished is not None:
            waiting = self._finished & ~chosen
            self._finished = waiting if waiting.any() else None
        observations, masks = self._simulator.reset(chosen)
        return observations, self._info(masks * chosen[:, None], np.zeros(self.num_envs), chosen)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator, count, finished = self._simulator, self.num_envs, self._finished
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        if finished is not None and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded(
                f"Environment {finished.argmax()} has ended and autoreset is disabled. "
                "Call reset, with options={'reset_mask': ...}."
            )
        # The kernel checks the range itself, so the usual array needs no pass in numpy.
        usual = type(actions) is np.ndarray and actions.dtype is _INT64
        if not (usual and actions.shape == (count,) and actions.flags.carray):
            actions = check_actions(actions, (count,), simulator.size)
        observations = np.empty((count, simulator.width), np.float32)
        masks = np.empty((count, simulator.size + 1), np.int8)
        amounts, endings = np.empty((2, count)), np.empty((2, count), np.bool_)
        ended = stepping.step_lanes(
            *simulator.step_arguments, actions, observations, masks, amounts, endings
        )
        if ended == stepping.BAD_ACTION:
            check_actions(actions, (count,), simulator.size)

        final: dict[str, Any] = {}
        if finished is not None:  # These lanes spend this step on their reset.
            observations, masks = simulator.reset(finished)
            amounts[:, finished], endings[:, finished] = 0.0, False
            ended, self._finished = int(endings.any()), None
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            over = endings[0] | endings[1]
            final = self._final_info(observations, masks, amounts[1], over)
            observations, masks = simulator.reset(over)
            amounts[1, over] = 0.0
        elif ended:
            self._finished = endings[0] | endings[1]
        info = self._info(masks, amounts[1], self._everyone)
        if final:
            info.update(final)
        return observations, amounts[0], endings[0], endings[1], info

    def stagger(self) -> None:
        """Right after a reset, shorten the episodes so that their ends spread over the horizon."""
        head_start = np.arange(self.num_envs) * self.horizon // self.num_envs
        self._simulator.batch.lanes[[at.TIME, at.LAST_STEP], : self.num_envs] += head_start

    def action_masks(self) -> Array:
        """The allowed actions as booleans, with shape (num_envs, K + 1)."""
        return self._simulator.action_masks()

    @property
    def truth(self) -> Array:
        """The hidden θ, with shape (num_envs, K). It is for analysis, never for a policy."""
        return self._simulator.class_state(at.TRUTH)

    def render(self) -> Any:
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before render.")
        return tuple(self._simulator.render(self.render_mode, i) for i in range(self.num_envs))

    def __copy__(self) -> "BayesQueueVectorEnv":
        """A shallow copy would share the episodes, so every copy is deep."""
        return copy.deepcopy(self)

    def _info(self, masks: Array, losses: Array, present: Array) -> dict[str, Any]:
        info = {"action_mask": masks, "_action_mask": present.copy()}
        if self._regret_info:
            info["regret"], info["_regret"] = losses, present.copy()
        return info

    def _final_info(
        self, observations: Array, masks: Array, losses: Array, over: Array
    ) -> dict[str, Any]:
        final = np.full(self.num_envs, None, dtype=object)
        for i in np.flatnonzero(over):
            final[i] = observations[i]
        return {
            "final_obs": final,
            "_final_obs": over.copy(),
            "final_info": self._info(masks * over[:, None], np.where(over, losses, 0.0), over),
            "_final_info": over.copy(),
        }

    def _reset_mask(self, mask: Any) -> Array:
        boolean = isinstance(mask, np.ndarray) and mask.dtype == np.bool_
        if not (boolean and mask.shape == (self.num_envs,) and mask.any()):
            raise InputError(
                f"reset_mask: got {shorten(mask)}. Accepted: a boolean array of shape "
                f"({self.num_envs},) with at least one True."
            )
        if not self._started and not mask.all():
            raise gymnasium.error.ResetNeeded("The first reset must include every environment.")
        return np.array(mask)

    def _seed_list(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return ()
        if not isinstance(seed, list | tuple | np.ndarray):
            first = check_integer("seed", seed, 0)
            return range(first, first + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed: got {len(seed)} seeds. Accepted: one, or {self.num_envs}.")
        return list(seed)
