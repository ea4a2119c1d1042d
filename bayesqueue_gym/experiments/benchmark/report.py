"""What ``benchmark`` returns, and the reports that ship with the package."""

import functools
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.experiments.benchmark import scores as statistics
from bayesqueue_gym.experiments.benchmark.suites import BUDGET, EPISODES, SEEDS, SUITES
from bayesqueue_gym.plots.presenting import Names, Presentable
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.tables import html_table, markdown_table, text_table

ROWS = Path(__file__).with_name("rows")
"""This has a folder for each suite, with a saved report for each row of the leaderboard."""
ALLOWANCE = 1.05
"""A run is marked if it took more than this many times the budget of steps."""
_ARRAYS = ("scores", "score_errors", "regrets", "optimal_regrets", "steps", "policies")


@dataclass(frozen=True, eq=False)
class Report(Presentable):
    """An agent's results on a suite. Printed, it is a table with the shipped rows beside it.

    A *run* is one seed on one task. Each array has a row for each seed and a column for each task.
    """

    name: str
    suite: str
    track: str
    uses: str
    """What the agent takes from the scenario, beyond its discount factor."""
    budget: int
    episodes: int
    tasks: list[str]
    seeds: list[int]
    scores: Array = field(repr=False)
    """The optimum's regret divided by the run's, on the same episodes. 1 is the optimum."""
    score_errors: Array = field(repr=False)
    """The standard error of each score, from its episodes alone."""
    regrets: Array = field(repr=False)
    optimal_regrets: Array = field(repr=False)
    steps: Array = field(repr=False)
    """The steps that each run took in its environments."""
    policies: Array = field(repr=False)
    """Within a task, seeds that gave the very same policy have the same number here."""
    curves: list[dict[str, Any]] = field(repr=False)
    """The learning curves, as tidy rows: one for each policy that a run yielded."""
    warnings: list[str]
    version: str

    @functools.cached_property
    def score(self) -> float:
        """The interquartile mean of all runs' scores."""
        return float(statistics.interquartile_mean(self.scores))

    @functools.cached_property
    def score_interval(self) -> tuple[float, float]:
        """The 95% interval of ``score``, by a bootstrap that redraws the seeds within each task."""
        return statistics.score_interval(self._runs)

    @property
    def over_budget(self) -> Array:
        """Whether each run took over 5% more steps than the budget."""
        return np.asarray(self.steps > ALLOWANCE * self.budget)

    @property
    def label(self) -> str:
        """The name, and the track for an agent that learned in an environment."""
        return f"{self.name} ({self.track})" if self.steps.any() else self.name

    @property
    def shipped(self) -> list["Report"]:
        """The reports that ship for this suite."""
        return shipped_reports(self.suite) if self.suite in SUITES else []

    def chance_of_improving(self, other: "Report") -> tuple[float, float, float]:
        """The chance that a run beats one of ``other``'s on a task, and its interval's two ends."""
        if self.tasks != other.tasks:
            raise InputError("other: this report is of other tasks.")
        return statistics.chance_of_improvement(self._runs, other._runs)

    @property
    def _runs(self) -> statistics.Runs:
        return statistics.Runs(self.scores, self.score_errors, self.policies)

    @property
    def distinct_runs(self) -> list[int]:
        """How many different policies the seeds gave, for each task."""
        return [len(set(column)) for column in self.policies.T.tolist()]

    def rows(self) -> list[dict[str, Any]]:
        """A tidy row for each run."""
        about = {"agent": self.name, "suite": self.suite, "track": self.track}
        return [
            about
            | {"task": task, "seed": seed, "score": self.scores[s, t].item()}
            | {"score_se": self.score_errors[s, t].item(), "regret": self.regrets[s, t].item()}
            | {"optimal_regret": self.optimal_regrets[s, t].item()}
            | {"steps": self.steps[s, t].item(), "over_budget": self.over_budget[s, t].item()}
            for t, task in enumerate(self.tasks)
            for s, seed in enumerate(self.seeds)
        ]

    def _ranked(self) -> list[tuple[str, "Report"]]:
        """This report and the shipped ones, best first, each with a label of its own."""
        labelled = {report.label: report for report in self.shipped}
        labelled[f"{self.label}, yours" if self.label in labelled else self.label] = self
        return sorted(labelled.items(), key=lambda pair: -pair[1].score)

    def summary_cells(self) -> list[str]:
        """The cells of this agent's row that do not depend on any other."""
        low, high = self.score_interval
        fewest, most = min(self.distinct_runs), max(self.distinct_runs)
        runs = str(most) if fewest == most else f"{fewest} to {most}"
        steps = f"{self.steps.max():,}" + (" ‡" if self.over_budget.any() else "")
        return [f"{self.score:.3f}", f"{low:.3f} to {high:.3f}", runs, steps]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the cells that are printed, with a row for each agent."""
        header = ["agent", "score", "95% interval", "runs a task", "most steps"]
        ranked = self._ranked()
        rows = [[label, *report.summary_cells()] for label, report in ranked]
        if len(ranked) > 1:
            header.append("chance that yours is better")
            for cells, (_, report) in zip(rows, ranked, strict=True):
                text = "{:.2f} ({:.2f} to {:.2f})".format(*self.chance_of_improving(report))
                cells.append("yours" if report is self else text)
        return header, rows

    def task_table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the cells of this agent's scores on each task."""
        by_task = zip(
            self.tasks, self.scores.T, self.regrets.T, self.optimal_regrets.T, strict=True
        )
        rows = [
            [task, *(f"{pick(scores):.3f}" for pick in (np.median, np.min, np.max))]
            + [f"{np.median(each):.4g}" for each in (regrets, optimal)]
            for task, scores, regrets, optimal in by_task
        ]
        header = ["task", "median score", "worst", "best", "median regret", "optimum's regret"]
        return header, rows

    def _title(self) -> str:
        return (
            f"{self.name} on {self.suite}, track {self.track}: {len(self.seeds)} seeds, "
            f"{self.budget:,} steps a run, {self.episodes:,} episodes"
        )

    def _notes(self) -> list[str]:
        notes = [
            "A score is the optimum's regret over the agent's, as the runs' interquartile mean.",
            f"What {self.name} takes from the scenario: {self.uses}.",
        ]
        if self.shipped and (self.budget, self.episodes, len(self.seeds)) != (
            BUDGET,
            EPISODES,
            SEEDS,
        ):
            notes.append(
                f"This is not the standard protocol, under which the shipped rows had {SEEDS} "
                f"seeds, {BUDGET:,} steps and {EPISODES:,} episodes."
            )
        if self.over_budget.any():
            notes.append(
                f"‡ {self.over_budget.sum()} runs took over 5% more steps than the budget."
            )
        return [*notes, *self.warnings]

    def __str__(self) -> str:
        tables = text_table(*self.table()), text_table(*self.task_table())
        return "\n\n".join([self._title(), *tables, "\n".join(self._notes())])

    def _repr_html_(self) -> str:
        by_task = html_table("By task", *self.task_table(), self._notes())
        return html_table(self._title(), *self.table()) + by_task

    def markdown(self) -> str:
        uses = [[label, report.uses] for label, report in self._ranked()]
        tables = self.table(), self.task_table(), (["agent", "takes from the scenario"], uses)
        parts = [markdown_table(*table) for table in tables]
        return "\n\n".join([f"# {self._title()}", *parts, *self._notes()]) + "\n"

    def _names(self) -> list[str]:
        return [self.name, self.suite, *self.tasks, *dict(self._ranked())]

    def _shown_names(self, names: Names | None) -> Names:
        """A new name for the agent replaces its whole label."""
        shown = dict(super()._shown_names(names))
        label = next(label for label, report in self._ranked() if report is self)
        return shown | ({label: shown.pop(self.name)} if self.name in shown else {})

    def _figure(self, names: Names) -> Any:
        from bayesqueue_gym.plots.dots import Dot, plot_dots

        dots = [Dot(label, each.score, *each.score_interval) for label, each in self._ranked()]
        axis = "score, with its 95% interval\n(1 is the optimum)"
        return plot_dots(names.get(self.suite, self.suite), {axis: dots}, names)

    def plot_curves(self, path: Any = None, *, names: Names | None = None) -> Any:
        """Draw the score against the steps on each task, for an agent that yielded policies."""
        from bayesqueue_gym.plots.curves import plot_scores

        if not self._has_curves:
            raise InputError("plot_curves: the agent gave one policy a run. Yield several.")
        curves: dict[str, dict[int, list[dict[str, Any]]]] = {}
        for point in self.curves:
            curves.setdefault(point["task"], {}).setdefault(point["seed"], []).append(point)
        by_task = {task: list(seeds.values()) for task, seeds in curves.items()}
        self._shown_names(names)
        return self._finished(plot_scores(self.name, by_task, names or {}), path)

    @property
    def _has_curves(self) -> bool:
        return len(self.curves) > self.scores.size

    def to_dict(self) -> dict[str, Any]:
        """Plain data, which ``load`` reads back."""
        stored = {f.name: getattr(self, f.name) for f in fields(self)}
        summary = {"score": self.score, "score_interval": list(self.score_interval)}
        return summary | stored | {name: stored[name].tolist() for name in _ARRAYS}

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``report`` as JSON, CSV, LaTeX, Markdown and a figure, and ``scores.csv``.

        The last has a row for each seed and a column for each task. An agent that yielded several
        policies in a run also gets ``curves.csv`` and its figure.
        """
        self._write(folder, "report", self.to_dict(), format, names)
        path = Path(folder)
        storage.write_text(path / "report.md", self.markdown())
        by_seed = [dict(zip(self.tasks, scores, strict=True)) for scores in self.scores.tolist()]
        storage.write_csv(path / "scores.csv", by_seed)
        if self._has_curves:
            storage.write_csv(path / "curves.csv", self.curves)
            self.plot_curves(path / f"curves.{format}", names=names)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Report":
        """Read a saved report, from its folder or from its JSON file."""
        file = Path(path, "report.json") if Path(path).is_dir() else Path(path)
        data = storage.read_json(file)
        try:
            stored = {f.name: data[f.name] for f in fields(cls)}
        except KeyError as error:
            raise InputError(f"{file}: not a benchmark's report, as it lacks {error}.") from None
        stored |= {name: np.array(stored[name]) for name in _ARRAYS}
        return cls(**stored)


def shipped_reports(suite: str) -> list[Report]:
    """Return the leaderboard's reports on a suite, best first."""
    return list(_shipped(suite))


@functools.cache
def _shipped(suite: str) -> tuple[Report, ...]:
    reports = map(Report.load, sorted((ROWS / suite).glob("*.json")))
    return tuple(sorted(reports, key=lambda report: -report.score))
