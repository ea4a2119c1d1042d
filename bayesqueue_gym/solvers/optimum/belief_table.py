"""A dynamic programme's table as a function of any belief.

The table has a column for each combination of the nodes of the beliefs. Between two nodes of a
two-point belief it is linear in χ, and past the last count of a ``beta`` belief it is 0.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, cast

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Flags, Floats, Ints, Record, allocate, record_type
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dispatch import with_high_low_family
from bayesqueue_gym.engine.state import Classes, State
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.two_point import TwoPoint, from_log_odds
from bayesqueue_gym.model.network import NONE, Network
from bayesqueue_gym.solvers.optimum.belief_grid import COUNTS, FIXED, BeliefGrid, belief_strides
from bayesqueue_gym.support.arrays import Array

NOW, AFTER_LOW, AFTER_HIGH = range(3)
"""The three beliefs about an unknown that one step can lead to."""

_NUDGE = 1e-7
"""This share of the spacing keeps rounding from putting a belief on a node into the cell below."""
_LEAST_WEIGHT = 1e-12
"""A smaller weight on the upper node is taken for rounding error, and dropped."""


class Axis(Record):
    """One unknown's part of the grid."""

    kind: int
    owner: int
    """The unknown whose beliefs make up this axis: itself, or the first of its factor."""
    stride: int
    """How many columns lie between two neighbouring nodes."""
    nodes: int
    first_odds: float
    spacing: float
    """LOG_ODDS: the log-odds of node 1, and between nodes. Node 0 and the last are certain."""
    highs: int
    lows: int
    """COUNTS: how many high and low rewards the grid has room for."""
    first_outcome: int
    last_outcome: int
    """The range of beliefs after an event that ``shows`` this unknown. An event that shows a rate
    is a failed attempt, so a rate has only AFTER_LOW."""
    success: int
    """The rate, if that is learned, whose attempt succeeds just before this reward; or NONE."""
    head_start: float
    """What that success adds to this unknown's own log-odds, through their factor."""


class BeliefAxes(NamedTuple):
    axes: Array
    chances: Array
    """(unknowns, nodes): χ at each node."""
    learned: Array
    firsts: Array
    """The unknowns whose events move a belief, part after part, and where each part's begin."""


class GridPositions(Record):
    """Where each lane's beliefs lie on the grid.

    The positions are kept from step to step, since most steps do not move a belief.
    """

    located: Annotated[Flags, "unknown", "lane"]
    located_at: Annotated[Floats, 2, "unknown", "lane"]
    """Whether the other fields are filled in, and for which belief."""
    column: Annotated[Ints, 3, "unknown", "lane"]
    """The lower node's share of the column's number, or −1 off the grid."""
    upper: Annotated[Floats, 3, "unknown", "lane"]
    """The weight of the node above it."""
    chance_of_high: Annotated[Floats, "unknown", "lane"]
    corners: Annotated[Ints, "lane", "stencil"]
    columns: Annotated[Ints, "lane", "stencil", "corner"]
    weights: Annotated[Floats, "lane", "stencil", "corner"]
    """A *stencil* is a set of columns with weights, which give a row's mean at a belief. Each
    unknown has a stencil for the belief after the next event that shows it. After those, each part
    has one for its present belief, which has no corners if that belief is off the grid."""


def stencil_sizes(grid: BeliefAxes) -> dict[str, int]:
    """The lengths of the axes of ``GridPositions``."""
    axes = grid.axes[grid.learned]
    is_axis = (axes["owner"] == grid.learned) & (axes["kind"] != FIXED)
    most_axes = max(is_axis[first:end].sum() for first, end in itertools.pairwise(grid.firsts))
    part_count = len(grid.firsts) - 1
    # Each of a reward's two outcomes has up to two nodes on every axis of its part.
    return {"stencil": len(grid.axes) + part_count, "corner": 2 << int(most_axes)}


def build_axes(
    network: Network, parts: Sequence[tuple[Array, list[BeliefGrid], Sequence[int]]]
) -> BeliefAxes:
    """Lay out an axis for each unknown of the network.

    Each part gives its unknowns, by their numbers in the whole network, and their grids and owners.
    """
    axes = allocate(record_type(Axis), sum(len(unknowns) for unknowns, _, _ in parts))
    chances = np.zeros((len(axes), max(grid.size for _, grids, _ in parts for grid in grids)))
    for unknowns, grids, owners in parts:
        for u, owner in zip(unknowns, owners, strict=True):
            axis = axes[u]
            grid = grids[owner]
            axis.owner = unknowns[owner]
            axis.stride = belief_strides(grids)[owner]
            axis.kind = grid.kind
            axis.nodes = grid.size
            chances[u, : grid.size] = grid.chances()
            for name, value in grid.locator().items():
                axis[name] = value
    for axis, unknown in zip(axes, network.unknowns, strict=True):
        u = NONE if unknown.is_rate else network.rate_of[unknown.activity]
        axis.success = u if u != NONE and axes[u].kind != FIXED else NONE
        if axis.kind != FIXED:
            axis.first_outcome = AFTER_LOW
            axis.last_outcome = AFTER_LOW if unknown.is_rate else AFTER_HIGH
        if axis.success != NONE and axes[u].owner == axis.owner:
            axis.head_start = cast(TwoPoint, network.unknowns[u].family).evidence[0]
    moves = (axes["kind"] != FIXED) | (axes["success"] != NONE)
    learned = [unknowns[moves[unknowns]] for unknowns, _, _ in parts]
    return BeliefAxes(axes, chances, np.concatenate(learned), np.cumsum([0, *map(len, learned)]))


@inline
def locate(
    grid: BeliefAxes, p: int, classes: Classes, state: State, at: Mutable[GridPositions], i: int
) -> bool:
    """Bring lane ``i``'s positions in part ``p`` up to date.

    Return False if its belief is off the grid, or if the part has nothing to learn.
    """
    first, end = grid.firsts[p], grid.firsts[p + 1]
    now = len(state.mean) + p
    moved = False
    for j in range(first, end):
        u = np.uint64(grid.learned[np.uint64(j)])
        a, b = state.belief[0, u, i], state.belief[1, u, i]
        if not (at.located[u, i] and at.located_at[0, u, i] == a and at.located_at[1, u, i] == b):
            at.located[u, i] = moved = True
            at.located_at[0, u, i], at.located_at[1, u, i] = a, b
            if grid.axes[u].kind != FIXED:
                _locate(classes, u, grid, at, i)
    if moved:
        # The last turn builds the stencil of the present belief.
        for j in range(first, end + 1):
            stencil = now
            earliest, latest = NOW, NOW
            success = NONE
            if j < end:
                stencil = grid.learned[j]
                axis = grid.axes[grid.learned[j]]
                earliest, latest = axis.first_outcome, axis.last_outcome
                success = axis.success
            at.corners[i, stencil] = 0
            for when in range(earliest, latest + 1):
                _add_corners(grid, p, at, i, stencil, when, success)
    return bool(at.corners[i, now] > 0)


@inline
def _add_corners(
    grid: BeliefAxes,
    p: int,
    at: Mutable[GridPositions],
    i: int,
    stencil: int,
    when: int,
    success: int,
) -> None:
    """Add the nodes around one belief to a stencil.

    Their number doubles for each axis on which the belief lies between two nodes.
    """
    first = at.corners[i, stencil]
    count = 1
    weight = 1.0
    moved = NONE
    tried = NONE
    if success != NONE:
        tried = grid.axes[success].owner
        weight = at.chance_of_high[success, i]
    if when != NOW:
        moved = grid.axes[stencil].owner
        high = at.chance_of_high[stencil, i]
        weight *= high if when == AFTER_HIGH else 1.0 - high
    at.columns[i, stencil, first] = 0
    at.weights[i, stencil, first] = weight
    for j in range(grid.firsts[p], grid.firsts[p + 1]):
        u = grid.learned[np.uint64(j)]
        axis = grid.axes[np.uint64(u)]
        outcome, source = NOW, u
        if u == moved:
            outcome, source = when, stencil
        elif u == tried:
            outcome, source = AFTER_HIGH, success
        column = at.column[outcome, source, i]
        upper = at.upper[outcome, source, i]
        if column < 0:
            return
        if axis.owner == u:
            for corner in range(first, first + count):
                at.columns[i, stencil, corner] += column
                if upper > 0.0:
                    above = corner + count
                    at.columns[i, stencil, above] = at.columns[i, stencil, corner] + axis.stride
                    at.weights[i, stencil, above] = at.weights[i, stencil, corner] * upper
                    at.weights[i, stencil, corner] *= 1.0 - upper
            if upper > 0.0:
                count *= 2
    at.corners[i, stencil] = first + count


@with_high_low_family
@stage
def _locate(
    family: Any, classes: Classes, u: int, grid: BeliefAxes, at: Mutable[GridPositions], i: int
) -> None:
    """Find unknown ``u``'s place on its axis: now, after a low reward and after a high one."""
    a, b = at.located_at[0, u, i], at.located_at[1, u, i]
    axis = grid.axes[u]
    low, high = formulas.true_mean(family, 0.0), formulas.true_mean(family, 1.0)
    later_a, later_b = from_log_odds(b + axis.head_start) if axis.head_start else (a, b)
    mean = formulas.predictive_mean(family, later_a, later_b)
    at.chance_of_high[u, i] = (mean - low) / (high - low)
    for when in range(NOW, AFTER_HIGH + 1):
        new_a, new_b = a, b
        if when != NOW:
            new_a, new_b = formulas.update(
                family, later_a, later_b, 1.0, np.float64(when == AFTER_HIGH)
            )
        if axis.kind == COUNTS:
            highs = math.floor(new_a - classes.prior[u, 0] + 0.5)
            lows = math.floor(new_b - classes.prior[u, 1] + 0.5)
            inside = (0 <= highs < axis.highs) and (0 <= lows < axis.lows)
            node = highs * axis.lows + lows if inside else -1
            upper = 0.0
        else:
            place = (new_b - axis.first_odds) / axis.spacing + 1.0 + _NUDGE
            node = int(min(max(place, 0.0), axis.nodes - 2.0))
            lower = grid.chances[u, node]
            upper = (new_a - lower) / max(grid.chances[u, node + 1] - lower, 1e-300)
            upper = 0.0 if upper < _LEAST_WEIGHT else min(upper, 1.0)
        at.column[when, u, i] = max(node * axis.stride, -1)
        at.upper[when, u, i] = upper


@inline
def stencil_of(grid: BeliefAxes, p: int, u: int) -> int:
    """The stencil for the belief in part ``p`` after an event that ``shows`` unknown ``u``."""
    moves = u != NONE and (grid.axes[u].kind != FIXED or grid.axes[u].success != NONE)
    return u if moves else len(grid.axes) + p


@inline
def read(table: Array, first: int, at: GridPositions, i: int, stencil: int) -> float:
    """The mean, by one of lane ``i``'s stencils, of the row that begins at ``table[first]``."""
    value = 0.0
    corner = 0
    while corner < at.corners[i, stencil]:  # This loop is too short to gain by vectorizing.
        entry = np.uint64(first + at.columns[i, stencil, corner])
        value += at.weights[i, stencil, corner] * table[entry]
        corner += 1
    return value
