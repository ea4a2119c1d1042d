"""Where each heuristic falls short of the optimum, on random scenarios beyond the paper's."""

import itertools
import os
import warnings
from typing import Any

import numpy as np

from bayesqueue_gym.errors import check_integer
from bayesqueue_gym.evaluation.comparison import compare
from bayesqueue_gym.experiments.catalogue.names import make_policy
from bayesqueue_gym.experiments.studies.random_scenarios import KINDS, random_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support import progress, storage
from bayesqueue_gym.support.tables import markdown_table

HEURISTICS = (
    "whittle",
    "greedy",
    "thompson",
    "qmdp",
    "r-mu-theta",
    "max-weight",
    "max-pressure",
    "first-come",
    "learn-then-schedule",
    "ucb",
    "priority",
)
FAILS = 0.1
"""A heuristic *fails* where its regret is this much above the optimum's."""
_LEAST_REGRET = 1e-3
"""An excess is relative to at least this regret, so that tiny differences count for little."""


def measure(scenario: Scenario, episodes: int, seed: int) -> dict[str, Any]:
    """Each heuristic's sharpened regret. ``priority`` is the best order on these episodes."""
    by_station = itertools.product(*map(itertools.permutations, scenario.network.menus))
    orders: list[str] = []
    for order in by_station:
        numbers = [str(activity + 1) for menu in order for activity in menu]
        orders.append(f"priority:{','.join(numbers)}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The optimal regret")  # The row shows the bracket.
        policies = {name: make_policy(name, scenario) for name in (*HEURISTICS[:-1], *orders)}
        result = compare(policies, scenario, episodes, seed)
    best_order = min(orders, key=lambda name: result[name].regret)
    lower, upper = result.optimum or (np.nan, np.nan)
    row = {"lower": lower, "upper": upper}
    for name, measured in zip(HEURISTICS, (*HEURISTICS[:-1], best_order), strict=True):
        row |= {name: result[measured].regret, f"{name}_se": result[measured].regret_se}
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
        # The last kind is "all", so the median and the worst are over all scenarios.
        lines.append([*cells, f"{np.median(excess):.0%}", f"{excess.max():.0%}"])
    return markdown_table(["fails in", *KINDS, "all", "median excess", "worst"], lines)


def _excess(row: dict[str, Any], name: str) -> float:
    """How far a regret lies above the optimum's upper bound, as a share of that bound."""
    regrets = [row[heuristic] for heuristic in HEURISTICS]
    regret = row.get(name, min(regrets) if "best" in name else max(regrets))
    return float(max(regret - row["upper"], 0.0) / max(row["upper"], _LEAST_REGRET))


def run_study(out: str | os.PathLike[str], count: int, seed: int, episodes: int) -> str:
    """Write ``gaps.csv`` and ``gaps.json``, and return the summary table."""
    check_integer("scenarios", count, 1, 100_000)
    check_integer("seed", seed, 0)
    folder = storage.prepare_folder(out)
    rows: list[dict[str, Any]] = []
    scenarios = [random_scenario(seed, number) for number in range(count)]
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
