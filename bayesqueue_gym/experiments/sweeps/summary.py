"""From a sweep's cells to tables with intervals."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.experiments.sweeps.cell import Cell
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.intervals import half_width
from bayesqueue_gym.support.tables import markdown_table, plus_minus, shortfall
from bayesqueue_gym.train.runs import Run

Row = dict[str, Any]
_BOUNDS = ("optimum_lower", "optimum_upper", "regret_lower_bound", "value_upper_bound")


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
            rows = sorted((r for r in self.summary if r["scenario"] == scenario), key=shortfall)
            parts.append(markdown_table(_header(rows[0]), [_cells(row) for row in rows]))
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


def draw_learning(result: SweepResult, folder: Path) -> None:
    """Write ``curves.png``, if the folder's runs have more than one checkpoint."""
    from bayesqueue_gym.plots.curves import plot_sweep_curves
    from bayesqueue_gym.plots.regret import MOST_PANELS
    from bayesqueue_gym.plots.style import save

    curves: dict[str, dict[str, list[Any]]] = {}
    for row in (row for row in result.cells if row.get("run")):
        with contextlib.suppress(InputError):  # A user may have moved a run away.
            last = Run.open(folder / row["run"]).last_checkpoint()
            if last and len(last.curve) > 1:
                by_policy = curves.setdefault(row["scenario"], {})
                by_policy.setdefault(row["policy"], []).append(last.curve)
    if curves:
        shown = dict(itertools.islice(curves.items(), MOST_PANELS))
        save(plot_sweep_curves(shown, result.summary), folder / "curves.png")


def _header(row: Row) -> list[str]:
    lower, upper = row["optimum_lower"], row["optimum_upper"]
    figure = "regret"
    digits = 6 if lower and f"{lower:.4g}" == f"{upper:.4g}" else 4
    yardstick = "" if lower is None else f" (optimum {lower:.{digits}g} to {upper:.{digits}g})"
    if row["regret"] is None:
        figure = "value"
        bound = row["value_upper_bound"]
        yardstick = "" if bound is None else f" (optimum at most {bound:.5g})"
    elif lower is None and row["regret_lower_bound"] is not None:
        yardstick = f" (optimum at least {row['regret_lower_bound']:.4g})"
    distance = "from optimum, at most" if lower is None else "over optimum"
    return [row["scenario"] + yardstick, f"{figure}, 95% interval", "median", distance, "seeds"]


def _cells(row: Row) -> list[str]:
    figure = "value" if row["regret"] is None else "regret"
    interval = plus_minus(row[figure], row[f"{figure}_high"] - row[figure])
    excess = "" if row["gap_at_most"] is None else f"{row['gap_at_most']:.3g}"
    if row["over_optimum"] is not None:
        excess = f"{row['over_optimum']:+.1%}"
    mark = " †" if row["learned"] and row["seeds"] == 1 else ""
    median = f"{row[f'{figure}_median']:.4g}" if row["seeds"] > 1 else ""
    return [row["policy"], interval + mark, median, excess, str(row["seeds"])]


def _over_seeds(rows: list[Row], figure: str) -> Row:
    """The mean with its interval, and the median. All are None where there is no such figure."""
    names = [figure, f"{figure}_low", f"{figure}_high", f"{figure}_median"]
    by_seed = [row[figure] for row in rows]
    if None in by_seed:
        return dict.fromkeys(names)
    mean = float(np.mean(by_seed))
    half = half_width(by_seed, [row[f"{figure}_se"] for row in rows], rows[0]["learned"])
    median = float(np.median(by_seed))
    return dict(zip(names, (mean, mean - half, mean + half, median), strict=True))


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
    bounds: dict[str, Row] = {row["scenario"]: dict.fromkeys(_BOUNDS) for row in cells}
    for row in cells:
        bounds[row["scenario"]] |= {name: row[name] for name in _BOUNDS if name in row}
    summary = []
    for (scenario, policy), rows in groups.items():
        figures = _over_seeds(rows, "regret") | _over_seeds(rows, "value") | bounds[scenario]
        lower = figures["optimum_lower"]
        least = figures["regret_lower_bound"] if lower is None else lower
        gap = None
        if least is not None:
            gap = figures["regret_median"] - least
        elif figures["value_upper_bound"] is not None:
            gap = figures["value_upper_bound"] - figures["value_median"]
        summary.append(
            {
                "scenario": scenario,
                "policy": policy,
                "learned": rows[0]["learned"],
                "seeds": len(rows),
                **figures,
                "gap_at_most": gap,
                "over_optimum": figures["regret_median"] / lower - 1 if lower else None,
            }
        )
    return SweepResult(cells, summary)
