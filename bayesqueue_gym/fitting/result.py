"""What ``fit`` returns."""

import math
import os
import shlex
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesqueue_gym.display.tables import (
    html_table,
    text_table,
)
from bayesqueue_gym.fitting.report import BETTER, summary, tables, verdict, write_report
from bayesqueue_gym.fitting.request import DAY, Request
from bayesqueue_gym.fitting.scenario_file import check_target, to_toml
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.system import storage

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.checks import Checks
    from bayesqueue_gym.fitting.numbers import Floats
    from bayesqueue_gym.fitting.prediction import Prediction
    from bayesqueue_gym.fitting.profile import Profile
    from bayesqueue_gym.fitting.rates import Rate, Watch
    from bayesqueue_gym.fitting.rewards import Reward


@dataclass(frozen=True)
class ClassFit:
    """One class's estimates. A rate has a ``value``, and its interval's ``low`` and ``high``."""

    name: str
    rows: int
    arrival_rate: "Rate"
    service_rate: "Rate"
    abandonment_rate: "Rate | None"
    reward: "Reward"
    mean_wait: float
    abandoned_share: float
    """These two are the log's own."""
    hourly_rates: tuple[float, ...] = field(default=(), repr=False)
    """With a profile, the arrival rate in each hour."""

    @property
    def rates(self) -> dict[str, "Rate"]:
        names = ("arrival_rate", "service_rate", "abandonment_rate")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def to_table(self) -> dict[str, Any]:
        """As a scenario file has it. ``high`` and ``low`` stay exact, since events must match."""
        exact = ("family", "high", "low", "varied")
        reward = {k: v if k in exact else float(f"{v:.6g}") for k, v in self.reward.table.items()}
        rates = {name: float(f"{rate.value:.6g}") for name, rate in self.rates.items()}
        hourly = {"arrival_rate": [float(f"{rate:.4g}") for rate in self.hourly_rates]}
        return {
            "name": self.name,
            **rates,
            **(hourly if self.hourly_rates else {}),
            "reward": reward,
        }


@dataclass(frozen=True)
class Fit:
    """A fitted ``scenario``, with how it was estimated. Printed, it is the report."""

    scenario: Scenario
    classes: tuple[ClassFit, ...]
    request: Request = field(repr=False)
    rows: int
    """How many rows the log has, empty ones aside."""
    left_out: "dict[tuple[str, str], Floats]" = field(repr=False)
    """Row numbers, as a spreadsheet counts them, by what they are left out of and by cause."""
    watch: "Watch | None" = field(repr=False)
    checks: "Checks" = field(repr=False)
    predictions: "list[Prediction] | None" = field(repr=False)
    """The fitted model's waits and abandonment, if the log has waits to hold them against."""
    cautions: tuple[str, ...] = field(default=(), repr=False)
    """What may have moved a rate. The summary begins with these."""
    notes: tuple[str, ...] = field(default=(), repr=False)
    """How the log was read."""
    profile: "Profile | None" = field(default=None, repr=False)
    model_waiting: tuple[float, ...] = field(default=(), repr=False)
    """With a profile, the model's mean number who wait in each hour."""
    source: str = field(default="", repr=False)

    @property
    def waits(self) -> tuple[float, float, float] | None:
        """The mean wait of all: the log's, the model's, and half the interval of that."""
        pairs = zip(self.classes, self.predictions or (), strict=False)
        rows = np.array(
            [(c.mean_wait, *p[:2], c.rows) for c, p in pairs if c.mean_wait + p.wait >= 0]
        )
        return tuple(np.average(rows[:, :3], 0, rows[:, 3]).tolist()) if len(rows) else None

    @property
    def _waits_differ(self) -> bool:
        seen, model, error = self.waits or (0, 0, 0)
        return abs(seen - model) > error + 0.25 * max(seen, model)

    @property
    def better_command(self) -> str | None:
        """The command that would fit a profile, where steady rates or the given servers are off."""
        has_clock, request = self.checks.hourly is not None, self.request
        is_off = self.checks.varies_by_hour or (self._waits_differ and has_clock)
        if not is_off or not self.watch or (request.profile and not request.servers):
            return None
        weeks = (self.watch.ends[-1] - self.watch.begins[0]) / (7 * DAY)
        changes: dict[str, Any] = {"profile": request.profile or ("week" if weeks > 1.8 else "day")}
        if any(math.isfinite(c.mean_wait) for c in self.classes):
            changes |= {"servers": None, "preemptive": None}
        out = f"{self.scenario.label}-{changes['profile']}.toml"
        return request.model_copy(update=changes).command(self.source or "LOG", out)

    def next_command(self, path: str | os.PathLike[str]) -> str:
        """One that soon shows some rules' waits and losses, given the scenario's file."""
        from bayesqueue_gym.fitting.prediction import affordable_duration

        rules = ["first-come", "greedy", "max-weight"]
        rules += ["r-mu-theta"] * any(c.abandonment_rate for c in self.scenario.classes)
        duration = f"{affordable_duration(self.scenario):g}"
        words = ["--scenario", os.fspath(path), "--long-run", "--duration", duration]
        return shlex.join(["bayesqueue", "compare", *words, "--policy", *rules])

    @property
    def misfits(self) -> list[str]:
        """A sentence or two on each way in which the model does not fit the log."""
        found = list(self.checks.misfits)
        for c, own in zip(self.classes, self.scenario.network.activities, strict=True):
            mean, seen = own.reward.mean_at(*own.reward.prior_belief), c.reward.log_mean
            if seen and self.request.prior_share * c.rows >= 1_000 and abs(mean / seen - 1) > 0.1:
                found.append(
                    f"The prior of {c.name} expects {mean:.3g}, and the log's mean is {seen:.3g}."
                )
        if self.waits and self._waits_differ:
            found.append(
                f"The log's mean wait is {self.waits[0]:.3g}, and the model's {self.waits[1]:.3g}. "
                "The number of servers may be wrong, or may vary."
            )
        return found

    def to_toml(self) -> str:
        """The scenario file."""
        return to_toml(self)

    def to_dict(self) -> dict[str, Any]:
        def plain(number: float | None) -> float | None:
            return number if number is not None and math.isfinite(number) else None

        classes = [
            {"name": c.name, "rows": c.rows, "reward": c.to_table()["reward"]}
            | {
                name: dict(zip(r._fields, map(plain, r), strict=True))
                for name, r in c.rates.items()
            }
            | {"reason": c.reward.reason, "mean_reward": c.reward.log_mean}
            | {"mean_wait": plain(c.mean_wait), "abandoned_share": c.abandoned_share}
            | {"model": self.predictions and self.predictions[k]._asdict()}
            for k, c in enumerate(self.classes)
        ]
        causes = [
            {"of": of, "cause": why, "rows": len(r)} for (of, why), r in self.left_out.items()
        ]
        return {
            "scenario": self.scenario.to_dict(),
            "request": self.request.model_dump(exclude_defaults=True),
            "rows": self.rows,
            "classes": classes,
            "left_out": causes,
            "cautions": list(self.cautions),
            "notes": list(self.notes),
            "misfits": self.misfits,
            "better_command": self.better_command,
        }

    def plot(self) -> Any:
        """A matplotlib figure of the log beside the model."""
        from bayesqueue_gym.fitting.plot import plot_fit

        return plot_fit(self)

    def save(
        self,
        path: str | os.PathLike[str],
        report: str | os.PathLike[str] | None = None,
        *,
        overwrite: bool = False,
    ) -> Path:
        """Write the scenario file, and the report's folder, which is returned.

        The folder is by default ``NAME-report`` beside the file. It gets ``report.md``,
        ``report.png``, ``fit.json`` and ``left-out.csv``. A file that ``fit`` did not write, or
        that was edited since, is replaced only under ``overwrite``.
        """
        target = check_target(path, overwrite)
        folder = storage.prepare_folder(report or target.with_name(f"{target.stem}-report"))
        storage.write_text(target, self.to_toml())
        write_report(self, folder)
        return folder

    def __str__(self) -> str:
        parts = [f"{title}:\n{text_table(header, cells)}" for title, header, cells in tables(self)]
        misfits = (
            textwrap.fill(line, 100, initial_indent="- ", subsequent_indent="  ")
            for line in verdict(self)
        )
        parts += ["\n".join(["Where the model does not fit:", *misfits])]
        parts += [f"{BETTER}\n{self.better_command}"] * bool(self.better_command)
        return "\n\n".join([summary(self), *parts])

    def _repr_html_(self) -> str:
        *first, last = tables(self)
        notes = [
            summary(self),
            *verdict(self),
            *[f"{BETTER} {self.better_command}"] * bool(self.better_command),
        ]
        return "".join([*(html_table(*table) for table in first), html_table(*last, notes)])
