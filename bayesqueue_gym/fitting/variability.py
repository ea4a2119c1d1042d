"""How much service times vary, and what that does to the waits.

The *scv* of a time is its variance over its squared mean, which is 1 if the time is exponential.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesqueue_gym.fitting import prediction
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.shapes import LEAST_SCV, MOST_SCV

_MATTERS = 0.1
"""The variability matters if it moves the mean wait by this share, beyond the error."""


def shape_with(scv: float) -> dict[str, Any]:
    """Return the ``service_shape`` that comes nearest to this scv."""
    return {"family": "scv", "scv": float(f"{min(max(scv, LEAST_SCV), MOST_SCV):.3g}")}


def _mean_wait(scenario: Scenario, scvs: Sequence[float]) -> tuple[float, float]:
    """Simulate the mean wait under these scvs, and return it with half its 95% interval."""
    data = scenario.to_dict(implied=False)
    for table, scv in zip(data["classes"], scvs, strict=True):
        table["service_shape"] = shape_with(scv)
    predicted = prediction.predict_waits(load_scenario(data)).classes
    if not predicted:
        return math.nan, math.nan
    by_class = [(p.wait, p.wait_error) for p in predicted]
    arrival_rates = [c.mean_arrival_rate for c in scenario.classes]
    wait, error = np.average(by_class, axis=0, weights=arrival_rates)
    return float(wait), float(error)


def effect_on_waits(scenario: Scenario, scvs: Sequence[float]) -> str:
    """Say what ``--variability`` would change in a scenario with exponential services."""
    if traffic.lasting_load(scenario.events) >= 1:
        return "That changes nothing while the queues grow without end."
    plain, plain_error = _mean_wait(scenario, [1.0] * len(scvs))
    matched, matched_error = _mean_wait(scenario, scvs)
    error = float(np.hypot(plain_error, matched_error))
    change = f"the model's mean wait from {plain:.3g} to {matched:.3g}, give or take {error:.2g}"
    if abs(matched - plain) > _MATTERS * plain + error:
        return f"That matters here: --variability matches it, and moves {change}."
    return f"No large effect of that shows here: matching it moves {change}."
