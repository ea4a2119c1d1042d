"""A policy's value with little noise, where there is no clairvoyant.

Each step counts its expected reward, in place of the sampled one. What noise is left comes from
*innovations*: by how much a queue, a count of completions or a belief's mean moved more than
expected. Any discounted sum of those has mean 0, so subtracting a multiple of it leaves no bias.
The multiples are fitted by least squares, and never on the episodes that they are used for.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Floats, Record, scratch
from bayesqueue_gym.engine.chances import add_mean_moves, write_chances
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.rollout.scoring import write_expected_cost
from bayesqueue_gym.support.arrays import Array

SUMS = 10
"""Each unknown has this many sums of innovations, in the rows that are named below."""
_QUEUE = 0
_QUEUE_BY_MEAN = 1
_QUEUE_BY_LENGTH = 2
_QUEUE_BY_LENGTH_AND_MEAN = 3
_SERVED = 4
_SERVED_BY_MEAN = 5
_BELIEF = 6
_BELIEF_BY_MEAN = 7
_BELIEF_BY_ALL_MEANS = 8
_BELIEF_BY_BUSY = 9

_FOLDS = 5
_MOST_NUMBERS = 5e7
_LEAST_EPISODES_PER_COLUMN = 8


class Innovations(Record):
    sums: Annotated[Floats, SUMS, "unknown", "lane"]
    weight: float
    """The weight and the fields below describe the last step. The weight is 0 before the first."""
    length: Annotated[Floats, "class", "lane"]
    mean: Annotated[Floats, "unknown", "lane"]
    busy: Annotated[Floats, "activity", "lane"]
    expected_length: Annotated[Floats, "class", "lane"]
    expected_served: Annotated[Floats, "activity", "lane"]


class InnovationControl(NamedTuple):
    """This control gives minus the step's expected reward in place of a regret."""

    sees_truth: bool
    """If the policy sees the truth, the belief says nothing reliable about what it will earn."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Innovations)

    def adjust(
        self,
        classes: Classes,
        state: State,
        memory: Mutable[Innovations],
        regret: Mutable[Array],
        weight: float,
    ) -> None:
        _add_innovations(self.sees_truth, classes, state, memory)
        _expect(self.sees_truth, classes, state, memory)
        write_expected_cost(classes, state, self.sees_truth, regret)
        memory.weight = weight


@inline
def _expect(sees_truth: bool, classes: Classes, state: State, memory: Mutable[Innovations]) -> None:
    n = lane_count(state)
    chances = scratch(state.time, np.float64)
    for k in range(len(state.length)):
        for i in range(n):
            memory.length[k, i] = memory.expected_length[k, i] = state.length[k, i]
    for a in range(len(state.busy)):
        for i in range(n):
            memory.busy[a, i] = state.busy[a, i]
            memory.expected_served[a, i] = state.served[a, i]
    for u in range(len(state.mean)):
        for i in range(n):
            memory.mean[u, i] = state.mean[u, i]
    for e in range(len(classes.chance)):
        write_chances(classes, state, e, sees_truth, chances)
        add_mean_moves(classes, state, e, chances, memory.expected_length)
        pays = classes.pays[e]
        if pays != NONE:
            for i in range(n):
                memory.expected_served[pays, i] += chances[i]


@inline
def _add_innovations(
    sees_truth: bool, classes: Classes, state: State, memory: Mutable[Innovations]
) -> None:
    """Add up each innovation, alone and times what its effect on the value may depend on."""
    total_mean = scratch(state.time, np.float64)
    sums = memory.sums
    for i in range(lane_count(state)):
        total_mean[i] = 0.0
    for u in range(len(state.mean)):
        for i in range(lane_count(state)):
            total_mean[i] += memory.mean[u, i]
    for u in range(len(state.mean)):
        # The belief's mean drifts if the policy sees the truth or the scenario fixes it.
        is_martingale = not sees_truth and math.isnan(classes.fixed_mean[u])
        a = classes.activity_of[u]
        k = state.class_of[a]
        for i in range(lane_count(state)):
            mean = memory.mean[u, i]
            length = memory.length[k, i]
            longer = memory.weight * (state.length[k, i] - memory.expected_length[k, i])
            served = memory.weight * (state.served[a, i] - memory.expected_served[a, i])
            richer = memory.weight * (state.mean[u, i] - mean) * is_martingale
            sums[_QUEUE, u, i] += longer
            sums[_QUEUE_BY_MEAN, u, i] += longer * mean
            sums[_QUEUE_BY_LENGTH, u, i] += longer * length
            sums[_QUEUE_BY_LENGTH_AND_MEAN, u, i] += longer * length * mean
            sums[_SERVED, u, i] += served
            sums[_SERVED_BY_MEAN, u, i] += served * mean
            sums[_BELIEF, u, i] += richer
            sums[_BELIEF_BY_MEAN, u, i] += richer * mean
            sums[_BELIEF_BY_ALL_MEANS, u, i] += richer * total_mean[i]
            sums[_BELIEF_BY_BUSY, u, i] += richer * memory.busy[a, i]


def worth_fitting(episodes: int, unknown_count: int) -> bool:
    """With few episodes the fit would add noise, and with very many it would fill the memory."""
    columns = SUMS * unknown_count
    return _LEAST_EPISODES_PER_COLUMN * columns <= episodes <= _MOST_NUMBERS / columns


def without_innovations(values: Array, sums: Array) -> Array:
    """Return each episode's value, less what its innovations explain."""
    columns = sums.reshape(len(values), -1)
    columns = columns / np.maximum(columns.std(axis=0), 1e-300)
    steadier = values.copy()
    for fold in range(_FOLDS):
        held_out = np.arange(len(values)) % _FOLDS == fold
        inputs, targets = columns[~held_out], values[~held_out]
        slopes = np.linalg.lstsq(inputs - inputs.mean(axis=0), targets - targets.mean(), 1e-8)[0]
        steadier[held_out] -= columns[held_out] @ slopes
    return steadier
