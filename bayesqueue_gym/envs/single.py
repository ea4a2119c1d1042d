"""The single environment."""

import copy
from typing import Any

import gymnasium
import numpy as np

from bayesqueue_gym.envs.simulator import RENDER_MODES, Simulator, reject_options, seed_key
from bayesqueue_gym.envs.spaces import action_error, check_actions, observation_space
from bayesqueue_gym.envs.stepping import step_lanes
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.loading import ScenarioLike


class BayesQueueEnv(gymnasium.Env[Array, Any]):
    """One preemptive server, K queues, and rewards that are learned by Bayes' rule.

    The model is that of Li, Peng and Wu (2025). A step is one uniformized period, in which one
    customer arrives, the one in service leaves and pays, or nothing happens. Train with
    ``gamma=scenario.discount_factor``.

    Observation: float32; the K queue lengths, then each class's belief in class order.

    Action: 0 idles and k serves class k. ``info["action_mask"]`` and ``action_masks()`` allow the
    non-empty classes, and idling only when all are empty.

    ``info["regret"]`` is the step's loss against a scheduler that knows the hidden truth. Its sum,
    discounted, estimates the policy's regret.

    Args:
        scenario: A preset's name, a TOML or JSON file, a dict or a ``Scenario``.
        reward: ``"sampled"``, as in the paper; ``"expected"``, its mean given state and action;
            or ``"regret"``, minus the step's loss, averaged over the belief where that is cheap.
        on_empty: What a masked action does. ``"idle"`` wastes the step; ``"next"`` serves the
            next non-empty class in cyclic order.
        ending: ``"horizon"`` only truncates; ``"geometric"`` terminates with chance 1 − β a step.
        horizon: The step at which an episode is truncated. By default that is where β^t falls
            below 1e-3, and a geometric episode runs until it terminates.
        regret_info: False leaves out ``info["regret"]``, which costs O(K²) a step.
        render_mode: None, ``"ansi"`` or ``"rgb_array"``.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        *,
        reward: str = "sampled",
        on_empty: str = "idle",
        ending: str = "horizon",
        horizon: int | None = None,
        regret_info: bool = True,
        render_mode: str | None = None,
    ) -> None:
        simulator = Simulator(
            1, scenario, reward, on_empty, ending, horizon, regret_info, render_mode
        )
        self.scenario, self.horizon, self.on_empty = simulator.scenario, simulator.horizon, on_empty
        self.metadata, self.render_mode = dict(self.metadata), render_mode
        self.observation_space = observation_space(self.scenario)
        self.action_space = gymnasium.spaces.Discrete(simulator.size + 1)
        self._simulator, self._regret_info, self._started = simulator, regret_info, False
        self._buffers = (
            np.zeros(1, np.int64),
            np.zeros((1, simulator.width), np.float32),
            np.zeros((1, simulator.size + 1), np.int8),
            np.zeros((2, 1)),
            np.zeros((2, 1), np.bool_),
        )
        self._arguments = (*simulator.step_arguments, *self._buffers)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        reject_options(options)
        if seed is not None:
            self._simulator.seed(0, seed_key(seed))
            super().reset(seed=int(seed))
        elif not self._started:
            self._simulator.seed(0, int(self.np_random.integers(2**63)))
        self._started = True
        observations, masks = self._simulator.reset(np.ones(1, np.bool_))
        info: dict[str, Any] = {"action_mask": masks[0]}
        if self._regret_info:
            info["regret"] = 0.0
        return observations[0], info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        actions, observations, masks, amounts, endings = self._buffers
        size = self._simulator.size
        if type(action) is not int and type(action) is not np.int64:
            action = check_actions(action, (), size)
        elif not 0 <= action <= size:
            raise action_error(int(action), size)
        actions[0] = action
        ended = step_lanes(*self._arguments)
        info = {"action_mask": masks[0].copy()}
        if self._regret_info:
            info["regret"] = amounts.item(1)
        if ended:
            return observations[0].copy(), amounts.item(0), endings.item(0), endings.item(1), info
        return observations[0].copy(), amounts.item(0), False, False, info

    def action_masks(self) -> Array:
        """The allowed actions as booleans, as sb3-contrib reads them."""
        return np.asarray(self._simulator.action_masks()[0])

    @property
    def truth(self) -> Array:
        """This episode's hidden θ of each class. It is for analysis, never for a policy."""
        return np.asarray(self._simulator.class_state(at.TRUTH)[0])

    def render(self) -> Any:
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before render.")
        return self._simulator.render(self.render_mode, 0)

    def __copy__(self) -> "BayesQueueEnv":
        """A shallow copy would share the episode, so every copy is deep."""
        return copy.deepcopy(self)
