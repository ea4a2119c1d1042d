"""From a sweep's cells to tables with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesqueue_gym import storage
from bayesqueue_gym.evaluation.tables import markdown_table, plus_minus
from bayesqueue_gym.intervals import half_width
from bayesqueue_gym.sweeps.cell import Cell

Row = dict[str, Any]


@dataclass(frozen=True)
class SweepResult:
    cells: list[Row]
    """One row for each cell."""
    summary: list[Row]
    """One row for each scenario and policy, over its seeds."""

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.cells if row["status"] == "failed"]

    @property
    def warned(self) -> list[Row]:
        """A cell for each scenario and policy that was scored with a warning."""
        rows = [row for row in self.cells if row.get("warnings")]
        return list({(row["scenario"], row["policy"]): row for row in rows}.values())

    def markdown(self) -> str:
        """One table for each scenario, best first."""
        parts = []
        for scenario in dict.fromkeys(row["scenario"] for row in self.summary):
            rows = sorted(
                (r for r in self.summary if r["scenario"] == scenario), key=lambda r: r["regret"]
            )
            lower, upper = rows[0]["optimum_lower"], rows[0]["optimum_upper"]
            yardstick = "" if lower is None else f" (optimum {lower:.4g} to {upper:.4g})"
            header = [
                f"{scenario}{yardstick}",
                "regret, 95% interval",
                "median",
                "over optimum",
                "seeds",
            ]
            parts.append(markdown_table(header, [_cells(row) for row in rows]))
        if any(row["learned"] and row["seeds"] == 1 for row in self.summary):
            parts.append("† One training seed: the interval leaves out the spread between seeds.")
        if self.warned:
            warned = [[r["scenario"], r["policy"], r["warnings"]] for r in self.warned]
            parts.append(markdown_table(["warned", "policy", "warning"], warned))
        if self.failures:
            failed = [
                [r["scenario"], r["policy"], str(r["seed"]), r["error"]] for r in self.failures
            ]
            parts.append(markdown_table(["failed", "policy", "seed", "error"], failed))
        return "\n\n".join(parts) + "\n"

    def save(self, folder: Path) -> None:
        from bayesqueue_gym.plots.regret import plot_regrets
        from bayesqueue_gym.plots.style import save

        for name, rows in (("results.csv", self.cells), ("summary.csv", self.summary)):
            with storage.unless_open_elsewhere(folder / name) as path:
                storage.write_csv(path, rows)
        storage.write_json(folder / "results.json", {"cells": self.cells, "summary": self.summary})
        storage.write_text(folder / "summary.md", self.markdown())
        if self.summary:
            save(plot_regrets(self.summary), folder / "summary.png")


def _cells(row: Row) -> list[str]:
    interval = plus_minus(row["regret"], row["regret_high"] - row["regret"])
    excess = "" if row["over_optimum"] is None else f"{row['over_optimum']:+.1%}"
    mark = " †" if row["learned"] and row["seeds"] == 1 else ""
    median = f"{row['regret_median']:.4g}" if row["seeds"] > 1 else ""
    return [row["policy"], interval + mark, median, excess, str(row["seeds"])]


def summarize(outcomes: Sequence[tuple[Cell, dict[str, Any]]]) -> SweepResult:
    cells = [
        {
            "scenario": cell.scenario["name"],
            "policy": cell.label,
            "learned": cell.learned,
            "seed": cell.seed,
            "evaluation_seed": cell.evaluation_seed,
            "episodes": cell.episodes,
            **outcome,
            **{f"setting_{key}": value for key, value in cell.settings.items() if key != "seed"},
        }
        for cell, outcome in outcomes
    ]
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in cells:
        if row["status"] == "done":
            groups.setdefault((row["scenario"], row["policy"]), []).append(row)
    optima = {
        r["scenario"]: (r["optimum_lower"], r["optimum_upper"])
        for r in cells
        if "optimum_lower" in r
    }
    summary = []
    for (scenario, policy), rows in groups.items():
        regrets = [row["regret"] for row in rows]
        mean, median = float(np.mean(regrets)), float(np.median(regrets))
        half = half_width(regrets, [row["regret_se"] for row in rows], rows[0]["learned"])
        lower, upper = optima.get(scenario, (None, None))
        summary.append(
            {
                "scenario": scenario,
                "policy": policy,
                "learned": rows[0]["learned"],
                "seeds": len(rows),
                "regret": mean,
                "regret_low": mean - half,
                "regret_high": mean + half,
                "regret_median": median,
                "value": float(np.mean([row["value"] for row in rows])),
                "optimum_lower": lower,
                "optimum_upper": upper,
                "over_optimum": median / lower - 1 if lower else None,
            }
        )
    return SweepResult(cells, summary)
