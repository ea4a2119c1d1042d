"""Slices of an index or a policy that a person can look at."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.agents import WhittlePolicy
from bayesqueue_gym.clairvoyant.closed_form import worth_ranges
from bayesqueue_gym.errors import InputError, check_integer
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.optimum.belief_grid import is_learned
from bayesqueue_gym.optimum.chart import owners_of

QUEUES = (1, 2, 5, 10, 20, 50, 100, 1000)


def typical_beliefs(family: Family) -> list[list[float]]:
    """The prior, and beliefs after four rewards that were low, middling or high."""
    width = len(family.belief_names)
    if not is_learned(family):
        return [list(family.prior_belief[:width])]
    if family.two_valued:
        return [[chi] for chi in sorted({0.1, 0.25, 0.5, 0.75, 0.9, family.prior_belief[0]})]
    formulas, prior = family.formulas, family.prior_belief
    statistics, chances = np.zeros((2, 2048))
    count = formulas.outcomes(*prior, 64, statistics, chances)
    middle = float(statistics[:count] @ chances[:count])
    low, high = statistics[np.searchsorted(np.cumsum(chances[:count]), [0.2, 0.8])]
    totals = [round(4 * t) if family.discrete else 4 * t for t in (low, middle, high)]
    later = (formulas.update(*prior, 4.0, float(t)) for t in sorted(set(totals)))
    return [[float(part) for part in belief] for belief in (prior, *later)]


def index_rows(
    scenario: Scenario,
    classes: Sequence[int] = (),
    queues: Sequence[int] = (),
    beliefs: Sequence[Sequence[float]] = (),
    tolerance: float | None = None,
) -> list[dict[str, Any]]:
    """The Whittle index of each class, numbered from 1, at each belief and queue."""
    asked = [check_integer("queue", q, 0, 10**12) for q in queues or QUEUES]
    rows = []
    for number in classes or range(1, scenario.num_classes + 1):
        c = scenario.classes[check_integer("class", number, 1, scenario.num_classes) - 1]
        alone = {"classes": (c,), "servers": 1, "preemptive": True}
        policy = WhittlePolicy(scenario.model_copy(update=alone), tolerance=tolerance)
        lengths = [q for q in asked if q <= (c.capacity or q)]
        if not lengths:
            raise InputError(f"queue: got {asked}. Accepted: up to class {number}'s capacity.")
        names = c.reward.belief_names
        for belief in (beliefs if names else ()) or typical_beliefs(c.reward):
            if len(belief) != len(names):
                raise InputError(
                    f"belief: got {list(belief)}. Accepted for class {number}: {','.join(names)}."
                )
            parts = dict(zip(names, belief, strict=True))
            label = ", ".join(f"{n.replace('belief', 'χ')} {v:.4g}" for n, v in parts.items())
            indices = policy.indices([[q, *belief] for q in lengths])[:, 0].tolist()
            rows += [
                {
                    "class": number,
                    "name": scenario.class_names[number - 1],
                    "belief": label or "known",
                }
                | {"queue": q, "index": index, "tolerance": policy.tolerances[0]}
                | {n.replace("belief", "chi"): v for n, v in parts.items()}
                for q, index in zip(lengths, indices, strict=True)
            ]
    return rows


class _Axis(NamedTuple):
    """One entry of the observation, the values to give it, and how to show them."""

    entry: str
    values: Array
    shown: Array
    label: str


def _queue_axis(number: int, scenario: Scenario) -> _Axis:
    room = (scenario.classes[number - 1].capacity or 99) - (scenario.servers - 1) * (number == 1)
    lengths = np.arange(1, min(max(room, 1), 20) + 1)
    return _Axis(f"queue_{number}", lengths, lengths, f"queue of class {number}")


def _belief_axes(number: int, family: Family) -> list[_Axis]:
    if family.two_valued:  # A policy can switch very near certainty.
        odds = np.linspace(-7, 7, 200)
        label = f"log-odds that class {number} is good"
        return [_Axis(f"belief_{number}", 1 / (1 + np.exp(-odds)), odds, label)]
    counts = np.add.outer(family.prior_belief, np.arange(20))
    return [
        _Axis(f"{part}_{number}", own, own, f"{part} of class {number}")
        for part, own in zip(family.belief_names, counts, strict=True)
    ]


def policy_slices(policy: Any, scenario: Scenario) -> list[dict[str, Any]]:
    """The policy's actions on a few planes through the state space.

    Classes that are sure to be better than every uncertain one are left empty, as they would fill
    the picture. Whatever a plane does not vary stays at its prior. In a pool, one server is free.
    """
    families, names = [c.reward for c in scenario.classes], scenario.observation_names
    size, owners = scenario.num_classes, owners_of(scenario)
    learned = [k for k, family in enumerate(families) if is_learned(family) and owners[k] == k]
    low, high = worth_ranges(scenario)
    ceiling = high[learned].max() if learned and scenario.has_plain_queues else np.inf
    capacities = np.array([c.capacity or np.inf for c in scenario.classes])

    def plane(queue: int, x: _Axis, y: _Axis) -> dict[str, Any]:
        states = np.tile(
            np.array(scenario.first_observation, float), (len(y.values), len(x.values), 1)
        )
        states[:, :, :size] = queue * (low < ceiling)
        states[:, :, names.index(x.entry)] = x.values
        states[:, :, names.index(y.entry)] = y.values[:, None]
        busy = (np.arange(size) == 0) * min(scenario.servers - 1, capacities[0] - 1)
        states[:, :, :size] = np.minimum(states[:, :, :size], capacities - busy)
        if not scenario.preemptive:
            states[:, :, -size:] = busy
        for k in (k for k in range(size) if scenario.leaders.count(scenario.leaders[k]) > 1):
            shown = next((j for j in learned if scenario.leaders[j] == scenario.leaders[k]), k)
            own, shared = (names.index(f"belief_{j + 1}") for j in (k, shown))
            states[:, :, own] = states[:, :, shared]
        title = f"{'other ' * y.entry.startswith('queue')}queues at {queue}"
        axes = {"x": x.label, "xs": x.shown, "y": y.label, "ys": y.shown}
        return {**axes, "actions": policy.predict(states)[0], "title": title}

    beliefs = [axis for k in learned for axis in _belief_axes(k + 1, families[k])]
    if len(beliefs) >= 2:
        return [plane(queue, *beliefs[:2]) for queue in (1, 10)]
    if beliefs:
        queues = (1,) if scenario.has_plain_queues else (1, 5)
        return [plane(q, beliefs[0], _queue_axis(learned[0] + 1, scenario)) for q in queues]
    return [plane(1, _queue_axis(1, scenario), _queue_axis(size, scenario))]
