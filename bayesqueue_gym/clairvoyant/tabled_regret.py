"""Each step's regret against a tabled clairvoyant, in compiled code.

A step's regret is V_θ(s) − Q_θ(s, a), added up over the parts. Past the cap of an open queue, V is
that at the cap, less the others' holding costs. The discounted sum gives a policy's value without
bias for any V, so only the clairvoyant's own value depends on the caps.
"""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.hypotheses import Hypotheses
from bayesqueue_gym.clairvoyant.state_index import write_joint_action, write_places
from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import private, scratch
from bayesqueue_gym.model.dynamics import share_at, write_chances_before_shares
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.numerics.arrays import Array


class Tables(NamedTuple):
    """The ``Solution`` of every part, flat and end to end."""

    index: Array  # type: ignore[assignment]
    rows: Array
    values: Array
    regrets: Array
    hypotheses: Hypotheses
    by_lane: Array
    """For each part, whether its tables belong to the lanes in turn, and not to hypotheses."""

    def write_places(self, state: State, places: Mutable[Array]) -> None:
        write_places(self.index[0], self.index[0].cap, state, False, places)

    def add_advantages(
        self,
        p: int,
        table: int,
        weight: float,
        place: int,
        state: State,
        i: int,
        gains: Mutable[Array],
    ) -> None:
        index = self.index[0]
        count, row = index.action_count[p], table * index.height[p] + self.rows[place]
        first = index.first_entry[p] + row * count
        for joint in range(count):
            gains[joint] += weight * (self.regrets[first] - self.regrets[first + joint])


@inline
def write_true_tables(tables: Tables, p: int, state: State, table: Mutable[Array]) -> None:
    """The number, within part ``p``, of the table of each lane's hidden truth."""
    hypotheses = tables.hypotheses
    for i in range(lane_count(state)):
        table[i] = (state.first + i) * tables.by_lane[p]
    for j in range(hypotheses.firsts[0, p], hypotheses.firsts[0, p + 1]):
        u, bad, good = hypotheses.unknowns[j], hypotheses.levels[j, 0], hypotheses.levels[j, 1]
        for i in range(lane_count(state)):
            mean = state.true_mean[u, i]
            table[i] = 2 * table[i] + (abs(mean - good) < abs(mean - bad))


class TabledRegret(NamedTuple):
    tables: Tables
    averaged: bool
    """Over the hypotheses by each lane's belief, and not under its hidden truth."""

    def with_private_lanes(self, blocks: Blocks) -> "TabledRegret":
        tables = self.tables
        if not tables.by_lane.any():
            return self
        hypotheses = tables.hypotheses._replace(means=private(tables.hypotheses.means))
        own = {"values": private(tables.values), "regrets": private(tables.regrets)}
        return self._replace(tables=tables._replace(hypotheses=hypotheses, **own))

    def write_regret(self, classes: Classes, state: State, regret: Mutable[Array]) -> None:
        tables, n, index = self.tables, lane_count(state), self.tables.index[0]
        places, firsts = scratch((index.height, state.time), np.int64), tables.hypotheses.firsts
        entry, table = scratch(state.time, np.int64), scratch(state.time, np.int64)
        weight, past_caps = scratch(state.time, np.float64), 0
        write_places(index, index.cap, state, True, places)
        for k in range(len(state.length)):
            for i in range(n):
                past_caps += state.length[k, i] > index.cap[k]
        for i in range(n):
            regret[i] = 0.0
        for p in range(len(index.height)):
            count, size = index.action_count[p], index.height[p] * index.action_count[p]
            write_joint_action(index, p, state, entry)
            for i in range(n):
                entry[i] += index.first_entry[p] + count * tables.rows[np.uint64(places[p, i])]
            for h in range(firsts[1, p + 1] - firsts[1, p] if self.averaged else 1):
                _choose_tables(self, p, h, state, table, weight)
                for i in range(n):
                    regret[i] += weight[i] * tables.regrets[np.uint64(entry[i] + table[i] * size)]
                if past_caps:
                    _correct_past_caps(tables, p, table, weight, classes, state, regret)


@inline
def _choose_tables(
    own: TabledRegret, p: int, h: int, state: State, table: Mutable[Array], weight: Mutable[Array]
) -> None:
    """The table of each lane's truth; or if averaged, that of hypothesis ``h``, and its chance."""
    hypotheses = own.tables.hypotheses
    for i in range(lane_count(state)):
        table[i], weight[i] = h, 1.0
    if not own.averaged:
        write_true_tables(own.tables, p, state, table)
        return
    first = hypotheses.firsts[0, p]
    for j in range(first, hypotheses.firsts[0, p + 1]):
        u, is_good = (
            hypotheses.unknowns[j],
            hypotheses.nodes[hypotheses.firsts[1, p] + h, j - first],
        )
        for i in range(lane_count(state)):
            weight[i] *= state.belief[0, u, i] if is_good else 1.0 - state.belief[0, u, i]


@inline
def _correct_past_caps(
    tables: Tables,
    p: int,
    table: Array,
    weight: Array,
    classes: Classes,
    state: State,
    regret: Mutable[Array],
) -> None:
    """When a customer leaves a class that is past its cap, one who was set aside moves up."""
    index, chances = tables.index[0], scratch(state.time, np.float64)
    places, lanes = scratch((index.height, state.time), np.int64), scratch(state.time, np.int64)
    discount = classes.step_rate / (classes.step_rate + classes.discount_rate)
    write_places(index, index.cap, state, False, places)
    for e in range(len(classes.chance)):
        k, joins, frees = classes.leaves[e], classes.joins[e], classes.frees[e]
        if k == NONE or index.part_of_class[k] != p:
            continue
        write_chances_before_shares(classes, state, e, chances)
        count, freed = 0, 0 if frees == NONE else index.activity_stride[frees]
        for i in range(lane_count(state)):  # Listed first, as a branch would be hard to foresee.
            lanes[count] = i
            count += (state.length[k, i] > index.cap[k]) & (chances[i] > 0.0)
        holding = classes.step_cost[k] * classes.step_rate / classes.discount_rate
        for j in range(count):
            i = lanes[j]
            place = places[p, i] - freed
            if joins != NONE:
                place += index.class_stride[joins] * (state.length[joins, i] < index.cap[joins])
            first = index.first_value[p] + table[i] * index.height[p]
            gain = holding + tables.values[first + tables.rows[place]]
            gain -= tables.values[first + tables.rows[place - index.class_stride[k]]]
            if classes.tries[e] != NONE:
                truth = tables.hypotheses.firsts[1, p] + table[i]
                gain *= share_at(classes, e, tables.hypotheses.means[truth, classes.tries[e]])
            regret[i] -= weight[i] * chances[i] * gain * discount
