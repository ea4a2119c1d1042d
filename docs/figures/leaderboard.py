"""Fills in the tables and pictures of the leaderboard, from its committed cells and agents.

Run it from the repository's root.
"""

import contextlib
import csv
import re
import statistics
from pathlib import Path

from bayesqueue_gym import load_scenario
from bayesqueue_gym.agents.shipped import FOLDER
from bayesqueue_gym.plots.curves import plot_sweep_curves
from bayesqueue_gym.plots.regret import plot_regrets
from bayesqueue_gym.plots.style import save
from bayesqueue_gym.support.intervals import Z_95
from bayesqueue_gym.support.tables import markdown_table, plus_minus, shortfall
from bayesqueue_gym.train.runs import Run

CELLS, PAGE = Path("docs/data/leaderboard.csv"), Path("docs/leaderboard.md")
GROUPS = (
    "paper paper-fast paper-truth switching-curve busy-server",
    "impatient call-centre scout exploration unknown-speed beta poisson exponential lognormal",
    "skills tour criss-cross n-model queueing-bandit",
    "branches many-classes service-desk weekday reentrant",
)
COLUMNS = ("ppo", "ppo (reward=sampled)", "es", "maskable-ppo", "dqn", "whittle")
LONG_RUN = ("reentrant",)
PICTURED = ("impatient", "call-centre", "scout", "paper", "tour", "branches")
BOUNDS = ("optimum_lower", "regret_lower_bound", "value_upper_bound")


def read_cells():
    def value(text):
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(text)
        return {"": None, "True": True, "False": False}.get(text, text)

    with CELLS.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [{k: value(text) for k, text in row.items() if k != "format_version"} for row in rows]


def by_row(cells):
    """The finished cells of each scenario and policy."""
    rows = {}
    for cell in (cell for cell in cells if cell["status"] == "done"):
        rows.setdefault((cell["scenario"], cell["policy"]), []).append(cell)
    return rows


def bounds_of(rows):
    cells = [cell for seeds in rows.values() for cell in seeds]
    return {name: next((c[name] for c in cells if c.get(name)), None) for name in BOUNDS}


def rank(cell):
    return cell.get("long_run_cost") or shortfall(cell)


def paired_rank(cell):
    return -cell["lead"] if cell.get("lead") else rank(cell)


def distance(cell, bounds):
    def share(excess):
        return f"{excess:+,.{0 if excess > 0.995 else 1}%}"

    if cell.get("long_run_cost"):
        return f"cost {cell['long_run_cost']:.2f}"
    if cell["regret"] is None:
        if most := bounds["value_upper_bound"]:
            return f"≤ {most - cell['value']:#.3g}"
        return f"lead {cell['lead']:+.2f}" if cell.get("lead") else f"value {cell['value']:.1f}"
    if bounds["optimum_lower"]:
        return share(cell["regret"] / bounds["optimum_lower"] - 1)
    if not load_scenario(cell["scenario"]).has_unknowns:
        return share(cell["regret"] / -cell["clairvoyant_value"])
    if least := bounds["regret_lower_bound"]:
        return f"≤ {cell['regret'] - least:#.3g}"
    return f"regret {cell['regret']:#.3g}"


def entry(seeds, bounds):
    ordered = sorted(seeds, key=rank if any(bounds.values()) else paired_rank)
    median, worst = (distance(ordered[j], bounds) for j in (len(ordered) // 2, -1))
    return median + f" ({worst.split()[-1]})" * (len(seeds) > 1)


def group_table(presets, boards):
    columns = [name for name in COLUMNS if any(name in boards[preset] for preset in presets)]
    lines = []
    for preset in presets:
        rows, bounds = boards[preset], bounds_of(boards[preset])
        rules = (
            seeds[0]
            for name, seeds in rows.items()
            if name != "optimum" and not seeds[0]["learned"]
        )
        best, optimum = min(rules, key=rank), bounds["optimum_lower"]
        cells = [entry(rows[name], bounds) if name in rows else "" for name in columns]
        cells.append(f"{best['policy']}, {distance(best, bounds)}")
        lines.append([preset, f"{optimum:#.4g}" if optimum else "", *cells])
    header = [name.replace(" (reward=sampled)", ", sampled") for name in columns]
    return markdown_table(["preset", "optimal regret", *header, "best rule"], lines)


def lead_table(rows):
    lines = []
    for (preset, learner), seeds in rows.items():
        if seeds[0].get("best_rule"):
            ordered = sorted(seeds, key=lambda cell: -cell["lead"])
            shown = (ordered[j] for j in (len(ordered) // 2, -1))
            leads = [plus_minus(cell["lead"], Z_95 * cell["lead_se"], "+") for cell in shown]
            lines.append([preset, learner, seeds[0]["best_rule"], *leads])
    return markdown_table(["preset", "learner", "best rule", "median lead", "worst seed's"], lines)


def medians(preset, rows):
    """The learners on their default rewards, and the four best rules."""
    lines = []
    for policy, seeds in rows.items():
        regrets = [cell["regret"] for cell in seeds]
        spread = {"regret_low": min(regrets), "regret_high": max(regrets)}
        median_line = {"scenario": preset, "policy": policy, "regret": statistics.median(regrets)}
        lines.append(median_line | spread | bounds_of(rows) | {"learned": seeds[0]["learned"]})
    rules = [line for line in lines if not line["learned"] and line["policy"] != "optimum"]
    learners = [line for line in lines if line["learned"] and "(" not in line["policy"]]
    return learners + sorted(rules, key=shortfall)[:4]


def draw(boards):
    lines = [line for preset in PICTURED for line in medians(preset, boards[preset])]
    save(
        plot_regrets(lines, bars="median and range of seeds"), Path("docs/figures/leaderboard.png")
    )
    curves = {
        preset: {run.name: [Run.open(run).last_checkpoint().curve] for run in sorted(folders)}
        for preset in PICTURED
        if (folders := list((FOLDER / preset).glob("*")))
    }
    rules = [line for line in lines if not line["learned"]]
    save(plot_sweep_curves(curves, rules), Path("docs/figures/curves.png"))


if __name__ == "__main__":
    rows, boards = by_row(read_cells()), {}
    for (preset, policy), seeds in rows.items():
        boards.setdefault(preset, {})[policy] = seeds
    tables = [*(group_table(group.split(), boards) for group in GROUPS), lead_table(rows)]
    page, table = PAGE.read_text("utf-8"), re.compile(r"^\| preset .*\n(?:\|.*\n)+", re.MULTILINE)
    PAGE.write_text(table.sub(lambda _: tables.pop(0) + "\n", page, len(tables)), "utf-8")
    draw(boards)
