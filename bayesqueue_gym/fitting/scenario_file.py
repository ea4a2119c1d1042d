"""Writing a scenario that was fitted to a log as a TOML file with comments.

The file's last line is its *seal*, which holds a digest of all the text before it. If the two no
longer match, the user has edited the file, and it is written over only on request.
"""

import hashlib
import json
import math
import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting.report import summary, verdict
from bayesqueue_gym.support import storage

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.result import Fit

_SEAL = "# `bayesqueue fit` replaces this file only while it is unchanged: "
_MOST_CHARACTERS = 2**22
"""Only this much of an existing file is read to find its seal."""
_HALF_DAY = 12
"""A list has a value for each hour, and this many of them go on one line."""
_DIGEST_CHARACTERS = 8
_COMMENT_WIDTH = 100


def to_toml(fit: "Fit") -> str:
    """Return the text of the file, with its seal."""
    scenario = fit.scenario
    unit = fit.request.unit.removesuffix("s")
    lines = _comment(f"{summary(fit)} Every rate is per {unit}, with its 95% interval.")
    lines += [
        "",
        f"format_version = {storage.FORMAT_VERSION}",
        f"name = {_toml(scenario.name)}",
    ]
    half_life = math.log(2) / scenario.discount_rate
    lines.append(
        f"discount_rate = {scenario.discount_rate!r}  # A reward counts for half after "
        f"{half_life:.4g} {unit}s."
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
        if c.service_shape:
            shape = _toml(c.service_shape)
            lines.append(f"service_shape = {shape}  # The log's scv is {c.service_scv:.3g}.")
        lines += _comment(f"{table['reward']['family']}: {c.reward.reason}.")
        lines.append(f"reward = {_toml(table['reward'])}")
    if fit.misfits:
        lines += ["", "# Where the model does not fit the log:"]
        lines += [line for misfit in verdict(fit) for line in _comment(f"- {misfit}")]
    body = "\n".join(lines) + "\n\n"
    return f"{body}{_SEAL}{_digest(body)}\n"


def check_target(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Prepare the path's folder, and refuse the path if writing would destroy a user's file."""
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
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_CHARACTERS]


def _toml(value: Any) -> str:
    """Return a value as TOML, which writes numbers, flags and strings as JSON does."""
    if isinstance(value, dict):
        pairs = (f"{key} = {_toml(entry)}" for key, entry in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        halves = (value[j : j + _HALF_DAY] for j in range(0, len(value), _HALF_DAY))
        lines = (", ".join(map(_toml, half)) for half in halves)
        return "".join(["[\n", *(f"    {line},\n" for line in lines), "]"])
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, _COMMENT_WIDTH, initial_indent="# ", subsequent_indent="# ")
