"""Tables of the index that fill on demand.

A row is solved when a lookup first needs it. Its values do not depend on what was solved before,
so neither do any results.
"""

import functools
import math
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.compiling.records import allocate, record_type
from bayesqueue_gym.compiling.sources import code_digest
from bayesqueue_gym.model.families.family import Belief
from bayesqueue_gym.solvers.whittle.arm import Arm
from bayesqueue_gym.solvers.whittle.lookup import (
    KEY,
    LATTICE_SIZE,
    MEAN_UNIT,
    ODDS_BITS,
    SOFTNESS,
    START,
    TABLE_SHIFT,
    UNIT,
    Key,
    Layout,
    Lookup,
    odds_at,
    pack_key,
    slot_of,
    unpack_key,
)
from bayesqueue_gym.solvers.whittle.queue_grid import queue_steps
from bayesqueue_gym.solvers.whittle.solver import Solver, solver
from bayesqueue_gym.support import limits, progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.storage import content_key, load_cached, store_cached
from bayesqueue_gym.support.threads import thread_map

_WORTH_SAVING = 1.0
"""A table is written to disk once its unsaved rows took more than this many seconds to solve."""
_WORTH_A_THREAD = 2e-3
"""Solves go to threads once they take this many seconds each."""
_PACE_WEIGHT = 0.2
"""The weight of the latest solve in the moving average of their times."""
_MOST_BAND_CAPACITY = 64
"""A class with a larger capacity is solved one belief at a time, and not by bands."""
_FIRST_SLOTS = 2**8
_FIRST_VALUES = 2**10
_WANTED_SIZE = 2**12
_PROBED = (0, 2, 5, 10, 20, 40)
"""The counts along a band at which its grid of queues is checked."""


class Job(NamedTuple):
    """One solve: of a belief node, or of one *band* of the lattice, where u / v is within a factor
    of two."""

    queue_bits: int
    tier: int
    place: tuple[float, float] | int


class Rows(NamedTuple):
    keys: Array
    """The rows' keys, which leave out the number of the table."""
    sizes: Array
    values: Array
    """All the rows, end to end."""


@functools.lru_cache(maxsize=2**12)
def _origins(arm: Arm) -> tuple[float, ...]:
    """What is taken off u and v, so that the prior lies on whole numbers."""
    prior = arm.family.formulas.axes(*arm.family.prior_belief)
    return tuple(
        x - math.ceil(x) if arm.family.axis_count > j else 0.0 for j, x in enumerate(prior)
    )


def _least_u(arm: Arm) -> float:
    """Where u counts the rewards, it never falls below the prior's."""
    prior = arm.family.formulas.axes(*arm.family.prior_belief)[0]
    return float(math.ceil(prior)) if arm.family.axis_count == 1 else 1.0


def _belief_at(arm: Arm, u: float, v: float) -> Belief:
    u_origin, v_origin = _origins(arm)
    family = arm.family
    u, v = u + u_origin, v + v_origin
    if not arm.floor or family.axis_count == 2:
        return family.belief_at(u, v)
    if family.axis_count == 1:
        return family.belief_with_mean(u, v / MEAN_UNIT * family.mean_at(*family.prior_belief))
    odds = odds_at(u)
    return 1 / (1 + math.exp(-odds)), odds


def _job_for(arm: Arm, key: Key) -> Job:
    if not key.queue_bits:
        raise arm.failure(_belief_at(arm, key.u, key.v))
    whole = key.u.is_integer() and key.v.is_integer()
    shares_passes = not arm.floor and (not arm.losses or arm.losses.capacity <= _MOST_BAND_CAPACITY)
    on_lattice = arm.has_lattice and whole and key.u + key.v <= LATTICE_SIZE
    if on_lattice and shares_passes and key.queue_bits == arm.queue_bits:
        return Job(key.queue_bits, key.tier, math.floor(math.log2(key.u / key.v)))
    return Job(key.queue_bits, key.tier, (key.u, key.v))


@functools.lru_cache(maxsize=2**14)
def solve(arm: Arm, job: Job) -> Rows:
    """The rows of one job. They are cached, so policies in one process share what is solved."""
    tier_solver = solver(arm, job.tier, job.queue_bits, 0)
    if isinstance(job.place, tuple):
        places = np.array([job.place])
        belief = _belief_at(arm, *job.place)
        bonuses = tier_solver.fine_enough(belief).at_belief(belief)[0][None]
        if arm.losses and arm.floor:  # Only what learning adds is kept, as that is smooth.
            scale = arm.family.mean_at(*belief) + arm.floor
            bonuses = bonuses - (arm.losses.shifts[1:] - arm.losses.least) / scale
    else:
        places, bonuses = _solve_band(tier_solver, job.place)
    values = np.arcsinh(bonuses / (SOFTNESS * arm.bonus_tolerance)).astype(np.float32)
    keys = np.zeros(len(places), np.int64)
    _write_keys(job.queue_bits, job.tier, places * UNIT, keys)
    return Rows(keys, np.full(len(keys), values.shape[1]), values.ravel())


@kernel
def _write_keys(queue_bits: int, tier: int, places: Array, keys: Mutable[Array]) -> None:
    for j in range(len(keys)):
        keys[j] = pack_key(0, queue_bits, tier, places[j, 0], places[j, 1])


def forget_solutions() -> None:
    """Drop what policies in this process share, so that the next one starts from nothing."""
    solve.cache_clear()
    solver.cache_clear()
    queue_steps.cache_clear()


def _solve_band(tier_solver: Solver, band: int) -> tuple[Array, Array]:
    """The lattice's places (u, v) with 2^band ≤ u / v < 2^(band + 1), and their bonuses."""
    arm = tier_solver.arm
    formulas = arm.family.formulas
    u_origin, v_origin = _origins(arm)
    corner = _belief_at(arm, 1, 1)
    counts, totals = np.indices((LATTICE_SIZE, LATTICE_SIZE))
    u, v = formulas.axes(*formulas.update(*corner, counts, totals))
    u, v = np.round(u - u_origin), np.round(v - v_origin)
    inside = (v >= 1) & (u + v <= LATTICE_SIZE) & (u >= v * 2.0**band) & (u < v * 2.0 ** (band + 1))
    count, total = counts[inside][0], totals[inside][0]
    ahead = inside[count : counts[inside][-1] + 1, total:]
    lows = ahead.argmax(axis=1)
    start = formulas.update(*corner, count, total)
    highs = lows + ahead.sum(axis=1) - 1
    probed = [t for t in _PROBED if t < len(lows) and lows[t] <= highs[t]]
    along = (formulas.update(*start, t, (lows[t] + highs[t]) // 2) for t in probed)
    fine = max(map(tier_solver.fine_enough, along), key=lambda found: found.finer)
    bonuses = fine.at_lattice(start, lows, highs)
    return np.column_stack([u[inside], v[inside]]), bonuses


class IndexTables:
    """The tables of some arms. ``numbers[i]`` is the table of the i-th arm given."""

    def __init__(self, arms: Sequence[Arm]) -> None:
        distinct = {arm: number for number, arm in enumerate(dict.fromkeys(arms))}
        self.arms = list(distinct)
        self.numbers = np.array([distinct[arm] for arm in arms])
        layouts = allocate(record_type(Layout), len(self.arms))
        for number, arm in enumerate(self.arms):
            layouts[number] = (
                *_origins(arm),
                _least_u(arm),
                arm.has_lattice,
                arm.family.discrete,
                arm.service_rate / arm.discount_rate,
                arm.longest_queue,
                arm.direct,
                ODDS_BITS if arm.floor and not arm.family.axis_count else 0,
                arm.queue_bits,
                arm.tolerance,
                arm.bonus_tolerance,
                arm.share,
            )
        slots = np.zeros((_FIRST_SLOTS, 2), np.int64)
        rows = np.zeros(_FIRST_VALUES, np.float32)
        self.lookup = Lookup(layouts, slots, rows, np.zeros(_WANTED_SIZE, np.int64))
        self._count = 0
        self._used = 1  # No row starts at 0, since that start marks a free slot.
        self._pace = 0.0
        """A moving average of the seconds that a solve takes."""
        self._parts: dict[int, list[Rows]] = {}
        self._unsaved: dict[int, float] = {}
        self._lock = threading.Lock()
        self._claims: dict[tuple[int, Job], threading.Lock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return IndexTables, ([self.arms[number] for number in self.numbers],)

    def extend(self) -> None:
        """Solve the rows that lookups have missed. Several threads may call this at once."""
        with self._lock:
            wanted = self.lookup.wanted
            keys = set(wanted[1 : wanted[0] + 1].tolist()) - {0}
            wanted[0] = 0
            for table in {key >> TABLE_SHIFT for key in keys}.difference(self._unsaved):
                self._restore(table)
            slots = self.lookup.slots
            missing = (unpack_key(key) for key in keys if not slots[slot_of(slots, key), START])
            for key in missing:
                claim = key.table, _job_for(self.arms[key.table], key)
                self._claims.setdefault(claim, threading.Lock())
            claims = [claim for claim, lock in self._claims.items() if not lock.locked()]
            taken = [lock for lock in self._claims.values() if lock.locked()]
        if taken and not claims:
            with taken[0]:  # Wait for the other thread.
                return
        with progress.task("Solving the index", len(claims)) as advance:

            def carry_out(claim: tuple[int, Job]) -> None:
                self._carry_out(claim)
                advance(1)

            # Quick jobs are solved in this thread. So is the very first job, so that Ctrl-C can
            # interrupt a compilation.
            while claims and self._pace < _WORTH_A_THREAD:
                carry_out(claims.pop())
            thread_map(carry_out, claims)

    def _carry_out(self, claim: tuple[int, Job]) -> None:
        """Solve one job, unless another thread has taken it meanwhile."""
        table, job = claim
        began = time.thread_time()
        with self._lock:
            job_lock = self._claims.get(claim)
            if job_lock is None or not job_lock.acquire(blocking=False):
                return
        try:
            rows = solve(self.arms[table], job)
            with self._lock:
                self._add(table, rows)
                spent = time.thread_time() - began
                self._pace += _PACE_WEIGHT * (spent - self._pace)
                self._unsaved[table] += spent
                if self._unsaved[table] > _WORTH_SAVING:
                    self._save(table)
        finally:
            with self._lock:
                del self._claims[claim]
            job_lock.release()

    def _add(self, table: int, rows: Rows) -> None:
        first = self._used
        self._used += len(rows.values)
        self._count += len(rows.keys)
        self._make_room()
        self.lookup.rows[first : self._used] = rows.values
        _insert_rows(self.lookup.slots, table, rows.keys, rows.sizes, first)
        self._parts.setdefault(table, []).append(rows)

    def _make_room(self) -> None:
        """Another thread may be reading the old arrays, so both are replaced at once."""
        old, rows = self.lookup.slots, self.lookup.rows
        count = self._count
        size = self._used
        if 2 * count > len(old) or size > len(rows):
            limits.check_memory(
                "The index tables", 12 * size + 128 * count, "Loosen the tolerance."
            )
            slots = np.zeros((1 << (3 * count).bit_length(), 2), np.int64)
            _insert_all(slots, old)
            self.lookup = self.lookup._replace(slots=slots, rows=np.resize(rows, 2 * size))

    def _name(self, table: int) -> str:
        return "index-" + content_key(repr(self.arms[table]), code_digest(__name__))

    def _restore(self, table: int) -> None:
        self._unsaved[table] = 0.0
        if cached := load_cached(self._name(table)):
            self._add(table, Rows(*(cached[name] for name in Rows._fields)))

    def _save(self, table: int) -> None:
        whole = Rows(*map(np.concatenate, zip(*self._parts[table], strict=True)))
        store_cached(self._name(table), whole._asdict())
        self._unsaved[table] = 0.0


@inline
def _insert(slots: Mutable[Array], key: int, start: int) -> None:
    """A start goes in after its key, as it is what tells a reader that the slot is in use."""
    slot = slot_of(slots, key)
    slots[slot, KEY] = key
    slots[slot, START] = start


@kernel
def _insert_rows(slots: Mutable[Array], table: int, keys: Array, sizes: Array, start: int) -> None:
    for j in range(len(keys)):
        _insert(slots, keys[j] + (table << TABLE_SHIFT), start)
        start += sizes[j]


@kernel
def _insert_all(slots: Mutable[Array], old: Array) -> None:
    for j in range(len(old)):
        if old[j, START]:
            _insert(slots, old[j, KEY], old[j, START])
