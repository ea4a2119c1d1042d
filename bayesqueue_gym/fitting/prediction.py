"""The fitted model's waits, by simulation."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.errors import SetupWarning
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.intervals import Z_95


class Prediction(NamedTuple):
    """A class's mean wait and the share that abandons, each with half its 95% interval."""

    wait: float
    wait_error: float
    abandoning: float
    abandoning_error: float


class Predicted(NamedTuple):
    classes: list[Prediction] | None = None
    waiting: tuple[float, ...] = ()
    """The mean number who wait in each slot."""
    settled: bool = True


def affordable_duration(scenario: Scenario) -> float:
    """A time that takes a rule a few seconds to run for, to two digits."""
    from bayesqueue_gym.evaluation.steady_state import RUNS

    steps = (5e8 if scenario.slot_length else 1e8) / (scenario.num_classes + 10)
    return float(
        f"{min(steps / scenario.step_rate, RUNS * scenario.network.schedule.cycle or math.inf):.2g}"
    )


def predict_waits(scenario: Scenario) -> Predicted:
    """A log does not say how customers were picked. Here the first to come is served, in full."""
    from bayesqueue_gym.agents import FirstComePolicy
    from bayesqueue_gym.evaluation.steady_state import RUNS, long_run

    data, activities = scenario.to_dict(), scenario.network.activities
    data["preemptive"] = False
    data["classes"] = [c | {"reward": {"family": "known", "mean": 1}} for c in data["classes"]]
    arrivals = [a.customers.mean_arrival_rate for a in activities]
    slack = max(1 - traffic.lasting_load(scenario.network), 0.05)
    memory = max(
        np.average([1 / a.service_rate for a in activities], weights=arrivals) / slack**2,
        np.average(
            [1 / (a.customers.abandonment_rate or math.inf) for a in activities], weights=arrivals
        ),
    )
    is_patient = not all(a.customers.abandonment_rate for a in activities)
    duration = affordable_duration(scenario)
    warm_up = min(max(15 * memory, scenario.network.schedule.cycle * is_patient), duration / RUNS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SetupWarning)
        policy = FirstComePolicy(load_scenario(data))
        result = long_run(policy, duration=duration, warm_up=warm_up, name="the fitted model")
    predictions = [
        Prediction(own.mean_wait, Z_95 * own.mean_wait_se, own.lost_share, Z_95 * own.lost_share_se)
        for own in result.by_class.values()
    ]
    return Predicted(predictions, result.waiting_by_slot, result.settled or warm_up >= 15 * memory)
