"""The rules that act on the clairvoyant's action values Q_θ.

A joint action's *advantage* is its Q_θ less that of idling. In each part of a network, the
clairvoyant takes the best under the truth, QMDP the best on average under the belief, and Thompson
the best under a drawn θ.

Below, p is a part, u an unknown and i a lane (one running episode). Q_θ is tabled at a few means of
each unknown, its *nodes*, and a *hypothesis* has one node of each. A *place* locates a state in the
tables. Joint action 0 is idling, and a lane with no positive ``options`` has nothing to decide.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import Floats, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dispatch import with_family
from bayesqueue_gym.engine.state import Classes, State, lane_count
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.random_numbers import branch
from bayesqueue_gym.rules.heuristics import HeldAction, hold_between_events
from bayesqueue_gym.rules.scores import (
    LARGEST_DRAW,
    POSTERIOR_DRAWS,
    TIE,
    draw_among,
    serve_any,
    step_key,
)
from bayesqueue_gym.solvers.clairvoyant.hypotheses import FIRST_HYPOTHESIS, FIRST_UNKNOWN
from bayesqueue_gym.solvers.clairvoyant.interface import ActionValues, add_advantages, write_places
from bayesqueue_gym.solvers.clairvoyant.tabled_regret import Tables, write_true_tables
from bayesqueue_gym.solvers.mdp.state_index import StateIndex
from bayesqueue_gym.support.arrays import Array

DRAWS = 32
"""QMDP represents a belief with a density by this many draws, always from the same stream."""
_NEGLIGIBLE_WEIGHT = 1e-13
"""A hypothesis with no more weight than this is left out of the average."""
_SMALLEST_DRAW = 1e-280
"""A drawn mean is kept above 0, since QMDP divides by the sum of its draws."""


class Advantages(HeldAction):
    advantages: Annotated[Floats, "joint"]
    """The advantage of each joint action, for one part in one lane."""
    chances: Annotated[Floats, "unknown", "level", "lane"]
    """The weight of each node of each unknown."""
    chances_at: Annotated[Floats, 2, "unknown", "lane"]
    """The belief from which ``chances`` were computed."""
    means: Annotated[Floats, DRAWS]
    """This is working space for the draws of one unknown's mean."""


@inline
def take_best(index: StateIndex, p: int, state: State, memory: Mutable[Advantages], i: int) -> None:
    """Part ``p`` takes the best joint action. It idles only if that is better than any other."""
    gains = memory.advantages
    best = -np.inf
    for joint in range(1, index.action_count[p]):
        best = max(best, gains[joint])
    idles = best == -np.inf or (state.may_idle and best < gains[0])
    level = np.inf if idles else best - TIE * abs(best)
    tied = 0
    for joint in range(1, index.action_count[p]):
        tied += gains[joint] >= level
    # A tie is broken by passing over a random number of the tied actions.
    to_pass = draw_among(state, memory.key, i, p, tied) if tied > 1 else 0
    taken = 0
    for joint in range(1, index.action_count[p]):
        taken = select((gains[joint] >= level) & (to_pass == 0), joint, taken)
        to_pass -= gains[joint] >= level
    # The digits of the joint action, in the part's mixed radix, are the decisions' choices.
    for j in range(index.decision_count[p] - 1, -1, -1):
        d = index.decisions[index.first_decision[p] + j]
        memory.action[d, i] = taken // index.radix[d] if j else taken
        taken -= memory.action[d, i] * index.radix[d]


class BestUnderTruth(NamedTuple):
    """This is the clairvoyant's rule, which reads the table of each lane's hidden truth."""

    tables: Tables

    def choose(self, classes: Classes, state: State, memory: Mutable[Advantages]) -> bool:
        index = self.tables.index[0]
        options = scratch(state.time, np.int64)
        places = scratch((index.height, state.time), np.int64)
        table = scratch(state.time, np.int64)
        serve_any(state, memory, options)
        write_places(self.tables, state, state.counters, places)
        for p in range(len(index.height)):
            write_true_tables(self.tables, p, state, table)
            for i in range(lane_count(state)):
                if options[i] > 0:
                    for joint in range(index.action_count[p]):
                        memory.advantages[joint] = 0.0
                    add_advantages(
                        self.tables, p, table[i], 1.0, places[p, i], state, i, memory.advantages
                    )
                    take_best(index, p, state, memory, i)
        return True


class PosteriorRule(NamedTuple):
    """This rule is QMDP, or Thompson sampling if it ``draws_once``."""

    values: ActionValues
    draws_once: bool = False
    only_at_events: bool = False

    def choose(self, classes: Classes, state: State, memory: Mutable[Advantages]) -> bool:
        index = self.values.index[0]
        options = scratch(state.time, np.int64)
        places = scratch((index.height, state.time), np.int64)
        serve_any(state, memory, options)
        write_places(self.values, state, state.shown_counters, places)
        for i in range(lane_count(state)):
            if options[i] > 0:
                for p in range(len(index.height)):
                    average_advantages(self, p, places[p, i], classes, state, memory, i)
                    take_best(index, p, state, memory, i)
        if self.only_at_events:
            hold_between_events(state, memory)
        return True


@inline
def average_advantages(
    rule: PosteriorRule,
    p: int,
    place: int,
    classes: Classes,
    state: State,
    memory: Mutable[Advantages],
    i: int,
) -> None:
    """Write part ``p``'s advantages in lane ``i``, averaged over its hypotheses."""
    hypotheses = rule.values.hypotheses
    first = hypotheses.firsts[FIRST_UNKNOWN, p]
    end = hypotheses.firsts[FIRST_UNKNOWN, p + 1]
    for j in range(first, end):
        levels = hypotheses.levels[j, : hypotheses.sizes[j]]
        _weigh_nodes(classes, hypotheses.unknowns[j], levels, rule.draws_once, state, memory, i)
    for joint in range(rule.values.index[0].action_count[p]):
        memory.advantages[joint] = 0.0
    first_hypothesis = hypotheses.firsts[FIRST_HYPOTHESIS, p]
    for h in range(first_hypothesis, hypotheses.firsts[FIRST_HYPOTHESIS, p + 1]):
        weight = 1.0
        for j in range(first, end):
            weight *= memory.chances[hypotheses.unknowns[j], hypotheses.nodes[h, j - first], i]
        if weight > _NEGLIGIBLE_WEIGHT:
            table = h - first_hypothesis
            add_advantages(rule.values, p, table, weight, place, state, i, memory.advantages)


@with_family
@stage
def _weigh_nodes(
    family: Any,
    classes: Classes,
    u: int,
    levels: Array,
    draws_once: bool,
    state: State,
    memory: Mutable[Advantages],
    i: int,
) -> None:
    """Write the weight of each node of unknown ``u``, from draws of lane ``i``'s belief.

    A draw between two nodes is split between them.
    """
    a, b = state.belief[0, u, i], state.belief[1, u, i]
    # With two values, the belief's mean fixes both weights, so one draw scaled to it is exact.
    exact = classes.two_valued[u] and not draws_once
    unmoved = (memory.chances_at[0, u, i] == a) & (memory.chances_at[1, u, i] == b)
    if unmoved and not (exact or draws_once):
        return
    memory.chances_at[0, u, i], memory.chances_at[1, u, i] = a, b
    for node in range(len(levels)):
        memory.chances[u, node, i] = 0.0
    count = 1 if exact or draws_once else DRAWS
    means = memory.means
    total = 0.0
    key = step_key(state, memory, i) if draws_once else np.uint64(0)
    stream = branch(key, POSTERIOR_DRAWS + u)
    for n in range(count):
        truth = formulas.draw_truth(family, a, b, branch(stream, n))
        means[n] = min(max(formulas.true_mean(family, truth), _SMALLEST_DRAW), LARGEST_DRAW)
        total += means[n]
    for n in range(count):  # QMDP's draws are scaled to the belief's own mean.
        mean = means[n] if draws_once else means[n] / total * count * state.mean[u, i]
        node = 0
        while node < len(levels) - 2 and mean > levels[node + 1]:
            node += 1
        share = min(max((mean - levels[node]) / (levels[node + 1] - levels[node]), 0.0), 1.0)
        memory.chances[u, node, i] += (1.0 - share) / count
        memory.chances[u, node + 1, i] += share / count
