"""Measuring a run as it trains, and saving it."""

from collections.abc import Callable
from typing import Any

from bayesqueue_gym.engine.episodes import MONITORING, TAIL_WEIGHT, draw_episodes, seed_sequence
from bayesqueue_gym.evaluation.calling import Caller, DirectPlayer
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.rollout.scoring import ExpectedReward, NoControl
from bayesqueue_gym.solvers.clairvoyant.solving import why_no_regret
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.train.learned import policy_of
from bayesqueue_gym.train.runs import Checkpoint, Run

CURVE_STEPS = 25_000
"""Where episodes are longer, the learning curve counts only this many steps, to stay cheap."""


class Recorder:
    """Records a run from its ``last`` checkpoint on. ``advance`` moves the progress bar."""

    def __init__(self, run: Run, last: Checkpoint, advance: Callable[[float], None]) -> None:
        self.run = run
        self.last = last
        self._advance = advance
        self._shown = 0

    def is_due(self, steps: int) -> bool:
        """Note that training has got so far, and say whether that calls for a checkpoint."""
        self._advance(steps - self._shown)
        self._shown = steps
        interval = self.run.settings.total_steps / self.run.settings.checkpoints
        return steps // interval > self.last.steps // interval

    def save(self, steps: int, weights: dict[str, Array], optimizer: dict[str, Array]) -> None:
        curve = [*self.last.curve, {"steps": steps, **self._measure(weights)}]
        self.last = Checkpoint(steps, curve, weights, optimizer)
        self.run.save(self.last)

    def take_place(self) -> None:
        """If this run replaces another, move it into that one's folder. It needs a checkpoint."""
        if self.run.is_replacement:
            self.run = self.run.move_up()

    def _measure(self, weights: dict[str, Array]) -> dict[str, Any]:
        """One point of the learning curve: the regret, or the value where there is no regret."""
        scenario = self.run.scenario
        settings = self.run.settings
        horizon = CURVE_STEPS if scenario.steps_until(TAIL_WEIGHT) > CURVE_STEPS else None
        seeds = seed_sequence(settings.seed, MONITORING)
        episodes = draw_episodes(scenario, settings.curve_episodes, seeds, horizon)
        policy = policy_of(weights, scenario, settings)
        if settings.algo == "recurrent-ppo":
            caller = Caller(policy, True, scenario.actions.space())
            policy = DirectPlayer(caller, scenario, "events")
        figure, sign = ("value", -1) if why_no_regret(scenario) else ("regret", 1)
        control = ExpectedReward() if figure == "value" else NoControl()
        rollout = Rollout(policy, scenario, episodes, serve_next=True, control=control)
        by_episode = sign * rollout.run("Measuring", threads=1)["regret"]
        return {
            figure: float(by_episode.mean()),
            f"{figure}_se": standard_error(by_episode),
            "horizon": horizon,
        }
