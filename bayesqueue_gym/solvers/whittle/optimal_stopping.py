"""The optimal stopping problem behind the index, for a pack of charges at once.

The arm pays its mean reward x less a charge at each completion, and may retire for good. With
q ≥ 1 waiting, the continuation value is

    C(q, χ) = δ (x(χ) − charge) + Σ_q′ A(q, q′) E max(0, C(q′, χ′)),

with δ and A from ``queue_grid``. The index is μ times the charge at which C is zero. One backward
pass through the ``stages`` gives C at every belief and queue on its way, and each that is wanted
goes to its bracket in ``root_finding``.

For a class that loses customers, ``bounded_queue`` takes the place of ``queue_grid``. Then C is
what serving gains over waiting, and values are taken over that of never serving.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel, method, routine
from bayesqueue_gym.compiling.simd import SINGLE
from bayesqueue_gym.solvers.whittle.belief_transitions import (
    CHANCE,
    VALUE,
    Origin,
    charge_at,
    mean_after,
    write_jumps,
)
from bayesqueue_gym.solvers.whittle.queue_grid import LAST, Step, store_four
from bayesqueue_gym.solvers.whittle.root_finding import Accuracy, add_sample, open_brackets, propose
from bayesqueue_gym.solvers.whittle.stages import Discretization, Stage, plan_stages
from bayesqueue_gym.support.arrays import Array

WIDTH = SINGLE.width
load, store, fill = SINGLE.load, SINGLE.store, SINGLE.fill
multiply_add, larger = SINGLE.multiply_add, SINGLE.larger


class Workspace(NamedTuple):
    """A pass's working arrays. The last axis of the first three is the pack of charges."""

    values: Array
    """(2, points, queues, WIDTH): max(0, C) at this stage and the next, by turns."""
    expected: Array
    """(1, queues, WIDTH): the mean of max(0, C) over the next belief."""
    continuation: Array
    """(1, queues, WIDTH): C at one belief."""
    weights: Array
    jumps: Array
    stages: Array
    charges: Array
    room: Array
    """The working space of the policy iteration in ``bounded_queue``."""


advance = method("advance")
OUT_OF_STAGES = -1
"""``narrow`` returns this if the workspace has too few stages for a pass."""
_PASSES_PER_CALL = 8
_SIGN_MARGIN = 1e-3
"""C must be this far from 0 on both sides for a rise through 0 to count as a second root."""
_SPARE_BELOW, _SPARE_ABOVE = 4.0, 8.0
"""Spare charges reach up to these many tolerances below and above the bonuses of a pack."""
_NEGLIGIBLE_ESCAPE = 1e-6
"""A smaller chance of jumping above the next stage's window counts as none."""
_NEGLIGIBLE_JUMP = 1e-20
"""A jump with no more chance than this is left out."""
_ON_NODE = 1e-9
"""A total within this share of the spacing from a node counts as lying on it."""


@kernel
def narrow(
    origin: Origin,
    discretization: Discretization,
    steps: Any,
    rows: Array,
    brackets: Mutable[Array],
    accuracy: Accuracy,
    levels: Mutable[Array],
    count: int,
    fresh: bool,
    work: Mutable[Workspace],
) -> int:
    """Try the first ``count`` bonuses of ``levels``, and then those that the brackets ask for.

    It returns after a few passes, with the number still to try. At 0, every root is settled.
    """
    if fresh:
        open_brackets(origin, rows, brackets)
    for _ in range(_PASSES_PER_CALL):
        packs = (count + WIDTH - 1) // WIDTH
        first = count - (count + packs - 1) // packs
        _fill_pack(origin, levels, first, count, accuracy.tolerance, work.charges)
        if not _sweep(origin, discretization, steps, rows, work.charges, brackets, work):
            return OUT_OF_STAGES
        count = first if first else propose(origin, brackets, accuracy, levels)
        if not count:
            break
    return count


@inline
def _fill_pack(
    origin: Origin, levels: Array, first: int, end: int, tolerance: float, charges: Mutable[Array]
) -> None:
    """Write the charges of the bonuses ``levels[first:end]``.

    Spare lanes of the pack get charges above and below those, and then between them.
    """
    spare = WIDTH - (end - first)
    lane = 0
    outer = min(spare, 2) if end - first > 1 else spare
    for j in range(first - (outer > 1), end):
        low = levels[j] if j >= first else levels[first] - _SPARE_BELOW * tolerance
        high = levels[j + 1] if j + 1 < end else low + _SPARE_ABOVE * tolerance
        extra = 0 if j < first else outer - (outer > 1)
        if first <= j < end - 1:
            inner = spare - outer
            gaps = end - first - 1
            extra = inner * (j - first + 1) // gaps - inner * (j - first) // gaps
        for n in range(extra + 1):
            level = low + (high - low) * n / (extra + 1)
            charges[lane] = charge_at(origin, level)
            lane += 1


@inline
def _sweep(
    origin: Origin,
    discretization: Discretization,
    steps: Any,
    rows: Array,
    charges: Array,
    brackets: Mutable[Array],
    work: Mutable[Workspace],
) -> bool:
    """Sample C at a rising pack of charges. Return False if the stages do not fit."""
    count = plan_stages(
        origin,
        discretization,
        rows,
        charges[0] - origin.spread,
        charges[-1],
        work.stages,
        work.jumps,
    )
    # Single precision is enough for amounts over the top charge, in units of the origin's mean.
    top = charges[-1]
    unit = mean_after(origin, 0.0, 0.0) + origin.floor
    for lane in range(WIDTH):
        work.continuation[0, 0, lane] = (top - charges[lane]) / unit
    below_top = load(work.continuation, 0, 0)
    queues = len(steps.busy)

    for j in range(count - 1, -1, -1):
        stage = work.stages[j]
        now, later = work.values[j % 2], work.values[1 - j % 2]
        retired = False
        for i in range(stage.points - 1, -1, -1):
            total = stage.first + i * stage.spacing
            wanted = j < len(rows) and rows[j].low <= total <= rows[j].high
            gain_at_top = (mean_after(origin, stage.count, total) - top) / unit
            gain = multiply_add(below_top, 1, fill(gain_at_top))
            if retired and not wanted:  # Retiring was best at a higher total, so it is here too.
                for q in range(queues):
                    store(now, i, q, fill(0))
                continue
            power = LAST
            escape = 0.0
            if j < count - 1:
                low, high, escape, rise = _land(
                    origin, stage, total, work.stages[j + 1], work.jumps, work.weights
                )
                escaped = multiply_add(fill((rise - escape * top) / unit), escape, below_top)
                escaped = larger(escaped, fill(0))
                power = stage.power
                _over_beliefs(later, work.weights, low, high, escaped, steps.busy, work.expected)
            retired = advance(steps, Step(power, gain, unit, escape), work, now, i)
            # An escape forfeits its learning, which lower totals keep.
            retired &= escape < _NEGLIGIBLE_ESCAPE
            if wanted:
                belief_brackets = brackets[rows[j].start + int(total) - rows[j].low]
                _record(work.continuation, steps.wanted, charges, belief_brackets)
    return count > 0


@routine
def _land(
    origin: Origin,
    stage: Stage,
    total: float,
    following: Stage,
    jumps: Mutable[Array],
    weights: Mutable[Array],
) -> tuple[int, int, float, float]:
    """Follow each jump from ``total`` into the next stage's window.

    A jump that lands inside adds to ``weights``. One below has retired, and is worth 0. One above
    *escapes*: it will never retire. Returns the range of the weights, the chance of escaping, and
    the mean reward on those paths times that chance.
    """
    size = write_jumps(origin, stage.count, total, 1 << stage.power, stage.outcomes, jumps)
    low, high = following.points, 0
    escape = 0.0
    rise = 0.0
    density = 1.0 / following.spacing
    for o in range(size):
        landing = total + jumps[VALUE, o]
        chance = jumps[CHANCE, o]
        place = (landing - following.first) * density
        if not chance > _NEGLIGIBLE_JUMP:
            continue
        if place > following.points - 1 + _ON_NODE:
            escape += chance
            rise += chance * mean_after(origin, following.count, landing)
        elif place > -_ON_NODE:
            first, end = _deposit(weights, following.points, place, chance)
            low, high = min(low, first), max(high, end)
    return low, high, escape, rise


@inline
def _deposit(weights: Mutable[Array], points: int, place: float, chance: float) -> tuple[int, int]:
    """Spread ``chance`` over the nodes around ``place``, as cubic interpolation would.

    Returns the range of nodes that it touched.
    """
    nearest = int(place + 0.5)
    if abs(place - nearest) < _ON_NODE:
        weights[nearest] += chance
        return nearest, nearest + 1
    if points < 4:
        first = min(int(place), points - 2)
        weights[first] += chance * (first + 1 - place)
        weights[first + 1] += chance * (place - first)
        return first, first + 2
    first = min(max(int(place) - 1, 0), points - 4)
    x = place - first
    sixth = chance * (1.0 / 6.0)
    weights[first] -= sixth * (x - 1.0) * (x - 2.0) * (x - 3.0)
    weights[first + 1] += 3.0 * sixth * x * (x - 2.0) * (x - 3.0)
    weights[first + 2] -= 3.0 * sixth * x * (x - 1.0) * (x - 3.0)
    weights[first + 3] += sixth * x * (x - 1.0) * (x - 2.0)
    return first, first + 4


@inline
def _over_beliefs(
    later: Array,
    weights: Mutable[Array],
    low: int,
    high: int,
    escaped: Array,
    busy: Array,
    expected: Mutable[Array],
) -> None:
    """For each next queue, write the mean of the next stage's value. Then clear the weights.

    Four queues go together, so that four sums are in flight at once.
    """
    for q in range(0, len(busy), 4):
        a = multiply_add(fill(0), busy[q], escaped)
        b = multiply_add(fill(0), busy[q + 1], escaped)
        c = multiply_add(fill(0), busy[q + 2], escaped)
        d = multiply_add(fill(0), busy[q + 3], escaped)
        for n in range(low, high):
            weight = fill(weights[np.uint64(n)])
            a = multiply_add(a, weight, load(later, n, q))
            b = multiply_add(b, weight, load(later, n, q + 1))
            c = multiply_add(c, weight, load(later, n, q + 2))
            d = multiply_add(d, weight, load(later, n, q + 3))
        store_four(expected, q, a, b, c, d)
    for n in range(low, high):
        weights[n] = 0.0


@routine
def _record(continuation: Array, wanted: Array, charges: Array, brackets: Mutable[Array]) -> None:
    """Give each wanted queue's bracket the samples nearest to its root."""
    for w in range(len(brackets)):
        bracket = brackets[w]
        values = continuation[0, wanted[w]]
        if bracket.settled or charges[-1] < bracket.far_left or charges[0] > bracket.far_right:
            continue
        positive = 0
        lowest = 0.0
        for lane in range(WIDTH):  # Passes differ by their errors, and earlier samples stand.
            inside = (values[lane] > 0.0) & (charges[lane] < bracket.right)
            positive += inside | (charges[lane] <= bracket.left)
            bracket.has_two_roots |= (lowest < -_SIGN_MARGIN) & (values[lane] > _SIGN_MARGIN)
            lowest = min(lowest, values[lane])
        for lane in range(max(positive - 2, 0), min(positive + 2, WIDTH)):
            add_sample(bracket, charges[lane], np.float64(values[lane]))
