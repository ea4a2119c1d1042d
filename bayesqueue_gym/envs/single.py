"""The single environment."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from bayesqueue_gym.envs.attributes import Attributes
from bayesqueue_gym.envs.metering import METERS, report_steps
from bayesqueue_gym.envs.mixture import Mixture
from bayesqueue_gym.envs.options import RENDER_MODES, Options
from bayesqueue_gym.envs.simulator import Simulator, seed_key
from bayesqueue_gym.envs.spaces import read_starts
from bayesqueue_gym.envs.stepping import BAD_ACTION, REGRET, REWARD, TERMINATED, TRUNCATED
from bayesqueue_gym.envs.task_sets import simulator_of_tasks
from bayesqueue_gym.errors import check_choice
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.tasks import load_tasks
from bayesqueue_gym.support.arrays import Array

_ACTION_LIMIT = 2**62
"""An action below this fits in the kernel's int64 buffer."""


class BayesQueueEnv(Attributes, gymnasium.Env[Array, Any]):
    """K queues, their servers, and rewards that are learned by Bayes' rule.

    The model is that of Li, Peng and Wu (2025), with one preemptive server. A scenario can add
    impatience, capacities, servers, shared factors and stations. A step is one uniformized period,
    in which one customer arrives, abandons, or is served and pays, or nothing happens. Train with
    ``gamma=scenario.discount_factor``.

    Observation: float32; the K queue lengths, then each class's belief in class order.
    Without preemption the queues count those who wait, and the K numbers in service come last.
    ``reset(options={"observation": o})`` starts at such an observation, with θ drawn from its
    belief unless the scenario fixes θ.

    Action: 0 idles and k serves class k. ``info["action_mask"]`` and ``action_masks()`` allow the
    non-empty classes, and idling only when all are empty. Without preemption, k starts one
    customer on a free server, and 0 starts nobody and is always allowed.

    In a network, beliefs and numbers in service go by activity. The action has a choice for each
    station, where j starts its j-th activity and 0 nobody, and the mask is their masks joined. Each
    stream adds a choice, where j sends an arrival to its j-th class and 0 turns it away.

    ``info["regret"]`` is what the step loses to a scheduler that knows the hidden truth. Its sum,
    discounted, estimates the policy's regret. It is left out where no clairvoyant can be solved.

    Args:
        scenario: A preset's name, a TOML or JSON file, a dict or a ``Scenario``. From a list of
            such *tasks*, each reset draws one, and ``info["task"]`` is its number.
        reward: ``"sampled"``, as in the paper; ``"expected"``, its mean given state and action;
            or ``"regret"``, minus the step's regret, averaged over the belief where that is cheap.
        on_empty: What a masked action does. ``"idle"`` wastes the step; ``"next"`` serves the
            next non-empty class in cyclic order.
        ending: ``"horizon"`` only truncates; ``"geometric"`` terminates with chance 1 − β a step.
        horizon: The step at which an episode is truncated. By default that is where β^t falls
            below 1e-3, and a geometric episode runs until it terminates. ``"short"``, for
            training, is 500 steps or where β^t falls below 0.05, whichever is sooner.
        observation: ``"belief"``, as above; or ``"features"``, the same state as a few bounded
            numbers of order 1 for each class. ``ClassFeatures`` lists them. Or ``"events"``,
            with no belief: the queues, a flag for the class that just completed, and what it paid.
        reward_scale: Multiplies the reward, and not ``info["regret"]``. Under ``"auto"``, a
            discounted return has a size of about 1. For the regret, that is the return of the best
            policy that never learns.
        regret_info: False leaves out ``info["regret"]``, which costs O(K²) a step.
        render_mode: None, ``"ansi"`` or ``"rgb_array"``.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike | Sequence[ScenarioLike] = "paper",
        *,
        reward: str = "sampled",
        on_empty: str = "idle",
        ending: str = "horizon",
        horizon: int | str | None = None,
        regret_info: bool = True,
        observation: str = "belief",
        reward_scale: float | str = 1.0,
        render_mode: str | None = None,
    ) -> None:
        options = Options(reward, on_empty, ending, horizon, regret_info, observation, reward_scale)
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self.metadata = dict(self.metadata)
        self.render_mode = render_mode
        if isinstance(scenario, list | tuple):
            self._install(simulator_of_tasks(1, load_tasks(scenario), options, draws=True))
        else:
            self._install(Simulator(1, load_scenario(scenario), options))  # type: ignore[arg-type]
        self.observation_space = self._simulator.space
        self.action_space = self._simulator.actions.space()

    def _install(self, simulator: Simulator | Mixture) -> None:
        """A step reuses its buffers and calls the kernel itself, which halves its time."""
        self._simulator = simulator
        self._regret_info = simulator.regret_info
        actions = np.zeros((1, *simulator.actions.shape), np.int64)
        buffers = simulator.buffers()
        self._arguments = (*simulator.step_arguments, actions.ravel(), *buffers)
        observations, masks, amounts, endings = buffers
        integer_types = () if simulator.actions.shape else (int, np.int64)
        self._buffers = actions, integer_types, observations[0], masks[0], amounts, endings

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_buffers": None, "_arguments": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if state["_simulator"]:  # A proxy in ``evaluate`` has none.
            self._install(state["_simulator"])

    def _twin(self) -> "BayesQueueEnv":
        """Return a copy that shares all that is constant, and so is quick to make."""
        twin = object.__new__(BayesQueueEnv)
        twin.__setstate__(vars(self) | {"_simulator": copy.copy(self._simulator)})
        return twin

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        simulator = self._simulator
        chosen = np.ones(1, np.bool_)
        starts = read_starts(options, 1, simulator.parts[0].scenario)
        if starts is not None:
            simulator.check_starts(starts)
            self._install(simulator)
        if seed is not None:
            simulator.seed(chosen, np.array([seed_key(seed)], np.uint64))
            super().reset(seed=int(seed))
        elif not self._started:
            simulator.seed(chosen, self._draw_keys())
        self._started = True
        observations, masks = simulator.reset(chosen, starts)
        info: dict[str, Any] = {"action_mask": masks[0]}
        if self._regret_info:
            info["regret"] = 0.0
        if simulator.task_of_lane is not None:
            info["task"] = simulator.task_of_lane.item()
        return observations[0], info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        actions, integer_types, observation, mask, amounts, endings = self._buffers
        simulator = self._simulator
        # The kernel checks the range itself, so the usual action needs no pass in numpy.
        usual = (type(action) in integer_types and -1 < int(action) < _ACTION_LIMIT) or (
            type(action) is np.ndarray
            and action.dtype is actions.dtype
            and action.shape == simulator.actions.shape
        )
        actions[0] = action if usual else simulator.actions.check(action)
        if METERS:
            report_steps(simulator.options, 1)
        ended = simulator.step_kernel.call(*self._arguments)
        if ended == BAD_ACTION:
            simulator.actions.check(action)  # The check raises an error that names the action.
        info = {"action_mask": mask.copy()}
        if self._regret_info:
            info["regret"] = amounts.item(REGRET)
        if simulator.task_of_lane is not None:
            info["task"] = simulator.task_of_lane.item()
        if simulator.encoder is None:
            shown = observation.copy()
        else:
            shown = simulator.shown(observation[None])[0]
        reward = amounts.item(REWARD)
        if ended:
            return shown, reward, endings.item(TERMINATED), endings.item(TRUNCATED), info
        return shown, reward, False, False, info

    def action_masks(self) -> Array:
        """Return the allowed actions as booleans, as sb3-contrib reads them."""
        return np.asarray(self._simulator.action_masks()[0])

    @property
    def truth(self) -> Array:
        """This is the episode's hidden θ of each class. It is for analysis, never for a policy."""
        return np.asarray(self._simulator.truth()[0])

    @property
    def phases(self) -> Array:
        """These counters hold any hidden phases. Like ``truth``, they are never for a policy."""
        return np.asarray(self._simulator.phases()[0])

    def render(self) -> Any:
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before render.")
        return self._simulator.render(self.render_mode, 0)
