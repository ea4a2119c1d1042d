"""The native vector environment."""

import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from bayesqueue_gym.envs import stepping
from bayesqueue_gym.envs.attributes import PER_SCENARIO, Attributes, check_generator
from bayesqueue_gym.envs.mixture import Mixture
from bayesqueue_gym.envs.options import RENDER_MODES, Options
from bayesqueue_gym.envs.simulator import Simulator, seed_key
from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.spaces import read_starts
from bayesqueue_gym.envs.stepping import REGRET, REWARD, TERMINATED, TRUNCATED
from bayesqueue_gym.envs.task_sets import simulator_of_tasks
from bayesqueue_gym.errors import InputError, check_choice, check_flag, check_integer, shorten
from bayesqueue_gym.model.fields import canonical
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.tasks import load_tasks
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array

_NO_STEP_LIMIT = -1
"""Gymnasium takes this ``max_episode_steps`` to mean that there is no limit."""
_INT64 = np.dtype(np.int64)
_SPACES = ("observation_space", "action_space")
_HIDDEN = ("truth", "phases")


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    for member in AutoresetMode:
        if canonical(mode) == member.name.lower():
            return member
    return AutoresetMode(check_choice("autoreset_mode", mode, [m.value for m in AutoresetMode]))


class BayesQueueVectorEnv(Attributes, VectorEnv):
    """``num_envs`` copies of ``BayesQueueEnv`` in one compiled call.

    It equals ``SyncVectorEnv`` step for step in every ``autoreset_mode``. It takes the single
    environment's options, and truncates at ``max_episode_steps`` if that comes before the horizon.

    ``scenario`` may be a list of n scenarios with the same families. Sub-environment i then has
    number i mod n. With ``draw_tasks=True`` it draws one at each reset instead, as a single
    environment does, and ``info["task"]`` has the numbers.
    """

    metadata = {**BayesQueueEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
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
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        draw_tasks: bool = False,
    ) -> None:
        count = check_integer("num_envs", num_envs, 1, limits.ENVIRONMENTS)
        limit = None if max_episode_steps == _NO_STEP_LIMIT else max_episode_steps
        options = Options(
            reward, on_empty, ending, horizon, regret_info, observation, reward_scale, limit
        )
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self.metadata = dict(self.metadata)
        self.render_mode = render_mode
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        draw_tasks = check_flag("draw_tasks", draw_tasks)
        if isinstance(scenario, list | tuple):
            self._install(simulator_of_tasks(count, load_tasks(scenario), options, draw_tasks))
        elif draw_tasks:
            raise InputError("draw_tasks: it needs a list of scenarios to draw from.")
        else:
            self._install(Simulator(count, load_scenario(scenario), options))  # type: ignore[arg-type]

    def _install(self, simulator: Simulator | Mixture) -> None:
        self._simulator = simulator
        self._regret_info = simulator.regret_info
        self.num_envs = simulator.count
        self.single_observation_space = simulator.space
        self.single_action_space = simulator.actions.space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = (self.num_envs, *simulator.actions.shape)
        self._everyone = np.ones(self.num_envs, np.bool_)
        self._finished: Array | None = None

    @property
    def autoreset_mode(self) -> AutoresetMode:
        mode: AutoresetMode = self.metadata["autoreset_mode"]
        return mode

    @autoreset_mode.setter
    def autoreset_mode(self, mode: AutoresetMode | str) -> None:
        self.metadata["autoreset_mode"] = _autoreset_mode(mode)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        simulator = self._simulator
        options = dict(options or {})
        chosen = self._reset_mask(options.pop("reset_mask", self._everyone))
        starts = read_starts(options, self.num_envs, simulator.parts[0].scenario)
        if starts is not None:
            simulator.check_starts(starts)
        seeded, keys = self._seed_keys(seed)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        if not self._started:
            simulator.seed(self._everyone, self._draw_keys())
        simulator.seed(seeded & chosen, keys)
        self._started = True
        if self._finished is not None:
            waiting = self._finished & ~chosen
            self._finished = waiting if waiting.any() else None
        observations, masks = simulator.reset(chosen, starts)
        return observations, self._info(masks * chosen[:, None], np.zeros(self.num_envs), chosen)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator = self._simulator
        count = self.num_envs
        finished = self._finished
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        if finished is not None and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded(
                f"Environment {finished.argmax()} has ended and autoreset is disabled. "
                "Call reset, with options={'reset_mask': ...}."
            )
        # The kernel checks the range itself, so the usual array needs no pass in numpy.
        usual = type(actions) is np.ndarray and actions.dtype is _INT64
        if not (usual and actions.shape == self._action_shape and actions.flags.carray):
            actions = simulator.actions.check(actions, count)
        ended, observations, masks, amounts, endings = simulator.step(actions)
        if ended == stepping.BAD_ACTION:
            simulator.actions.check(actions, count)

        final: dict[str, Any] = {}
        if finished is not None:  # These lanes spend this step on their reset.
            observations, masks = simulator.reset(finished)
            amounts[:, finished] = 0.0
            endings[:, finished] = False
            ended = int(endings.any())
            self._finished = None
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            over = endings[TERMINATED] | endings[TRUNCATED]
            final = self._final_info(observations, masks, amounts[REGRET], over)
            observations, masks = simulator.reset(over)
            amounts[REGRET, over] = 0.0
        elif ended:
            self._finished = endings[TERMINATED] | endings[TRUNCATED]
        info = self._info(masks, amounts[REGRET], self._everyone)
        if final:
            info.update(final)
        return observations, amounts[REWARD], endings[TERMINATED], endings[TRUNCATED], info

    def stagger(self, lengths: Array | None = None) -> None:
        """Right after a reset, shorten the episodes so that their ends spread over the horizon.

        With ``lengths``, each environment's episodes last that long from now on, and not for the
        whole horizon.
        """
        horizons = np.array(self.get_attr("horizon"))
        if lengths is not None and self._simulator.task_of_lane is not None:
            options = self._simulator.options
            if len({options.steps_in(task) for task in self.tasks}) > 1:
                raise InputError("lengths: drawn tasks need one horizon for it. Set horizon.")
        lengths = horizons if lengths is None else np.minimum(lengths, horizons)
        head_starts = np.arange(self.num_envs) * lengths // self.num_envs
        self._simulator.shorten(head_starts, horizons - lengths)

    def action_masks(self) -> Array:
        """Return the allowed actions as booleans, with a row for each environment."""
        return self._simulator.action_masks()

    @property
    def truth(self) -> Array:
        """Each row is an environment's hidden θ. It is for analysis, never for a policy."""
        return self._simulator.truth()

    @property
    def phases(self) -> Array:
        """Each row has the counters of an environment's hidden phases."""
        return self._simulator.phases()

    def render(self) -> Any:
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before render.")
        return tuple(self._simulator.render(self.render_mode, i) for i in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Return each sub-environment's result or attribute, as ``SyncVectorEnv`` does."""
        lanes = range(self.num_envs)
        if name in ("action_masks", "render"):
            return tuple(getattr(self, name)(*args, **kwargs))
        if name in _HIDDEN:
            return tuple(getattr(self, name))
        if name in PER_SCENARIO:
            values = self._option_values(name)
            return tuple(values[i % len(values)] for i in lanes)
        value = getattr(self, f"single_{name}" if name in _SPACES else name)
        if callable(value):
            raise InputError(
                f"call: got {name!r}, which acts on the whole vector. Call it there. "
                "Accepted: action_masks, render, or an attribute."
            )
        return tuple(value for _ in lanes)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute to one value, or to a list with a value for each sub-environment.

        Only ``np_random`` can differ between them.
        """
        if isinstance(values, list | tuple):
            if len(values) != self.num_envs:
                raise InputError(
                    f"{name}: got {len(values)} values. Accepted: one, or {self.num_envs}."
                )
            if name == "np_random":
                self.set_generators(dict(enumerate(values)))
                return
            if any(value != values[0] for value in values):
                raise InputError(f"{name}: the sub-environments share it. Accepted: one value.")
            values = values[0]
        if name in (*_SPACES, *_HIDDEN, "num_envs", "max_episode_steps"):
            raise InputError(f"{name}: it is fixed once the environment is made.")
        if not hasattr(type(self), name) and name not in vars(self):
            warnings.warn(
                f"{name}: it is stored, but the environment never reads it.", stacklevel=2
            )
        setattr(self, name, values)

    def set_generators(self, generators: dict[int, np.random.Generator]) -> None:
        """Give some sub-environments a new ``np_random`` each."""
        if not self._started:
            raise gymnasium.error.ResetNeeded("Call reset before np_random is set one by one.")
        keys = np.zeros(self.num_envs, np.int64)
        chosen = ~self._everyone
        for i, generator in generators.items():
            keys[i] = check_generator(generator).integers(2**63)
            chosen[i] = True
        self._redraw(keys, chosen)

    def _info(self, masks: Array, regrets: Array, present: Array) -> dict[str, Any]:
        info = {"action_mask": masks, "_action_mask": present.copy()}
        if self._regret_info:
            info["regret"] = regrets
            info["_regret"] = present.copy()
        if (tasks := self._simulator.task_of_lane) is not None:
            info["task"] = tasks * present
            info["_task"] = present.copy()
        return info

    def _final_info(
        self, observations: Array, masks: Array, regrets: Array, over: Array
    ) -> dict[str, Any]:
        final = np.full(self.num_envs, None, dtype=object)
        for i in np.flatnonzero(over):
            final[i] = observations[i]
        return {
            "final_obs": final,
            "_final_obs": over.copy(),
            "final_info": self._info(masks * over[:, None], np.where(over, regrets, 0.0), over),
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

    def _seed_keys(self, seed: Any) -> tuple[Array, Array]:
        """Return which sub-environments are given a seed, and the keys of those."""
        if seed is None:
            return ~self._everyone, np.zeros(self.num_envs, np.uint64)
        if not isinstance(seed, list | tuple | np.ndarray):
            first = check_integer("seed", seed, 0)
            if first < 2**63:
                return self._everyone, np.uint64(first) + np.arange(self.num_envs, dtype=np.uint64)
            seed = range(first, first + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed: got {len(seed)} seeds. Accepted: one, or {self.num_envs}.")
        keys = [0 if entry is None else seed_key(entry) for entry in seed]
        seeded = [entry is not None for entry in seed]
        return np.array(seeded), np.array(keys, np.uint64)
