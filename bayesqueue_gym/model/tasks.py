"""Sets of *tasks*: several scenarios that one policy can play."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesqueue_gym.errors import InputError, check_integer, shorten
from bayesqueue_gym.model.fields import parse
from bayesqueue_gym.model.key_paths import keys_in, set_values
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support import limits

Tasks = tuple[Scenario, ...]
_WHOLE_KEYS = {"servers", "capacity", "initial_queue", "phases"}


def load_tasks(sources: Sequence[ScenarioLike]) -> Tasks:
    """Load each scenario of a list. An error says which one it is about."""
    if not 1 <= len(sources) <= limits.TASKS:
        raise InputError(
            f"scenario: got a list of {len(sources):,}. Accepted: 1 to {limits.TASKS:,} tasks."
        )
    tasks = []
    for number, source in enumerate(sources):
        try:
            tasks.append(load_scenario(source))
        except InputError as error:
            raise InputError(f"task {number}: {error}") from None
    return tuple(tasks)


def check_alike(tasks: Tasks) -> None:
    """Refuse tasks that differ in the form of their observations or actions."""
    first = tasks[0]
    for other in tasks:
        if other.families != first.families:
            raise InputError(
                f"scenario: {other.label} has the families {shorten(other.families)}, and "
                f"{first.label} has {shorten(first.families)}. Accepted: "
                "scenarios with the same families in the same order."
            )
        if other.actions.space() != first.actions.space():
            raise InputError(
                f"scenario: {other.label} and {first.label} have different actions. "
                "Accepted: scenarios with as many activities at each station."
            )
        if other.observation_names != first.observation_names:
            raise InputError(
                f"scenario: {other.label} and {first.label} have observations of different "
                "shapes. Accepted: scenarios that agree in preemptive, and in having slots."
            )


def shape_of(scenario: Scenario) -> tuple[Any, ...]:
    """What two scenarios must have in common for one's trained policy to act in the other."""
    network = scenario.network
    choices = network.menus, [*network.class_of], network.targets
    return scenario.families, scenario.observation_names, scenario.is_network, choices


def check_same_shape(trained_on: Scenario, other: Scenario) -> None:
    if shape_of(other) != shape_of(trained_on):
        raise InputError(
            f"scenario: {other.label} and {trained_on.label} differ in families, preemptive, "
            "slots, stations or streams, so one trained policy cannot play both."
        )


def draw_scenarios(
    scenario: ScenarioLike,
    ranges: Mapping[str | tuple[str, ...], tuple[float, float]],
    count: int = 256,
    seed: int = 0,
) -> list[Scenario]:
    """Return a set of tasks: copies of a scenario, with some numbers drawn evenly from ranges.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        ranges: The least and the greatest value of each key, as in
            ``{"classes[2].reward.prior": (0.1, 0.9)}``. Lists count from 1. A tuple of keys shares
            one draw, as the priors of a factor must. A key inside a ``true_reward`` or a
            ``true_service_rate`` that is not there changes a copy of the believed one.
        count: How many tasks to draw. With one seed, a longer list begins with the shorter.
        seed: Seeds the draws, which are independent.
    """
    base = load_scenario(scenario)
    count = check_integer("count", count, 1, limits.TASKS)
    random = np.random.default_rng(check_integer("seed", seed, 0))
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(f"ranges: got {shorten(ranges)}. Accepted: a dict of key to (low, high).")
    tasks = []
    for number, shares in enumerate(random.random((count, len(ranges))).tolist()):
        data = base.to_dict(implied=False) | {"name": f"{base.label}-{number}"}
        changes = [
            (path, _between(path, ends, share))
            for (paths, ends), share in zip(ranges.items(), shares, strict=True)
            for path in (paths if isinstance(paths, tuple) else [paths])
        ]
        set_values(data, changes)
        tasks.append(parse(Scenario, data, f"ranges, in task {number}"))
    return tasks


def _between(path: str, ends: Any, share: float) -> float:
    """Return the value this far along a range. For a count, each whole number is as likely."""
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low <= high < np.inf:
        raise InputError(f"ranges: {path} has {shorten(ends)}. Accepted: (low, high), rising.")
    if keys_in(path).isdisjoint(_WHOLE_KEYS):
        return low + share * (high - low)
    if not (low.is_integer() and high.is_integer()):
        raise InputError(f"ranges: {path} has {shorten(ends)}. Accepted: whole numbers.")
    return int(low + share * (high + 1 - low))
