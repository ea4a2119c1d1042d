"""The model in a planner's hands: sampled steps, exact successors, and a sparse MDP."""

from typing import Any

import numpy as np

from bayesqueue_gym.engine.observing import as_shown
from bayesqueue_gym.envs.options import Options
from bayesqueue_gym.envs.simulator import Simulator, seed_key
from bayesqueue_gym.envs.spaces import check_observations, check_starts, observation_space
from bayesqueue_gym.envs.stepping import REWARD
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.belief_steps import step_outcomes
from bayesqueue_gym.model.coverage import SHAPES, WHOLE_MODEL, Coverage
from bayesqueue_gym.model.loading import ScenarioLike, attribute_of, load_scenario
from bayesqueue_gym.solvers.mdp.finite import FiniteMDP, finite_mdp
from bayesqueue_gym.support.arrays import Array

COVERAGE = Coverage(
    "BeliefModel",
    WHOLE_MODEL - SHAPES,
    "No observation shows a phase, so plan for scenario.believed, whose times are exponential.",
)
_NEGLIGIBLE_CHANCE = 1e-15
"""A successor with no more chance than this is left by rounding, and is dropped."""


class BeliefModel:
    """What the scheduler expects of a step, given only a belief observation and an action.

    It knows no hidden truth, and under a wrong prior it is as wrong as the scheduler. Its rewards
    are the sampled ones, neither scaled nor discounted, whatever an environment's options are.

    Args:
        scenario: An environment, or anything that ``load_scenario`` takes.
        on_empty: What a masked action does, as in the environment. By default it does what it does
            in the environment that is passed, and otherwise it wastes the step.
    """

    def __init__(self, scenario: ScenarioLike, on_empty: str | None = None) -> None:
        self.scenario = load_scenario(scenario).without_truth()
        COVERAGE.check(self.scenario)
        if on_empty is None:
            on_empty, *others = {each or "idle" for each in attribute_of(scenario, "on_empty")}
            if others:
                raise InputError("on_empty: this vector's environments differ in it. Pass one.")
        self._options = Options(on_empty=str(on_empty), regret_info=False)
        self._space = observation_space(self.scenario)
        self._simulator: Simulator | None = None

    @property
    def discount_factor(self) -> float:
        return self.scenario.discount_factor

    def action_masks(self, observations: Any) -> Array:
        """Return the allowed actions of one observation, or of each in a batch."""
        rows, batch = self._read(observations)
        return self.scenario.actions.masks(rows).reshape(*batch, -1)

    def sample(
        self, observations: Any, actions: Any, seed: int | None = None
    ) -> tuple[Array, Array]:
        """Draw one step from each observation of a batch, and return the observations and rewards.

        The rows are independent. A row's luck depends only on its place in the batch and on
        ``seed``, so two calls with one seed can compare two actions. Use a new seed for each step.
        """
        rows, batch = self._read(observations)
        count = len(rows)
        chosen = self.scenario.actions.check(actions, *batch)
        simulator = self._simulator
        if simulator is None or simulator.count != count:
            simulator = self._simulator = Simulator(count, self.scenario, self._options)
        random = np.random.default_rng(None if seed is None else seed_key(seed))
        everyone = np.ones(count, np.bool_)
        simulator.seed(everyone, random.integers(2**64, size=count, dtype=np.uint64))
        simulator.begin(everyone, rows)  # This draws a truth from each belief.
        _, reached, _, amounts, _ = simulator.step_unmetered(chosen)
        return reached.reshape(*batch, -1), amounts[REWARD].reshape(batch)

    def successors(self, observation: Any, action: Any) -> list[tuple[float, Array, float]]:
        """Return the chance, the next observation and the reward of each way that a step can end.

        They are all different, and their chances add up to 1. A step in which a ``poisson``,
        ``exponential`` or ``lognormal`` reward may be paid raises ``UnsupportedError``.
        """
        rows, batch = self._read(observation)
        if batch:
            raise InputError(f"observation: got a batch of {len(rows):,}. Accepted: a single one.")
        space = self.scenario.actions
        wanted = space.check(action)[None]
        choices = space.by_decision(space.applied(wanted, rows, self._options.on_empty == "next"))
        merged: dict[tuple[tuple[float, ...], float], float] = {}
        for chances, reached, rewards in step_outcomes(self.scenario, rows, choices):
            if chances[0] > _NEGLIGIBLE_CHANCE:
                key = tuple(map(as_shown, reached[0].tolist())), float(rewards[0]) + 0.0
                merged[key] = merged.get(key, 0.0) + float(chances[0])
        return [(chance, np.array(row, np.float32), paid) for (row, paid), chance in merged.items()]

    def to_mdp(self, cut: int | None = None) -> FiniteMDP:
        """Return the whole model as sparse arrays. The scenario may have no unknowns and no slots.

        A class without a capacity holds at most ``cut`` customers. One who finds it full is taken
        to wait for ever, and is charged all of that holding cost at once.
        """
        return finite_mdp(self.scenario, cut)

    def _read(self, observations: Any) -> tuple[Array, tuple[int, ...]]:
        """Return the observations as rows, and the shape of their batch."""
        array = check_observations(observations, self.scenario)
        if array.ndim > 2 or not array.size:
            raise InputError(
                f"observations: got shape {array.shape}. Accepted: one, or a row for each of some."
            )
        rows = np.atleast_2d(array)
        check_starts(rows, self.scenario, self._space)
        return rows, array.shape[:-1]
