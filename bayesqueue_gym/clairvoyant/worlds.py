"""The truths that get a table of their own. A *world* is one mean reward for every class."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.scenario import CustomerClass, Scenario


class Worlds(NamedTuple):
    """Every combination of some *nodes* of each unknown: bad and good, or levels of a mean."""

    unknowns: Array
    """The class that stands for each unknown."""
    sizes: Array
    levels: Array
    """(unknowns, most nodes): that class's mean reward at each node."""
    nodes: Array
    """(worlds, unknowns)."""
    pays: Array
    """(worlds, K): the mean rewards."""


def _is_unsure(c: CustomerClass) -> bool:
    return c.truth is None and c.reward.mean_range[0] < c.reward.mean_range[1]


def unknowns_of(scenario: Scenario) -> list[int]:
    """The first unsure class of each factor, and each other unsure class."""
    first: dict[int, int] = {}
    for k, (c, leader) in enumerate(zip(scenario.classes, scenario.leaders, strict=True)):
        if _is_unsure(c):
            first.setdefault(leader, k)
    return list(first.values())


def count_kinds(scenario: Scenario) -> tuple[int, int]:
    """How many unknowns have two values, and how many have a density."""
    two_valued = [scenario.classes[k].reward.two_valued for k in unknowns_of(scenario)]
    return sum(two_valued), len(two_valued) - sum(two_valued)


def prior_pays(scenario: Scenario) -> Array:
    return np.array(
        [
            c.reward.mean_at(*c.reward.prior_belief)
            if c.truth is None
            else c.reward.true_mean_at(c.truth)
            for c in scenario.classes
        ]
    )


def levels_of(family: Family, count: int) -> Array:
    """Rising means that span the prior: evenly if they are bounded, and else by its quantiles."""
    low, high = family.mean_range
    if high < math.inf:
        return np.linspace(low, high, count)
    reach = min(count / 2, 8)
    shares = 1 / (1 + np.exp(-np.linspace(-reach, reach, count)))
    levels = family.mean_distribution(*family.prior_belief).ppf(shares)
    return np.asarray(levels + 1e-12 * levels[-1] * np.arange(count))  # No two are equal.


def spread_over(family: Family, a: Any, b: Any, levels: Array) -> Array:
    """(..., levels): a belief about the mean, split between neighbouring levels with its mean kept.

    The levels must start at the least mean. What lies above the last one is moved down to it.
    """
    excess = family.expected_excess(np.asarray(a)[..., None], np.asarray(b)[..., None], levels)
    above = np.clip(-np.diff(excess) / np.diff(levels), 0, 1)
    return np.asarray(np.maximum(-np.diff(above, prepend=1, append=0), 0))


def _pays(scenario: Scenario, verdicts: Array, means: Array) -> Array:
    """Each class's mean reward, given each unknown's node if it has two, and else its mean."""
    pays, leaders = np.tile(prior_pays(scenario), (len(means), 1)), scenario.leaders
    places = {leaders[k]: j for j, k in enumerate(unknowns_of(scenario))}
    for k, c in enumerate(scenario.classes):
        if _is_unsure(c):
            j, two_valued = places[leaders[k]], c.reward.two_valued
            pays[:, k] = np.take(c.reward.ends, verdicts[:, j]) if two_valued else means[:, j]
    return pays


def list_worlds(scenario: Scenario, count: int = 2) -> Worlds:
    """All the worlds, with ``count`` levels for each unknown that has a density."""
    unknowns = unknowns_of(scenario)
    families = [scenario.classes[k].reward for k in unknowns]
    sizes = np.array([2 if family.two_valued else count for family in families], np.int64)
    levels = np.zeros((len(unknowns), max(count, 2)))
    for own, size, family in zip(levels, sizes, families, strict=True):
        own[:size] = family.ends if family.two_valued else levels_of(family, count)
    nodes = np.array(list(np.ndindex(*sizes)), np.int64).reshape(math.prod(sizes), len(sizes))
    pays = _pays(scenario, nodes, levels[np.arange(len(sizes)), nodes])
    return Worlds(np.array(unknowns, np.int64), sizes, levels, nodes, pays)


def prior_chances(scenario: Scenario, worlds: Worlds) -> Array:
    """The chance of each world, where every unknown has two values."""
    priors = np.array([scenario.classes[k].reward.prior_belief[0] for k in worlds.unknowns])
    return np.asarray(np.where(worlds.nodes, priors, 1 - priors).prod(axis=1))


def draw_pays(scenario: Scenario, count: int, seed: int) -> Array:
    """Mean rewards from the prior, at a scrambled Sobol sequence. ``count`` is a power of two."""
    from scipy.stats import qmc

    families = [scenario.classes[k].reward for k in unknowns_of(scenario)]
    shares = qmc.Sobol(max(len(families), 1), seed=seed).random(count) + 2.0**-31
    verdicts, means = np.zeros(shares.shape, np.int64), np.zeros(shares.shape)
    for j, family in enumerate(families):
        if family.two_valued:
            verdicts[:, j] = shares[:, j] < family.prior_belief[0]
        else:
            means[:, j] = family.mean_distribution(*family.prior_belief).ppf(shares[:, j])
    return _pays(scenario, verdicts, means)
