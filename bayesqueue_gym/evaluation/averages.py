"""What ``long_run`` returns, and a table of several such results."""

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.plots.presenting import Names, Presentable
from bayesqueue_gym.support.intervals import Z_95
from bayesqueue_gym.support.tables import html_table, plus_minus, text_table

_PLOTTED = {
    "mean_present": "mean number present",
    "mean_wait": "mean wait",
    "lost_share": "share lost",
}
"""These figures get a panel each, under these names."""


class _Figures:
    """Each figure has its standard error beside it, and can also be read as ``figures["name"]``."""

    def __getitem__(self, name: str) -> float:
        return float(vars(self)[name])

    def shown(self, name: str) -> str:
        if math.isfinite(self[name]):
            return plus_minus(self[name], Z_95 * self[f"{name}_se"])
        return "-" if math.isnan(self[name]) else "no limit"


@dataclass(frozen=True)
class ClassAverages(_Figures):
    """One class's averages. In a network, each visit to the class counts as an arrival."""

    mean_present: float
    mean_present_se: float
    mean_wait: float
    mean_wait_se: float
    lost_share: float
    lost_share_se: float
    throughput: float
    """Completions in a unit of time."""
    throughput_se: float


@dataclass(frozen=True)
class StationAverages(_Figures):
    utilization: float
    """The station's servers at work, over those on shift. Overtime can take this above 1."""
    utilization_se: float
    throughput: float
    throughput_se: float


@dataclass(frozen=True)
class LongRun(_Figures, Presentable):
    """Averages over time, and over the truths that the prior gives."""

    reward_rate: float
    """Rewards less costs, in a unit of time."""
    reward_rate_se: float
    mean_present: float
    mean_present_se: float
    mean_wait: float
    """All the time that a customer spends waiting, averaged over all who arrive from outside."""
    mean_wait_se: float
    lost_share: float
    """The share of customers who abandon, or find a class full."""
    lost_share_se: float
    by_class: dict[str, ClassAverages] = field(repr=False)
    by_station: dict[str, StationAverages] = field(repr=False)
    waiting_by_slot: tuple[float, ...] = field(repr=False)
    """The mean number who wait in each slot, if there are slots. It is NaN where no run came."""
    duration: float
    """The time that was measured, in all."""
    warm_up: float
    """The time that each run discarded."""
    runs: int
    seed: int
    settled: bool
    growing: tuple[str, ...]
    """The classes whose queues grow without end."""
    scenario: Scenario = field(repr=False)
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain data, with None for a figure that is not finite."""
        by_name = {
            key: {name: _plain(asdict(averages)) for name, averages in vars(self)[key].items()}
            for key in ("by_class", "by_station")
        }
        by_slot = {"waiting_by_slot": [None if math.isnan(x) else x for x in self.waiting_by_slot]}
        return _plain(vars(self)) | by_name | by_slot | {"scenario": self.scenario.to_dict()}

    def rows(self) -> list[dict[str, Any]]:
        """A tidy row for each class."""
        return [
            {"class": name} | _plain(asdict(figures)) for name, figures in self.by_class.items()
        ]

    def table(self) -> tuple[list[str], list[list[str]]]:
        _, header, cells, _ = self._parts()
        return header, cells

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``long_run.json``, ``long_run.csv``, ``long_run.tex`` and the figure."""
        self._write(folder, "long_run", self.to_dict(), format, names)

    def _names(self) -> list[str]:
        return [self.scenario.label, *self.by_class]

    def _figure(self, names: Names) -> Any:
        return _plot(self.scenario, self.by_class, _PLOTTED, names)

    def _parts(self) -> tuple[str, list[str], list[list[str]], list[str]]:
        names = "mean_present", "mean_wait", "lost_share"
        rows = [*self.by_class.items(), ("all", self)]
        cells = [[name, *map(averages.shown, names)] for name, averages in rows]
        notes = [f"reward rate: {self.shown('reward_rate')}"]
        notes += [
            f"utilization of {name}: {station.shown('utilization')}"
            for name, station in self.by_station.items()
        ]
        return _title(self), ["class", "present", "wait", "lost"], cells, [*notes, *self.warnings]

    def __str__(self) -> str:
        return _as_text(*self._parts())

    def _repr_html_(self) -> str:
        return html_table(*self._parts())


@dataclass(frozen=True)
class LongRunTable(Presentable):
    """Several policies' results on one scenario, best first."""

    results: Mapping[str, LongRun]

    def _ranked(self) -> list[tuple[str, LongRun]]:
        return sorted(
            self.results.items(), key=lambda pair: (-pair[1].reward_rate, pair[1].mean_present)
        )

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for name, result in self._ranked():
            plain = {k: v for k, v in _plain(vars(result)).items() if not isinstance(v, dict)}
            texts = {key: "; ".join(plain[key]) for key in ("growing", "warnings")}
            rows.append({"policy": name} | plain | texts | {"scenario": result.scenario.label})
        return rows

    def to_dict(self) -> dict[str, Any]:
        ranked = self._ranked()
        policies = [{"policy": name} | result.to_dict() for name, result in ranked]
        for policy in policies:
            del policy["scenario"]
        return {"scenario": ranked[0][1].scenario.to_dict(), "policies": policies}

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``long_run.json``, ``long_run.csv``, ``long_run.tex`` and the figure."""
        self._write(folder, "long_run", self.to_dict(), format, names)

    def _names(self) -> list[str]:
        return [self._ranked()[0][1].scenario.label, *self.results]

    def _figure(self, names: Names) -> Any:
        ranked = self._ranked()
        plotted = {"reward_rate": "reward rate"} | _PLOTTED
        return _plot(ranked[0][1].scenario, dict(ranked), plotted, names)

    def table(self) -> tuple[list[str], list[list[str]]]:
        names = ("reward_rate", "mean_present", "mean_wait", "lost_share")
        cells = []
        for name, result in self._ranked():
            top_utilization = max(station.utilization for station in result.by_station.values())
            cells.append([name, *map(result.shown, names), f"{top_utilization:.3f}"])
        header = ["policy", "reward rate", "present", "wait", "lost", "top utilization"]
        return header, cells

    def __str__(self) -> str:
        ranked = self._ranked()
        notes = [f"{name}: {note}" for name, result in ranked for note in result.warnings]
        if "optimum" in self.results:
            notes.append("optimum: it is best for the discounted value, not for the long run.")
        return _as_text(_title(ranked[0][1]), *self.table(), notes)


def _plot(
    scenario: Scenario, rows: Mapping[str, _Figures], plotted: Mapping[str, str], names: Names
) -> Any:
    from bayesqueue_gym.plots.dots import Dot, plot_dots
    from bayesqueue_gym.plots.style import shown

    def dot(name: str, figure: str) -> Dot:
        mean = rows[name][figure]
        half = Z_95 * rows[name][f"{figure}_se"]
        return Dot(name, mean, mean - half, mean + half)

    columns = {label: [dot(name, figure) for name in rows] for figure, label in plotted.items()}
    return plot_dots(
        f"{shown(scenario.label, names)} in the long run, 95% intervals", columns, names
    )


def _title(result: LongRun) -> str:
    return (
        f"{result.scenario.label} in the long run: {result.duration:,.0f} units of time after the "
        f"warm-up, seed {result.seed}, 95% intervals"
    )


def _as_text(title: str, header: list[str], cells: list[list[str]], notes: list[str]) -> str:
    return "\n".join([title, text_table(header, cells), *notes])


def _plain(figures: Mapping[str, Any]) -> dict[str, Any]:
    """The figures with lists for tuples, and None for each number that is not finite."""
    endless = {
        key: None for key, x in figures.items() if isinstance(x, float) and not math.isfinite(x)
    }
    return {key: list(x) if isinstance(x, tuple) else x for key, x in figures.items()} | endless
