"""The waits and abandonments that a scenario fitted to a log predicts, found by simulation.

The simulation is split into ``RUNS`` runs. Each begins with a *warm-up*, which is not measured, so
that it forgets its start. The *relaxation time* estimates how long the queues remember a state.
A scenario with a schedule has *slots* with their own rates and servers, which repeat in a *cycle*.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.errors import SetupWarning
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.intervals import Z_95

_LEAST_SLACK = 0.05
"""The slack, 1 − load, counts as at least this, so that the relaxation time stays finite."""
_RELAXATIONS = 15
"""A warm-up of this many relaxation times is taken to forget the start."""
_WORK = 1e8
_WORK_WITH_SLOTS = 5e8
"""These are the budgets of a simulation without slots and with them, in units of work."""
_WORK_OF_A_STEP = 10
"""A step counts as this many units of work, and one more for each class."""


class Prediction(NamedTuple):
    """A class's mean wait and the share that abandons, each with half its 95% interval."""

    wait: float
    wait_error: float
    abandoning: float
    abandoning_error: float


class Predicted(NamedTuple):
    """The predictions for a whole scenario. The defaults say that nothing was simulated."""

    classes: list[Prediction] | None = None
    waiting: tuple[float, ...] = ()
    """This is the mean number who wait in each slot."""
    settled: bool = True
    """This says whether the warm-up was long enough for the runs to forget their start."""


def affordable_duration(scenario: Scenario) -> float:
    """Return a simulated time that takes a built-in policy a few seconds, to two digits."""
    from bayesqueue_gym.rollout.stretches import RUNS

    work = _WORK_WITH_SLOTS if scenario.slot_length else _WORK
    steps = work / (scenario.num_classes + _WORK_OF_A_STEP)
    # Each run measures at most one cycle. Without slots the cycle is 0, and sets no limit.
    longest = RUNS * scenario.network.schedule.cycle or math.inf
    duration = min(steps / scenario.step_rate, longest)
    return float(f"{duration:.2g}")


def predict_waits(scenario: Scenario) -> Predicted:
    """Simulate first come, first served, without preemption, since a log does not give its rule."""
    from bayesqueue_gym.agents import FirstComePolicy
    from bayesqueue_gym.evaluation.steady_state import long_run
    from bayesqueue_gym.rollout.stretches import RUNS

    data = scenario.to_dict()
    activities = scenario.network.activities
    data["preemptive"] = False
    data["classes"] = [c | {"reward": {"family": "known", "mean": 1}} for c in data["classes"]]

    arrivals = [a.customers.mean_arrival_rate for a in activities]
    slack = max(1 - traffic.lasting_load(scenario.events), _LEAST_SLACK)
    mean_service = np.average([1 / a.service_rate for a in activities], weights=arrivals)
    # A class that never abandons adds 0 to the mean patience. The slack accounts for that class.
    patiences = [1 / (a.customers.abandonment_rate or math.inf) for a in activities]
    mean_patience = np.average(patiences, weights=arrivals)
    relaxation_time = max(mean_service / slack**2, mean_patience)

    some_never_abandon = not all(a.customers.abandonment_rate for a in activities)
    duration = affordable_duration(scenario)
    least_warm_up = scenario.network.schedule.cycle if some_never_abandon else 0.0
    warm_up = min(max(_RELAXATIONS * relaxation_time, least_warm_up), duration / RUNS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SetupWarning)
        policy = FirstComePolicy(load_scenario(data))
        result = long_run(
            policy, duration=duration, warm_up=warm_up, optimum=False, name="the fitted model"
        )
    predictions = [
        Prediction(c.mean_wait, Z_95 * c.mean_wait_se, c.lost_share, Z_95 * c.lost_share_se)
        for c in result.by_class.values()
    ]
    settled = result.settled or warm_up >= _RELAXATIONS * relaxation_time
    return Predicted(predictions, result.waiting_by_slot, settled)
