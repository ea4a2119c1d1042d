"""Nested grids of whole numbers, and cubic interpolation on them with an estimate of its error.

The grid of ``bits`` holds the numbers from 1 that have at most so many significant bits. For 3
that is 1 to 8, 10, 12, 14, 16, 20, 24 and so on: exact at first, and then geometric. One more bit
halves every gap, and keeps every node.
"""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import inline, routine

SNAP = 1e-6
"""A point this near a node, relatively, is that node: observations are only float32."""

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

Four = tuple[float, float, float, float]


@inline
def whole_log2(x: float) -> int:
    """⌊log₂ x⌋, read from the exponent of the float."""
    return int((np.float64(x).view(np.int64) >> _MANTISSA_BITS) - _EXPONENT_BIAS)


@inline
def node(place: int, bits: int) -> int:
    """The node at a place, counted from 1."""
    shift = max((place >> (bits - 1)) - 1, 0)
    return (place - (shift << (bits - 1))) << shift


@inline
def place_below(x: float, bits: int) -> int:
    """The place of the last node that is at most ``x``, which is at least 1."""
    shift = max(whole_log2(x) + 1 - bits, 0)
    return (int(x) >> shift) + (shift << (bits - 1))


class Stencil(NamedTuple):
    """The one node at a point, or the four around it."""

    first: int
    size: int
    weights: Four
    errors: Four
    """These weights give the cubic's distance from the parabola through the three nearest nodes.
    That is about its error at a kink, and more than its error where the values are smooth."""


@routine
def stencil(x: float, bits: int, least: float, most: float) -> Stencil:
    """How to interpolate at ``x``, in its logarithm, from nodes between ``least`` and ``most``."""
    below = place_below(x * (1.0 + SNAP), bits)
    if x <= node(below, bits) * (1.0 + SNAP):
        return Stencil(below, 1, (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0))
    first = min(max(below - 1, place_below(least, bits)), place_below(most, bits) - 3)
    # The cubic is in Lagrange form, with the point at 0 and the nodes at a, b, c and d.
    a = _log_ratio(node(first, bits), x)
    b = _log_ratio(node(first + 1, bits), x)
    c = _log_ratio(node(first + 2, bits), x)
    d = _log_ratio(node(first + 3, bits), x)
    for_a = 1.0 / ((b - a) * (c - a) * (d - a))
    for_b = 1.0 / ((a - b) * (c - b) * (d - b))
    for_c = 1.0 / ((a - c) * (b - c) * (d - c))
    for_d = 1.0 / ((a - d) * (b - d) * (c - d))
    near = b * c * (a if abs(a) < abs(d) else d)
    return Stencil(
        first,
        4,
        (for_a * b * c * d, for_b * a * c * d, for_c * a * b * d, for_d * a * b * c),
        (for_a * near, for_b * near, for_c * near, for_d * near),
    )


@inline
def _log_ratio(y: float, x: float) -> float:
    """Half of log(y / x), nearly. Any smooth coordinate would do, and this one is cheap."""
    t = (y - x) / (y + x)
    square = t * t
    return t * (1.0 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9)))))


def nodes_between(low: float, high: float, bits: int) -> list[int]:
    """The nodes from the last at or below ``low`` to the first at or above ``high``."""
    last = place_below(high, bits)
    if node(last, bits) < high:
        last += 1
    return [node(place, bits) for place in range(place_below(low, bits), last + 1)]
