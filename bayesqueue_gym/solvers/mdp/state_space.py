"""The states of the queues and servers, listed for a solver.

A state is a vector of the counters in ``model/counters.py``, and has a *row* in a solver's tables.
To keep those finite, each class holds at most its *cap*, even an *open* one, which has no capacity.
The open classes may also be cut together, at a *total cap*.

Some counters determine the others: the numbers present, the numbers in service where a server is
not preemptive, and the added counters that carry over from step to step. The *box* is an array with
an axis for each of these. A state's *place* is its index in the flattened box, which is the sum of
each counter times its *stride*. Some places have no row, such as one with more in service than
present.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import SharedRoom, is_consistent
from bayesqueue_gym.support.arrays import Array

_LOG_MOST_POINTS = 7.5
"""The base-10 logarithm of the most points that a box may have."""


class StateSpace:
    def __init__(
        self, scenario: Scenario, caps: Sequence[int] | Array, total_cap: int | None = None
    ) -> None:
        self.scenario = scenario
        self.shared_room = None if total_cap is None else SharedRoom(is_open(scenario), total_cap)
        self.caps = np.array(caps)
        network = scenario.network
        counters = scenario.events.counters
        committed = network.committed
        most_busy = np.minimum(network.servers[network.station_of], self.caps[network.class_of])
        self._most = counters.column("most")
        """The greatest value in the box of each counter, which is 0 if others determine it."""
        adds_to = counters.column("adds_to")
        self._axes = np.where(adds_to == NONE, np.arange(len(counters)), adds_to)
        """Each counter lies along the axis of this one, which is itself unless it shares one."""
        self._most[counters.present] = self.caps
        self._most[np.array(counters.in_service)[committed]] = most_busy[committed]
        self.action_count = math.prod(scenario.actions.sizes.tolist())

    @property
    def _lengths(self) -> Array:
        """(counters,): the length of each counter's own axis in the box."""
        return np.asarray(np.bincount(self._axes, self._most, len(self._most)).astype(np.int64) + 1)

    @functools.cached_property
    def size(self) -> float:
        """How many rows there are; infinity if even their box is too large to build."""
        if np.log10(self._lengths).sum() > _LOG_MOST_POINTS:
            return math.inf
        if self.shared_room is None:
            return float(self._rooms.prod(axis=1).sum())
        # Of n whole numbers that add up to at most t, there are (n + t choose n).
        is_shared = self.shared_room.classes
        count = int(is_shared.sum())
        together = [math.comb(count + left, count) for left in self._shared_left.tolist()]
        return float(self._rooms[:, ~is_shared].prod(axis=1) @ np.array(together, float))

    def _allocations(self) -> Array:
        """(n, activities): every way in which the servers can be at work when a step begins."""
        network = self.scenario.network
        busy = np.zeros((1, 0), np.int64)
        for a, most in enumerate(self._most[self.scenario.events.counters.in_service]):
            busy = np.c_[np.repeat(busy, most + 1, axis=0), np.tile(range(most + 1), len(busy))]
            at_station = network.station_of[: a + 1] == network.station_of[a]
            busy = busy[busy @ at_station <= network.servers[network.station_of[a]]]
        return np.asarray(busy[(network.by_class(busy) <= self.caps).all(axis=1)])

    @functools.cached_property
    def _without_queues(self) -> Array:
        """(n, counters): the states in which nobody waits."""
        table = self.scenario.events
        busy = self._allocations()
        nobody = np.zeros((len(busy), len(self.caps)), np.int32)
        states = table.counters.vectors(nobody, busy, self.scenario.network.servers)
        for added in range(table.counters.shown, len(table.counters)):
            if most := self._most[added]:
                values = np.tile(range(most + 1), len(states))
                states = np.repeat(states, most + 1, axis=0)
                states[:, added] = values
                states = states[is_consistent(table, states)]
        return states

    @property
    def _rooms(self) -> Array:
        """(n, classes): for each of ``_without_queues``, 1 plus the most who could wait."""
        return np.asarray(self.caps + 1 - self.present(self._without_queues))

    @property
    def _shared_left(self) -> Array:
        """(n,): for each of ``_without_queues``, how many could wait in all open classes."""
        is_shared, most = self.shared_room or (is_open(self.scenario), self.caps.sum())
        return np.asarray(most - self.present(self._without_queues) @ is_shared)

    def present(self, states: Array) -> Array:
        return states[:, : len(self.caps)]

    @functools.cached_property
    def states(self) -> Array:
        """(rows, counters): the state in each row."""
        is_shared = is_open(self.scenario)
        limits = zip(self._rooms - 1, self._shared_left, strict=True)
        waiting = [queue_vectors(caps, left, is_shared) for caps, left in limits]
        states = np.repeat(self._without_queues, list(map(len, waiting)), axis=0)
        self.present(states)[...] += np.concatenate(waiting)
        return states

    @functools.cached_property
    def strides(self) -> Array:
        """(counters,): 0 for a counter that has no axis in the box."""
        steps = np.cumprod(self._lengths[::-1])[::-1] // self._lengths
        return np.asarray(steps[self._axes] * (self._most > 0))

    @functools.cached_property
    def rows(self) -> Array:
        """The row at each place in the box, or −1 where no state is."""
        rows = np.full(math.prod(self._lengths), -1, np.int32)
        rows[self.states @ self.strides] = np.arange(int(self.size))
        return rows

    def nearest_rows(self) -> Array:
        """As ``rows``, but a place past the total cap has the row of shorter queues.

        They are shortened in proportion, and each keeps enough customers for all its stations.
        """
        rows = self.rows.copy()
        if self.shared_room is None:
            return rows
        is_shared = self.shared_room.classes
        kept = np.bincount(self.scenario.network.class_of)
        limits = zip(self._without_queues, self._rooms - 1, self._shared_left, strict=True)
        for state, caps, left in limits:
            waiting = np.indices(caps + 1, np.int32).reshape(len(caps), -1).T
            waiting = waiting[waiting @ is_shared > left]
            spare = np.maximum(waiting - kept, 0) * is_shared
            excess = waiting @ is_shared - left
            shorter = waiting + spare * -excess[:, None] // spare.sum(axis=1, keepdims=True)
            strides = self.present(self.strides[None])[0]
            first = state @ self.strides
            rows[first + waiting @ strides] = rows[first + shorter @ strides]
        return rows

    @property
    def start(self) -> int:
        """The row in which an episode starts."""
        return int(self.rows[self.scenario.events.counters.column("start") @ self.strides])

    @property
    def joint_actions(self) -> Array:
        """(joint actions, decisions): every action. The first decision's choice changes fastest."""
        choices = itertools.product(*map(range, self.scenario.actions.sizes[::-1]))
        return np.array(list(choices))[:, ::-1]


def queue_vectors(caps: Sequence[int] | Array, total_cap: int, counted: Array) -> Array:
    """Every vector of queues within the caps, in lexicographic order.

    The queues that ``counted`` marks hold at most ``total_cap`` together.
    """
    vectors = np.zeros((1, 0), np.int64)
    for k, cap in enumerate(caps):
        left = total_cap - vectors @ counted[:k]
        counts = np.minimum(cap, np.where(counted[k], left, cap)) + 1
        last = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        vectors = np.column_stack([np.repeat(vectors, counts, axis=0), last])
    return vectors


def is_open(scenario: Scenario) -> Array:
    """Whether each class is without a capacity."""
    return np.isinf(scenario.network.capacities)
