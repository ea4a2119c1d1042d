"""From a sweep's cells to tables with intervals.

A *run* is one policy that a seed has made. Seeds that made the very same policy count as one run,
whose figures are then averaged over all of their episodes.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesqueue_gym.errors import InputError, check_choice
from bayesqueue_gym.experiments.sweeps.cell import Cell, label_with
from bayesqueue_gym.plots.presenting import Names, Presentable, check_format
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.intervals import half_width, margin_of
from bayesqueue_gym.support.tables import (
    latex_table,
    markdown_table,
    over_optimum,
    plus_minus,
    shortfall,
)

Row = dict[str, Any]
_BOUNDS = ("optimum_lower", "optimum_upper", "regret_lower_bound", "value_upper_bound")
_BESIDE_THE_FIGURES = ("curve", "uses")


@dataclass(frozen=True)
class SweepResult(Presentable):
    cells: list[Row]
    """One row for each cell."""
    summary: list[Row]
    """One row for each scenario and policy, over its seeds."""
    curves: dict[str, dict[str, list[list[Row]]]] = field(default_factory=dict, repr=False)
    """For each scenario and learner, the checkpoints of each seed."""
    lines: dict[str, list[Row]] = field(default_factory=dict, repr=False)
    """For each key that takes several values, the summary's rows with that value as ``x``."""
    names: Names = field(default_factory=dict, repr=False)

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.cells if row["status"] == "failed"]

    @property
    def warned(self) -> list[Row]:
        """A row for each scenario and policy that was scored with a warning."""
        rows = [row for row in (*self.cells, *self.summary) if row.get("warnings")]
        said: dict[tuple[str, str], dict[str, None]] = {}
        for row in rows:
            said.setdefault((row["scenario"], row["policy"]), {})[row["warnings"]] = None
        firsts = {(row["scenario"], row["policy"]): row for row in reversed(rows)}
        return [firsts[key] | {"warnings": " ".join(texts)} for key, texts in said.items()]

    def rows(self) -> list[Row]:
        """The cells as tidy rows, which ``pandas.DataFrame`` takes."""
        return self.cells

    def _tables(self) -> list[tuple[list[str], list[list[str]]]]:
        """One table for each scenario, best first."""
        tables = []
        for scenario in dict.fromkeys(row["scenario"] for row in self.summary):
            rows = sorted((r for r in self.summary if r["scenario"] == scenario), key=shortfall)
            tables.append((_header(rows[0]), [_cells(row) for row in rows]))
        return tables

    def to_latex(self, *, names: Names | None = None) -> str:
        """A ``tabular`` for each scenario. They need the LaTeX package ``booktabs``."""
        shown = self._shown_names(names)
        return "\n".join(latex_table(*table, shown) for table in self._tables())

    def markdown(self) -> str:
        parts = [markdown_table(*table) for table in self._tables()]
        if any(map(_is_one_run, self.summary)):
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

    def _names(self) -> list[str]:
        rows = [*self.cells, *(row for rows in self.lines.values() for row in rows)]
        return [name for row in rows for name in (row["scenario"], row["policy"])]

    def _shown_names(self, names: Names | None) -> Names:
        return {**self.names, **super()._shown_names(names)}

    def _figure(self, names: Names) -> Any:
        from bayesqueue_gym.plots.regret import plot_regrets

        if not self.summary:
            raise InputError("plot: no cell of this sweep has a result.")
        return plot_regrets(self.summary, names=names)

    def plot_line(self, key: str, path: Any = None, *, names: Names | None = None) -> Any:
        """Draw each policy's regret as a line over the values of a key of the grid."""
        from bayesqueue_gym.plots.lines import plot_lines

        rows = self.lines[check_choice("key", key, list(self.lines))]
        return self._finished(plot_lines(rows, key, self._shown_names(names)), path)

    def plot_curves(self, path: Any = None, *, names: Names | None = None) -> Any:
        """Draw the learning curves, with the best other policies and the optimum as lines."""
        from bayesqueue_gym.plots.curves import plot_sweep_curves

        if not self.curves:
            raise InputError("plot_curves: no run of this sweep has more than one checkpoint.")
        figure = plot_sweep_curves(self.curves, self.summary, self._shown_names(names))
        return self._finished(figure, path)

    def save(self, folder: str | os.PathLike[str], format: str = "png") -> None:
        """Write the tables, and the figures in this format."""
        check_format(format)
        folder = storage.prepare_folder(folder)
        for name, rows in (("results.csv", self.cells), ("summary.csv", self.summary)):
            with storage.unless_open_elsewhere(folder / name) as path:
                storage.write_csv(path, rows)
        storage.write_json(folder / "results.json", {"cells": self.cells, "summary": self.summary})
        storage.write_text(folder / "summary.md", self.markdown())
        if self.summary:
            storage.write_text(folder / "summary.tex", self.to_latex())
            self.plot(folder / f"summary.{format}")
        if self.curves:
            self.plot_curves(folder / f"curves.{format}")
        for key in self.lines:
            self.plot_line(key, folder / f"line-{storage.file_name(key)}.{format}")


def _is_one_run(row: Row) -> bool:
    """Whether a row rests on one trained policy, though it is of a learner or has several cells."""
    return bool(row["seeds"] == 1 and (row["learned"] or row["evaluations"] > 1))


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
    if row["is_optimum"]:
        excess = "optimal"
    elif row["over_optimum"] is not None:
        excess = over_optimum(row["regret_median"], row["optimum_lower"], row["optimum_upper"])
    mark = " †" if _is_one_run(row) else ""
    median = f"{row[f'{figure}_median']:.4g}" if row["seeds"] > 1 else ""
    return [row["policy"], interval + mark, median, excess, str(row["seeds"])]


def run_of(cell: Cell, outcome: Mapping[str, Any]) -> object:
    """Return something that is equal for two cells of one row if they scored the same policy."""
    if cell.learned:
        return cell.seed
    # A stored policy is the same under every seed, and has no hash of its behaviour.
    return outcome.get("behaviour")


def _over_runs(runs: list[list[Row]], figure: str, vary: bool) -> Row:
    """The mean with its interval, and the median. All are None where there is no such figure.

    Each run has its cells. ``vary`` says whether the runs are different policies.
    """
    names = [figure, f"{figure}_low", f"{figure}_high", f"{figure}_median"]
    if runs[0][0][figure] is None:
        return dict.fromkeys(names)
    means = [float(np.mean([row[figure] for row in rows])) for rows in runs]
    margins = [
        np.linalg.norm([margin_of(row, figure) for row in rows]) / len(rows) for rows in runs
    ]
    mean = float(np.mean(means))
    half = half_width(means, margins, vary)
    return dict(zip(names, (mean, mean - half, mean + half, float(np.median(means))), strict=True))


def _swept(cell: Cell, taken: Mapping[str, Any]) -> Row:
    """The values that the sweep file gives a cell, each under its key unless that is taken."""
    values = cell.changes | cell.varied
    return {f"setting_{key}" if key in taken else key: value for key, value in values.items()}


def _cell_row(cell: Cell, outcome: Mapping[str, Any]) -> Row:
    row = {
        "scenario": cell.scenario["name"],
        "policy": cell.label,
        "learned": cell.learned,
        "seed": cell.seed,
        "evaluation_seed": cell.evaluation_seed,
        "episodes": cell.episodes,
        **{key: value for key, value in outcome.items() if key not in _BESIDE_THE_FIGURES},
        **{f"setting_{key}": value for key, value in cell.settings.items() if key != "seed"},
    }
    return row | _swept(cell, row | {"steps": None})


def _summary_row(group: list[tuple[Cell, Row]], bounds: Row) -> Row:
    cell, first = group[0]
    runs: dict[object, list[Row]] = {}
    for each, row in group:
        runs.setdefault(each.seed if cell.is_rule else run_of(each, row), []).append(row)
    figures = dict(bounds)
    for figure in ("regret", "value"):
        figures |= _over_runs(list(runs.values()), figure, vary=not cell.is_rule)
    lower = figures["optimum_lower"]
    least = figures["regret_lower_bound"] if lower is None else lower
    gap = None
    if least is not None:
        gap = figures["regret_median"] - least
    elif figures["value_upper_bound"] is not None:
        gap = figures["value_upper_bound"] - figures["value_median"]
    excess = figures["regret_median"] / lower - 1 if lower else None
    # Under a wrong prior or a fixed truth, the policy of that name is not optimal. Cells that an
    # earlier release stored do not say, but those with a fixed truth have no bracket.
    is_optimum = cell.is_optimum and lower is not None and first.get("is_optimum", True)
    row = {
        "scenario": cell.scenario["name"],
        "policy": cell.label,
        "learned": cell.learned,
        "seeds": len(runs),
        "evaluations": len(group),
        **figures,
        "gap_at_most": gap,
        "over_optimum": 0.0 if is_optimum and lower else excess,
        "is_optimum": is_optimum,
        "warnings": "",
    }
    if len(runs) < len(group):
        row["warnings"] = (
            f"Its {len(group)} seeds gave only {len(runs)} different "
            f"{'policy' if len(runs) == 1 else 'policies'}, and count as that many. A function "
            "gets the seed if it has an argument `seed`."
        )
    return row | _swept(cell, row | {"steps": None})


def _lines(firsts: list[Cell], summary: list[Row]) -> dict[str, list[Row]]:
    """For each key that takes several values, the rows with that key taken out of their names."""
    values: dict[str, set[str]] = {}
    for cell in firsts:
        for key, value in (cell.changes | cell.varied).items():
            values.setdefault(key, set()).add(repr(value))

    def line_row(key: str, cell: Cell, row: Row) -> Row:
        changes = {k: v for k, v in cell.changes.items() if k != key}
        varied = {k: v for k, v in cell.varied.items() if k != key}
        return row | {
            "scenario": label_with(cell.base_name, changes),
            "policy": label_with(cell.base_label, varied),
            "x": (cell.changes | cell.varied).get(key),
        }

    return {
        key: [line_row(key, cell, row) for cell, row in zip(firsts, summary, strict=True)]
        for key in values
        if len(values[key]) > 1
    }


def summarize(
    outcomes: Sequence[tuple[Cell, dict[str, Any]]], names: Names | None = None
) -> SweepResult:
    cells = [_cell_row(cell, outcome) for cell, outcome in outcomes]
    groups: dict[tuple[str, str], list[tuple[Cell, Row]]] = {}
    curves: dict[str, dict[str, list[list[Row]]]] = {}
    bounds: dict[str, Row] = {row["scenario"]: dict.fromkeys(_BOUNDS) for row in cells}
    for (cell, outcome), row in zip(outcomes, cells, strict=True):
        scenario = row["scenario"]
        bounds[scenario] |= {name: row[name] for name in _BOUNDS if name in row}
        if row["status"] == "done":
            groups.setdefault((scenario, cell.label), []).append((cell, row))
        if len(outcome.get("curve", ())) > 1:
            curves.setdefault(scenario, {}).setdefault(cell.label, []).append(outcome["curve"])
    summary = [_summary_row(group, bounds[scenario]) for (scenario, _), group in groups.items()]
    firsts = [group[0][0] for group in groups.values()]
    return SweepResult(cells, summary, curves, _lines(firsts, summary), names or {})
