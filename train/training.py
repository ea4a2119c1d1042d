"""Training a run, with checkpoints that it can resume from."""

import os
import warnings
from typing import Any, Protocol

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.setup import warn_of_what_is_left
from bayesqueue_gym.model.coverage import WHOLE_MODEL, Coverage
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support import progress, storage
from bayesqueue_gym.train import require_extra
from bayesqueue_gym.train.checkpoints import Recorder, Scorer, usual_scorer
from bayesqueue_gym.train.learned import load_policy
from bayesqueue_gym.train.runs import Checkpoint, Run
from bayesqueue_gym.train.settings import TrainSettings, choose_settings

COVERAGE = Coverage("training", WHOLE_MODEL)
"""What the features, the shaping and the averaging allow for."""


def train(
    scenario: ScenarioLike,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    scorer: Scorer | None = None,
    **settings: Any,
) -> Any:
    """Train into the run folder ``out``, and return the policy.

    ``settings`` are those of ``TrainSettings``. ``scorer`` is a function from a policy to its
    ``Evaluation``, which then gives the points of the learning curve.
    """
    warn_of_what_is_left(scenario, "train")
    problem = load_scenario(scenario)
    COVERAGE.check(problem)
    chosen = choose_settings(problem, settings)
    require_extra(chosen.algo)
    folder = storage.prepare_folder(out)
    # The first check keeps the lock's file out of a folder that is refused.
    Run.check_room(folder, overwrite)
    with storage.sole_writer(folder):
        Run.check_room(folder, overwrite)
        if chosen.unused:
            warnings.warn(f"{chosen.algo} does not use {', '.join(chosen.unused)}.", stacklevel=2)
        # The learner is built before the run, so that a refusal leaves the folder as it was.
        learner = _learner(problem, chosen, start=0)
        _learn(learner, Run.create(folder, problem, chosen), Checkpoint(0, [], {}, {}), scorer)
        return load_policy(folder)


def resume(folder: str | os.PathLike[str]) -> Any:
    """Go on from a run's last checkpoint, with fresh episodes. DQN refills its replay buffer."""
    return resume_run(Run.open(folder))


def resume_run(run: Run) -> Any:
    require_extra(run.settings.algo)
    folder = run.folder.parent if run.is_replacement else run.folder
    if run.is_replacement or not run.is_finished:
        with storage.sole_writer(folder):
            if run not in Run.all_in(folder):
                raise InputError(f"{folder}: another command has just replaced this run.")
            last = run.last_checkpoint() or Checkpoint(0, [], {}, {})
            if last.steps and run.is_replacement:
                run = run.move_up()
            if not run.is_finished:
                _learn(_learner(run.scenario, run.settings, last.steps), run, last)
    return load_policy(folder)


class Learner(Protocol):
    def learn(self, recorder: Recorder) -> None:
        """Go on from the recorder's last checkpoint to the end."""


def _learner(scenario: Scenario, settings: TrainSettings, start: int) -> Learner:
    if settings.algo == "es":
        from bayesqueue_gym.train.evolution import EvolutionLearner

        return EvolutionLearner(scenario, settings)
    from bayesqueue_gym.train.gradients import GradientLearner

    return GradientLearner(scenario, settings, start)


def _learn(learner: Learner, run: Run, last: Checkpoint, scorer: Scorer | None = None) -> None:
    scorer = scorer or usual_scorer(run.scenario, run.settings)
    description = f"Training {run.settings.algo} on {run.scenario.label}"
    with progress.task(description, run.settings.total_steps) as advance:
        learner.learn(Recorder(run, last, advance, scorer))
