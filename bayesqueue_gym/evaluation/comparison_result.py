"""What ``compare`` returns: each policy's result, their paired differences, and the table."""

import os
from dataclasses import dataclass, field
from typing import Any

from bayesqueue_gym.evaluation.result import Evaluation
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.plots.presenting import Names, Presentable
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import difference_interval, standard_error
from bayesqueue_gym.support.tables import html_table, interval_text, text_table


@dataclass(frozen=True)
class Comparison(Presentable):
    """``comparison[name]`` is that policy's ``Evaluation``. Printed, it is a table."""

    scenario: Scenario | None
    """This is None for a set of tasks."""
    results: dict[str, Evaluation]
    optimum: tuple[float, float] | None
    """The bracket around the optimal regret, where the dynamic programme gives one."""
    yardstick: str
    """A sentence on what the regrets can be held against."""
    regret_lower_bound: float | None = None
    """No policy has less regret. It is the bracket's lower end, or else the best other bound."""
    value_upper_bound: float | None = None
    """No policy is worth more. This is known even where there is no regret."""
    by_task: tuple["Comparison", ...] = field(default=(), repr=False)
    """On a set of tasks, this has each one's table. The other figures are then means over them."""

    @property
    def label(self) -> str:
        return self[self.best].label

    def __getitem__(self, name: str) -> Evaluation:
        return self.results[name]

    @property
    def ranking(self) -> list[str]:
        return sorted(self.results, key=lambda name: _shortfalls(self[name]).mean())

    @property
    def best(self) -> str:
        return self.ranking[0]

    def difference(self, name: str, other: str | None = None) -> tuple[float, float]:
        """How much less ``name`` is worth than ``other`` or the best, and the paired error."""
        paired = _shortfalls(self[name]) - _shortfalls(self[self.best if other is None else other])
        return float(paired.mean()), standard_error(paired)

    def difference_interval(self, name: str, other: str | None = None) -> tuple[float, float]:
        """The 95% interval of ``difference``."""
        worse, better = self[name], self[self.best if other is None else other]
        if worse is better:
            return 0.0, 0.0
        paired = _shortfalls(worse) - _shortfalls(better)
        return difference_interval(paired, worse.unseen_loss, better.unseen_loss)

    def gap(self, name: str) -> tuple[float, float] | None:
        """The most by which ``name`` can be worth less than the optimum, and its standard error."""
        result = self[name]
        if self.regret_lower_bound is not None:
            return result.regret - self.regret_lower_bound, result.regret_se
        if self.value_upper_bound is not None:
            return self.value_upper_bound - result.value, result.value_se
        return None

    def rows(self) -> list[dict[str, Any]]:
        """Every figure of every policy, best first."""
        lower, upper = self.optimum or (None, None)
        rows = []
        for name in self.ranking:
            result = self[name]
            difference, error = self.difference(name)
            low, high = self.difference_interval(name)
            gap = self.gap(name)
            rows.append(
                {
                    "scenario": self.label,
                    "policy": name,
                    **result.to_row(),
                    "difference": difference,
                    "difference_se": error,
                    "difference_low": low,
                    "difference_high": high,
                    "optimum_lower": lower,
                    "optimum_upper": upper,
                    "regret_lower_bound": self.regret_lower_bound,
                    "value_upper_bound": self.value_upper_bound,
                    "gap_at_most": None if gap is None else gap[0],
                }
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        of_set = {"by_task": [table.to_dict() for table in self.by_task]} if self.by_task else {}
        return {
            "scenario": self.scenario and self.scenario.to_dict(),
            "yardstick": self.yardstick,
            "optimum": self.optimum,
            "regret_lower_bound": self.regret_lower_bound,
            "value_upper_bound": self.value_upper_bound,
            "best": self.best,
            "policies": self.rows(),
            **of_set,
        }

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``comparison.json``, ``comparison.csv``, ``comparison.tex`` and the figure."""
        self._write(folder, "comparison", self.to_dict(), format, names)

    def _names(self) -> list[str]:
        return [self.label, *self.results]

    def _figure(self, names: Names) -> Any:
        from bayesqueue_gym.plots.regret import plot_regrets

        return plot_regrets(self.rows(), names)

    def _gap_text(self, name: str) -> str | None:
        result = self[name]
        gap = self.gap(name)
        if gap is None or self.regret_lower_bound == 0:
            return None
        if result.is_optimum:
            return "optimal"
        if self.regret_lower_bound is None:
            high, low = (gap[0] + result.value - end for end in result.value_interval)
        else:
            low, high = (end - self.regret_lower_bound for end in result.regret_interval)
        return interval_text(gap[0], low, high)

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the cells that are printed."""
        cells = []
        for name in self.ranking:
            result = self[name]
            difference, _ = self.difference(name)
            shown = {"value": interval_text(result.value, *result.value_interval)}
            if not result.no_regret:
                shown["regret"] = interval_text(result.regret, *result.regret_interval)
            shown["paired vs best"] = interval_text(
                difference, *self.difference_interval(name), "+"
            )
            if gap := self._gap_text(name):
                shown["from optimum, at most"] = gap
            shown["plain return"] = interval_text(result.discounted_return, *result.return_interval)
            if name == self.best:
                shown["paired vs best"] = "best"
            if self.optimum == (0, 0) and result.clairvoyant_value < 0:
                shown["over optimal cost"] = f"{result.regret / -result.clairvoyant_value:z.2%}"
            cells.append([name, *shown.values()])
        return ["policy", *shown], cells

    def _title(self) -> str:
        first = self[self.best]
        manner = [f"the first {first.horizon:,} steps, "] if first.horizon else []
        if any(result.sharpened for result in self.results.values()):
            manner.append("sharpened, ")
        return (
            f"{self.label}: {first.episodes:,} episodes, seed {first.seed}, "
            f"{''.join(manner)}95% intervals"
        )

    def _notes(self) -> list[str]:
        first = self[self.best]
        if first.no_regret:
            on_regret = f"There is no regret: {first.no_regret}."
        else:
            on_regret = (
                f"Regret is the clairvoyant's value, {first.clairvoyant_value:.4f}, minus the "
                "policy's."
            )
        return [
            on_regret,
            self.yardstick,
            *(f"{name}: {line}." for name in self.ranking if (line := _unusual(self[name]))),
        ]

    def __str__(self) -> str:
        return "\n".join([self._title(), text_table(*self.table()), *self._notes()])

    def _repr_html_(self) -> str:
        return html_table(self._title(), *self.table(), self._notes())


def _shortfalls(result: Evaluation) -> Array:
    """What each episode loses, up to a constant that all policies share."""
    return result.within_tasks(-result.values if result.no_regret else result.regrets)


def _unusual(result: Evaluation) -> str:
    """How a policy was scored, where that is not the plain way and bears on its figure."""
    parts = {
        f"through {', '.join(result.wrappers)}": result.wrappers,
        f"on {result.observation}": result.observation != "belief",
        f"on_empty={result.on_empty}": result.masked_share,
        "not deterministic": not result.deterministic,
        "sees the truth": result.sees_truth,
        "with a warning": result.warnings,
    }
    return "; ".join(part for part, applies in parts.items() if applies)
