"""Measuring a training run as it goes, and saving its checkpoints.

A *checkpoint* holds the weights, the optimizer's state and the learning curve so far. Each one adds
a point to the curve, measured on the same episodes every time. The point is the policy's *regret*:
how far its value falls short of a clairvoyant's, who is told the scenario's hidden parameters.
Where no clairvoyant can be solved, the point is the policy's value. A run that trains for the
long run has its reward rate instead, and its gap from the optimum where that is known.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesqueue_gym.engine.episodes import MONITORING, TAIL_WEIGHT, seed_sequence
from bayesqueue_gym.errors import TooLargeError, UnsupportedError
from bayesqueue_gym.evaluation.averages import LongRun
from bayesqueue_gym.evaluation.estimate import evaluate
from bayesqueue_gym.evaluation.result import Evaluation
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.solvers.optimum.certify import solve_optimum
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.average import score_in_the_long_run
from bayesqueue_gym.train.learned import policy_of
from bayesqueue_gym.train.runs import Checkpoint, Run
from bayesqueue_gym.train.settings import TrainSettings

Scorer = Callable[[Any], Evaluation | LongRun]
"""A scorer evaluates the policy of a checkpoint."""

_STEPS_WORTH_A_SOLVE = 500_000
"""A run of this many steps takes about as long as solving the optimum, which sharpening needs."""
CURVE_STEPS = 25_000
"""Where episodes are longer, the learning curve counts only this many steps, to stay cheap."""
_CURVE_TASKS = 16
"""The learning curve of a set is measured on this many of its first tasks."""


class Recorder:
    """Records a run from its ``last`` checkpoint on. ``advance`` moves the progress bar."""

    def __init__(
        self, run: Run, last: Checkpoint, advance: Callable[[float], None], scorer: Scorer
    ) -> None:
        self.run = run
        self.last = last
        self._advance = advance
        self._scorer = scorer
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
        policy = policy_of(weights, self.run.scenario, self.run.settings, self.run.tasks)
        return self._scorer(policy).as_curve_point()


def usual_scorer(scenario: Scenario, settings: TrainSettings, tasks: Tasks = ()) -> Scorer:
    """Score checkpoints on episodes of their own, sharpened if the run is long enough."""
    if settings.criterion == "average":
        return lambda policy: score_in_the_long_run(policy, scenario, settings)
    horizon = CURVE_STEPS if scenario.steps_until(TAIL_WEIGHT) > CURVE_STEPS else None
    may_sharpen = horizon is None and not (scenario.fixes_truth or tasks)
    is_long = settings.total_steps >= _STEPS_WORTH_A_SOLVE
    # The seed is that of no evaluation, so a checkpoint that is picked by its curve gains nothing.
    (seed,) = seed_sequence(settings.seed, MONITORING).generate_state(1, np.uint64).tolist()
    source = tasks[:_CURVE_TASKS] or scenario

    @functools.cache
    def sharpens() -> bool:
        with contextlib.suppress(TooLargeError, UnsupportedError):
            return may_sharpen and is_long and solve_optimum(scenario).policy is not None
        return False

    def score(policy: Any) -> Evaluation:
        options: dict[str, Any] = {"horizon": horizon, "threads": 1, "name": "a checkpoint"}
        with warnings.catch_warnings(action="ignore"):  # Early weights often pick masked actions.
            episodes = settings.curve_episodes
            return evaluate(policy, source, episodes, seed, sharpen=sharpens(), **options)

    return score
