"""The queues and servers as a finite Markov decision process, built from the table of events.

A *row* is a state: how many of each class are present, and how many each activity that is not
preemptive has in service. A *joint action* is a choice for every station. A *pair* is a row with a
joint action that is possible there. An open class is cut at a cap: a customer who joins it there is
set aside for good, and only the holding cost counts.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array

_LOG_MOST_POINTS = 7.5
"""The base-10 logarithm of the most points that a box may have."""


class StateSpace:
    """The rows, as points in the *box* of all counts up to the caps."""

    def __init__(self, scenario: Scenario, caps: Sequence[int] | Array) -> None:
        self.scenario = scenario
        self.caps = np.array(caps)
        network = scenario.network
        self._most_busy = np.zeros(len(network.activities), np.int64)
        most = np.minimum(network.servers[network.station_of], self.caps[network.class_of])
        self._most_busy[network.committed] = most[network.committed]
        self._lengths = np.concatenate([self.caps, self._most_busy]) + 1
        self.action_count = math.prod(scenario.actions.sizes.tolist())

    @functools.cached_property
    def size(self) -> float:
        """How many rows there are; infinity if even their box is too large to build."""
        if np.log10(self._lengths).sum() > _LOG_MOST_POINTS:
            return math.inf
        return float(self._rooms.prod(axis=1).sum())

    @functools.cached_property
    def _allocations(self) -> Array:
        """Every way in which the servers can be at work."""
        network = self.scenario.network
        busy = np.zeros((1, 0), np.int64)
        for a, most in enumerate(self._most_busy):
            busy = np.c_[np.repeat(busy, most + 1, axis=0), np.tile(range(most + 1), len(busy))]
            at_station = network.station_of[: a + 1] == network.station_of[a]
            busy = busy[busy @ at_station <= network.servers[network.station_of[a]]]
        return np.asarray(busy[(network.by_class(busy) <= self.caps).all(axis=1)])

    @property
    def _rooms(self) -> Array:
        """(allocations, classes): how many lengths the line of waiting customers can have."""
        return np.asarray(self.caps + 1 - self.scenario.network.by_class(self._allocations))

    @functools.cached_property
    def strides(self) -> tuple[Array, Array]:
        """The steps through the box for one more of a class, and one more in an activity."""
        steps = np.cumprod(self._lengths[::-1])[::-1] // self._lengths
        return steps[: len(self.caps)], steps[len(self.caps) :] * (self._most_busy > 0)

    @functools.cached_property
    def counts(self) -> tuple[Array, Array]:
        """The numbers present and in service in each row."""
        rooms = self._rooms
        waiting = np.concatenate([np.indices(room).reshape(len(room), -1).T for room in rooms])
        busy = np.repeat(self._allocations, rooms.prod(axis=1), axis=0)
        present = waiting + self.scenario.network.by_class(busy)
        return present.astype(np.int32), busy.astype(np.int32)

    def places(self, present: Array, busy: Array) -> Array:
        return np.asarray(present @ self.strides[0] + busy @ self.strides[1])

    @functools.cached_property
    def rows(self) -> Array:
        """The row at each place in the box."""
        rows = np.full(math.prod(self._lengths), -1, np.int32)
        rows[self.places(*self.counts)] = np.arange(int(self.size))
        return rows

    @property
    def start(self) -> int:
        return int(self.rows[self.strides[0] @ [c.initial_queue for c in self.scenario.classes]])

    @property
    def joint_actions(self) -> Array:
        """(joint actions, stations). The first station's choice changes fastest."""
        choices = itertools.product(*map(range, self.scenario.actions.sizes[::-1]))
        return np.array(list(choices))[:, ::-1]


@dataclass(frozen=True)
class DecisionProcess:
    space: StateSpace
    pairs: Array
    """(rows, joint actions): the pair's number, or −1. Pairs are numbered in this order."""
    targets: Array
    weights: Array
    """(pairs, events + 1): the row that each event leads to, and its chance times β. In the last
    column nothing happens. The weight of an attempt must still be multiplied by its share."""
    overflows: Array
    """(pairs, events): whether the event's customer finds the next class at its cap."""
    holding: Array
    """(pairs,): the step's holding cost, times β."""

    def shares(self, means: Array) -> Array:
        """(n, events + 1): the share of each column of ``weights``, given n rows of means."""
        return np.column_stack([self.space.scenario.events.shares(means), np.ones(len(means))])

    def transitions(self, means: Array) -> sparse.csr_array:
        """(pairs, rows): the chances times β, given the unknowns' means."""
        weights = self.weights * self.shares(means[None])
        starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
        shape = len(weights), len(self.pairs)
        return sparse.csr_array((weights.ravel(), self.targets.ravel(), starts), shape)

    def step_rewards(self, means: Array, overflow_pays: Array | float = 0.0) -> Array:
        """(pairs, n): each step's expected reward times β, given n rows of the unknowns' means.

        ``overflow_pays`` has, for each row, what a customer earns by finding a class full.
        """
        scenario = self.space.scenario
        events = scenario.events
        gamma = scenario.discount_rate
        costs = [c.loss_cost if c.capacity else c.holding_cost / gamma for c in scenario.classes]
        by_class = np.zeros((len(means), len(costs))) + overflow_pays - costs
        pays = events.column("pays")
        joins = events.column("joins")
        earned = np.where(pays == NONE, 0, means[:, pays]) - events.column("cost")
        weights = self.weights[:, :-1]
        shares = events.shares(means)
        rewards = weights @ (shares * earned).T
        rewards += (weights * self.overflows) @ (shares * by_class[:, joins]).T
        return np.asarray(rewards - self.holding[:, None])

    def regrets(self, values: Array, means: Array) -> Array:
        """(n, pairs): V(s) − Q(s, a), given n rows of values and of the unknowns' means."""
        values = np.ascontiguousarray(values.T)
        regrets = values[np.nonzero(self.pairs >= 0)[0]] - self.step_rewards(means)
        for e, shares in enumerate(self.shares(means).T):
            regrets -= self.weights[:, e, None] * (shares * values)[self.targets[:, e]]
        return np.asarray(regrets.T)


def build_process(space: StateSpace) -> DecisionProcess:
    scenario = space.scenario
    network = scenario.network
    events = scenario.events
    present, busy = space.counts
    class_steps, activity_steps = space.strides
    starts = scenario.actions.started(space.joint_actions).astype(np.int32)
    waiting = present - network.by_class(busy)
    free = network.servers - network.by_station(busy)
    possible = np.column_stack(
        [
            (network.by_class(started) <= waiting).all(1)
            & (network.by_station(started) <= free).all(1)
            for started in starts
        ]
    )
    pairs = np.where(possible, possible.cumsum().reshape(possible.shape) - 1, -1)
    row, action = np.nonzero(possible)
    # From here on, the counts are those of each pair, just after its joint action.
    present = present[row]
    busy = busy[row] + starts[action]

    here = space.places(present, busy)
    steady = np.broadcast_to(np.int32(1), present.shape)
    counts = events.counts(present - network.by_class(busy), busy, steady)
    targets = np.empty((len(row), len(events) + 1), np.int32)
    overflows = np.zeros(counts.shape, np.bool_)
    for e, event in enumerate(events):
        step = 0
        if event.leaves != NONE:
            step -= class_steps[event.leaves]
        if event.frees != NONE:
            step -= activity_steps[event.frees]
        if event.joins != NONE:
            overflows[:, e] = present[:, event.joins] == space.caps[event.joins]
            step = step + class_steps[event.joins] * ~overflows[:, e]
        targets[:, e] = space.rows[here + step * (counts[:, e] > 0)]
    targets[:, -1] = space.rows[here]
    weights = np.empty(targets.shape)
    np.multiply(counts, events.column("rate"), out=weights[:, :-1])
    # An attempt's success and failure share one rate, so the failures are left out of the total.
    total_rate = weights[:, :-1] @ ~events.column("fails")
    weights[:, -1] = np.maximum(scenario.step_rate - total_rate, 0)
    scale = 1 / (scenario.step_rate + scenario.discount_rate)
    holding = present @ np.array([c.holding_cost for c in scenario.classes])
    weights *= scale
    return DecisionProcess(space, pairs, targets, weights, overflows, holding * scale)


def is_open(scenario: Scenario) -> Array:
    return np.isinf(scenario.network.capacities)
