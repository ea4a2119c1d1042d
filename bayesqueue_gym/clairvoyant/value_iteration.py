"""Value iteration on the ``DecisionProcess``, for many columns at once.

    V(s) = max over the pairs p of s of [reward(p) + Σ_e weight(p, e) V(target(p, e))]

A column is one truth, or one belief. The right side contracts by β, so if a sweep changes V by
between lo and hi, then the solution lies between lo and hi times β / (1 − β) above the new V.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesqueue_gym.clairvoyant.decision_process import DecisionProcess
from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.compiling.simd import NARROW
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.system.threads import stop_if_cancelled

WIDTH = NARROW.width
load, store, fill = NARROW.load, NARROW.store, NARROW.fill
multiply_add, larger, smaller = NARROW.multiply_add, NARROW.larger, NARROW.smaller


class Learning(NamedTuple):
    """How events move between columns: some sparse matrices."""

    matrix_of: Array
    """The matrix of each event, from 1; or 0."""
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

    The others hold V after each matrix of ``learning``. ``changes`` gets the last
    sweep's least and greatest.
    """
    height, width = len(pairs), layers.shape[1]
    for sweep in range(2 * count):
        old, new = sweep % 2 * height, (1 - sweep % 2) * height
        for e in range(len(offsets)):
            matrix = learning.matrix_of[e]
            offsets[e] = (1 + matrix) * height if matrix else old
        for j in range(len(learning.starts)):
            _learn(learning, j, layers, old, (2 + j) * height, height)
        for b in range(0, width, WIDTH):
            store(changes, 0, b, fill(np.inf))
            store(changes, 1, b, fill(-np.inf))
        for row in range(height):
            for b in range(0, width, WIDTH):
                best = fill(-np.inf)
                for pair in pairs[row]:
                    if pair >= 0:
                        total, p = load(rewards, pair, b), np.uint64(pair)
                        for e in range(len(offsets)):
                            later = load(layers, offsets[e] + targets[p, e], b)
                            total = multiply_add(total, weights[p, e], later)
                        best = larger(total, best)
                change = multiply_add(best, -1.0, load(layers, old + row, b))
                store(layers, new + row, b, best)
                store(changes, 0, b, smaller(change, load(changes, 0, b)))
                store(changes, 1, b, larger(change, load(changes, 1, b)))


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
    """The products of packs so far: about one a nanosecond."""


def iterate_truths(process: DecisionProcess, rewards: Array, means: Array) -> Iterator[Progress]:
    """No event leads from one truth to another, but an attempt has its own share under each."""
    shares = process.shares(means).T
    attempts = (shares != 1).any(axis=1)
    matrices = [sparse.diags_array(own) for own in shares[attempts]]
    learning = learning_from(matrices, attempts * attempts.cumsum(), len(means))
    return iterate(process, rewards, learning)


def iterate(process: DecisionProcess, rewards: Array, learning: Learning) -> Iterator[Progress]:
    """Sweep from V = 0 without end, and report every few sweeps."""
    discount_factor = process.space.scenario.discount_factor
    height, columns = len(process.pairs), rewards.shape[1]
    width = -(-columns // WIDTH) * WIDTH
    padded, changes = NARROW.zeros(len(rewards), width), NARROW.zeros(2, width)
    padded[:, :columns] = rewards
    layers = NARROW.zeros((2 + len(learning.starts)) * height, width)
    offsets = np.zeros(process.targets.shape[1], np.int64)
    each = process.targets.size * width // WIDTH + height * len(learning.chances)
    count, work = max(1, min(32, 10**8 // each)), 0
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
        work += 2 * count * each
        least, greatest = changes[:, :columns] * discount_factor / (1 - discount_factor)
        yield Progress(layers[:height, :columns], least, greatest, work)
