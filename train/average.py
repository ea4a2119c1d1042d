"""What training for the long run needs, under ``criterion="average"``, whatever the learner.

There the ``regret`` reward is minus each action's *loss*: by how much its reward rate falls short
of the long-run optimum's. It needs the optimum's tables. Without them a learner gets the expected
reward, over episodes that last as long as the queues take to settle.
"""

import contextlib
import math
import warnings
from typing import Any

import numpy as np

from bayesqueue_gym.engine.episodes import MONITORING, seed_sequence
from bayesqueue_gym.errors import ConvergenceError, InputError, UnsupportedError
from bayesqueue_gym.evaluation.averages import LongRun
from bayesqueue_gym.evaluation.steady_state import long_run
from bayesqueue_gym.model import stability
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.average.solving import solve_average
from bayesqueue_gym.solvers.average.tabled import TabledOptimum
from bayesqueue_gym.train.settings import TrainSettings

_SETTLING_TIMES = 2
_FEWEST_STEPS, _MOST_STEPS = 1_000, 20_000


def episode_steps(scenario: Scenario) -> int:
    """A training episode lasts a few settling times, and a working day if there is one."""
    time = _SETTLING_TIMES * stability.settling_time(scenario) + scenario.network.schedule.cycle
    return min(max(math.ceil(time * scenario.step_rate), _FEWEST_STEPS), _MOST_STEPS)


def tabled_optimum(scenario: Scenario) -> TabledOptimum | None:
    with contextlib.suppress(UnsupportedError, ConvergenceError):
        if isinstance(optimum := solve_average(scenario), TabledOptimum):
            return optimum
    return None


def optimum_for(scenario: Scenario, settings: TrainSettings) -> TabledOptimum | None:
    """The tables that the settings' reward needs, or None if it needs none."""
    if settings.reward != "regret":
        return None
    if (optimum := tabled_optimum(scenario)) is None:
        raise InputError(
            f"reward: got 'regret', but the long-run optimum of {scenario.label} has no tables. "
            "Accepted: expected."
        )
    return optimum


def score_in_the_long_run(policy: Any, scenario: Scenario, settings: TrainSettings) -> LongRun:
    """Score a checkpoint on runs of its own, as long as ``curve_episodes`` training episodes."""
    time = episode_steps(scenario) / scenario.step_rate
    (seed,) = seed_sequence(settings.seed, MONITORING).generate_state(1, np.uint64).tolist()
    options: dict[str, Any] = {"warm_up": time / 2, "optimum": settings.reward == "regret"}
    with warnings.catch_warnings(action="ignore"):  # Early weights may well be unstable.
        duration = settings.curve_episodes * time
        return long_run(policy, scenario, duration, seed, name="a checkpoint", **options)
