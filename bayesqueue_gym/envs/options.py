"""The options that the single and the vector environment share. ``BayesQueueEnv`` explains them."""

from dataclasses import dataclass

from bayesqueue_gym.errors import (
    UnsupportedError,
    check_choice,
    check_flag,
    check_integer,
    check_number,
)
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.solving import (
    averages_over_belief,
    check_reward,
    clairvoyant_of,
    stakes,
)
from bayesqueue_gym.support import limits

REWARDS = ("sampled", "expected", "regret")
ON_EMPTY = ("idle", "next")
ENDINGS = ("horizon", "geometric")
OBSERVATIONS = ("belief", "features", "events")
RENDER_MODES = ("ansi", "rgb_array")

SHORT_STEPS, SHORT_WEIGHT = 500, 0.05
"""``horizon="short"`` cuts at this step or this discount, since most learning happens early."""


@dataclass(frozen=True)
class Options:
    reward: str = "sampled"
    on_empty: str = "idle"
    ending: str = "horizon"
    horizon: int | str | None = None
    regret_info: bool = True
    observation: str = "belief"
    reward_scale: float | str = 1.0
    max_episode_steps: int | None = None

    def __post_init__(self) -> None:
        check_choice("reward", self.reward, REWARDS)
        check_choice("on_empty", self.on_empty, ON_EMPTY)
        check_choice("ending", self.ending, ENDINGS)
        check_choice("observation", self.observation, OBSERVATIONS)
        check_flag("regret_info", self.regret_info)
        if self.horizon not in (None, "short"):
            check_integer("horizon", self.horizon, 1, limits.HORIZON, also="'short'")
        if self.reward_scale != "auto":
            check_number("reward_scale", self.reward_scale, 1e-30, 1e30, also="'auto'")
        if self.max_episode_steps is not None:
            check_integer("max_episode_steps", self.max_episode_steps, 1)

    @property
    def chosen_limit(self) -> int | None:
        """Episodes are cut at this step. It is None unless the user gave it as a number."""
        given = (self.horizon, self.max_episode_steps)
        return min((int(steps) for steps in given if steps not in (None, "short")), default=None)

    def check_reward(self, scenario: Scenario) -> None:
        check_reward(scenario, self.reward)
        if self.reward == "expected" and scenario.events.earnings_show_phases:
            raise UnsupportedError(
                "reward: got 'expected', but here that depends on hidden phases, and cannot be "
                "averaged over them. Use 'sampled'."
            )

    def reward_shows_truth(self, scenario: Scenario) -> bool:
        """Return whether the reward shows a phase, or more of θ than the belief holds."""
        if self.reward == "regret" and scenario.has_hidden_phases:
            return True
        if self.reward == "sampled" or not scenario.well_specified.has_unknowns:
            return False
        under_truth = self.reward == "regret" and not averages_over_belief(scenario)
        return under_truth or scenario.fixes_truth

    def steps_in(self, scenario: Scenario) -> int:
        """Return the step at which an episode is truncated."""
        if self.horizon == "short":
            steps = min(SHORT_STEPS, scenario.steps_until(SHORT_WEIGHT))
        elif self.horizon is None and self.ending == "horizon":
            steps = scenario.horizon
        else:
            steps = limits.HORIZON
        return min(steps, self.chosen_limit or steps)

    def scale_in(self, scenario: Scenario) -> float:
        """Return the factor by which rewards are multiplied."""
        if self.reward_scale != "auto":
            return float(self.reward_scale)
        problem = scenario.well_specified.without_truth()
        size = gross = stakes(problem)
        if self.reward == "regret":
            clairvoyant = clairvoyant_of(problem)
            size = clairvoyant.value[0] - clairvoyant.value_without_learning()
            if size <= 1e-6 * gross:  # Nothing is to be learned, so take one wasted step.
                size = gross * (1 - problem.discount_factor)
        # The scale keeps two digits, so that a better quadrature cannot change the rewards.
        return float(f"{1 / size:.2g}") if size > 0 else 1.0
