"""The base of the wrappers that rework a reward from what the learner saw and did."""

from collections.abc import Callable
from typing import Any

from stable_baselines3.common.vec_env import VecEnvWrapper

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import Successors, successors
from bayesqueue_gym.support.arrays import Array

Estimates = Callable[[Array], Array]
"""A learner that is shown no beliefs has this, from its observations to each unknown's mean."""


class Watching(VecEnvWrapper):
    """Keeps the last actions and observations. A subclass's ``step_wait`` must renew ``_seen``."""

    def __init__(self, venv: Any, scenario: Scenario, estimates: Estimates | None) -> None:
        super().__init__(venv)
        self._estimates = estimates
        self._scenario = scenario

    def reset(self) -> Any:
        self._seen: Any = self.venv.reset()
        return self._seen

    def step_async(self, actions: Array) -> None:
        self._actions = actions
        self.venv.step_async(actions)

    def _states_and_choices(self) -> tuple[Array, Array]:
        """The states that the last observations show, and the choices that take effect in them."""
        actions = self._scenario.actions
        choices = actions.by_decision(actions.applied(self._actions, self._seen, True))
        return actions.states(self._seen), choices

    def _successors(self) -> Successors:
        """What can follow the last observations, under the actions that have been sent."""
        scenario = self._scenario
        slots = scenario.network.schedule.slots_in(self._seen)
        return successors(scenario.events, *self._states_and_choices(), slots)
