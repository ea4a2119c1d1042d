"""What ``fit`` returns."""

import functools
import math
import os
import shlex
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesqueue_gym.fitting.report import BETTER, summary, tables, verdict, write_report
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.fitting.scenario_file import check_target, to_toml
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.tables import html_table, text_table

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.advice import Advice
    from bayesqueue_gym.fitting.checks import Checks
    from bayesqueue_gym.fitting.numbers import Floats
    from bayesqueue_gym.fitting.prediction import Prediction
    from bayesqueue_gym.fitting.profile import Profile
    from bayesqueue_gym.fitting.rates import Rate, Watch
    from bayesqueue_gym.fitting.rewards import Reward

_MANY_REWARDS = 1_000
_PRIOR_TOLERANCE = 0.1
"""A prior that has learned from many rewards should be within this share of the log's mean."""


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
    """The mean wait and the abandoned share are the log's own, and NaN if it does not show them."""
    hourly_rates: tuple[float, ...] = field(default=(), repr=False)
    """With a profile, this is the arrival rate in each hour."""
    service_scv: float = 1.0
    """This is the variance of the log's service times, over their squared mean."""
    service_shape: dict[str, Any] | None = None
    """Under ``variability``, this shape matches that."""

    @property
    def rates(self) -> dict[str, "Rate"]:
        names = ("arrival_rate", "service_rate", "abandonment_rate")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def to_table(self) -> dict[str, Any]:
        """Return the class as a scenario file has it.

        Numbers are rounded, but ``high`` and ``low`` stay exact, since events must match them.
        """
        exact = ("family", "high", "low", "varied")
        reward = {k: v if k in exact else float(f"{v:.6g}") for k, v in self.reward.table.items()}
        rates = {name: float(f"{rate.value:.6g}") for name, rate in self.rates.items()}
        table: dict[str, Any] = {"name": self.name, **rates}
        if self.hourly_rates:
            table["arrival_rate"] = [float(f"{rate:.4g}") for rate in self.hourly_rates]
        if self.service_shape:
            table["service_shape"] = self.service_shape
        table["reward"] = reward
        return table


@dataclass(frozen=True)
class Fit:
    """A fitted ``scenario``, with how it was estimated. Printed, it is the report."""

    scenario: Scenario
    classes: tuple[ClassFit, ...]
    request: Request = field(repr=False)
    rows: int
    """The log has this many rows, empty ones aside."""
    left_out: "dict[tuple[str, str], Floats]" = field(repr=False)
    """Rows are listed by what they are left out of and why, and numbered as in a spreadsheet."""
    watch: "Watch | None" = field(repr=False)
    checks: "Checks" = field(repr=False)
    predictions: "list[Prediction] | None" = field(repr=False)
    """These are the model's waits and abandonment, if the log has waits to compare them with."""
    cautions: tuple[str, ...] = field(default=(), repr=False)
    """The cautions say what may have moved a rate. They come near the start of the summary."""
    notes: tuple[str, ...] = field(default=(), repr=False)
    """The notes say how the log was read."""
    profile: "Profile | None" = field(default=None, repr=False)
    model_waiting: tuple[float, ...] = field(default=(), repr=False)
    """With a profile, this is the model's mean number who wait in each hour."""
    source: str = field(default="", repr=False)
    disagreements: dict[str, str] = field(default_factory=dict, repr=False)
    """These say where the fit and the log disagree, by the check's name. They lead the summary."""
    advice: "tuple[Advice, ...]" = field(default=(), repr=False)
    """Each has a ``request`` with other flags that was tried, and a ``text`` on its effect."""

    @property
    def waits(self) -> tuple[float, float, float] | None:
        """This is the overall mean wait in the log and in the model, and the model's error.

        The error is half the width of the 95% interval.
        """
        pairs = zip(self.classes, self.predictions or (), strict=False)
        # The comparison leaves out a class if either of its waits is NaN.
        by_class = np.array(
            [
                (c.mean_wait, p.wait, p.wait_error, c.rows)
                for c, p in pairs
                if c.mean_wait + p.wait >= 0
            ]
        )
        if not len(by_class):
            return None
        waits, rows = by_class[:, :-1], by_class[:, -1]
        return tuple(np.average(waits, axis=0, weights=rows).tolist())

    @property
    def better_command(self) -> str | None:
        """This command would fit a profile, if that was tried and is advised."""
        for request, _ in self.advice:
            loses_servers = self.request.servers and not request.servers
            if request.profile and (loses_servers or not self.request.profile):
                out = f"{self.scenario.label}-{request.profile}.toml"
                return request.command(self.source or "LOG", out)
        return None

    def next_command(self, path: str | os.PathLike[str]) -> str:
        """Return a quick command that shows some rules' waits and losses on the saved scenario."""
        from bayesqueue_gym.fitting.prediction import affordable_duration

        rules = ["first-come", "greedy", "max-weight"]
        if any(c.abandonment_rate for c in self.scenario.classes):
            rules.append("r-mu-theta")
        duration = f"{affordable_duration(self.scenario):g}"
        words = ["--scenario", os.fspath(path), "--long-run", "--duration", duration]
        return shlex.join(["bayesqueue", "compare", *words, "--policy", *rules])

    @functools.cached_property
    def _effect_of_variability(self) -> str:
        from bayesqueue_gym.fitting.variability import effect_on_waits

        if self.request.variability:
            return "The model matches that, as near as a shape can, but not the whole distribution."
        return effect_on_waits(self.scenario, [c.service_scv for c in self.classes])

    @property
    def misfits(self) -> list[str]:
        """Each way in which the model does not fit the log gets a sentence or two."""
        found = [*self.disagreements.values(), *self.checks.misfits]
        if self.checks.on_services:
            found.append(f"{self.checks.on_services} {self._effect_of_variability}")
        for c, activity in zip(self.classes, self.scenario.network.activities, strict=True):
            mean = activity.reward.mean_at(*activity.reward.prior_belief)
            seen = c.reward.log_mean
            knows_many = self.request.prior_share * c.rows >= _MANY_REWARDS
            if seen and knows_many and abs(mean / seen - 1) > _PRIOR_TOLERANCE:
                found.append(
                    f"The prior of {c.name} expects {mean:.3g}, and the log's mean is {seen:.3g}."
                )
        return found

    def to_toml(self) -> str:
        """Return the text of the scenario file."""
        return to_toml(self)

    def to_dict(self) -> dict[str, Any]:
        def plain(number: float | None) -> float | None:
            return number if number is not None and math.isfinite(number) else None

        def plain_rate(rate: "Rate") -> dict[str, float | None]:
            return dict(zip(rate._fields, map(plain, rate), strict=True))

        classes = [
            {
                "name": c.name,
                "rows": c.rows,
                "reward": c.to_table()["reward"],
                **{name: plain_rate(rate) for name, rate in c.rates.items()},
                "reason": c.reward.reason,
                "mean_reward": c.reward.log_mean,
                "service_scv": c.service_scv,
                "mean_wait": plain(c.mean_wait),
                "abandoned_share": plain(c.abandoned_share),
                "model": self.predictions and self.predictions[k]._asdict(),
            }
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
            "disagreements": self.disagreements,
            "advice": [advice.text for advice in self.advice],
            "cautions": list(self.cautions),
            "notes": list(self.notes),
            "misfits": self.misfits,
            "better_command": self.better_command,
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Return a figure of the log beside the model, and save it as .png, .pdf or .svg."""
        from bayesqueue_gym.fitting.plot import plot_fit
        from bayesqueue_gym.plots.style import save

        figure = plot_fit(self)
        if path is not None:
            save(figure, Path(path))
        return figure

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
        if command := self.better_command:
            parts.append(f"{BETTER}\n{command}")
        return "\n\n".join([summary(self), *parts])

    def _repr_html_(self) -> str:
        *first, last = tables(self)
        notes = [summary(self), *verdict(self)]
        if command := self.better_command:
            notes.append(f"{BETTER} {command}")
        return "".join([*(html_table(*table) for table in first), html_table(*last, notes)])
