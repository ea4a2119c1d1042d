"""The leaderboard's tables of presets, from the cells of ``benchmarks/presets.toml``."""

import contextlib
import csv
from pathlib import Path

from bayesqueue_gym import load_scenario
from bayesqueue_gym.support.intervals import Z_95
from bayesqueue_gym.support.tables import markdown_table, over_optimum, plus_minus, shortfall

CELLS = Path("docs/data/presets.csv")
LARGE = ("branches", "many-classes", "service-desk", "weekday", "reentrant")
LEARNERS = ("ppo", "es", "maskable-ppo", "dqn")
LONG_RUN = ("reentrant",)
BOUNDS = ("optimum_lower", "optimum_upper", "regret_lower_bound", "value_upper_bound")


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
        return over_optimum(cell["regret"], bounds["optimum_lower"], bounds["optimum_upper"])
    if not load_scenario(cell["scenario"]).has_unknowns:
        return share(cell["regret"] / -cell["clairvoyant_value"])
    if least := bounds["regret_lower_bound"]:
        return f"≤ {cell['regret'] - least:#.3g}"
    return f"regret {cell['regret']:#.3g}"


def entry(seeds, bounds):
    ordered = sorted(seeds, key=rank if any(bounds.values()) else paired_rank)
    median, worst = (distance(ordered[j], bounds) for j in (len(ordered) // 2, -1))
    return median + f" ({worst.split()[-1]})" * (len(seeds) > 1)


def group_table(presets, columns, boards):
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
    return markdown_table(["preset", "optimal regret", *columns, "best rule"], lines)


def lead_table(rows):
    lines = []
    for (preset, learner), seeds in rows.items():
        if seeds[0].get("best_rule"):
            ordered = sorted(seeds, key=lambda cell: -cell["lead"])
            shown = (ordered[j] for j in (len(ordered) // 2, -1))
            leads = [plus_minus(cell["lead"], Z_95 * cell["lead_se"], "+") for cell in shown]
            lines.append([preset, learner, seeds[0]["best_rule"], *leads])
    return markdown_table(["preset", "learner", "best rule", "median lead", "worst seed's"], lines)


def preset_tables():
    """Return the tables of the large presets, of the leads, and of the rules on the others."""
    rows = by_row(read_cells())
    boards = {}
    for (preset, policy), seeds in rows.items():
        boards.setdefault(preset, {})[policy] = seeds
    others = sorted(boards.keys() - set(LARGE))
    large = group_table(LARGE, [*LEARNERS, "whittle"], boards)
    return [large, lead_table(rows), group_table(others, ["whittle"], boards)]
