"""Value iteration on the ``DiscountedProcess``, for many columns at once.

    V(s) = max over the pairs p of s of [reward(p) + Σ_e weight(p, e) V(target(p, e))]

A column is one truth, or one belief. The right side contracts by β, so if a sweep changes V by
between lo and hi, then the solution lies between lo and hi times β / (1 − β) above the new V.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.compiling.simd import NARROW
from bayesqueue_gym.solvers.mdp.discounted import DiscountedProcess
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import stop_if_cancelled

WIDTH = NARROW.width
load = NARROW.load
store = NARROW.store
fill = NARROW.fill
multiply_add = NARROW.multiply_add
larger = NARROW.larger
smaller = NARROW.smaller

_LEAST, _GREATEST = range(2)
"""The rows of a sweep's ``changes``."""
_VALUE_LAYERS = 2
"""The first layers of the stack hold the old V and the new V, in turn."""
_WORK_PER_REPORT = 10**8
_MOST_DOUBLE_SWEEPS = 32
"""A report comes after ``_WORK_PER_REPORT`` / (one sweep's work) double sweeps, or this many."""


class Learning(NamedTuple):
    """The sparse matrices by which events move between columns."""

    matrix_of: Array
    """The number of each event's matrix, counted from 1. An event without a matrix has 0."""
    starts: Array
    """(matrices, columns + 1): where each column's entries begin."""
    columns: Array
    chances: Array


def learning_from(matrices: Sequence[Any], matrix_of: Sequence[int], columns: int) -> Learning:
    stack = sparse.vstack([sparse.csr_array((0, columns)), *matrices], "csr")
    stack.eliminate_zeros()
    starts = stack.indptr[columns * np.arange(len(matrices))[:, None] + np.arange(columns + 1)]
    return Learning(
        np.array(matrix_of, np.int64),
        starts.astype(np.int64),
        stack.indices.astype(np.uint64),
        stack.data,
    )


@kernel
def _sweep(
    pairs: Array,
    targets: Array,
    weights: Array,
    learning: Learning,
    rewards: Array,
    layers: Mutable[Array],
    offsets: Mutable[Array],
    changes: Mutable[Array],
    count: int,
) -> None:
    """Sweep twice ``count`` times, to and fro between the first two layers of a stack.

    The other layers hold V after each matrix of ``learning``. ``changes`` gets the least and the
    greatest change of each column in the last sweep.
    """
    height = len(pairs)
    width = layers.shape[1]
    for sweep in range(2 * count):
        old = sweep % 2 * height
        new = (1 - sweep % 2) * height
        for e in range(len(offsets)):
            matrix = learning.matrix_of[e]
            offsets[e] = (1 + matrix) * height if matrix else old
        for j in range(len(learning.starts)):
            _learn(learning, j, layers, old, (_VALUE_LAYERS + j) * height, height)
        for b in range(0, width, WIDTH):
            store(changes, _LEAST, b, fill(np.inf))
            store(changes, _GREATEST, b, fill(-np.inf))
        for row in range(height):
            for b in range(0, width, WIDTH):
                best = fill(-np.inf)
                for pair in pairs[row]:
                    if pair >= 0:
                        total = load(rewards, pair, b)
                        p = np.uint64(pair)
                        for e in range(len(offsets)):
                            later = load(layers, offsets[e] + targets[p, e], b)
                            total = multiply_add(total, weights[p, e], later)
                        best = larger(total, best)
                change = multiply_add(best, -1.0, load(layers, old + row, b))
                store(layers, new + row, b, best)
                store(changes, _LEAST, b, smaller(change, load(changes, _LEAST, b)))
                store(changes, _GREATEST, b, larger(change, load(changes, _GREATEST, b)))


@inline
def _learn(
    learning: Learning, j: int, layers: Mutable[Array], source: int, target: int, height: int
) -> None:
    starts = learning.starts[j]
    for row in range(height):
        before, after = layers[source + row], layers[target + row]
        for column in range(len(starts) - 1):
            total = 0.0
            for entry in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
                total += learning.chances[entry] * before[learning.columns[entry]]
            after[column] = total


class Progress(NamedTuple):
    values: Array
    """(rows, columns). The next sweeps overwrite it."""
    least: Array
    greatest: Array
    """For each column, bounds on the solution less ``values``."""
    work: int
    """The number of products of SIMD packs so far. Each takes about a nanosecond."""


def iterate_truths(process: DiscountedProcess, rewards: Array, means: Array) -> Iterator[Progress]:
    """No event leads from one truth to another, but an attempt has its own share under each."""
    shares = process.shares(means).T
    attempts = (shares != 1).any(axis=1)
    matrices = [sparse.diags_array(share) for share in shares[attempts]]
    learning = learning_from(matrices, attempts * attempts.cumsum(), len(means))
    return iterate(process, rewards, learning)


def iterate(process: DiscountedProcess, rewards: Array, learning: Learning) -> Iterator[Progress]:
    """Sweep from V = 0 without end, and report every few sweeps."""
    discount_factor = process.space.scenario.discount_factor
    height = len(process.pairs)
    columns = rewards.shape[1]
    width = -(-columns // WIDTH) * WIDTH  # The columns are padded to whole packs.
    padded = NARROW.zeros(len(rewards), width)
    changes = NARROW.zeros(2, width)
    padded[:, :columns] = rewards
    layers = NARROW.zeros((_VALUE_LAYERS + len(learning.starts)) * height, width)
    offsets = np.zeros(process.targets.shape[1], np.int64)
    sweep_work = process.targets.size * width // WIDTH + height * len(learning.chances)
    count = max(1, min(_MOST_DOUBLE_SWEEPS, _WORK_PER_REPORT // sweep_work))
    work = 0
    while True:
        stop_if_cancelled()
        _sweep(
            process.pairs,
            process.targets,
            process.weights,
            learning,
            padded,
            layers,
            offsets,
            changes,
            count,
        )
        work += 2 * count * sweep_work
        least, greatest = changes[:, :columns] * discount_factor / (1 - discount_factor)
        yield Progress(layers[:height, :columns], least, greatest, work)
