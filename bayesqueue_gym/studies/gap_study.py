"""Where each heuristic falls short of the optimum, on random scenarios with other queues."""

import itertools
import os
import warnings
from typing import Any

import numpy as np

from bayesqueue_gym.catalogue.names import make_policy
from bayesqueue_gym.display.tables import markdown_table
from bayesqueue_gym.errors import check_integer
from bayesqueue_gym.evaluation.comparison import compare
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.system import progress, storage

KINDS = ("impatient", "pool", "factor")
HEURISTICS = ("whittle", "greedy", "thompson", "qmdp", "r-mu-theta", "priority")
FAILS = 0.1
"""A heuristic *fails* where its regret is this much above the optimum's."""


def random_scenario(seed: int, number: int) -> Scenario:
    """A known class beside an uncertain one, whose two possible worths lie on either side of it.

    The ``KINDS`` are taken in turn: both are impatient, on one preemptive server; the same in a
    pool of two to four; or they are patient, and a third class shares the second's factor.
    """
    random = np.random.default_rng([seed, number])
    uniform, kind = random.uniform, KINDS[number % len(KINDS)]
    servers = int(random.integers(2, 5)) if kind == "pool" else 1

    def two_point(high: float, low: float, p_good: float) -> dict[str, Any]:
        chances = {"p_good": p_good, "p_bad": 1 - p_good, "prior": prior}
        shared = {"factor": "market"} if kind == "factor" else {}
        return {"family": "two_point", "high": high, "low": low, **chances, **shared}

    def queue(rate: float, load: float, reward: dict[str, Any], capacity: int) -> dict[str, Any]:
        impatience = 0.0 if kind == "factor" else float(np.exp(uniform(np.log(0.1), np.log(1.5))))
        rates = {"arrival_rate": load * rate * servers, "service_rate": rate}
        return rates | {"abandonment_rate": impatience, "capacity": capacity, "reward": reward}

    prior, p_good, rates = uniform(0.1, 0.7), uniform(0.55, 0.75), np.exp(uniform(-0.7, 1.4, 3))
    reward_rate = rates[1] * (2 + 18 * uniform(1 - p_good, p_good))
    classes = [
        queue(rates[0], uniform(0.4, 1.1), {"family": "known", "mean": reward_rate / rates[0]}, 8),
        queue(rates[1], uniform(0.4, 1.1), two_point(20, 2, p_good), 8),
    ]
    if kind == "factor":
        pay, odds = (
            reward_rate / rates[2] * uniform(0.6, 1),
            (p_good / (1 - p_good)) ** random.integers(1, 5),
        )
        third = two_point(1.1 * pay, 0.9 * pay, odds / (1 + odds))
        classes.append(queue(rates[2], uniform(0.05, 0.3), third, 3))
    system = {"discount_rate": uniform(0.1, 0.3), "servers": servers, "preemptive": kind != "pool"}
    return load_scenario({"name": f"{kind} {number}", **system, "classes": classes})


def measure(scenario: Scenario, episodes: int, seed: int) -> dict[str, Any]:
    """Each heuristic's sharpened regret. ``priority`` is the best order on these episodes."""
    numbers = map(str, range(1, scenario.num_classes + 1))
    orders = [f"priority:{','.join(order)}" for order in itertools.permutations(numbers)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The optimal regret")  # The row shows the bracket.
        policies = {name: make_policy(name, scenario) for name in (*HEURISTICS[:-1], *orders)}
        result = compare(policies, scenario, episodes, seed)
    best_order = min(orders, key=lambda name: result[name].regret)
    lower, upper = result.optimum or (np.nan, np.nan)
    row = {"lower": lower, "upper": upper}
    for name, own in zip(HEURISTICS, (*HEURISTICS[:-1], best_order), strict=True):
        row |= {name: result[own].regret, f"{name}_se": result[own].regret_se}
    return row


def summary_table(rows: list[dict[str, Any]]) -> str:
    """For each kind, in how many scenarios a heuristic fails, and its median and worst excess."""
    lines = []
    for name in (*HEURISTICS, "the best of them", "the worst of them"):
        cells = [name]
        for kind in (*KINDS, "all"):
            chosen = [row for row in rows if kind in ("all", row["kind"])]
            excess = np.array([_excess(row, name) for row in chosen])
            cells.append(f"{np.sum(excess > FAILS)} of {len(chosen)}")
        lines.append([*cells, f"{np.median(excess):.0%}", f"{excess.max():.0%}"])
    return markdown_table(["fails in", *KINDS, "all", "median excess", "worst"], lines)


def _excess(row: dict[str, Any], name: str) -> float:
    """The regret over the optimum's upper bound. Below a thousandth, differences count as none."""
    regrets = [row[own] for own in HEURISTICS]
    regret = row.get(name, min(regrets) if "best" in name else max(regrets))
    return float(max(regret - row["upper"], 0.0) / max(row["upper"], 1e-3))


def run_study(out: str | os.PathLike[str], count: int, seed: int, episodes: int) -> str:
    """Write ``gaps.csv`` and ``gaps.json``, and return the summary table."""
    check_integer("scenarios", count, 1, 100_000)
    check_integer("seed", seed, 0)
    folder = storage.prepare_folder(out)
    rows, scenarios = [], [random_scenario(seed, number) for number in range(count)]
    with progress.task("Gap study", count) as advance:
        for number, scenario in enumerate(scenarios):
            figures = measure(scenario, episodes, seed)
            rows.append({"number": number, "kind": KINDS[number % len(KINDS)], **figures})
            storage.write_csv(folder / "gaps.csv", rows)
            advance(1)
    settings = {"count": count, "seed": seed, "episodes": episodes}
    described = [scenario.to_dict() for scenario in scenarios]
    storage.write_json(folder / "gaps.json", {"settings": settings, "scenarios": described})
    return summary_table(rows)
