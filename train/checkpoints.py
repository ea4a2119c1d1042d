"""Measuring a training run as it goes, and saving its checkpoints.

A *checkpoint* holds the weights, the optimizer's state and the learning curve so far. Each one adds
a point to the curve, measured on the same episodes every time. The point is the policy's *regret*:
how far its value falls short of a clairvoyant's, who is told the scenario's hidden parameters.
Where no clairvoyant can be solved, the point is the policy's value.
"""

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
        self._shown = 0  # The progress bar has been advanced by this many steps.

    def is_due(self, steps: int) -> bool:
        """Move the progress bar to ``steps``, and say whether a checkpoint is due.

        The run is cut into equal intervals, and one is due on entering a new interval.
        """
        self._advance(steps - self._shown)
        self._shown = steps
        interval = self.run.settings.total_steps / self.run.settings.checkpoints
        return steps // interval > self.last.steps // interval

    def save(self, steps: int, weights: dict[str, Array], optimizer: dict[str, Array]) -> None:
        """Measure the weights, add that point to the curve, and write the checkpoint."""
        curve = [*self.last.curve, {"steps": steps, **self._measure(weights)}]
        self.last = Checkpoint(steps, curve, weights, optimizer)
        self.run.save(self.last)

    def take_place(self) -> None:
        """If this run replaces another, move it into that one's folder. Call ``save`` first.

        A replacement starts in a subfolder, so the old run is kept until the new one has weights.
        """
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
            # A recurrent policy is called from Python, and observes events in place of beliefs.
            caller = Caller(policy, deterministic=True, action_space=scenario.actions.space())
            policy = DirectPlayer(caller, scenario, observation="events")
        control: ExpectedReward | NoControl
        if why_no_regret(scenario):
            figure = "value"
            control = ExpectedReward()
            sign = -1  # Under this control, the rollout's "regret" is minus the value.
        else:
            figure = "regret"
            control = NoControl()
            sign = 1
        rollout = Rollout(policy, scenario, episodes, serve_next=True, control=control)
        by_episode = sign * rollout.run("Measuring", threads=1)["regret"]
        return {
            figure: float(by_episode.mean()),
            f"{figure}_se": standard_error(by_episode),
            "horizon": horizon,
        }
