"""Training a run, with checkpoints that it can resume from."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.setup import warn_of_what_is_left
from bayesqueue_gym.evaluation.wrapped.layers import is_env
from bayesqueue_gym.evaluation.wrapped.stack import Stack
from bayesqueue_gym.model.coverage import WHOLE_MODEL, Coverage
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import Tasks, check_same_shape, load_tasks
from bayesqueue_gym.support import progress, storage
from bayesqueue_gym.train import require_extra
from bayesqueue_gym.train.checkpoints import Recorder, Scorer, usual_scorer
from bayesqueue_gym.train.learned import load_policy
from bayesqueue_gym.train.runs import Checkpoint, Run
from bayesqueue_gym.train.settings import TrainSettings, choose_settings

COVERAGE = Coverage("training", WHOLE_MODEL)
"""What the features, the shaping and the averaging allow for."""


def train(
    scenario: ScenarioLike | Sequence[ScenarioLike],
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    scorer: Scorer | None = None,
    **settings: Any,
) -> Any:
    """Train into the run folder ``out``, and return the policy.

    ``settings`` are those of ``TrainSettings``. ``scorer`` is a function from a policy to its
    ``Evaluation``, which then gives the points of the learning curve.

    A list of scenarios is a set of tasks, on all of which one policy is trained.
    """
    warn_of_what_is_left(scenario, "train")
    tasks = _set_in(scenario)
    problem = tasks[0] if tasks else load_scenario(scenario)  # type: ignore[arg-type]
    for task in tasks or [problem]:
        COVERAGE.check(task)
    chosen = choose_settings(problem, settings, tasks=tasks)
    require_extra(chosen.algo)
    folder = storage.prepare_folder(out)
    # The first check keeps the lock's file out of a folder that is refused.
    Run.check_room(folder, overwrite)
    with storage.sole_writer(folder):
        Run.check_room(folder, overwrite)
        if chosen.unused:
            warnings.warn(f"{chosen.algo} does not use {', '.join(chosen.unused)}.", stacklevel=2)
        # The learner is built before the run, so that a refusal leaves the folder as it was.
        learner = _learner(problem, tasks, chosen, start=0)
        run = Run.create(folder, problem, chosen, tasks)
        _learn(learner, run, Checkpoint(0, [], {}, {}), scorer)
        return load_policy(folder)


def _set_in(source: Any) -> Tasks:
    """Return the tasks of a list, or of an environment that has several."""
    if not isinstance(source, list | tuple):
        scenarios = Stack.of(source).scenarios if is_env(source) else []
        return tuple(scenarios) if len(scenarios) > 1 else ()
    tasks = load_tasks(source)
    for task in tasks:
        check_same_shape(tasks[0], task)
    return tasks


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
                _learn(_learner(run.scenario, run.tasks, run.settings, last.steps), run, last)
    return load_policy(folder)


class Learner(Protocol):
    def learn(self, recorder: Recorder) -> None:
        """Go on from the recorder's last checkpoint to the end."""


def _learner(scenario: Scenario, tasks: Tasks, settings: TrainSettings, start: int) -> Learner:
    if settings.algo == "es":
        from bayesqueue_gym.train.evolution import EvolutionLearner

        return EvolutionLearner(scenario, settings, tasks)
    from bayesqueue_gym.train.gradients import GradientLearner

    return GradientLearner(scenario, settings, start, tasks)


def _learn(learner: Learner, run: Run, last: Checkpoint, scorer: Scorer | None = None) -> None:
    scorer = scorer or usual_scorer(run.scenario, run.settings, run.tasks)
    description = f"Training {run.settings.algo} on {run.label}"
    with progress.task(description, run.settings.total_steps) as advance:
        learner.learn(Recorder(run, last, advance, scorer))
