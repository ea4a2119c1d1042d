"""The *suites*: lists of tasks on which scores are compared. A released suite never changes.

A *task* is one scenario. Each suite is a file in ``tasks/`` that writes its scenarios out in full,
so that no change to a preset or to a random generator can alter it.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bayesqueue_gym.errors import InputError, UnsupportedError, check_choice, shorten
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.optimum.certify import solve_optimum
from bayesqueue_gym.support import storage

SUITES = ("core-v1", "random-v1")
BUDGET = 1_000_000
"""An agent may take this many steps for each task and seed."""
EPISODES = 2_000
"""Each run is scored on this many episodes."""
SEEDS = 5
"""Each task is run with this many seeds. A *run* is one seed on one task."""
CUSTOM = "custom"
"""A user's own list of tasks goes by this name."""


@functools.cache
def suite_tasks(name: str) -> tuple[Scenario, ...]:
    """Return the scenarios of a suite, in its order."""
    path = Path(__file__).with_name("tasks") / f"{check_choice('suite', name, SUITES)}.json"
    return tuple(map(load_scenario, storage.read_json(path)["tasks"]))


def read_suite(suite: Any) -> tuple[str, tuple[Scenario, ...]]:
    """Return the name and the tasks of a suite, or of a list of scenarios."""
    if isinstance(suite, str):
        return check_choice("suite", suite, SUITES), suite_tasks(suite)
    if not isinstance(suite, Sequence) or not suite:
        raise InputError(
            f"suite: got {shorten(suite)}. Accepted: {', '.join(SUITES)}, or a list of scenarios."
        )
    tasks = []
    for number, task in enumerate(map(load_scenario, suite), start=1):
        if task.fixes_truth:
            raise InputError(
                f"suite: {task.label} fixes a truth, so it has no optimum to score by."
            )
        if task.is_misspecified:
            raise InputError(
                f"suite: {task.label} has a wrong prior, so no policy is its optimum. Use compare."
            )
        try:
            solve_optimum(task)
        except UnsupportedError:
            raise InputError(
                f"suite: {task.label} has no known optimum to score by. Use compare."
            ) from None
        tasks.append(task if task.name else task.model_copy(update={"name": f"task {number}"}))
    if len({task.name for task in tasks}) < len(tasks):
        raise InputError("suite: two tasks have the same name. Give each its own.")
    return CUSTOM, tuple(tasks)
