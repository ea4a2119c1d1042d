"""The observation spaces, and the checks on what callers pass for them.

An observation is of one of three kinds. ``"belief"`` holds the queues and the beliefs about the
unknown rewards and rates. ``"events"`` holds what the last step completed and paid, in place of the
beliefs. ``"features"`` is the first kind, rescaled for a neural network.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.engine.observing import BELIEF_TOLERANCE
from bayesqueue_gym.envs.encoders import Encoder  # noqa: F401  Stored pickles name it here.
from bayesqueue_gym.envs.features import feature_bounds
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array

_LONGEST_FIRST_QUEUE = 1e9
_ROUNDING = 1e-6
"""An entry may pass its bound by this share, since the spaces' bounds are rounded to float32."""


def observation_space(scenario: Scenario, kind: str = "belief") -> spaces.Box:
    bounds = scenario.layout.bounds
    if kind == "events":
        bounds = np.outer([0, 1], scenario.layout.event_bounds)
    elif kind == "features":
        bounds = np.tile(feature_bounds(scenario), len(scenario.network.activities))
    return spaces.Box(*(ends.astype(np.float32) for ends in bounds), dtype=np.float32)


def accepted_bounds(scenario: Scenario, space: spaces.Box | None) -> Array:
    """Return the least and the greatest entries, with room for floats finer than the space's."""
    if space is None:
        return np.outer([-1, 1], np.full(scenario.layout.width, np.finfo(float).max))
    low, high = space.low.astype(float), space.high.astype(float)
    # An upper bound of 1, such as a probability's, is exact and gets no room.
    room = np.where(high == 1, 0.0, _ROUNDING)
    return np.array([low - _ROUNDING * abs(low), high * (1 + room)])


def check_observations(
    observations: Any, scenario: Scenario, space: spaces.Box | None = None
) -> Array:
    """Return the observations as a fresh float64 array, if they fit the scenario and ``space``."""
    try:
        array = np.array(observations, dtype=np.float64)
    except (ValueError, TypeError):
        raise InputError(f"observation: got {shorten(observations)}. Accepted: numbers.") from None
    names = scenario.observation_names
    if array.shape[-1:] != (len(names),):
        features = array.shape[-1:] == observation_space(scenario, "features").shape
        hint = ' That is what observation="belief" shows; these look like "features".'
        raise InputError(
            f"observation: got shape {array.shape}. Accepted: (..., {len(names)}), holding "
            f"{shorten(names)}.{hint if features else ''}"
        )
    if space is None:
        if not np.isfinite(array).all():
            raise InputError("observation: got NaN or infinity. Accepted: finite numbers.")
        return array
    low, high = accepted_bounds(scenario, space)
    inside = (array >= low) & (array <= high)
    if not inside.all():
        place = tuple(np.argwhere(~inside)[0])
        column = place[-1]
        raise InputError(
            f"observation: {names[column]} is {array[place]:g}. Accepted: {space.low[column]:g} to "
            f"{space.high[column]:g}, which is what this scenario's prior can lead to."
        )
    _check_together(array.reshape(-1, len(names)), scenario)
    return array


def _check_together(rows: Array, scenario: Scenario) -> None:
    """Refuse entries that are each possible, but not together.

    ``engine.observing.is_possible`` makes the same checks in compiled code.
    """
    network = scenario.network
    layout = scenario.layout
    whole = np.ceil(rows)
    busy = network.by_station(layout.in_service(whole)).max(axis=0, initial=0)
    if (over_servers := busy > network.servers).any():
        s = over_servers.argmax()
        place = f" at {network.station_names[s]!r}" if scenario.is_network else ""
        raise InputError(
            f"observation: {busy[s]:g} are in service{place}. Accepted: at most "
            f"{network.servers[s]:,}."
        )
    present = layout.present(whole).max(axis=0, initial=0)
    if (over_capacity := present > network.capacities).any():
        k = over_capacity.argmax()
        raise InputError(
            f"observation: {present[k]:g} of class {k + 1} are present. Accepted: at most its "
            f"capacity, {network.capacities[k]:,.0f}."
        )
    # An unknown's leader is the first unknown that has the same hidden truth.
    for u, leader in enumerate(scenario.leaders):
        belief = layout.beliefs[u]
        shared = layout.beliefs[leader]
        if u != leader and np.any(np.abs(rows[:, belief] - rows[:, shared]) > BELIEF_TOLERANCE):
            raise InputError(
                f"observation: {layout.names[belief][0]} differs from {layout.names[shared][0]}. "
                "Accepted: one belief for all that share a factor."
            )


def check_starts(starts: Array, scenario: Scenario, space: spaces.Box | None = None) -> None:
    """Refuse observations at which no episode of the scenario could start."""
    check_observations(starts, scenario, space or observation_space(scenario))
    queues = np.hstack([scenario.layout.waiting(starts), scenario.layout.in_service(starts)])
    wrong = (queues != np.floor(queues)) | (queues > _LONGEST_FIRST_QUEUE)
    if wrong.any():
        raise InputError(
            f"observation: a queue is {queues[wrong][0]:g}. Accepted: a whole number up to 1e9."
        )


def refuse_starts() -> None:
    raise InputError(
        "options: an observation belongs to one task, and this environment draws its task. Make an "
        "environment of that task."
    )


def read_starts(options: Any, count: int, scenario: Scenario) -> Array | None:
    """Return the observation in the options of ``reset``, with a row for each environment."""
    if not options:
        return None
    if not isinstance(options, Mapping) or set(options) != {"observation"}:
        raise InputError(
            f"options: got {shorten(options)}. Accepted: observation, and on a vector environment "
            "reset_mask. Pass the environment's own options to gym.make."
        )
    starts = check_observations(options["observation"], scenario)
    if starts.shape[:-1] not in ((), (count,)):
        raise InputError(
            f"observation: got shape {starts.shape}. Accepted: one observation, or one for each "
            f"of the {count:,} environments."
        )
    return np.broadcast_to(starts, (count, starts.shape[-1]))
