"""Slices of an index or a policy that a person can look at."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesqueue_gym.agents import WhittlePolicy
from bayesqueue_gym.errors import InputError, check_integer
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.clairvoyant import worth_ranges
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.belief_grid import is_learned

QUEUES = (1, 2, 5, 10, 20, 50, 100, 1000)


def typical_beliefs(family: Family) -> list[list[float]]:
    """The prior, and beliefs after four rewards that were low, middling or high."""
    width = len(family.belief_names)
    if not is_learned(family):
        return [list(family.prior_belief[:width])]
    if family.two_valued:
        return [[chi] for chi in sorted({0.1, 0.25, 0.5, 0.75, 0.9, family.prior_belief[0]})]
    kernels: Any = family.kernels
    p, prior = np.array(family.parameters), family.prior_belief
    statistics, chances = np.zeros((2, 2048))
    count = kernels.outcomes.py_func(p, *prior, 64, statistics, chances)
    middle = float(statistics[:count] @ chances[:count])
    low, high = statistics[np.searchsorted(np.cumsum(chances[:count]), [0.2, 0.8])]
    totals = [round(4 * t) if family.discrete else 4 * t for t in (low, middle, high)]
    later = (kernels.update.py_func(p, *prior, 4.0, float(t)) for t in sorted(set(totals)))
    return [[float(part) for part in belief] for belief in (prior, *later)]


def index_rows(
    scenario: Scenario,
    classes: Sequence[int] = (),
    queues: Sequence[int] = (),
    beliefs: Sequence[Sequence[float]] = (),
    tolerance: float | None = None,
) -> list[dict[str, Any]]:
    """The Whittle index of each class, numbered from 1, at each belief and queue."""
    lengths = [check_integer("queue", q, 0, 10**12) for q in queues or QUEUES]
    rows = []
    for number in classes or range(1, scenario.num_classes + 1):
        c = scenario.classes[check_integer("class", number, 1, scenario.num_classes) - 1]
        policy = WhittlePolicy(scenario.model_copy(update={"classes": (c,)}), tolerance=tolerance)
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


def policy_slices(policy: Any, scenario: Scenario) -> list[dict[str, Any]]:
    """The policy's actions on a few planes through the state space.

    Classes that are sure to be better than every uncertain one are left empty, as they would fill
    the picture. Whatever a plane does not vary stays at its prior.
    """
    size, names = scenario.num_classes, scenario.observation_names
    learned = [k for k, c in enumerate(scenario.classes) if is_learned(c.reward)]
    low, high = worth_ranges(scenario)
    present = low < (high[learned].max() if learned else np.inf)
    priors = [
        v for c in scenario.classes for v in c.reward.prior_belief[: len(c.reward.belief_names)]
    ]

    def plane(queue: int, x: tuple[str, Array], y: tuple[str, Array]) -> dict[str, Any]:
        states = np.tile([*(queue * present), *priors], (len(y[1]), len(x[1]), 1)).astype(float)
        states[:, :, names.index(x[0])], states[:, :, names.index(y[0])] = x[1], y[1][:, None]
        labels = {"x": x[0].replace("_", " of class "), "y": y[0].replace("_", " of class ")}
        title = f"other queues at {queue}" if y[0].startswith("queue") else f"queues at {queue}"
        return {
            **labels,
            "xs": x[1],
            "ys": y[1],
            "actions": policy.predict(states)[0],
            "title": title,
        }

    axes = [
        (
            f"{part}_{k + 1}",
            np.linspace(0.0025, 0.9975, 200) if part == "belief" else start + np.arange(20),
        )
        for k in learned
        for part, start in zip(
            scenario.classes[k].reward.belief_names,
            scenario.classes[k].reward.prior_belief,
            strict=False,
        )
    ]
    lengths = np.arange(1, 21)
    if len(axes) >= 2:
        return [plane(queue, axes[0], axes[1]) for queue in (1, 10)]
    if axes:
        return [plane(1, axes[0], (f"queue_{learned[0] + 1}", lengths))]
    return [plane(1, ("queue_1", lengths), (f"queue_{size}", lengths))]
