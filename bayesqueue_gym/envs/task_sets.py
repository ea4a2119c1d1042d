"""Choosing the simulator behind an environment that is given a list of tasks."""

from bayesqueue_gym.envs.mixture import DrawnMixture, Mixture
from bayesqueue_gym.envs.options import Options
from bayesqueue_gym.envs.prior_mixture import PriorMixture
from bayesqueue_gym.envs.simulator import Simulator
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.tasks import Tasks, check_alike
from bayesqueue_gym.support import progress


def simulator_of_tasks(
    count: int, tasks: Tasks, options: Options, draws: bool
) -> Simulator | Mixture:
    """Return ``count`` lanes that have the tasks in turn, or that each draw one at a reset."""
    if len(tasks) > count and not draws:
        raise InputError(
            f"scenario: got a list of {len(tasks):,}. Accepted: from 1 to num_envs, {count:,}, so "
            "that each has an environment. Or pass draw_tasks=True."
        )
    check_alike(tasks)
    originals = []
    with progress.task(f"Preparing {len(tasks):,} tasks", len(tasks)) as advance:
        for task in tasks:
            originals.append(Simulator(1, task, options))
            advance(1)
            if originals[-1].space.shape != originals[0].space.shape:
                raise InputError(
                    f"scenario: {task.label} and {tasks[0].label} have features of different "
                    "shapes. Accepted: scenarios that agree in whether they lose customers."
                )
    if count > 1 and all(originals[0].steps_as(other) for other in originals):
        return PriorMixture(count, originals, draws)
    return DrawnMixture(count, originals) if draws else Mixture(count, originals)
