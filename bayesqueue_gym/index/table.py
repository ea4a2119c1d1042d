"""Tables of the index that fill on demand.

A table holds each arm's premium, log(index / myopic rate), on a grid of beliefs and queues that
spans every state an episode can reach. A belief node is solved when a lookup first needs it, and
its values do not depend on what was solved before, so neither do any results.
"""

import functools
import math
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym import limits, progress
from bayesqueue_gym.index.arm import Arm
from bayesqueue_gym.index.interpolation import lagrange, stencil
from bayesqueue_gym.jit import Array, Mutable, routine, source_digest
from bayesqueue_gym.records import Record, allocate, record_type
from bayesqueue_gym.storage import content_key, load_cached, store_cached
from bayesqueue_gym.threads import thread_map

_WORTH_SAVING = 1.0  # seconds of solving


class Layout(Record):
    """Where one arm's axes start in ``Lookup.axes``, and its nodes in ``Lookup.directory``."""

    u_axis: int
    v_axis: int
    queue_axis: int
    axes_end: int
    first_node: int


class Lookup(NamedTuple):
    """The tables as flat arrays. Entries are only ever added, so a stale copy stays valid."""

    layout: Array
    axes: Array
    directory: Array
    """Where each belief node's row starts in ``premiums``; 0 while it is unsolved."""
    premiums: Array
    wanted: Array
    """Set by a lookup that missed, for the node and, in ``wanted_arms``, for its arm."""
    wanted_arms: Array


@routine
def look_up(tables: Mutable[Lookup], arm: int, queue: int, u: float, v: float) -> float:
    """The premium at a queue and belief coordinates, or NaN if a node must be solved first."""
    place = tables.layout[arm]
    us, vs = (
        tables.axes[place.u_axis : place.v_axis],
        tables.axes[place.v_axis : place.queue_axis],
    )
    queues = tables.axes[place.queue_axis : place.axes_end]
    log_queue = min(math.log(queue), queues[-1])
    first_u, count_u = stencil(us, u)
    first_v, count_v = stencil(vs, v)
    first_q, count_q = stencil(queues, log_queue)
    premium = 0.0
    for i in range(first_u, first_u + count_u):
        for j in range(first_v, first_v + count_v):
            node = place.first_node + i * len(vs) + j
            if tables.directory[node] == 0:
                tables.wanted[node] = tables.wanted_arms[arm] = True
                premium = np.nan
    if math.isnan(premium):
        return premium
    for q in range(first_q, first_q + count_q):
        across = 0.0
        for j in range(first_v, first_v + count_v):
            along = 0.0
            for i in range(first_u, first_u + count_u):
                row = tables.directory[place.first_node + i * len(vs) + j]
                along += lagrange(us, first_u, count_u, i, u) * tables.premiums[row + q]
            across += lagrange(vs, first_v, count_v, j, v) * along
        premium += lagrange(queues, first_q, count_q, q, log_queue) * across
    return max(premium, 0.0)


solved_node = functools.lru_cache(maxsize=2**14)(Arm.premiums)
"""Policies in one process share what they solve."""


class IndexTables:
    """The tables of some arms. ``numbers[i]`` is the table of the i-th arm given."""

    def __init__(self, arms: Sequence[Arm]) -> None:
        distinct = {arm: number for number, arm in enumerate(dict.fromkeys(arms))}
        self.arms, self.numbers = list(distinct), np.array([distinct[arm] for arm in arms])
        self._axes = [arm.family.index_axes(arm.tolerance) for arm in self.arms]
        layout, axes, start, nodes = allocate(record_type(Layout), len(self.arms)), [], 0, 0
        for number, (arm, (us, vs)) in enumerate(zip(self.arms, self._axes, strict=True)):
            ends = start + np.cumsum([0, len(us), len(vs), len(arm.queues)])
            layout[number] = (*ends, nodes)
            axes += [us, vs, np.log(arm.queues)]
            start, nodes = ends[-1], nodes + len(us) * len(vs)
        limits.check_memory("The index tables", 5 * nodes, "Pass a larger tolerance.")
        self.lookup = Lookup(
            layout,
            np.concatenate(axes),
            np.zeros(nodes, np.int32),
            np.zeros(2**14, np.float32),
            np.zeros(nodes, np.bool_),
            np.zeros(len(self.arms), np.bool_),
        )
        self._used = 1
        self._unsaved: dict[int, float] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return IndexTables, ([self.arms[number] for number in self.numbers],)

    def extend(self) -> None:
        """Solve the nodes that lookups have missed."""
        with self._lock:
            jobs = []
            for number in np.flatnonzero(self.lookup.wanted_arms).tolist():
                self.lookup.wanted_arms[number] = False
                if number not in self._unsaved:
                    self._restore(number)
                span = self._span(number)
                missing = self.lookup.wanted[span] & (self.lookup.directory[span] == 0)
                jobs += [(number, node) for node in np.flatnonzero(missing).tolist()]
            with progress.task("Solving the index", len(jobs)) as advance:

                def solve(job: tuple[int, int]) -> tuple[Array, float]:
                    (us, vs), arm, began = self._axes[job[0]], self.arms[job[0]], time.thread_time()
                    i, j = divmod(job[1], len(vs))
                    row = solved_node(arm, arm.family.belief_at(us[i], vs[j]))
                    advance(1)
                    return row, time.thread_time() - began

                # The first job runs here, so that Ctrl-C can interrupt any compilation.
                solved = [*map(solve, jobs[:1]), *thread_map(solve, jobs[1:])]
            for (number, node), (row, seconds) in zip(jobs, solved, strict=True):
                self._add(number, np.array([node]), row[None])
                self._unsaved[number] += seconds
            for number in {number for number, _ in jobs}:
                if self._unsaved[number] > _WORTH_SAVING:
                    self._save(number)

    def _span(self, number: int) -> slice:
        start, (us, vs) = self.lookup.layout[number].first_node, self._axes[number]
        return slice(start, start + len(us) * len(vs))

    def _add(self, number: int, nodes: Array, rows: Array) -> None:
        start, self._used = self._used, self._used + rows.size
        lookup = self.lookup
        if self._used > len(lookup.premiums):
            limits.check_memory("The index tables", 8 * self._used, "Pass a larger tolerance.")
            # Another thread may be reading the old pair, so both are replaced.
            grown = np.resize(lookup.premiums, 2 * self._used)
            self.lookup = lookup = lookup._replace(
                directory=lookup.directory.copy(), premiums=grown
            )
        lookup.premiums[start : self._used] = rows.ravel()
        lookup.directory[self._span(number)][nodes] = start + rows.shape[1] * np.arange(len(nodes))

    def _key(self, number: int) -> str:
        return "index-" + content_key(repr(self.arms[number]), source_digest())

    def _restore(self, number: int) -> None:
        self._unsaved[number] = 0.0
        if cached := load_cached(self._key(number)):
            self._add(number, cached["nodes"], cached["rows"])

    def _save(self, number: int) -> None:
        starts = self.lookup.directory[self._span(number)]
        nodes = np.flatnonzero(starts)
        rows = self.lookup.premiums[starts[nodes, None] + np.arange(len(self.arms[number].queues))]
        store_cached(self._key(number), {"nodes": nodes, "rows": rows})
        self._unsaved[number] = 0.0
