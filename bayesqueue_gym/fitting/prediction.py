"""The fitted model's waits, by simulation."""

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
_RELAXATIONS = 15
"""A warm-up of this many relaxation times is taken to forget the start."""


class Prediction(NamedTuple):
    """A class's mean wait and the share that abandons, each with half its 95% interval."""

    wait: float
    wait_error: float
    abandoning: float
    abandoning_error: float


class Predicted(NamedTuple):
    classes: list[Prediction] | None = None
    waiting: tuple[float, ...] = ()
    """This is the mean number who wait in each slot."""
    settled: bool = True


def affordable_duration(scenario: Scenario) -> float:
    """Return a time that takes a rule a few seconds to run for, to two digits."""
    from bayesqueue_gym.evaluation.steady_state import RUNS

    steps = (5e8 if scenario.slot_length else 1e8) / (scenario.num_classes + 10)
    longest = RUNS * scenario.network.schedule.cycle or math.inf
    duration = min(steps / scenario.step_rate, longest)
    return float(f"{duration:.2g}")


def predict_waits(scenario: Scenario) -> Predicted:
    """Simulate first come, first served, without preemption, since a log does not give its rule."""
    from bayesqueue_gym.agents import FirstComePolicy
    from bayesqueue_gym.evaluation.steady_state import RUNS, long_run

    data = scenario.to_dict()
    activities = scenario.network.activities
    data["preemptive"] = False
    data["classes"] = [c | {"reward": {"family": "known", "mean": 1}} for c in data["classes"]]
    arrivals = [a.customers.mean_arrival_rate for a in activities]
    slack = max(1 - traffic.lasting_load(scenario.network), _LEAST_SLACK)
    mean_service = np.average([1 / a.service_rate for a in activities], weights=arrivals)
    patiences = [1 / (a.customers.abandonment_rate or math.inf) for a in activities]
    relaxation_time = max(mean_service / slack**2, np.average(patiences, weights=arrivals))
    is_patient = not all(a.customers.abandonment_rate for a in activities)
    duration = affordable_duration(scenario)
    least_warm_up = scenario.network.schedule.cycle if is_patient else 0.0
    warm_up = min(max(_RELAXATIONS * relaxation_time, least_warm_up), duration / RUNS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SetupWarning)
        policy = FirstComePolicy(load_scenario(data))
        result = long_run(policy, duration=duration, warm_up=warm_up, name="the fitted model")
    predictions = [
        Prediction(c.mean_wait, Z_95 * c.mean_wait_se, c.lost_share, Z_95 * c.lost_share_se)
        for c in result.by_class.values()
    ]
    settled = result.settled or warm_up >= _RELAXATIONS * relaxation_time
    return Predicted(predictions, result.waiting_by_slot, settled)
