"""Local polynomial interpolation on rising nodes."""

from bayesqueue_gym.jit import Array, inline

SNAP = 1e-6
"""A point this near a node is that node: observations are only float32."""


@inline
def stencil(nodes: Array, x: float) -> tuple[int, int]:
    """The first of the nodes that interpolate at ``x``, and their number: one, or up to four."""
    last = len(nodes) - 1
    if last == 0:
        return 0, 1
    low = min(max(int((x - nodes[0]) / (nodes[last] - nodes[0]) * last), 0), last - 1)
    if not nodes[low] <= x <= nodes[low + 1]:  # The guess is right for evenly spaced nodes.
        low, span = 0, last
        while span > 1:
            half = span >> 1
            low += half if nodes[low + half] <= x else 0
            span -= half
    if abs(x - nodes[low]) < SNAP:
        return low, 1
    if abs(x - nodes[low + 1]) < SNAP:
        return low + 1, 1
    return max(min(low - 1, last - 3), 0), min(4, last + 1)


@inline
def lagrange(nodes: Array, first: int, count: int, j: int, x: float) -> float:
    """The weight of node ``j`` in the stencil."""
    above = below = 1.0
    for other in range(first, first + count):
        if other != j:
            above *= x - nodes[other]
            below *= nodes[j] - nodes[other]
    return above / below
