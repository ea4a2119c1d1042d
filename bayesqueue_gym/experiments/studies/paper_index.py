"""The data of the paper's Figures 1 to 3: the index and its policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesqueue_gym.agents import ExactDPPolicy, WhittlePolicy
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario

Rows = list[dict[str, Any]]

SENSITIVITY_CLASS = {
    "arrival_rate": 4.0,
    "service_rate": 10.0,
    "reward": {
        "family": "two_point",
        "high": 20,
        "low": 2,
        "p_good": 0.6,
        "p_bad": 0.4,
        "prior": 0.5,
    },
}
SENSITIVITY_DISCOUNT_RATE = 0.5


def sensitivity_scenario(**rates: float) -> Scenario:
    classes = [SENSITIVITY_CLASS | rates]
    return load_scenario({"discount_rate": SENSITIVITY_DISCOUNT_RATE, "classes": classes})


def figure_1(quick: bool) -> tuple[Rows, dict[str, Any]]:
    """Whom Whittle's policy and the optimum serve, by the queue and the belief of class 2."""
    scenario = load_scenario("switching-curve")
    beliefs = np.linspace(0.05, 0.45, 81 if quick else 401)
    states = np.array([[1, q, chi] for q in range(1, 31) for chi in beliefs])
    whittle_policy = WhittlePolicy(scenario, seed=0)
    optimal_policy = ExactDPPolicy(scenario, tolerance=0.002, seed=0)
    whittle = whittle_policy.predict(states)[0]
    optimum = optimal_policy.predict(states)[0]
    rows = [
        {"queue_2": int(q), "belief_2": round(chi, 6), "whittle_serves": w, "optimum_serves": o}
        for (_, q, chi), w, o in zip(
            states.tolist(), whittle.tolist(), optimum.tolist(), strict=True
        )
    ]
    return rows, {"scenario": scenario.to_dict(), "queue_1": 1}


def _index_rows(panel: str, states: Sequence[tuple[int, float]], **rates: float) -> Rows:
    indices = WhittlePolicy(sensitivity_scenario(**rates)).indices(states)[:, 0]
    return [
        {"panel": panel, **rates, "queue": queue, "belief": belief, "index": index}
        for (queue, belief), index in zip(states, indices.tolist(), strict=True)
    ]


def figure_2(quick: bool) -> tuple[Rows, dict[str, Any]]:
    """The index against the belief in panel a, and against the queue in panel b."""
    beliefs = np.linspace(0, 1, 21 if quick else 51).round(6).tolist()
    rows = _index_rows("a", [(q, chi) for q in (5, 25, 45) for chi in beliefs])
    rows += _index_rows("b", [(q, chi) for chi in (0.25, 0.5, 0.75) for q in range(1, 51)])
    return rows, {"scenario": sensitivity_scenario().to_dict()}


def figure_3(quick: bool) -> tuple[Rows, dict[str, Any]]:
    """The index against the arrival rate in panel a, and against the service rate in panel b."""
    states = [(5, 0.25), (45, 0.25), (5, 0.75), (45, 0.75)]
    rows: Rows = []
    for shift in np.arange(0, 5.1, 1.0 if quick else 0.5).tolist():
        rows += _index_rows("a", states, arrival_rate=2 + shift, service_rate=10.0)
        rows += _index_rows("b", states, arrival_rate=4.0, service_rate=7 + shift)
    return rows, {"scenario": sensitivity_scenario().to_dict()}
