"""What ``long_run`` returns."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.waiting_times import Waits
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.plots.presenting import Names, Presentable
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_95
from bayesqueue_gym.support.tables import html_table, plus_minus, text_table

OF_CUSTOMERS = {
    "mean_present": "mean number present",
    "mean_wait": "mean wait",
    "lost_share": "share lost",
}
"""These figures get a column and a panel each. The panels have these names."""
_SHOWN_SHARE = 0.95
"""A table has this quantile of the wait."""


def shown(estimate: float, error: float) -> str:
    if math.isfinite(estimate):
        return plus_minus(estimate, Z_95 * error)
    return "-" if math.isnan(estimate) else "no limit"


class Figures:
    """Each figure has its standard error beside it, and can also be read as ``figures["name"]``."""

    def __getitem__(self, name: str) -> float:
        return float(vars(self)[name])

    def shown(self, name: str) -> str:
        return shown(self[name], self[f"{name}_se"])

    def to_row(self) -> dict[str, Any]:
        """The fields that are single values, with None for a number that is not finite."""
        row = {key: x for key, x in vars(self).items() if isinstance(x, float | int | str)}
        return row | {
            k: None for k, x in row.items() if isinstance(x, float) and not math.isfinite(x)
        }

    def to_dict(self) -> dict[str, Any]:
        return self.to_row()


@dataclass(frozen=True)
class _OfWaits(Figures):
    waits: Waits | None = field(default=None, repr=False, compare=False, kw_only=True)

    def _followed(self) -> Waits:
        if self.waits is None:
            raise InputError("waits: this run did not follow its customers. Pass waits=True.")
        return self.waits

    def service_level(self, within: float) -> float:
        """The share of all arrivals whose service starts within this time."""
        return self._followed().service_level(within)[0]

    def service_level_se(self, within: float) -> float:
        return self._followed().service_level(within)[1]

    def wait_quantile(self, share: float) -> float:
        """The wait that this share of all arrivals do not exceed. Leaving unserved ends a wait."""
        return self._followed().quantile(share)[0]

    def wait_quantile_se(self, share: float) -> float:
        return self._followed().quantile(share)[1]

    def wait_cells(self) -> dict[str, str]:
        """The columns that a table gains if the customers were followed."""
        if self.waits is None:
            return {}
        return {
            "served at once": shown(*self.waits.service_level(0)),
            f"{_SHOWN_SHARE:.0%} wait at most": shown(*self.waits.quantile(_SHOWN_SHARE)),
        }

    def to_dict(self) -> dict[str, Any]:
        return self.to_row() | ({"waits": self.waits.to_dict()} if self.waits else {})


@dataclass(frozen=True)
class ClassAverages(_OfWaits):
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
class SlotAverages(_OfWaits):
    """One slot of a working day. Its service levels and quantiles are of those who arrive in it."""

    mean_waiting: float
    """The mean number who wait. It is NaN if no run came to the slot."""
    mean_waiting_se: float


@dataclass(frozen=True)
class StationAverages(Figures):
    utilization: float
    """The station's servers at work, over those on shift. Overtime can take this above 1."""
    utilization_se: float
    throughput: float
    throughput_se: float


@dataclass(frozen=True)
class StreamAverages(Figures):
    refused_share: float
    """The share of the stream's customers who are turned away."""
    refused_share_se: float
    shares: dict[str, float]
    """The share who are sent to each of its classes."""
    shares_se: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        by_class = {"shares": self.shares, "shares_se": self.shares_se}
        return self.to_row() | {
            key: dict(zip(shares, _plain_list(shares.values()), strict=True))
            for key, shares in by_class.items()
        }


@dataclass(frozen=True)
class LongRun(_OfWaits, Presentable):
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
    """The share of customers who abandon, find a class full, or are turned away by a stream."""
    lost_share_se: float
    by_class: dict[str, ClassAverages] = field(repr=False)
    by_station: dict[str, StationAverages] = field(repr=False)
    waiting_by_slot: tuple[float, ...] = field(repr=False)
    """The ``mean_waiting`` of each slot, if there are slots."""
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

    gap: float = math.nan
    """The optimal reward rate less the policy's. It is NaN if there is ``no_gap``."""
    gap_se: float = math.nan
    no_gap: str | None = None
    """Why no optimum is known."""
    optimum: tuple[float, float] | None = None
    """The bounds on the optimal reward rate. ``gap_se`` allows for their distance."""
    yardstick: str = field(default="", repr=False)
    remark: str | None = field(default=None, repr=False)
    """These are sentences on the optimum, and on the policy."""
    by_slot: tuple[SlotAverages, ...] = field(default=(), repr=False)
    by_stream: dict[str, StreamAverages] = field(default_factory=dict, repr=False)
    by_run: dict[str, Array] = field(default_factory=dict, repr=False, compare=False)
    """The main figures of each run. Run i has the same truth for every policy, given the seed."""

    def to_row(self) -> dict[str, Any]:
        low, high = self.optimum or (None, None)
        return super().to_row() | {
            "no_gap": self.no_gap,
            "remark": self.remark,
            "optimum_lower": low,
            "optimum_upper": high,
            "waiting_by_slot": _plain_list(self.waiting_by_slot),
            "growing": "; ".join(self.growing),
            "warnings": "; ".join(self.warnings),
        }

    def to_dict(self) -> dict[str, Any]:
        """Plain data, with None for a figure that is not finite."""
        return super().to_dict() | {
            "by_class": {name: each.to_dict() for name, each in self.by_class.items()},
            "by_station": {name: each.to_dict() for name, each in self.by_station.items()},
            "by_stream": {name: each.to_dict() for name, each in self.by_stream.items()},
            "by_slot": [each.to_dict() for each in self.by_slot],
            "by_run": {name: _plain_list(each.tolist()) for name, each in self.by_run.items()},
            "growing": list(self.growing),
            "warnings": list(self.warnings),
            "scenario": self.scenario.to_dict(),
        }

    def as_curve_point(self) -> dict[str, Any]:
        """What a learning curve keeps."""
        row = self.to_row()
        figures = ("reward_rate", "gap") if self.optimum else ("reward_rate",)
        return {key: row[key] for name in figures for key in (name, f"{name}_se")}

    def rows(self) -> list[dict[str, Any]]:
        """A tidy row for each class."""
        return [{"class": name} | figures.to_row() for name, figures in self.by_class.items()]

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows: list[tuple[str, _OfWaits]] = [*self.by_class.items(), ("all", self)]
        cells = [
            [name, *map(each.shown, OF_CUSTOMERS), *each.wait_cells().values()]
            for name, each in rows
        ]
        return ["class", "present", "wait", "lost", *self.wait_cells()], cells

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``long_run.json``, ``long_run.csv``, ``long_run.tex`` and the figure."""
        self._write(folder, "long_run", self.to_dict(), format, names)

    def _names(self) -> list[str]:
        return [self.scenario.label, *self.by_class]

    def _figure(self, names: Names) -> Any:
        return plot_figures(self.scenario, self.by_class, OF_CUSTOMERS, names)

    @property
    def title(self) -> str:
        return (
            f"{self.scenario.label} in the long run: {self.duration:,.0f} units of time after the "
            f"warm-up, seed {self.seed}, 95% intervals"
        )

    def _notes(self) -> list[str]:
        notes = [f"reward rate: {self.shown('reward_rate')}"]
        if self.optimum:
            notes.append(f"gap from the optimum: {self.shown('gap')}")
        notes += [
            f"utilization of {name}: {station.shown('utilization')}"
            for name, station in self.by_station.items()
        ]
        notes += [
            f"share of {name} turned away: {stream.shown('refused_share')}"
            for name, stream in self.by_stream.items()
        ]
        return [*notes, *filter(None, (self.yardstick, self.remark)), *self.warnings]

    def __str__(self) -> str:
        return "\n".join([self.title, text_table(*self.table()), *self._notes()])

    def _repr_html_(self) -> str:
        return html_table(self.title, *self.table(), self._notes())


def plot_figures(
    scenario: Scenario, rows: Mapping[str, Figures], panels: Mapping[str, str], names: Names
) -> Any:
    """Draw a panel for each of these figures, with a dot for each row."""
    from bayesqueue_gym.plots import style
    from bayesqueue_gym.plots.dots import Dot, plot_dots

    def dot(name: str, figure: str) -> Dot:
        mean = rows[name][figure]
        half = Z_95 * rows[name][f"{figure}_se"]
        return Dot(name, mean, mean - half, mean + half)

    columns = {label: [dot(name, figure) for name in rows] for figure, label in panels.items()}
    title = f"{style.shown(scenario.label, names)} in the long run, 95% intervals"
    return plot_dots(title, columns, names)


def _plain_list(numbers: Any) -> list[float | None]:
    return [x if math.isfinite(x) else None for x in numbers]
