"""The queues and servers as a finite Markov decision process.

A *row* is a state: how many of each class are present and, in a pool, in service. A *pair* is a
row with an action that is possible there. A class without a capacity is *open*, and is cut at a
cap: an arrival there is set aside for good, and only its holding cost counts.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, inline
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import State, class_count

ARRIVAL, ABANDONMENT, COMPLETION = range(3)
"""Of K classes, event number kind · K + k is that of class k. In the last one, nothing happens."""


class Moves(NamedTuple):
    caps: Array
    strides: Array
    """(2, K): the steps through ``rows`` for one more present, and one more in service."""
    rows: Array
    """The row of each point in the box of all counts, flattened."""
    pairs: Array
    """(rows, K + 1): the pair of each action, or −1. Pairs are numbered in this order."""
    targets: Array
    weights: Array
    """(pairs, 3K + 1): the row that each event leads to, and its chance times β."""
    costs: Array
    """(pairs,): the step's expected holding and loss costs, times β."""


def _most_busy(scenario: Scenario, caps: Sequence[int]) -> list[int]:
    return [0 if scenario.preemptive else min(scenario.servers, cap) for cap in caps]


def count_rows(scenario: Scenario, caps: Sequence[int]) -> float:
    """How many rows there would be; infinity if even their box is too large to build."""
    most_busy = _most_busy(scenario, caps)
    if sum(math.log10(n + 1) for n in (*caps, *most_busy)) > 7.5:
        return math.inf
    by_busy = np.ones(1)
    for cap, most in zip(caps, most_busy, strict=True):
        by_busy = np.convolve(by_busy, cap + 1.0 - np.arange(most + 1))[: scenario.servers + 1]
    return float(by_busy.sum())


def list_rows(scenario: Scenario, caps: Sequence[int]) -> tuple[Array, Array]:
    """The numbers present and in service in each row."""
    shares = itertools.product(*(range(most + 1) for most in _most_busy(scenario, caps)))
    present, busy = [], []
    for share in (np.array(own) for own in shares if sum(own) <= scenario.servers):
        present.append(np.indices(np.array(caps) + 1 - share).reshape(len(caps), -1).T + share)
        busy.append(np.broadcast_to(share, present[-1].shape))
    return np.concatenate(present), np.concatenate(busy)


def build_moves(scenario: Scenario, caps: Sequence[int]) -> Moves:
    size, gamma = scenario.num_classes, scenario.discount_rate
    lengths = np.array([*caps, *_most_busy(scenario, caps)]) + 1
    strides = (np.cumprod(lengths[::-1])[::-1] // lengths).reshape(2, size)
    strides[1] *= not scenario.preemptive  # A preemptive server is free again after each step.
    present, busy = list_rows(scenario, caps)
    rows = np.full(math.prod(lengths), -1, np.int32)
    rows[present @ strides[0] + busy @ strides[1]] = np.arange(len(present))

    ready = (present > busy) & (busy.sum(axis=1, keepdims=True) < scenario.servers)
    possible = np.column_stack([np.ones(len(present), bool), ready])
    pairs = np.where(possible, possible.cumsum().reshape(possible.shape) - 1, -1)
    row, action = np.nonzero(possible)
    present, busy = present[row], busy[row] + (action[:, None] == np.arange(1, size + 1))

    def each(name: str) -> Array:
        return np.array([getattr(c, name) for c in scenario.classes])

    full, here = present == caps, (present @ strides[0] + busy @ strides[1])[:, None]
    refused, leaving = each("arrival_rate") * full, each("abandonment_rate") * (present - busy)
    rates = np.hstack([each("arrival_rate") * ~full, leaving, each("service_rate") * busy])
    steps = np.concatenate([strides[0], -strides[0], -strides[0] - strides[1]])
    targets = rows[np.hstack([here + steps * (rates > 0), here])]
    rates = np.column_stack([rates, np.maximum(scenario.step_rate - rates.sum(axis=1), 0)])
    refusal = np.where(is_open(scenario), each("holding_cost") / gamma, each("loss_cost"))
    costs = present @ each("holding_cost") + leaving @ each("loss_cost") + refused @ refusal
    scale = 1 / (scenario.step_rate + gamma)
    return Moves(np.array(caps), strides, rows, pairs, targets, rates * scale, costs * scale)


def is_open(scenario: Scenario) -> Array:
    return np.array([c.capacity is None for c in scenario.classes])


def start_row(scenario: Scenario, moves: Moves) -> int:
    return int(moves.rows[moves.strides[0] @ [c.initial_queue for c in scenario.classes]])


def step_rewards(moves: Moves, pays: Array) -> Array:
    """(pairs, n): each step's expected reward times β, given n rows of mean rewards."""
    size = len(moves.caps)
    completing = moves.weights[:, COMPLETION * size : (COMPLETION + 1) * size]
    return np.asarray(completing @ pays.T - moves.costs[:, None])


@inline
def place_of(moves: Moves, state: State, i: int, started: int) -> int:
    """Lane ``i``'s point in the box, with open queues cut, as it was before ``started``.

    That is the action which has been applied to the lane in this step, or 0.
    """
    place = 0
    for k in range(class_count(state)):
        place += min(state.length[k, i], moves.caps[k]) * moves.strides[0, k]
        place += (state.busy[k, i] - (started == k + 1)) * moves.strides[1, k]
    return place


@inline
def row_of(moves: Moves, state: State, i: int, started: int) -> int:
    return int(moves.rows[place_of(moves, state, i, started)])
