"""Reading bonuses from the tables, in compiled code.

A belief lies at two coordinates (u, v), which the family's ``axes`` gives. A *row* holds the
bonuses of one belief node at the queues of one tier, and a hash map finds it by its *key*. A
lookup starts on a coarse grid, estimates its error along each axis, and refines the worst until
the estimate is small enough. So the grid is fine only where the index bends.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, routine
from bayesqueue_gym.compiling.records import Record
from bayesqueue_gym.solvers.whittle.interpolation import (
    SNAP,
    node,
    place_below,
    stencil,
    whole_log2,
)
from bayesqueue_gym.solvers.whittle.queue_grid import TIER_BITS
from bayesqueue_gym.support.arrays import Array

FIRST_BITS, MOST_BITS = 1, 12
UNIT = 2**MOST_BITS
"""Coordinates are multiplied by this, so that the grids have nodes between whole counts too."""
FARTHEST = 2.0**61
LATTICE_SIZE = 96
"""Up to this u + v, the index of discrete rewards is too uneven to interpolate."""
SOFTNESS = 10.0
"""Rows hold asinh(bonus / (SOFTNESS · tolerance)). That is nearly a logarithm, in which the
bonus is nearly linear in the logarithms of the counts."""

_ODDS_CENTRE, _ODDS_SCALE, _ODDS_REACH = 3072.0, 316.0, 24.0
"""Log-odds are clipped to this reach, and placed on the axis u by ``place_of_odds``."""
ODDS_BITS = 6
"""This is the coarsest grid of u where u holds log-odds."""
MEAN_UNIT = 2.0**20
"""Where costs change with the queue, the bonus depends on the mean reward too. If the family's
axes leave that open, it goes into u as log-odds, or into v in units of the prior's mean."""

_U_WIDTH, _V_WIDTH, _TIER_WIDTH, _GRID_WIDTH = 17, 17, 5, 4
_FIELDS = (_U_WIDTH, _V_WIDTH, _TIER_WIDTH, _GRID_WIDTH)
"""The bits that a key spends on u, v, the tier and the queues' grid. The table has the rest."""
TABLE_SHIFT = sum(_FIELDS)

KEY, START = range(2)
"""The columns of ``Lookup.slots``."""
_QUEUE_AXIS, _U_AXIS, _V_AXIS = range(3)
"""The axes that a lookup can refine."""

_HASH_MULTIPLIER = 0x9E3779B1
"""This prime is near 2^32 over the golden ratio, so that it scatters neighbouring keys."""
_UNSEEN_AT_FIRST = 0.1
"""This share of a bonus may hide between the nodes of the coarsest grid."""
_KINK_SCALE, _LARGEST_KINK = 0.8, 0.2
"""Before refinement, kinks hide the first share over the horizon, and at most the second."""
_CHANGE_DIVISOR = 3.0
"""An axis's margin is at least what its last refinement changed, divided by this."""
_ERROR_DIVISOR = 6.0
"""An axis's margin is also at least its error before that refinement, divided by this."""


class Layout(Record):
    """One arm's table."""

    u_origin: float
    v_origin: float
    """The origins are taken off the coordinates, so that the prior lies on whole numbers."""
    u_least: float
    """No node of u below this one is needed. Such nodes would be costly under heavy tails."""
    has_lattice: bool
    discrete: bool
    effective_horizon: float
    """μ/γ."""
    longest_queue: int
    direct: bool
    u_bits: int
    queue_bits: int
    """These are the coarsest grids of u and of the queues. At ``MOST_BITS``, one tier holds every
    queue."""
    index_tolerance: float
    tolerance: float
    share: float
    """A row's error is at most half of the tolerance, or of this share of its bonus."""


class Lookup(NamedTuple):
    """The tables as flat arrays. Rows are only ever added, so a stale copy stays valid."""

    layouts: Array
    slots: Array
    """(2^n, 2): a key, and where its row starts in ``rows``. A start of 0 is a free slot."""
    rows: Array
    wanted: Array
    """A count, and then the keys that lookups missed. A key that is lost in a race between threads
    is asked for again by a later lookup."""


class Key(NamedTuple):
    table: int
    queue_bits: int
    """A value of 0 reports that no grid was fine enough."""
    tier: int
    u: float
    v: float


@inline
def place_of_odds(log_odds: float) -> float:
    """The axis is stretched near even odds, where the kinks of the index need the finest grid."""
    clipped = min(max(log_odds, -_ODDS_REACH), _ODDS_REACH)
    return _ODDS_CENTRE + _ODDS_SCALE * math.asinh(clipped / 2.0)


def odds_at(u: float) -> float:
    log_odds = 2.0 * math.sinh((u - _ODDS_CENTRE) / _ODDS_SCALE)
    return min(max(log_odds, -_ODDS_REACH), _ODDS_REACH)


@inline
def pack_key(table: int, queue_bits: int, tier: int, u: float, v: float) -> int:
    key = (table << _GRID_WIDTH) + queue_bits
    key = (key << _TIER_WIDTH) + tier
    key = (key << _V_WIDTH) + place_below(v, MOST_BITS)
    return (key << _U_WIDTH) + place_below(u, MOST_BITS)


def unpack_key(key: int) -> Key:
    """The parts of a packed key, with u and v divided by ``UNIT`` again."""
    parts = []
    for width in _FIELDS:
        key, part = divmod(key, 1 << width)
        parts.append(part)
    u, v, tier, queue_bits = parts
    return Key(key, queue_bits, tier, node(u, MOST_BITS) / UNIT, node(v, MOST_BITS) / UNIT)


@inline
def slot_of(slots: Array, key: int) -> int:
    """The slot that holds a key, or the free one where it would go."""
    mixed = (key >> 31 ^ key) & 0x7FFFFFFF
    slot = (mixed * _HASH_MULTIPLIER >> 24) & (len(slots) - 1)
    while slots[slot, START] and slots[slot, KEY] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@inline
def _find(tables: Mutable[Lookup], key: int) -> int:
    """Where a row starts. If the row is missing, add its key to ``wanted`` and return 0."""
    slot = slot_of(tables.slots, key)
    start = tables.slots[slot, START] if tables.slots[slot, KEY] == key else 0
    if not start:
        count = min(tables.wanted[0] + 1, len(tables.wanted) - 1)
        tables.wanted[count] = key
        tables.wanted[0] = count
    return int(start)


@inline
def _unseen(bits: int, coarsest: int, horizon: float) -> float:
    """The share of a bonus that may hide between nodes. The figures come from measurement.

    Whole rewards put kinks in the index, which are the larger, the fewer completions lie ahead.
    """
    if bits == coarsest:
        return _UNSEEN_AT_FIRST
    return min(_KINK_SCALE / horizon, _LARGEST_KINK) / (1 << bits) / bits


@routine
def look_up(
    tables: Mutable[Lookup], table: int, aim: float, length: int, u: float, v: float
) -> tuple[float, float]:
    """The bonus, and the index's relative error. Both are NaN if rows must be solved first.

    Interpolation adds at most half a tolerance, or the share ``aim`` of the bonus.
    """
    layout = tables.layouts[table]
    u = min(max(u - layout.u_origin, 1.0) * UNIT, FARTHEST)
    v = min(max(v - layout.v_origin, 1.0) * UNIT, FARTHEST)
    on_lattice = layout.has_lattice and u + v <= LATTICE_SIZE * UNIT * (1.0 + SNAP)
    queue = float(min(length, layout.longest_queue))
    tier = whole_log2(max(queue - 1.0, 1.0)) // TIER_BITS
    reach = TIER_BITS
    if layout.queue_bits == MOST_BITS:  # One tier holds every queue.
        tier = 0
        reach = MOST_BITS
    shortest = float(1 << TIER_BITS * tier)
    longest = min(shortest * (1 << reach), float(layout.longest_queue))
    horizon = min(queue, layout.effective_horizon) if layout.discrete else np.inf
    tabled_bits = whole_log2(LATTICE_SIZE) + 1 if on_lattice else FIRST_BITS
    u_bits = v_bits = MOST_BITS if layout.direct else tabled_bits
    u_bits = max(u_bits, layout.u_bits)
    queue_bits = layout.queue_bits
    refined = _QUEUE_AXIS
    before = 0.0
    u_margin = v_margin = 0.0
    while max(u_bits, v_bits, queue_bits) <= MOST_BITS:
        us = stencil(u, u_bits, min(layout.u_least * UNIT, u), 2 * FARTHEST)
        vs = stencil(v, v_bits, UNIT, 2 * FARTHEST)
        queues = stencil(queue, queue_bits, shortest, longest)
        column = queues.first - place_below(shortest, queue_bits)
        value = u_error = v_error = queue_error = 0.0
        for i in range(us.size):
            for j in range(vs.size):
                at_u, at_v = float(node(us.first + i, u_bits)), float(node(vs.first + j, v_bits))
                start = _find(tables, pack_key(table, queue_bits, tier, at_u, at_v))
                along = 0.0 if start else np.nan
                bend = 0.0
                if start:
                    for n in range(queues.size):
                        along += queues.weights[n] * tables.rows[start + column + n]
                        bend += queues.errors[n] * tables.rows[start + column + n]
                value += us.weights[i] * vs.weights[j] * along
                u_error += us.errors[i] * vs.weights[j] * along
                v_error += us.weights[i] * vs.errors[j] * along
                queue_error += us.weights[i] * vs.weights[j] * bend
        # One estimate can be small by luck. So an axis gets a margin: a share of what its
        # last refinement changed, or what kinks can add.
        if refined == _U_AXIS:
            u_margin = max(u_margin, abs(value - before) / _CHANGE_DIVISOR)
        if refined == _V_AXIS:
            v_margin = max(v_margin, abs(value - before) / _CHANGE_DIVISOR)
        growth = math.exp(value)
        u_error, v_error = abs(u_error), abs(v_error)
        # An error of tanh(value) on the rows' scale is as large as the whole bonus.
        whole = abs(growth - 1.0 / growth) / (growth + 1.0 / growth)
        u_unseen = whole * _unseen(u_bits, max(layout.u_bits, FIRST_BITS), horizon)
        v_unseen = whole * _unseen(v_bits, FIRST_BITS, horizon)
        u_risk = max(u_error, max(u_margin, u_unseen) * (us.size > 1))
        v_risk = max(v_error, max(v_margin, v_unseen) * (vs.size > 1))
        # The bonus and its error are in tolerances. The error has cosh, which is the slope of sinh.
        bonus = SOFTNESS * 0.5 * (growth - 1.0 / growth)
        error = SOFTNESS * 0.5 * (growth + 1.0 / growth) * (u_risk + v_risk + abs(queue_error))
        if not error > max(0.5, aim * bonus):
            error += 0.5 * max(1.0, layout.share * bonus)
            return bonus * layout.tolerance, error * layout.index_tolerance
        if u_risk >= max(v_risk, abs(queue_error)):
            u_bits += 1
            u_margin = u_error / _ERROR_DIVISOR
            refined = _U_AXIS
        elif v_risk >= abs(queue_error):
            v_bits += 1
            v_margin = v_error / _ERROR_DIVISOR
            refined = _V_AXIS
        else:
            queue_bits += 1
            refined = _QUEUE_AXIS
        before = value
    _find(tables, pack_key(table, 0, tier, u, v))  # This key reports that no grid was fine enough.
    return np.nan, np.nan
