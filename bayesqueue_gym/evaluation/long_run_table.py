"""What ``compare`` returns for the long run."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesqueue_gym.evaluation.averages import OF_CUSTOMERS, LongRun, plot_figures, shown
from bayesqueue_gym.plots.presenting import Names, Presentable
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.support.tables import html_table, text_table


@dataclass(frozen=True)
class LongRunTable(Presentable):
    """``table[name]`` is that policy's ``LongRun``. Printed, it is a table with the best first."""

    results: Mapping[str, LongRun]

    def __getitem__(self, name: str) -> LongRun:
        return self.results[name]

    @property
    def ranking(self) -> list[str]:
        def place(name: str) -> tuple[float, float]:
            result = self[name]
            return (result.gap if result.optimum else -result.reward_rate), result.mean_present

        return sorted(self.results, key=place)

    @property
    def best(self) -> str:
        return self.ranking[0]

    def difference(self, name: str, other: str | None = None) -> tuple[float, float]:
        """How much lower ``name``'s reward rate is than ``other``'s or the best, and the error.

        The runs are paired, and where there is an optimum their gaps are used, for less noise.
        """
        worse, better = self[name], self[self.best if other is None else other]
        if not math.isfinite(worse.reward_rate + better.reward_rate):
            return better.reward_rate - worse.reward_rate, math.nan
        paired = _shortfalls(worse) - _shortfalls(better)
        return float(paired.mean()), standard_error(paired)

    def _paired(self, name: str) -> dict[str, Any]:
        figures = zip(("difference", "difference_se"), self.difference(name), strict=True)
        return {key: x if math.isfinite(x) else None for key, x in figures}

    def rows(self) -> list[dict[str, Any]]:
        """A tidy row for each policy."""
        scenario = {"scenario": self[self.best].scenario.label}
        return [
            {"policy": name} | self[name].to_row() | self._paired(name) | scenario
            for name in self.ranking
        ]

    def to_dict(self) -> dict[str, Any]:
        policies = [
            {"policy": name} | self[name].to_dict() | self._paired(name) for name in self.ranking
        ]
        for policy in policies:
            del policy["scenario"]
        return {"scenario": self[self.best].scenario.to_dict(), "policies": policies}

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``long_run.json``, ``long_run.csv``, ``long_run.tex`` and the figure."""
        self._write(folder, "long_run", self.to_dict(), format, names)

    def _names(self) -> list[str]:
        return [self[self.best].scenario.label, *self.results]

    def _figure(self, names: Names) -> Any:
        best = self[self.best]
        first = {"gap": "gap from the optimum"} if best.optimum else {"reward_rate": "reward rate"}
        ranked = {name: self[name] for name in self.ranking}
        return plot_figures(best.scenario, ranked, first | OF_CUSTOMERS, names)

    def table(self) -> tuple[list[str], list[list[str]]]:
        cells = []
        for name in self.ranking:
            result = self[name]
            row = {"reward rate": result.shown("reward_rate")}
            if result.optimum:
                row["gap"] = result.shown("gap")
            row["paired vs best"] = "best" if name == self.best else shown(*self.difference(name))
            row |= zip(("present", "wait", "lost"), map(result.shown, OF_CUSTOMERS), strict=True)
            row |= result.wait_cells()
            busiest = max(station.utilization for station in result.by_station.values())
            row["top utilization"] = f"{busiest:.3f}"
            cells.append([name, *row.values()])
        return ["policy", *row], cells

    def _notes(self) -> list[str]:
        notes = [self[self.best].yardstick]
        for name in self.ranking:
            result = self[name]
            notes += [f"{name}: {note}" for note in (result.remark, *result.warnings) if note]
        return notes

    def __str__(self) -> str:
        return "\n".join([self[self.best].title, text_table(*self.table()), *self._notes()])

    def _repr_html_(self) -> str:
        return html_table(self[self.best].title, *self.table(), self._notes())


def _shortfalls(result: LongRun) -> Array:
    """What each run loses, up to a constant that all policies share."""
    return result.by_run["gap"] if result.optimum else -result.by_run["reward_rate"]
