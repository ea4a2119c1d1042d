"""What ``fit`` returns, and the files that it writes."""

import hashlib
import json
import math
import os
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesqueue_gym import storage
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.tables import (
    html_table,
    markdown_table,
    plain_markdown,
    plus_minus,
    text_table,
)
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.model.scenario import Scenario

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.checks import Checks, Prediction
    from bayesqueue_gym.fitting.numbers import Floats
    from bayesqueue_gym.fitting.rates import Rate, Watch
    from bayesqueue_gym.fitting.rewards import Reward

_SEAL = "# `bayesqueue fit` replaces this file only while it is unchanged: "
_Table = tuple[str, list[str], list[list[str]]]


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

    @property
    def rates(self) -> dict[str, "Rate"]:
        names = ("arrival_rate", "service_rate", "abandonment_rate")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def to_table(self) -> dict[str, Any]:
        """As a scenario file has it. ``high`` and ``low`` stay exact, since events must match."""
        exact = ("family", "high", "low")
        reward = {k: v if k in exact else float(f"{v:.6g}") for k, v in self.reward.table.items()}
        rates = {name: float(f"{rate.value:.6g}") for name, rate in self.rates.items()}
        return {"name": self.name, **rates, "reward": reward}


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

    @property
    def misfits(self) -> list[str]:
        """A sentence or two on each way in which the model does not fit the log."""
        found = list(self.checks.misfits)
        for c, own in zip(self.classes, self.scenario.classes, strict=True):
            mean, seen = own.reward.mean_at(*own.reward.prior_belief), c.reward.log_mean
            if seen and self.request.prior_share * c.rows >= 1_000 and abs(mean / seen - 1) > 0.1:
                found.append(
                    f"The prior of {c.name} expects {mean:.3g}, and the log's mean is {seen:.3g}."
                )
        if self.predictions:
            pairs = zip(self.classes, self.predictions, strict=True)
            rows = [
                (c.mean_wait, p.wait, p.wait_error, c.rows) for c, p in pairs if c.mean_wait >= 0
            ]
            seen, model, error = np.average(np.array(rows)[:, :3], 0, np.array(rows)[:, 3])
            if abs(seen - model) > error + 0.25 * max(seen, model):
                found.append(
                    f"The log's mean wait is {seen:.3g}, and the model's {model:.3g}. The number "
                    "of servers may be wrong, or may vary."
                )
        return found

    def to_toml(self) -> str:
        """The scenario file."""
        scenario, unit = self.scenario, self.request.unit.removesuffix("s")
        lines = _comment(f"{self._summary()} Every rate is per {unit}, with its 95% interval.")
        lines += [
            "",
            f"format_version = {storage.FORMAT_VERSION}",
            f"name = {_toml(scenario.name)}",
        ]
        lines.append(
            f"discount_rate = {scenario.discount_rate!r}  # A reward counts for half after "
            f"{math.log(2) / scenario.discount_rate:.4g} {unit}s."
        )
        lines += [f"servers = {scenario.servers}", f"preemptive = {_toml(scenario.preemptive)}"]
        for c in self.classes:
            table = c.to_table()
            lines += ["", f"[[classes]]  # {c.rows:,} rows", f"name = {_toml(c.name)}"]
            lines += [
                f"{name} = {table[name]!r}  # {rate.low:.4g} to {rate.high:.4g}"
                for name, rate in c.rates.items()
            ]
            lines += _comment(f"{table['reward']['family']}: {c.reward.reason}.")
            pairs = (f"{key} = {_toml(value)}" for key, value in table["reward"].items())
            lines.append(f"reward = {{ {', '.join(pairs)} }}")
        if self.misfits:
            lines += ["", "# Where the model does not fit the log:"]
            lines += [line for misfit in self.misfits for line in _comment(f"- {misfit}")]
        body = "\n".join(lines) + "\n\n"
        return f"{body}{_SEAL}{_digest(body)}\n"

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
            "misfits": self.misfits,
        }

    def plot(self) -> Any:
        """A matplotlib figure of the log beside the model."""
        from bayesqueue_gym.plots.fit import plot_fit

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
        from bayesqueue_gym.plots.style import save

        target = check_target(path, overwrite)
        folder = storage.prepare_folder(report or target.with_name(f"{target.stem}-report"))
        storage.write_text(target, self.to_toml())
        storage.write_json(folder / "fit.json", self.to_dict())
        parts = [f"# {plain_markdown(self.scenario.label)}", self._summary()]
        for title, header, cells in self._tables():
            parts += [f"## {title}", markdown_table(header, cells)]
        misfits = "\n".join(f"- {plain_markdown(misfit)}" for misfit in self._verdict())
        parts += [
            "## Where the model does not fit",
            misfits,
            "![The log and the model](report.png)",
        ]
        storage.write_text(folder / "report.md", "\n\n".join(parts) + "\n")
        save(self.plot(), folder / "report.png")
        with storage.atomic_file(folder / "left-out.csv") as file:
            file.write(b"row,left_out_of,cause,format_version\n")
            for (of, cause), rows in self.left_out.items():
                rest = f",{storage.csv_text([{'of': of, 'cause': cause}]).splitlines()[1]}\n"
                for start in range(0, len(rows), 100_000):
                    file.write(
                        (
                            rest.join(map(str, rows[start : start + 100_000].tolist())) + rest
                        ).encode()
                    )
        return folder

    def _summary(self) -> str:
        text = f"Fitted from {sum(c.rows for c in self.classes):,} of the log's {self.rows:,} rows"
        if self.watch:
            text += f", which cover {self.watch.seconds / 3_600:,.4g} hours"
            text += f" within {self.request.between}" * bool(self.request.between)
            closed = self.watch.closed_days
            text += f", not counting {closed:,} days without arrivals" * bool(closed)
        share = self.request.prior_share
        return f"{text}." + f" The priors know {100 * share:.4g}% of its rewards." * bool(
            self.request.reward
        )

    def _verdict(self) -> list[str]:
        return self.misfits or ["The checks found no misfit."]

    def _tables(self) -> list[_Table]:
        unit, names = self.request.unit.removesuffix("s"), [*self.classes[0].rates]
        tables = [
            (
                f"Rates per {unit}, with 95% intervals",
                ["class", "rows", *(name.removesuffix("_rate") for name in names)],
                [[c.name, f"{c.rows:,}", *map(str, c.rates.values())] for c in self.classes],
            )
        ]
        if self.request.reward:
            cells = [
                [
                    *(c.name, own.reward.family, _figure(c.reward.log_mean)),
                    *(f"{own.reward.mean_at(*own.reward.prior_belief):.4g}", c.reward.reason),
                ]
                for c, own in zip(self.classes, self.scenario.classes, strict=True)
            ]
            tables.append(("Rewards", ["class", "family", "log's mean", "prior's", "why"], cells))
        if any(math.isfinite(c.mean_wait) for c in self.classes):
            header = ["class", "wait: log", "model", "% abandoning: log", "model"]
            title = f"Mean waits in {unit}s, with the model's queue served in random order"
            tables.append((title, header, self._waits()))
        if self.left_out:
            cells = [
                [cause, of, f"{len(rows):,}", ", ".join(map(str, rows[:3]))]
                for (of, cause), rows in self.left_out.items()
            ]
            tables.append(("Rows left out", ["cause", "left out of", "rows", "first ones"], cells))
        return tables

    def _waits(self) -> list[list[str]]:
        cells = []
        for k, c in enumerate(self.classes):
            wait, abandoning = "unbounded", ""
            if self.predictions:
                own = self.predictions[k]
                wait = plus_minus(own.wait, own.wait_error)
                abandoning = plus_minus(100 * own.abandoning, 100 * own.abandoning_error)
            cells.append(
                [c.name, _figure(c.mean_wait), wait, f"{100 * c.abandoned_share:.1f}", abandoning]
            )
        return cells

    def __str__(self) -> str:
        tables = [
            f"{title}:\n{text_table(header, cells)}" for title, header, cells in self._tables()
        ]
        misfits = (
            textwrap.fill(line, 100, initial_indent="- ", subsequent_indent="  ")
            for line in self._verdict()
        )
        return "\n\n".join(
            [self._summary(), *tables, "\n".join(["Where the model does not fit:", *misfits])]
        )

    def _repr_html_(self) -> str:
        *first, last = self._tables()
        notes = [self._summary(), *self._verdict()]
        return "".join([*(html_table(*table) for table in first), html_table(*last, notes)])


def check_target(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a place where writing would cost the user a file of their own."""
    target = Path(path)
    if target.is_dir():
        raise InputError(
            f"{target}: this is a folder. Accepted: a file's name, such as fitted.toml."
        )
    storage.prepare_folder(target.parent)
    if target.exists() and not target.is_file():
        raise InputError(f"{target}: this is no plain file. Accepted: a name such as fitted.toml.")
    if target.exists() and target.stat().st_size and not overwrite:
        with target.open(encoding="utf-8", errors="replace") as file:
            body, _, seal = file.read(2**22).rpartition(_SEAL)
        if seal.strip() != _digest(body):
            raise InputError(
                f"{target}: this file was edited, or did not come from fit. Choose another name, "
                "or replace it with --overwrite."
            )
    return target


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _figure(number: float | None) -> str:
    return f"{number:.4g}" if number is not None and math.isfinite(number) else ""


def _toml(value: Any) -> str:
    """JSON's numbers, flags and strings are TOML's too."""
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")
