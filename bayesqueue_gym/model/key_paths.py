"""Setting a key such as ``classes[2].reward.prior`` in a scenario's dict.

Lists count from 1, and ``classes.2.reward.prior`` means the same.
"""

import functools
import re
from collections.abc import Iterable
from typing import Any

from bayesqueue_gym.errors import InputError, accepted, shorten
from bayesqueue_gym.model.fields import canonical

_KEY = re.compile(r"([\w-]+)((?:\[\d+\])*)")
_BELIEVED = {"true_reward": "reward", "true_service_rate": "service_rate"}


def first_key(path: str) -> str:
    return re.split(r"[.\[]", path)[0]


def keys_in(path: Any) -> set[str]:
    return set(map(canonical, re.findall(r"[\w-]+", str(path))))


def set_values(data: dict[str, Any], changes: Iterable[tuple[Any, Any]]) -> None:
    """Set a value at each path.

    A true reward or rate that is not there is first copied from the believed one. So the paths
    into those go first, and a change of the belief never reaches the truth.
    """
    for path, value in sorted(changes, key=lambda change: keys_in(change[0]).isdisjoint(_BELIEVED)):
        holder, key = _holder_of(data, path)
        holder[key] = value


def _holder_of(data: dict[str, Any], path: Any) -> tuple[Any, str | int]:
    """Return the table or list that holds the path's last key, and that key."""
    steps: list[str | int] = []
    for part in re.sub(r"\.(\d+)\b", r"[\1]", str(path)).split("."):
        key = _KEY.fullmatch(part.strip())
        if key is None:
            raise InputError(
                f"{shorten(path)} is no path. Accepted: a key such as classes[2].reward.prior."
            )
        steps += [canonical(key[1]), *(int(n) - 1 for n in re.findall(r"\d+", key[2]))]
    holder = functools.reduce(functools.partial(_entry, path), steps[:-1], data)
    if isinstance(steps[-1], int) or not isinstance(holder, dict):
        _entry(path, holder, steps[-1])  # Only a table can gain a key.
    return holder, steps[-1]


def _entry(path: str, holder: Any, step: str | int) -> Any:
    missing = f"{path}: the scenario has no such field."
    if isinstance(holder, list):
        if isinstance(step, int) and 0 <= step < len(holder):
            return holder[step]
        raise InputError(f"{missing} Accepted: [1] to [{len(holder)}].")
    if not isinstance(holder, dict):
        raise InputError(f"{missing} It leads into {shorten(holder)}, which has no parts.")
    believed = holder.get(_BELIEVED.get(str(step)))
    if step not in holder and isinstance(believed, dict):
        holder[step] = dict(believed)
    if step not in holder:
        raise InputError(f"{missing} {accepted(step, list(holder))}")
    return holder[step]
