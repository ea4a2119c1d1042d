"""The rules that act on the clairvoyant's action values Q_θ.

An action's *gain* is its Q_θ less that of idling. The clairvoyant takes the best gain under the
truth, QMDP the best mean gain under the belief, and Thompson the best under a drawn θ.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.moves import row_of
from bayesqueue_gym.clairvoyant.reading import Oracle, action_value, table_of
from bayesqueue_gym.clairvoyant.tables import Tables
from bayesqueue_gym.clairvoyant.worlds import Worlds
from bayesqueue_gym.jit import Array, Mutable, inline, method
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count
from bayesqueue_gym.model.streams import branch
from bayesqueue_gym.records import Floats
from bayesqueue_gym.rules.choice import (
    POSTERIOR_DRAWS,
    Memory,
    has_choice,
    serve_if_it_gains,
    step_key,
)
from bayesqueue_gym.rules.heuristics import HeldAction, hold_between_events

DRAWS = 32
"""QMDP stands for a belief with a density by this many draws, always from the same numbers."""

add_gains = method("add_gains")
"""(gains, world, weight, state, i, scores) adds each class's gain in a world, times a weight."""


class TabledGains(NamedTuple):
    tables: Tables

    def add_gains(
        self, world: int, weight: float, state: State, i: int, scores: Mutable[Array]
    ) -> None:
        pairs = self.tables.moves.pairs[row_of(self.tables.moves, state, i, 0)]
        idling = action_value(self.tables, world, pairs[0])
        for k in range(class_count(state)):
            if pairs[k + 1] >= 0:
                scores[k, i] += weight * (action_value(self.tables, world, pairs[k + 1]) - idling)


class RankedGains(NamedTuple):
    """With the paper's queues. Each world has the gaps and decays of a ``Ranking``."""

    gaps: Array
    decays: Array

    def add_gains(
        self, world: int, weight: float, state: State, i: int, scores: Mutable[Array]
    ) -> None:
        for j in range(class_count(state)):
            exponent = 0.0
            for k in range(class_count(state)):
                exponent += self.decays[world, j, k] * state.length[k, i]
            gain = -weight * self.gaps[world, j] * math.expm1(-exponent)
            for k in range(class_count(state)):
                scores[k, i] += gain * (self.decays[world, j, k] > 0.0)


@inline
def _clear_scores(state: State, memory: Mutable[Memory]) -> None:
    for k in range(class_count(state)):
        for i in range(lane_count(state)):
            memory.score[k, i] = 0.0


class Knowing(NamedTuple):
    oracle: Oracle

    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        _clear_scores(state, memory)
        for i in range(lane_count(state)):
            if has_choice(state, i):
                table = table_of(self.oracle.worlds, classes, state, i)
                add_gains(TabledGains(self.oracle.tables), table, 1.0, state, i, memory.score)
        serve_if_it_gains(state, memory)
        return True


class NodeChances(HeldAction):
    chances: Annotated[Floats, "class", "level", "lane"]
    """The weight of each node of each unknown."""
    chances_at: Annotated[Floats, 2, "class", "lane"]
    """The belief that they were drawn from."""
    means: Annotated[Floats, DRAWS]


class OverWorlds(NamedTuple):
    """QMDP or Thompson. A mean reward between two nodes is split between them."""

    gains: TabledGains | RankedGains
    worlds: Worlds
    draws_once: bool
    only_at_events: bool

    def choose(self, classes: Classes, state: State, memory: Mutable[NodeChances]) -> bool:
        _clear_scores(state, memory)
        for i in range(lane_count(state)):
            if has_choice(state, i):
                score_over_worlds(self, classes, state, memory, i)
        serve_if_it_gains(state, memory)
        if self.only_at_events:
            hold_between_events(state, memory)
        return True


@inline
def score_over_worlds(
    rule: OverWorlds, classes: Classes, state: State, memory: Mutable[NodeChances], i: int
) -> None:
    worlds = rule.worlds
    for j, k in enumerate(worlds.unknowns):
        levels = worlds.levels[j, : worlds.sizes[j]]
        _weigh_nodes(classes, k, levels, rule.draws_once, state, memory, i)
    for world in range(len(worlds.nodes)):
        weight = 1.0
        for j, k in enumerate(worlds.unknowns):
            weight *= memory.chances[k, worlds.nodes[world, j], i]
        if weight > 1e-13:
            add_gains(rule.gains, world, weight, state, i, memory.score)


@with_family
def _weigh_nodes(
    family: Any,
    classes: Classes,
    k: int,
    levels: Array,
    draws_once: bool,
    state: State,
    memory: Mutable[NodeChances],
    i: int,
) -> None:
    a, b = state.belief[0, k, i], state.belief[1, k, i]
    exact = classes.two_valued[k] and not draws_once
    unmoved = (memory.chances_at[0, k, i] == a) & (memory.chances_at[1, k, i] == b)
    if unmoved and not (exact or draws_once):
        return
    memory.chances_at[0, k, i], memory.chances_at[1, k, i] = a, b
    for node in range(len(levels)):
        memory.chances[k, node, i] = 0.0
    count, means, total = 1 if exact or draws_once else DRAWS, memory.means, 0.0
    stream = branch(step_key(state, memory, i) if draws_once else np.uint64(0), POSTERIOR_DRAWS + k)
    for n in range(count):
        truth = formulas.draw_truth(family, a, b, branch(stream, n))
        means[n] = min(max(formulas.true_mean(family, truth), 1e-280), 1e280)
        total += means[n]
    for n in range(count):  # QMDP's draws are scaled to the belief's own mean.
        mean, node = means[n] if draws_once else means[n] / total * count * state.mean[k, i], 0
        while node < len(levels) - 2 and mean > levels[node + 1]:
            node += 1
        share = min(max((mean - levels[node]) / (levels[node + 1] - levels[node]), 0.0), 1.0)
        memory.chances[k, node, i] += (1.0 - share) / count
        memory.chances[k, node + 1, i] += share / count
