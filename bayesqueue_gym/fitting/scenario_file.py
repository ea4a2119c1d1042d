"""A fit as a commented scenario file, sealed so that a user's edits are never written over."""

import hashlib
import json
import math
import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting.report import summary
from bayesqueue_gym.support import storage

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.result import Fit

_SEAL = "# `bayesqueue fit` replaces this file only while it is unchanged: "
_MOST_CHARACTERS = 2**22
"""Only this much of an existing file is read to find its seal."""
_HALF_DAY = 12


def to_toml(fit: "Fit") -> str:
    scenario = fit.scenario
    unit = fit.request.unit.removesuffix("s")
    lines = _comment(f"{summary(fit)} Every rate is per {unit}, with its 95% interval.")
    lines += [
        "",
        f"format_version = {storage.FORMAT_VERSION}",
        f"name = {_toml(scenario.name)}",
    ]
    lines.append(
        f"discount_rate = {scenario.discount_rate!r}  # A reward counts for half after "
        f"{math.log(2) / scenario.discount_rate:.4g} {unit}s."
    )
    if scenario.slot_length:
        first = "00:00 on Monday" if fit.request.profile == "week" else "00:00"
        lines.append(
            f"slot_length = {scenario.slot_length!r}  # An hour. The first is from {first}."
        )
    lines += [f"servers = {_toml(scenario.servers)}", f"preemptive = {_toml(scenario.preemptive)}"]
    for c in fit.classes:
        table = c.to_table()
        lines += ["", f"[[classes]]  # {c.rows:,} rows", f"name = {_toml(c.name)}"]
        lines += [
            f"{name} = {_toml(table[name])}  # {rate.low:.4g} to {rate.high:.4g}"
            for name, rate in c.rates.items()
        ]
        lines += _comment(f"{table['reward']['family']}: {c.reward.reason}.")
        pairs = (f"{key} = {_toml(value)}" for key, value in table["reward"].items())
        lines.append(f"reward = {{ {', '.join(pairs)} }}")
    if fit.misfits:
        lines += ["", "# Where the model does not fit the log:"]
        lines += [line for misfit in fit.misfits for line in _comment(f"- {misfit}")]
    body = "\n".join(lines) + "\n\n"
    return f"{body}{_SEAL}{_digest(body)}\n"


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
            body, _, seal = file.read(_MOST_CHARACTERS).rpartition(_SEAL)
        if seal.strip() != _digest(body):
            raise InputError(
                f"{target}: this file was edited, or did not come from fit. Choose another name, "
                "or replace it with --overwrite."
            )
    return target


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _toml(value: Any) -> str:
    """JSON's numbers, flags and strings are TOML's too. A list has a line for each half day."""
    if isinstance(value, list | tuple):
        halves = (value[j : j + _HALF_DAY] for j in range(0, len(value), _HALF_DAY))
        lines = (", ".join(map(_toml, half)) for half in halves)
        return "".join(["[\n", *(f"    {line},\n" for line in lines), "]"])
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")
