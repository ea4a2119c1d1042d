"""Each step's regret against a tabled clairvoyant, in compiled code.

A step's regret is V_θ(s) − Q_θ(s, a), added up over the parts. Past the cap of an open queue, V is
its value at the cap, less the holding costs of the customers beyond it. The discounted sum gives a
policy's value without bias for any V, so only the clairvoyant's own value depends on the caps.

V_θ and Q_θ are the clairvoyant's value and action value under the truth θ. Below, p is a part of
the network, i a lane (one running episode), k a class, u an unknown and e an event. A *hypothesis*
is a truth that has a table. A state's *place* is its number among all values of the counters, and
``Tables.rows`` turns that into its *row* in a table. ``mdp/state_index.py`` has the details.
"""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import private, scratch
from bayesqueue_gym.engine.chances import (
    attempt_share,
    overflows,
    shift_of,
    write_chances_of_attempts,
)
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.hypotheses import (
    FIRST_HYPOTHESIS,
    FIRST_UNKNOWN,
    Hypotheses,
)
from bayesqueue_gym.solvers.mdp.state_index import (
    write_joint_action,
    write_places,
    write_places_before_action,
)
from bayesqueue_gym.support.arrays import Array


class Tables(NamedTuple):
    """The ``Solution`` of every part, flat and end to end."""

    index: Array  # type: ignore[assignment]
    """This array holds one ``StateIndex``, which says where each part's entries begin."""
    rows: Array
    values: Array
    regrets: Array
    hypotheses: Hypotheses
    by_lane: Array
    """For each part, whether its tables belong to the lanes in turn, and not to hypotheses."""

    def write_places(self, state: State, counters: Array, places: Mutable[Array]) -> None:
        write_places(self.index[0], self.index[0].cap, state, counters, places)

    def values_at(self, scenario: Scenario, p: int, states: Array, choices: Array) -> Array:
        index = self.index[0]
        present = states[:, : len(index.cap)]
        excess = np.maximum(present - index.cap, 0)
        capped = np.hstack([present - excess, states[:, len(index.cap) :]])
        in_part = index.part_of_counter == p
        rows = self.rows[index.first_place[p] + capped @ (index.stride * in_part)]
        joint = choices @ (index.radix * (index.part_of_decision == p))
        count = np.diff(self.hypotheses.firsts[FIRST_HYPOTHESIS])[p]
        by_table = rows[:, None] + index.height[p] * np.arange(count)
        entries = index.first_entry[p] + by_table * index.action_count[p] + joint[:, None]
        costs = np.array([c.holding_cost for c in scenario.classes]) * in_part[: len(index.cap)]
        waiting = (excess @ costs)[:, None] / scenario.discount_rate
        return np.asarray(
            self.values[index.first_value[p] + by_table] - self.regrets[entries] - waiting
        )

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
        """Add to ``gains`` each joint action's Q_θ less that of idling, times ``weight``.

        Where idling is not possible, the best action takes its place.
        """
        index = self.index[0]
        count = index.action_count[p]
        row = table * index.height[p] + self.rows[place]
        first = index.first_entry[p] + row * count
        idling = self.regrets[first] if self.regrets[first] < np.inf else 0.0
        for joint in range(count):
            gains[joint] += weight * (idling - self.regrets[first + joint])


@inline
def write_true_tables(tables: Tables, p: int, state: State, table: Mutable[Array]) -> None:
    """Write the number, within part ``p``, of the table of each lane's hidden truth."""
    hypotheses = tables.hypotheses
    for i in range(lane_count(state)):
        table[i] = (state.first + i) * tables.by_lane[p]
    for j in range(hypotheses.firsts[FIRST_UNKNOWN, p], hypotheses.firsts[FIRST_UNKNOWN, p + 1]):
        u = hypotheses.unknowns[j]
        # Each unknown adds a digit to the table's number: the node that is nearest to its truth.
        for i in range(lane_count(state)):
            table[i] *= hypotheses.sizes[j]
        for node in range(1, hypotheses.sizes[j]):
            level = hypotheses.levels[j, node]
            previous = hypotheses.levels[j, node - 1]
            for i in range(lane_count(state)):
                mean = state.true_mean[u, i]
                table[i] += abs(mean - level) < abs(mean - previous)


class TabledRegret(NamedTuple):
    tables: Tables
    averaged: bool
    """Whether the regret is averaged over each lane's belief, or taken under its hidden truth."""

    def with_private_lanes(self, blocks: Blocks) -> "TabledRegret":
        """Copy the tables if any belong to lanes, since a lane's new truth overwrites its table."""
        tables = self.tables
        if not tables.by_lane.any():
            return self
        hypotheses = tables.hypotheses._replace(means=private(tables.hypotheses.means))
        copied = tables._replace(
            hypotheses=hypotheses, values=private(tables.values), regrets=private(tables.regrets)
        )
        return self._replace(tables=copied)

    def write_regret(self, classes: Classes, state: State, regret: Mutable[Array]) -> None:
        tables = self.tables
        index = tables.index[0]
        firsts = tables.hypotheses.firsts
        n = lane_count(state)
        places = scratch((index.height, state.time), np.int64)
        entry = scratch(state.time, np.int64)
        table = scratch(state.time, np.int64)
        weight = scratch(state.time, np.float64)
        past_caps = 0
        write_places_before_action(index, classes, state, places)
        for k in range(len(state.length)):
            for i in range(n):
                past_caps += state.length[k, i] > index.cap[k]
        for i in range(n):
            regret[i] = 0.0
        for p in range(len(index.height)):
            count = index.action_count[p]
            size = index.height[p] * count
            write_joint_action(index, p, state, entry)
            for i in range(n):
                entry[i] += index.first_entry[p] + count * tables.rows[np.uint64(places[p, i])]
            hypothesis_count = firsts[FIRST_HYPOTHESIS, p + 1] - firsts[FIRST_HYPOTHESIS, p]
            passes = hypothesis_count if self.averaged else 1
            for h in range(passes):
                _choose_tables(self, p, h, state, table, weight)
                for i in range(n):
                    regret[i] += weight[i] * tables.regrets[np.uint64(entry[i] + table[i] * size)]
                if past_caps:
                    _correct_past_caps(tables, p, table, weight, classes, state, regret)


@inline
def _choose_tables(
    step_regret: TabledRegret,
    p: int,
    h: int,
    state: State,
    table: Mutable[Array],
    weight: Mutable[Array],
) -> None:
    """Write which table each lane reads, and with what weight.

    An averaged regret reads the table of hypothesis ``h``, weighted by its chance under the lane's
    belief. Otherwise each lane reads the table of its truth, with weight 1.
    """
    hypotheses = step_regret.tables.hypotheses
    for i in range(lane_count(state)):
        table[i] = h
        weight[i] = 1.0
    if not step_regret.averaged:
        write_true_tables(step_regret.tables, p, state, table)
        return
    first = hypotheses.firsts[FIRST_UNKNOWN, p]
    for j in range(first, hypotheses.firsts[FIRST_UNKNOWN, p + 1]):
        u = hypotheses.unknowns[j]
        is_good = hypotheses.nodes[hypotheses.firsts[FIRST_HYPOTHESIS, p] + h, j - first]
        # The first number of a two-valued belief is the chance that the truth is good.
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
    """Correct the regret of the lanes in which a class is past its cap.

    The table sets aside the customers beyond the cap, and never serves them. In truth, one of them
    moves up whenever a customer leaves the class.
    """
    index = tables.index[0]
    chances = scratch(state.time, np.float64)
    places = scratch((index.height, state.time), np.int64)
    lanes = scratch(state.time, np.int64)
    discount = classes.step_rate / (classes.step_rate + classes.discount_rate)
    write_places(index, index.cap, state, state.counters, places)
    for e in range(len(classes.chance)):
        k = classes.shrinks[e]
        if k == NONE or index.part_of_counter[k] != p:
            continue
        write_chances_of_attempts(classes, state, e, chances)
        # The lanes to correct are listed first, since a branch on each would be hard to predict.
        count = 0
        for i in range(lane_count(state)):
            lanes[count] = i
            count += (state.length[k, i] > index.cap[k]) & (chances[i] > 0.0)
        holding = classes.step_cost[k] * classes.step_rate / classes.discount_rate
        for j in range(count):
            i = lanes[j]
            # The table takes the event to ``place``, where in truth the class stays at its cap.
            is_lost = overflows(classes, state, index.cap, e, i)
            place = places[p, i] + shift_of(classes, e, index.stride, is_lost)
            first = index.first_value[p] + table[i] * index.height[p]
            gain = holding + tables.values[first + tables.rows[place + index.stride[k]]]
            gain -= tables.values[first + tables.rows[place]]
            if classes.tries[e] != NONE:
                truth = tables.hypotheses.firsts[FIRST_HYPOTHESIS, p] + table[i]
                gain *= attempt_share(classes, e, tables.hypotheses.means[truth, classes.tries[e]])
            regret[i] -= weight[i] * chances[i] * gain * discount
