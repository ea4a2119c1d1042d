"""The observation and action spaces, and the checks on what callers pass for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.envs.events import Events, event_space
from bayesqueue_gym.envs.features import BOUNDS, ClassFeatures, feature_count
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.families.family import UNBOUNDED
from bayesqueue_gym.model.scenario import Scenario


def encoder(scenario: Scenario, kind: str) -> ClassFeatures | Events | None:
    """What writes this kind of observation. The step's kernel writes beliefs itself."""
    return None if kind == "belief" else (Events if kind == "events" else ClassFeatures)(scenario)


def observation_space(scenario: Scenario, kind: str = "belief") -> spaces.Box:
    if kind == "events":
        return event_space(scenario)
    if kind == "features":
        return spaces.Box(*np.tile(BOUNDS[:, : feature_count(scenario)], scenario.num_classes))
    bounds = [(0.0, c.capacity or UNBOUNDED) for c in scenario.classes]
    for c in scenario.classes:
        bounds += c.reward.belief_bounds
    bounds += [] if scenario.preemptive else [(0.0, scenario.servers)] * scenario.num_classes
    low, high = np.array(bounds, dtype=np.float32).T
    return spaces.Box(low.copy(), high.copy(), dtype=np.float32)


def action_error(got: Any, class_count: int) -> InputError:
    return InputError(
        f"action: got {shorten(got)}. Accepted: a whole number, 0 to idle or "
        f"1 to {class_count} to serve that class."
    )


def check_actions(actions: Any, shape: tuple[int, ...], class_count: int) -> Array:
    """Actions as a fresh int64 array of the given shape."""
    try:
        array = np.asarray(actions)
    except (ValueError, TypeError):
        raise action_error(actions, class_count) from None
    if array.dtype.kind not in "iuf":
        raise action_error(actions, class_count)
    if array.shape != shape:
        wanted = f"one for each environment, shape {shape}" if shape else "a single action"
        raise InputError(f"action: got shape {array.shape}. Accepted: {wanted}.")
    valid = (array >= 0) & (array <= class_count)
    if array.dtype.kind == "f":
        valid &= array == np.floor(array)
    if not valid.all():
        raise action_error(array[~valid].flat[0].item(), class_count)
    return array.astype(np.int64)


def action_masks(observations: Array, scenario: Scenario) -> Array:
    """The boolean masks that go with a batch of observations."""
    size = scenario.num_classes
    ready = observations[..., :size] > 0
    if not scenario.preemptive:
        ready &= observations[..., -size:].sum(axis=-1, keepdims=True) < scenario.servers
    return np.concatenate([scenario.may_idle | ~ready.any(axis=-1, keepdims=True), ready], axis=-1)


def served_actions(actions: Array, masks: Array) -> Array:
    """What a batch of actions does under ``on_empty="next"``."""
    onward = masks & (np.arange(masks.shape[1]) >= actions[:, None])
    first = (masks[:, 1:].argmax(axis=1) + 1) * masks[:, 1:].any(axis=1)
    return np.asarray(np.where(onward.any(axis=1), onward.argmax(axis=1), first))


def accepted_bounds(scenario: Scenario, space: spaces.Box | None) -> Array:
    """The least and the greatest entries, with room for floats that are finer than the space's."""
    if space is None:
        return np.outer([-1, 1], np.full(len(scenario.observation_names), np.finfo(float).max))
    low, high = space.low.astype(float), space.high.astype(float)
    return np.array([low - 1e-6 * abs(low), high * (1 + 1e-6 * (high != 1))])


def check_observations(
    observations: Any, scenario: Scenario, space: spaces.Box | None = None
) -> Array:
    """Observations as a fresh float64 array that fits the scenario, and ``space`` if given."""
    try:
        array = np.array(observations, dtype=np.float64)
    except (ValueError, TypeError):
        raise InputError(f"observation: got {shorten(observations)}. Accepted: numbers.") from None
    names = scenario.observation_names
    if array.shape[-1:] != (len(names),):
        features = array.shape[-1:] == (feature_count(scenario) * scenario.num_classes,)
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
        *_, column = place = tuple(np.argwhere(~inside)[0])
        raise InputError(
            f"observation: {names[column]} is {array[place]:g}. Accepted: {space.low[column]:g} to "
            f"{space.high[column]:g}, which is what this scenario's prior can lead to."
        )
    _check_together(array.reshape(-1, len(names)), scenario)
    return array


def _check_together(rows: Array, scenario: Scenario) -> None:
    """Entries that are each possible may not be so together. Kernels call this ``is_possible``."""
    size, names = scenario.num_classes, scenario.observation_names
    busy = np.ceil(rows[:, -size:]) * (not scenario.preemptive)
    if (most := busy.sum(axis=1).max(initial=0)) > scenario.servers:
        raise InputError(
            f"observation: {most:g} are in service. Accepted: at most {scenario.servers:,}."
        )
    for k, (c, leader) in enumerate(zip(scenario.classes, scenario.leaders, strict=True)):
        if c.capacity and (most := (np.ceil(rows[:, k]) + busy[:, k]).max(initial=0)) > c.capacity:
            raise InputError(
                f"observation: {most:g} of class {k + 1} are present. Accepted: at most its "
                f"capacity, {c.capacity:,}."
            )
        if leader != k:
            own, shared = (rows[:, names.index(f"belief_{j + 1}")] for j in (k, leader))
            if np.any(np.abs(own - shared) > 1e-6):
                raise InputError(
                    f"observation: belief_{k + 1} differs from belief_{leader + 1}. Accepted: one "
                    "belief for the classes of a factor."
                )


def check_starts(starts: Array, scenario: Scenario) -> None:
    """Refuse observations at which no episode of the scenario could start."""
    check_observations(starts, scenario, observation_space(scenario))
    queues = starts[
        :, [name.startswith(("queue", "in_service")) for name in scenario.observation_names]
    ]
    if (wrong := (queues != np.floor(queues)) | (queues > 1e9)).any():
        raise InputError(
            f"observation: a queue is {queues[wrong][0]:g}. Accepted: a whole number up to 1e9."
        )


def read_starts(options: Any, count: int, scenario: Scenario) -> Array | None:
    """The observation in the options of ``reset``, with a row for each environment."""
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
