"""The queue side of the index recursion, from one completion to the next.

Arrivals only raise the index, so stopping is decided at completions alone. Between two of them,
j customers arrive with discounted chance δ(1 − ρ)ρ^j, where δ = μ/(μ + γ) and ρ = λ/(λ + μ + γ).
Short queues are all nodes. Longer ones are thinned geometrically, up to the length at which the
chance z^q of emptying before the discount bites no longer matters.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array

_ORDER = 6


def emptying_exponent(arrival_rate: float, service_rate: float, discount_rate: float) -> float:
    """−log z, where z is the expected discount over the busy period of one customer."""
    slack = service_rate - arrival_rate - discount_rate
    root = math.sqrt(slack * slack + 4 * discount_rate * service_rate)
    eta = 2 * discount_rate * service_rate / (root + slack) if slack > 0 else (root - slack) / 2
    return math.log1p(eta / service_rate)


def queue_nodes(exponent: float, tolerance: float, roughness: float) -> Array:
    """``roughness``, up to 1, is how sharply the index can bend as the queue grows."""
    longest, loose = math.log(10 / tolerance) / exponent, tolerance / roughness
    exact, growth = 0.45 / math.sqrt(loose), min(1.1 * loose**0.25, 0.3)
    nodes = [1]
    while (q := nodes[-1]) < longest:
        nodes.append(q + max(1, int(min(q * growth, 1 + 0.25 * (q - exact)))))
    return np.array(nodes, dtype=np.float64)


class QueueSteps(NamedTuple):
    """What 2^j completions do to a function of the queue, for each j."""

    exact: Array
    """(Q, Q): the first of ``matrices``, in float64."""
    matrices: Array
    """(powers, Q, Q): the discounted chance of each next queue node; an empty queue drops out."""
    bands: Array
    """(powers, Q, 2): the columns between which each row matters."""
    earnings: Array
    """(powers, Q): the discounted number of those that come before the queue empties."""
    busy: Array
    """(Q,): the same, over the whole busy period."""


def _interpolation(nodes: Array, queues: Array) -> tuple[Array, Array]:
    """Columns and weights that give a function at ``queues`` from its values at ``nodes``."""
    order = min(_ORDER, len(nodes))
    queues = np.minimum(queues, nodes[-1])
    below = np.searchsorted(nodes, queues, side="right") - 1
    columns = np.clip(below - (order // 2 - 1), 0, len(nodes) - order)[:, None] + np.arange(order)
    x, at = np.log(queues)[:, None], np.log(nodes)[columns]
    others = ~np.eye(order, dtype=bool)
    apart = np.where(others, at[:, :, None] - at[:, None, :], 1.0)
    return columns, np.where(others, (x - at)[:, None, :] / apart, 1.0).prod(axis=2)


def queue_steps(
    nodes: Array, arrival_rate: float, service_rate: float, discount_rate: float
) -> QueueSteps:
    size = len(nodes)
    discount = service_rate / (service_rate + discount_rate)
    ratio = arrival_rate / (arrival_rate + service_rate + discount_rate)
    reach = 1 if ratio == 0 else int(min(math.log(1e-12) / math.log(ratio), nodes[-1])) + 2
    chances = discount * (1 - ratio) * ratio ** np.arange(reach)
    chances[-1] += discount * ratio**reach
    reached = nodes[:, None] - 1 + np.arange(reach)
    rows, arrivals = np.nonzero(reached)
    queues, which = np.unique(reached[rows, arrivals], return_inverse=True)
    columns, weights = _interpolation(nodes, queues)
    matrix = np.bincount(
        (rows[:, None] * size + columns[which]).ravel(),
        (chances[arrivals, None] * weights[which]).ravel(),
        minlength=size * size,
    ).reshape(size, size)

    matrices, earnings = [matrix], [np.full(size, discount)]
    for _ in range(max(0, int(math.log2(service_rate / discount_rate)))):
        earnings.append(earnings[-1] + matrices[-1] @ earnings[-1])
        matrices.append(matrices[-1] @ matrices[-1])
    stacked = np.array(matrices, dtype=np.float64)
    # Entries too small to matter move to the diagonal, so that each row keeps its discount.
    small = np.abs(stacked) < 1e-6
    diagonal = np.arange(size)
    small[:, diagonal, diagonal] = False
    stacked[:, diagonal, diagonal] += np.where(small, stacked, 0.0).sum(axis=2)
    stacked[small] = 0.0
    bands = np.stack([small.argmin(axis=2), size - small[:, :, ::-1].argmin(axis=2)], axis=2)
    busy = np.linalg.solve(np.eye(size) - matrix, earnings[0])
    return QueueSteps(stacked[0], stacked.astype(np.float32), bands, np.array(earnings), busy)
