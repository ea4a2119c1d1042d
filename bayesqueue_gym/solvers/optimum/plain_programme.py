"""The dynamic programme for the optimal regret in the paper's model, on a finite grid.

With Λ the total arrival rate and T_a the move of beliefs on a completion of class a,

    V(q, χ) = min_a [ℓ(q, χ, a) + Σ_k λ_k V(q + e_k, χ) + μ_a T_a V(q − e_a, χ)] / (γ + Λ + μ_a),

and V = 0 past the queue caps. The right side contracts by β at least. So if one Gauss-Seidel sweep
changes V by at most d, then V is within dβ/(1 − β) of the solution at every state.

A row of the table holds all beliefs at one queue vector. T_a is stored by diagonals, so that a
sweep is a few products of contiguous rows. Nesterov's momentum after every second sweep cuts
their number about threefold; over-relaxation diverges, because T_a has negative eigenvalues.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, kernel
from bayesqueue_gym.compiling.simd import DOUBLE
from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.closed_form import decay_rates, level_sets, reward_rate
from bayesqueue_gym.solvers.optimum.belief_grid import BeliefGrid, belief_strides
from bayesqueue_gym.solvers.optimum.state_grid import StateGrid
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import usable_cores

WIDTH = DOUBLE.width
load, store, fill = DOUBLE.load, DOUBLE.store, DOUBLE.fill
multiply_add, larger, smaller = DOUBLE.multiply_add, DOUBLE.larger, DOUBLE.smaller

MOST_SWEEPS = 200_000
_LEAST_FILL = 0.12
"""A diagonal of T_a is stored whole if more than this share of its entries is not zero."""
_MOST_MOMENTUM = 0.9
_PATIENCE = 200
"""Momentum is given up after this many pairs of sweeps in a row without a new least error."""
_INSIDE = 0.8
"""Within this share of its caps, a table is little affected by them."""
_SLACK_BELOW = 30
"""After a warm start, the table may lie this many times as far below the solution as above it.

Only the distance above weakens the lower bound. The bound on the other is very loose.
"""
_CHUNKS = 8
_SMALLEST_SHARED = 10**6
"""A table of at least this many states is swept in ``_CHUNKS`` chunks, which threads share."""
_RISE, _FALL = range(2)
_EMPTY_ROW = 1
"""The table's row for the state in which every queue is empty."""


class RegretTerms(NamedTuple):
    """ℓ(q, χ, a) = Σ weights[S, χ] · factors[row of q, S], over the sets S without class a."""

    members: Array
    weights: Array
    factors: Array


class Problem(NamedTuple):
    """Row r + 1 of the table belongs to the r-th queue vector. The first and last rows stay 0."""

    arrival_rates: Array
    service_rates: Array
    discount_rate: float
    up: Array
    """(rows, K): the row after an arrival; 0 past the caps."""
    down: Array
    """(rows, K): the row after a completion; 0 if the class is empty."""
    regrets: RegretTerms
    diagonals: Array
    """The well-filled diagonals of each μ_a T_a; class a's run from starts[a] to starts[a + 1]."""
    offsets: Array
    starts: Array
    scattered: Array
    """(3, entries): class, source and target of the entries on no such diagonal.

    They are unsigned, which spares the compiled code a test for a negative index.
    """
    scattered_rates: Array


def row_numbers(grid: StateGrid, queues: Array) -> Array:
    """The table row of every queue vector in the box of the caps; 0 past the total cap."""
    box = np.zeros(np.add(grid.caps, 1), np.int32)
    box[tuple(queues.T)] = np.arange(1, len(queues) + 1)
    return box


def build_regrets(scenario: Scenario, beliefs: list[BeliefGrid], queues: Array) -> RegretTerms:
    count = math.prod(grid.size for grid in beliefs)
    strides = belief_strides(beliefs)
    nodes = np.arange(count)
    by_set: dict[tuple[bool, ...], Array] = {}
    for floor, ceiling, members, unsure, _ in level_sets(scenario):
        weight = np.full(count, ceiling - floor)
        for k in unsure:
            c = scenario.network.activities[k]
            band = (np.array([floor, ceiling]) - reward_rate(scenario, c, 0.0)) / c.service_rate
            above = beliefs[k].share_above(*band)[nodes // strides[k] % beliefs[k].size]
            weight *= above if members[k] else 1 - above
        if not members.all():  # Only idling loses to the full set, and it is never optimal.
            by_set[tuple(members)] = by_set.get(tuple(members), 0) + weight
    sets = np.array(list(by_set), dtype=bool).reshape(-1, scenario.num_classes)
    padded_count = -(-count // WIDTH) * WIDTH  # A row is a whole number of SIMD vectors.
    weights = DOUBLE.zeros(len(sets), padded_count)
    weights[:, :count] = np.reshape(list(by_set.values()), (len(sets), count))
    factors = -np.expm1(-queues @ decay_rates(scenario, sets).T)
    return RegretTerms(sets, weights, np.pad(factors, ((1, 1), (0, 0))))


def build_problem(scenario: Scenario, grid: StateGrid) -> Problem:
    beliefs = grid.beliefs(scenario)
    queues = grid.queues()
    regrets = build_regrets(scenario, beliefs, queues)
    strides = belief_strides(beliefs)
    count = math.prod(belief.size for belief in beliefs)
    box = row_numbers(grid, queues)
    up, down = np.zeros((2, len(queues) + 2, len(beliefs)), np.int64)
    for k, unit in enumerate(np.eye(len(beliefs), dtype=int)):
        for table, moved in ((up, queues + unit), (down, queues - unit)):
            inside = (moved[:, k] >= 0) & (moved[:, k] <= grid.caps[k])
            table[1:-1, k][inside] = box[tuple(moved[inside].T)]

    diagonals, offsets = [], []
    starts = [0]
    scattered, scattered_rates = [], []
    for k, (c, belief) in enumerate(zip(scenario.network.activities, beliefs, strict=True)):
        node_of_column = np.arange(count) // strides[k] % belief.size
        sources, targets, chances = belief.transitions()
        for shift in np.unique(targets - sources).tolist():
            on = targets - sources == shift
            chance_by_node = np.bincount(sources[on], chances[on], belief.size)
            rates = c.service_rate * chance_by_node[node_of_column]
            where = np.flatnonzero(rates)
            if len(where) > _LEAST_FILL * count:
                diagonals.append(rates)
                offsets.append(shift * strides[k])
            else:
                scattered += [(k, node, node + shift * strides[k]) for node in where.tolist()]
                scattered_rates += rates[where].tolist()
        starts.append(len(offsets))
    padded = DOUBLE.zeros(len(diagonals), regrets.weights.shape[1])
    padded[:, :count] = np.reshape(diagonals, (len(diagonals), count))
    return Problem(
        arrival_rates=np.array([c.mean_arrival_rate for c in scenario.classes]),
        service_rates=np.array([c.service_rate for c in scenario.network.activities]),
        discount_rate=scenario.discount_rate,
        up=up,
        down=down,
        regrets=regrets,
        diagonals=padded,
        offsets=np.array(offsets, np.int64),
        starts=np.array(starts),
        scattered=np.array(scattered, np.uint32).reshape(-1, 3).T.copy(),
        scattered_rates=np.array(scattered_rates, np.float64),
    )


@kernel
def _sweep(
    problem: Problem,
    flat: Mutable[Array],
    first: int,
    end: int,
    extra: Mutable[Array],
    changes: Mutable[Array],
) -> None:
    """Make a Gauss-Seidel sweep over some rows. ``flat`` is the whole table as one row.

    ``extra`` is room for the scattered entries' part of each μ_a T_a V. ``changes`` gets the
    largest rise and the largest fall at each position of a SIMD vector.
    """
    size, width = extra.shape
    members, weights, factors = problem.regrets
    outflow = problem.discount_rate
    for k in range(size):
        outflow += problem.arrival_rates[k]
    rise = fall = fill(0)
    classes, sources, targets = problem.scattered
    rates = problem.scattered_rates
    any_scattered = len(rates) > 0
    for row in range(first, end):
        up, down = problem.up[row], problem.down[row]
        factor = factors[row]
        for e in range(len(rates)):
            extra[classes[e], sources[e]] = 0.0
        for e in range(len(rates)):
            place = np.uint64(down[classes[e]] * width + targets[e])
            extra[classes[e], sources[e]] += rates[e] * flat[0, place]
        for b in range(0, width, WIDTH):
            arrivals = fill(0)
            for k in range(size):
                after = load(flat, 0, up[k] * width + b)
                arrivals = multiply_add(arrivals, problem.arrival_rates[k], after)
            if row > _EMPTY_ROW:
                best = fill(np.inf)
            else:  # With nobody to serve, only arrivals move the state.
                best = multiply_add(fill(0), 1.0 / outflow, arrivals)
            for a in range(size):
                if down[a] == 0:
                    continue
                total = arrivals
                if any_scattered:
                    total = multiply_add(arrivals, 1.0, load(extra, a, b))
                for s in range(len(members)):
                    if not members[s, a]:
                        total = multiply_add(total, factor[s], load(weights, s, b))
                for d in range(problem.starts[a], problem.starts[a + 1]):
                    after = load(flat, 0, down[a] * width + b + problem.offsets[np.uint64(d)])
                    total = multiply_add(total, load(problem.diagonals, d, b), after)
                scale = 1.0 / (outflow + problem.service_rates[a])
                best = smaller(multiply_add(fill(0), scale, total), best)
            old = load(flat, 0, row * width + b)
            change = multiply_add(best, -1.0, old)
            store(flat, 0, row * width + b, best)
            rise = larger(change, rise)
            fall = larger(multiply_add(fill(0), -1.0, change), fall)
    store(changes, _RISE, 0, rise)
    store(changes, _FALL, 0, fall)


@kernel
def _push(flat: Mutable[Array], earlier: Mutable[Array], momentum: float) -> None:
    """Carry the table further along its last move, and remember where it was."""
    for b in range(0, flat.shape[1], WIDTH):
        now = load(flat, 0, b)
        move = multiply_add(now, -1.0, load(earlier, 0, b))
        store(earlier, 0, b, now)
        store(flat, 0, b, larger(multiply_add(now, momentum, move), fill(0)))


class _Sweeper:
    """Sweeps a table in chunks of rows: first all the even chunks at once, and then the odd ones.

    A chunk reads only itself and its two neighbours, so the result does not depend on the threads.
    A chunk takes milliseconds, so the ``pool`` of threads lasts for the whole solve.
    """

    def __init__(self, problem: Problem, table: Array, pool: Executor) -> None:
        self._problem = problem
        self._table = table
        self._earlier = DOUBLE.zeros(*table.shape)
        self._earlier[:] = table
        rows = len(table) - 2
        reach = int(np.max(problem.up - np.arange(len(table))[:, None], initial=1))
        count = min(_CHUNKS, rows // reach) if table.size >= _SMALLEST_SHARED else 1
        self._edges = [1 + rows * j // count for j in range(count + 1)]
        self._chunks = range(count)
        self._map: Callable[..., Iterable[None]] = pool.map if count > 1 else map
        self._extra = [
            DOUBLE.zeros(len(problem.arrival_rates), table.shape[1]) for _ in self._chunks
        ]
        self._changes = DOUBLE.zeros(count, 2, WIDTH)

    def sweep(self) -> Array:
        """Return the largest rise and the largest fall of any entry."""
        for parity in range(2):
            list(self._map(self._sweep_chunk, self._chunks[parity::2]))
        return np.asarray(self._changes.max(axis=(0, 2)))

    def _sweep_chunk(self, j: int) -> None:
        first, end = self._edges[j : j + 2]
        flat = self._table.reshape(1, -1)
        _sweep(self._problem, flat, first, end, self._extra[j], self._changes[j])

    def push(self, momentum: float) -> None:
        def push_chunk(j: int) -> None:
            rows = slice(*self._edges[j : j + 2])
            _push(self._table[rows].reshape(1, -1), self._earlier[rows].reshape(1, -1), momentum)

        list(self._map(push_chunk, self._chunks))


def start_state(scenario: Scenario, grid: StateGrid) -> tuple[int, int]:
    """The table's row and column of the scenario's first state."""
    beliefs = grid.beliefs(scenario)
    row = row_numbers(grid, grid.queues())[tuple(c.initial_queue for c in scenario.classes)]
    return int(row), int(belief_strides(beliefs) @ [belief.start for belief in beliefs])


def carried_over(scenario: Scenario, grid: StateGrid, older: StateGrid, table: Array) -> Array:
    """(queue vectors, beliefs): a first guess for a grid, from the solved table of a smaller one.

    Longer queues take the values of shorter ones, from well inside the older caps.
    """
    queues = np.minimum(grid.queues(), np.ceil(_INSIDE * np.array(older.caps)))
    totals = np.maximum(queues.sum(axis=1, keepdims=True), 1)
    queues = np.floor(queues * np.minimum(_INSIDE * older.total_cap / totals, 1)).astype(np.int64)
    old_beliefs = older.beliefs(scenario)
    sizes = [belief.size for belief in old_beliefs]
    guess = table[:, : math.prod(sizes)].reshape(-1, *sizes)
    for axis, (new, old) in enumerate(zip(grid.beliefs(scenario), old_beliefs, strict=True), 1):
        places = new.places_in(old)
        below, above = (
            guess.take(side(places).astype(np.int64), axis) for side in (np.floor, np.ceil)
        )
        share = (places % 1).reshape(-1, *[1] * (len(sizes) - axis))
        guess = below + share * (above - below)
    rows = row_numbers(older, older.queues())[tuple(queues.T)]
    return np.asarray(guess.reshape(len(table), -1)[rows])


def solve_grid(
    scenario: Scenario,
    grid: StateGrid,
    relative: float,
    absolute: float,
    guess: Array | None = None,
) -> tuple[Array, float]:
    """The table of optimal regrets, and a bound on how far above the solution it lies anywhere.

    The bound is at most ``absolute``, or ``relative`` times the regret at the start. Without a
    ``guess`` to start from, it also holds for how far below the table lies.
    """
    problem = build_problem(scenario, grid)
    start = start_state(scenario, grid)
    table = DOUBLE.zeros(len(problem.up), problem.regrets.weights.shape[1])
    slack = 1
    if guess is not None:
        table[1:-1, : guess.shape[1]] = guess
        slack = _SLACK_BELOW
    fastest_rate = problem.arrival_rates.sum() + problem.service_rates.max()
    amplification = fastest_rate / problem.discount_rate  # This is β/(1 − β).
    streak = 0
    last_error = least_error = math.inf
    stalled = 0
    with (
        progress.task(f"Solving {table.size:,} states"),
        ThreadPoolExecutor(usable_cores()) as pool,
    ):
        sweeper = _Sweeper(problem, table, pool)
        for _ in range(MOST_SWEEPS // 2):
            sweeper.sweep()
            below, above = (amplification * sweeper.sweep()).tolist()
            error = max(below, above)
            if (bound := max(below / slack, above)) <= max(absolute, relative * table[start]):
                return table, bound
            # Momentum builds while the error falls. If it ever stalls, plain sweeps take over.
            stalled = 0 if error < least_error and stalled < _PATIENCE else stalled + 1
            streak = streak + 1 if error < last_error and stalled < _PATIENCE else 0
            last_error = error
            least_error = min(error, least_error)
            sweeper.push(min(streak / (streak + 3), _MOST_MOMENTUM))
    raise ConvergenceError(f"The dynamic programme did not converge in {MOST_SWEEPS:,} sweeps.")
