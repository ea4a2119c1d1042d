"""The truths that get a table of their own. A *hypothesis* gives every unknown's mean."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.parts import Part
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array

FIRST_UNKNOWN, FIRST_HYPOTHESIS = range(2)
"""The rows of ``Hypotheses.firsts``."""
_WIDEST_LOG_ODDS = 8
"""The levels of an unbounded mean reach at most to the quantiles with these log-odds."""
_HALF_SOBOL_STEP = 2.0**-31
"""Sobol points are multiples of 2^−30. Half a step more keeps every one above 0."""


class Hypotheses(NamedTuple):
    """Every combination of the *nodes* of some unknowns: bad and good, or levels of a mean."""

    unknowns: Array
    """The open unknowns. Of those that share a factor, one stands for all."""
    sizes: Array
    levels: Array
    """(unknowns, most nodes): the mean at each node."""
    nodes: Array
    """(hypotheses, unknowns of one part): the node that each open unknown is at."""
    means: Array
    """(hypotheses, all unknowns): the mean of each unknown."""
    firsts: Array
    """(2, parts + 1): where each part's unknowns begin, and where its hypotheses do."""


def open_unknowns(scenario: Scenario) -> list[int]:
    """The first open unknown of each factor, and every open unknown that has no factor."""
    first: dict[int, int] = {}
    for u, unknown in enumerate(scenario.network.unknowns):
        if unknown.is_open:
            first.setdefault(unknown.leader, u)
    return list(first.values())


def _families(scenario: Scenario) -> list[Family]:
    return [scenario.network.unknowns[u].family for u in open_unknowns(scenario)]


def count_kinds(scenario: Scenario) -> tuple[int, int]:
    """How many of the ``open_unknowns`` have two values, and how many have a density."""
    two_valued = [family.two_valued for family in _families(scenario)]
    return sum(two_valued), len(two_valued) - sum(two_valued)


def levels_of(family: Family, count: int) -> Array:
    """Rising means that span the prior: evenly if they are bounded, and else by its quantiles."""
    low, high = family.mean_range
    if high < math.inf:
        return np.linspace(low, high, count)
    reach = min(count / 2, _WIDEST_LOG_ODDS)
    shares = 1 / (1 + np.exp(-np.linspace(-reach, reach, count)))
    levels = family.mean_distribution(*family.prior_belief).ppf(shares)
    # A slight slope keeps any two levels from being equal.
    return np.asarray(levels + 1e-12 * levels[-1] * np.arange(count))


def spread_over(family: Family, a: Any, b: Any, levels: Array) -> Array:
    """(..., levels): a belief about the mean, split between neighbouring levels with its mean kept.

    The levels must start at the least mean. What lies above the last one is moved down to it.
    """
    excess = family.expected_excess(np.asarray(a)[..., None], np.asarray(b)[..., None], levels)
    above = np.clip(-np.diff(excess) / np.diff(levels), 0, 1)
    return np.asarray(np.maximum(-np.diff(above, prepend=1, append=0), 0))


def _all_means(scenario: Scenario, verdicts: Array, means: Array) -> Array:
    """Every unknown's mean, given each open one's node if it has two, and else its mean."""
    every = np.tile(scenario.network.prior_means, (len(means), 1))
    places = {scenario.leaders[u]: j for j, u in enumerate(open_unknowns(scenario))}
    for u, unknown in enumerate(scenario.network.unknowns):
        if unknown.is_open:
            j = places[unknown.leader]
            family = unknown.family
            every[:, u] = np.take(family.ends, verdicts[:, j]) if family.two_valued else means[:, j]
    return every


def list_hypotheses(scenario: Scenario, count: int = 2) -> Hypotheses:
    """The hypotheses of a scenario taken as one part, with ``count`` levels for each density."""
    families = _families(scenario)
    sizes = np.array([2 if family.two_valued else count for family in families], np.int64)
    levels = np.zeros((len(families), max(count, 2)))
    for row, size, family in zip(levels, sizes, families, strict=True):
        row[:size] = family.ends if family.two_valued else levels_of(family, count)
    nodes = np.array(list(np.ndindex(*sizes)), np.int64).reshape(math.prod(sizes), len(sizes))
    means = _all_means(scenario, nodes, levels[np.arange(len(sizes)), nodes])
    firsts = np.array([[0, len(sizes)], [0, len(nodes)]])
    return Hypotheses(
        np.array(open_unknowns(scenario), np.int64), sizes, levels, nodes, means, firsts
    )


def unlisted(scenario: Scenario, count: int) -> Hypotheses:
    """Room for the truths of ``count`` lanes, each of which has a table of its own."""
    none = np.zeros(0, np.int64)
    means = np.full((count, len(scenario.leaders)), np.nan)
    nodes = np.zeros((count, 0), np.int64)
    firsts = np.array([[0, 0], [0, count]])
    return Hypotheses(none, none, np.zeros((0, 2)), nodes, means, firsts)


def stacked(tables: Sequence[Array]) -> Array:
    """Put arrays one below another, with zeros to the right of the narrower ones."""
    width = max(table.shape[1] for table in tables)
    padded = [np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables]
    return np.concatenate(padded)


def join_hypotheses(parts: Sequence[Part], each: Sequence[Hypotheses]) -> Hypotheses:
    """The hypotheses of all parts, with the unknowns numbered as in the whole scenario."""
    counts = [hypotheses.firsts[:, 1] for hypotheses in each]
    firsts = np.cumsum([(0, 0), *counts], axis=0).T.copy()
    means = np.zeros((firsts[FIRST_HYPOTHESIS, -1], sum(len(part.unknowns) for part in parts)))
    for part, hypotheses, first in zip(parts, each, firsts[FIRST_HYPOTHESIS], strict=False):
        means[first : first + len(hypotheses.means), part.unknowns] = hypotheses.means
    unknowns = [
        part.unknowns[hypotheses.unknowns] for part, hypotheses in zip(parts, each, strict=True)
    ]
    return Hypotheses(
        np.concatenate(unknowns),
        np.concatenate([hypotheses.sizes for hypotheses in each]),
        stacked([hypotheses.levels for hypotheses in each]),
        stacked([hypotheses.nodes for hypotheses in each]),
        means,
        firsts,
    )


def weights_at(hypotheses: Hypotheses, means: Array) -> Array:
    """(n, hypotheses): the weights that interpolate linearly to each row of the unknowns' means."""
    weights = np.ones((len(means), len(hypotheses.means)))
    for j, (u, size) in enumerate(zip(hypotheses.unknowns, hypotheses.sizes, strict=True)):
        levels = hypotheses.levels[j, :size]
        rising = np.argsort(levels)
        places = np.interp(means[:, u], levels[rising], rising)
        weights *= np.maximum(1 - np.abs(places[:, None] - hypotheses.nodes[:, j]), 0)
    return weights


def weights_under(scenario: Scenario, hypotheses: Hypotheses, p: int, rows: Array) -> Array:
    """(n, hypotheses of part p): the weights that average over the belief of each observation.

    A value is taken as linear in a mean between two levels, and also beyond the outer ones.
    """
    nodes = hypotheses.nodes[slice(*hypotheses.firsts[FIRST_HYPOTHESIS, p : p + 2])]
    weights = np.ones((len(rows), len(nodes)))
    for column, j in enumerate(range(*hypotheses.firsts[FIRST_UNKNOWN, p : p + 2])):
        u = hypotheses.unknowns[j]
        family = scenario.network.unknowns[u].family
        belief = rows[:, scenario.layout.beliefs[u]]
        if family.two_valued:
            by_node = np.column_stack([1 - belief, belief])
        else:
            levels = hypotheses.levels[j, : hypotheses.sizes[j]]
            excess = family.expected_excess(belief[:, :1], belief[:, 1:], levels)
            excess[:, 0] = [family.mean_at(a, b) - levels[0] for a, b in belief.tolist()]
            excess[:, -1] = 0
            by_node = -np.diff(-np.diff(excess) / np.diff(levels), prepend=1, append=0)
        weights *= by_node[:, nodes[:, column]]
    return weights


def prior_chances(scenario: Scenario, hypotheses: Hypotheses) -> Array:
    """The mean of ``weights_at`` over the prior. Each density must be on a bounded range."""
    weights = np.ones(len(hypotheses.means))
    for j, family in enumerate(_families(scenario)):
        a, b = family.prior_belief
        levels = hypotheses.levels[j, : hypotheses.sizes[j]]
        by_node = np.array([1 - a, a]) if family.two_valued else spread_over(family, a, b, levels)
        weights *= by_node[hypotheses.nodes[:, j]]
    return weights


def draw_means(scenario: Scenario, count: int, seed: int) -> Array:
    """Draw means from the prior, by a scrambled Sobol sequence. ``count`` is a power of two."""
    from scipy.stats import qmc

    families = _families(scenario)
    shares = qmc.Sobol(max(len(families), 1), seed=seed).random(count) + _HALF_SOBOL_STEP
    verdicts = np.zeros(shares.shape, np.int64)
    means = np.zeros(shares.shape)
    for j, family in enumerate(families):
        if family.two_valued:
            verdicts[:, j] = shares[:, j] < family.prior_belief[0]
        else:
            means[:, j] = family.mean_distribution(*family.prior_belief).ppf(shares[:, j])
    return _all_means(scenario, verdicts, means)
