"""The Whittle index from empty tables: against Thompson, markovianbandit-pkg and itself."""

import contextlib
import io
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import special

from bayesqueue_gym import Scenario, evaluate, load_scenario
from bayesqueue_gym.agents import ThompsonPolicy, WhittlePolicy
from bayesqueue_gym.solvers.whittle.table import forget_solutions
from bayesqueue_gym.support.arrays import Array
from benchmarks.timing import Race, race

TWO_POINT = {"family": "two_point", "high": 20, "low": 2, "prior": 0.5}
REWARDS = {
    "two_point": TWO_POINT | {"p_good": 0.6, "p_bad": 0.4},
    "asymmetric two_point": TWO_POINT | {"p_good": 0.6, "p_bad": 0.35},
    "beta": {"family": "beta", "high": 20, "low": 2, "alpha": 1, "beta": 1},
    "poisson": {"family": "poisson", "shape": 2, "rate": 1},
    "exponential": {"family": "exponential", "shape": 3, "rate": 10},
    "lognormal": {"family": "lognormal", "mean": 1, "variance": 0.5, "noise_variance": 0.5},
}

SALES_CALLS = [
    (9732, 263),
    (9458, 254),
    (7597, 253),
    (5171, 247),
    (4154, 259),
    (2264, 287),
    (1579, 268),
    (1487, 256),
    (1303, 289),
    (1240, 246),
    (938, 247),
    (288, 238),
]
"""How many calls went to each of twelve jobs, and their mean length in seconds, in the UCI Bank
Marketing data (Moro, Laureano and Cortez, 2011)."""


@contextlib.contextmanager
def empty_tables() -> Iterator[None]:
    forget_solutions()
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, BAYESQUEUE_CACHE=empty),
    ):
        yield


def paper_with(reward: dict[str, Any]) -> Scenario:
    data = load_scenario("paper").to_dict()
    return load_scenario(data | {"classes": [c | {"reward": reward} for c in data["classes"]]})


def sales(count: int) -> Scenario:
    """Different `beta` classes at a load of 0.95, with μ/γ near 1,000."""
    calls, lengths = np.resize(SALES_CALLS, (count, 2)).T
    rates = 1000 / lengths * (1 + 0.01 * (np.arange(count) // len(SALES_CALLS)))
    arcandidates = 0.95 * calls / (calls / rates).sum()
    reward = REWARDS["beta"] | {"high": 1, "low": 0}
    classes = [
        {"arrival_rate": arrival, "service_rate": rate, "reward": reward}
        for arrival, rate in zip(arcandidates, rates, strict=True)
    ]
    return load_scenario({"discount_rate": 0.004, "classes": classes})


def first_evaluation(label: str, scenario: Scenario, episodes: int) -> Race:
    def evaluating(kind: type, count: int) -> Callable[[], None]:
        def run() -> None:
            with empty_tables():
                evaluate(kind(scenario), scenario, count)

        return run

    for kind in (WhittlePolicy, ThompsonPolicy):  # Compiles.
        evaluate(kind(scenario), scenario, 2, horizon=50)
    ours, theirs = (evaluating(kind, episodes) for kind in (WhittlePolicy, ThompsonPolicy))
    work = f"first Whittle evaluation, {label}, {episodes:,} episodes"
    return race(work, ours, "Thompson", theirs, 1 / 3, rounds=3, warm=False)


def growth(label: str, effective_horizon: int) -> Race:
    """A table for queues of 1 to 1,000, and for beliefs after up to 1,000 rewards."""
    counts = np.geomspace(1, 1000, 10).round()
    beliefs = {
        "beta": [[1 + n // share, 1 + n - n // share] for n in counts for share in (2, 5)],
        "asymmetric two_point": [[chi] for chi in special.expit(np.arange(-10, 11))],
        "lognormal": [[0, 0.5 / n] for n in counts],
    }[label]
    states = [[q, *belief] for q in counts for belief in beliefs]

    def building(ratio: int) -> Callable[[], None]:
        one = {"arrival_rate": 2, "service_rate": 4, "reward": REWARDS[label]}
        scenario = load_scenario({"discount_rate": 4 / ratio, "classes": [one]})

        def run() -> None:
            with empty_tables():
                WhittlePolicy(scenario).indices(states)

        return run

    building(10)()
    work, peer = f"{label} table at μ/γ = {effective_horizon:,}", f"at {effective_horizon // 10:,}"
    return race(
        work,
        building(effective_horizon),
        peer,
        building(effective_horizon // 10),
        1 / 3,
        rounds=1 if label == "beta" else 5,  # One hiccup would sway a table that takes a moment.
        warm=False,
    )


def against_markovianbandit(label: str, good: float, bad: float, target: float) -> Race:
    """61 queues by 25 beliefs. The peer needs a lattice, so a high reward moves whole steps."""
    import markovianbandit

    step = math.log((1 - bad) / (1 - good))
    up = round(math.log(good / bad) / step)
    one = {
        "arrival_rate": 4,
        "service_rate": 10,
        "reward": TWO_POINT | {"p_good": good, "p_bad": bad},
    }
    scenario = load_scenario({"discount_rate": 0.04, "classes": [one]})
    chi = special.expit(step * np.arange(-12, 13))
    states, high = [[q, x] for q in range(61) for x in chi], bad + (good - bad) * chi

    def ours() -> None:
        with empty_tables():
            WhittlePolicy(scenario).indices(states)

    def shifted(size: int, by: int) -> Array:
        return np.eye(size)[np.clip(np.arange(size) + by, 0, size - 1)]

    arcandidates, waiting = 4 / 14 * np.kron(shifted(61, 1), np.eye(25)), np.arange(61) > 0
    learning = high[:, None] * shifted(25, up) + (1 - high[:, None]) * shifted(25, -1)
    serving = np.kron(shifted(61, -1) * waiting[:, None], learning)
    serving += np.kron(np.diag(~waiting), np.eye(25))
    passive, active = arcandidates + 10 / 14 * np.eye(1525), arcandidates + 10 / 14 * serving
    rewards = np.outer(waiting, 10 * (2 + 18 * high)).ravel()

    def theirs() -> None:
        arm = markovianbandit.restless_bandit_from_P0P1_R0R1(passive, active, 0 * rewards, rewards)
        with contextlib.redirect_stdout(io.StringIO()):
            arm.whittle_indices(discount=14 / 14.04)

    return race(f"index at 1,525 states, {label}", ours, "markovianbandit-pkg", theirs, target)


def races() -> Iterator[Race]:
    yield against_markovianbandit("symmetric", 0.6, 0.4, 50)
    yield against_markovianbandit("asymmetric", 4 / 7, 1 / 7, 20)
    for label, reward in REWARDS.items():
        yield first_evaluation(label, paper_with(reward), 2000)
    for label in ("asymmetric two_point", "beta", "lognormal"):
        yield from (growth(label, effective_horizon) for effective_horizon in (10_000, 100_000))
    for count in (12, 100):
        yield first_evaluation(f"{count} beta classes", sales(count), 200)
