"""The dynamic programme's table as a function of any state.

L(q, χ) is the table, linear in each χ between nodes, and 0 past the queue caps or the last count.
A row of the table belongs to one vector of queues, and a column to one node of every belief.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline, routine
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count
from bayesqueue_gym.optimum import bellman
from bayesqueue_gym.optimum.belief_grid import COUNTS, FIXED, LOG_ODDS, BeliefGrid
from bayesqueue_gym.optimum.state_grid import StateGrid
from bayesqueue_gym.records import Flags, Floats, Ints, Record, allocate, record_type, scratch

TRUSTED = 0.85
"""Near a cap the table rewards overflowing it. So the rule shrinks queues into this share."""
SETTLED = 20.0
"""Past these log-odds for every class, L is below 1e-8 of its scale, and the rule is greedy."""

NOW, AFTER_LOW, AFTER_HIGH = range(3)
"""The three beliefs about a class that one step can lead to."""


class Axis(Record):
    """One class's part of the grid."""

    kind: int
    owner: int
    """The class whose beliefs make up this axis: itself, or the first of its factor."""
    stride: int
    """How many columns lie between two neighbouring nodes."""
    box_stride: int
    """How many entries of ``Guide.rows`` lie between two queue lengths."""
    cap: int
    trusted_cap: int
    nodes: int
    first_odds: float
    spacing: float
    """LOG_ODDS: the log-odds of node 1, and between nodes. Node 0 and the last are certain."""
    highs: int
    lows: int
    """COUNTS: how many high and low rewards the grid has room for."""


class Guide(NamedTuple):
    table: Array
    rows: Array
    """The table's row for each queue vector in the box of the caps, flattened."""
    axes: Array
    chances: Array
    """(K, nodes): χ at each node."""
    trusted_total: int
    members: Array
    weights: Array
    factors: Array
    """The three of ``bellman.Losses``."""


class Places(Record):
    """Where each lane's beliefs lie on the grid. It is kept, since only completions move them."""

    located: Annotated[Flags, "class", "lane"]
    located_at: Annotated[Floats, 2, "class", "lane"]
    """Whether the rest is filled in, and for which belief."""
    column: Annotated[Ints, 3, "class", "lane"]
    """The lower node's share of the column's number, or −1 off the grid."""
    upper: Annotated[Floats, 3, "class", "lane"]
    """The weight of the node above it."""
    chance_of_high: Annotated[Floats, "class", "lane"]
    by_class: Annotated[Flags, "class"]
    """Only its shape is used."""


def build_axes(
    beliefs: list[BeliefGrid], owners: Sequence[int], caps: Sequence[int]
) -> tuple[Array, Array]:
    """The ``axes`` and ``chances`` of a guide."""
    axes = allocate(record_type(Axis), len(beliefs))
    axes["owner"], axes["stride"] = owners, bellman.belief_strides(beliefs)[list(owners)]
    axes["cap"], axes["trusted_cap"] = caps, [max(1, int(TRUSTED * cap)) for cap in caps]
    chances = np.zeros((len(beliefs), max(belief.size for belief in beliefs)))
    for axis, own, belief in zip(axes, chances, (beliefs[k] for k in owners), strict=True):
        axis.kind, axis.nodes, own[: belief.size] = belief.kind, belief.size, belief.chances()
        for name, value in belief.locator().items():
            axis[name] = value
    return axes, chances


def build_guide(scenario: Scenario, grid: StateGrid, table: Array) -> Guide:
    beliefs, queues = grid.beliefs(scenario), grid.queues()
    rows = bellman.row_numbers(grid, queues)
    axes, chances = build_axes(beliefs, range(len(beliefs)), grid.caps)
    axes["box_stride"] = np.array(rows.strides) // rows.itemsize
    trusted_total = max(int(TRUSTED * grid.total_cap), len(beliefs))
    losses = bellman.build_losses(scenario, beliefs, queues)
    return Guide(table, rows.ravel(), axes, chances, trusted_total, *losses)


@inline
def mark_unsettled(guide: Guide, state: State, unsettled: Mutable[Array]) -> None:
    """1 in the lanes where something that matters is left to learn. In the others L is 0."""
    for i in range(lane_count(state)):
        unsettled[i] = 0
    for k in range(class_count(state)):
        if guide.axes[k].kind != FIXED:
            reach = SETTLED if guide.axes[k].kind == LOG_ODDS else np.inf
            for i in range(lane_count(state)):
                unsettled[i] |= abs(state.belief[1, k, i]) <= reach


@inline
def locate(guide: Any, classes: Classes, state: State, places: Mutable[Places], i: int) -> bool:
    """Bring lane ``i``'s places up to date. False if it is off the grid, where L is 0."""
    inside = True
    for k in range(class_count(state)):
        a, b = state.belief[0, k, i], state.belief[1, k, i]
        same = (places.located_at[0, k, i] == a) & (places.located_at[1, k, i] == b)
        if guide.axes[k].kind != FIXED and not (same and places.located[k, i]):
            _locate_class(classes, k, guide, state, places, i)
        inside &= places.column[NOW, k, i] >= 0
    return inside


@with_family
def _locate_class(
    family: Any,
    classes: Classes,
    k: int,
    guide: Guide,
    state: State,
    places: Mutable[Places],
    i: int,
) -> None:
    a, b, axis = state.belief[0, k, i], state.belief[1, k, i], guide.axes[k]
    places.located[k, i], places.located_at[0, k, i], places.located_at[1, k, i] = True, a, b
    low, high = formulas.true_mean(family, 0.0), formulas.true_mean(family, 1.0)
    places.chance_of_high[k, i] = (state.mean[k, i] - low) / (high - low)
    for when in range(3):
        new_a, new_b = a, b
        if when != NOW:
            new_a, new_b = formulas.update(family, a, b, 1.0, np.float64(when == AFTER_HIGH))
        if axis.kind == COUNTS:
            highs = math.floor(new_a - classes.prior[k, 0] + 0.5)
            lows = math.floor(new_b - classes.prior[k, 1] + 0.5)
            inside = (0 <= highs < axis.highs) and (0 <= lows < axis.lows)
            node, upper = highs * axis.lows + lows if inside else -1, 0.0
        else:
            place = (new_b - axis.first_odds) / axis.spacing + 1.0 + 1e-7
            node = int(min(max(place, 0.0), axis.nodes - 2.0))
            lower = guide.chances[k, node]
            upper = (new_a - lower) / max(guide.chances[k, node + 1] - lower, 1e-300)
            upper = 0.0 if upper < 1e-12 else min(upper, 1.0)
        places.column[when, k, i], places.upper[when, k, i] = max(node * axis.stride, -1), upper


@routine
def read(
    table: Array, row: int, axes: Array, places: Places, i: int, moved: int, when: int
) -> float:
    """One row at lane ``i``'s beliefs, with that of class ``moved`` taken at ``when``."""
    size, base, between = len(places.located), 0, 0
    uppers = scratch(places.by_class, np.float64)
    for k in range(size):
        own, source = (when, moved) if k == axes[moved].owner else (NOW, k)
        if places.column[own, source, i] < 0:
            return 0.0
        counts = k == axes[k].owner
        uppers[k] = places.upper[own, source, i] * counts
        base += places.column[own, source, i] * counts
        between += uppers[k] > 0.0
    value = 0.0
    for corner in range(1 << between):  # One bit for each class that lies between two nodes.
        column, weight, bits = base, 1.0, corner
        for k in range(size):
            if uppers[k] > 0.0:
                column += (bits & 1) * axes[k].stride
                weight *= uppers[k] if bits & 1 else 1.0 - uppers[k]
                bits >>= 1
        value += weight * np.float64(table[row, column])
    return value


@inline
def read_after_service(
    table: Array, row: int, axes: Array, places: Places, i: int, k: int
) -> float:
    """The mean of one row, over the beliefs that a completion of class ``k`` can lead to."""
    if axes[k].kind == FIXED:
        return read(table, row, axes, places, i, k, NOW)
    low = read(table, row, axes, places, i, k, AFTER_LOW)
    high = read(table, row, axes, places, i, k, AFTER_HIGH)
    return float((1.0 - places.chance_of_high[k, i]) * low + places.chance_of_high[k, i] * high)


@inline
def row_at(guide: Guide, lengths: Array, i: int, moved: int, change: int) -> int:
    """The table's row for lane ``i``'s queues, with ``change`` added to class ``moved``."""
    place = 0
    for k in range(len(lengths)):
        length = lengths[k, i] + (change if k == moved else 0)
        if length > guide.axes[k].cap:
            return 0
        place += length * guide.axes[k].box_stride
    return int(guide.rows[place])


@inline
def after_service(guide: Guide, places: Places, lengths: Array, i: int, k: int) -> float:
    """E L after a completion of class ``k``."""
    row = row_at(guide, lengths, i, k, -1)
    return read_after_service(guide.table, row, guide.axes, places, i, k)


@inline
def loss_rate(guide: Guide, places: Places, i: int, row: int, k: int) -> float:
    """ℓ of serving class ``k``, averaged over the beliefs."""
    loss = 0.0
    for s in range(len(guide.members)):
        if not guide.members[s, k]:
            loss += guide.factors[row, s] * read(guide.weights, s, guide.axes, places, i, k, NOW)
    return loss
