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
from bayesqueue_gym.model.dynamics import write_chances
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rollout.scoring import write_expected_cost

SUMS = 10
_FOLDS, _MOST_NUMBERS = 5, 5e7


class Innovations(Record):
    sums: Annotated[Floats, SUMS, "unknown", "lane"]
    weight: float
    """This and the rest are of the last step. The weight is 0 before the first."""
    length: Annotated[Floats, "class", "lane"]
    mean: Annotated[Floats, "unknown", "lane"]
    busy: Annotated[Floats, "activity", "lane"]
    expected_length: Annotated[Floats, "class", "lane"]
    expected_served: Annotated[Floats, "activity", "lane"]


class InnovationControl(NamedTuple):
    """It gives minus the step's expected reward in place of a regret."""

    sees_truth: bool
    """Then the belief says nothing reliable about what the policy will earn."""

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
    n, chances = lane_count(state), scratch(state.time, np.float64)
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
        leaves, joins, pays = classes.leaves[e], classes.joins[e], classes.pays[e]
        for i in range(n if leaves != NONE else 0):
            memory.expected_length[leaves, i] -= chances[i]
        for i in range(n if joins != NONE else 0):
            has_room = state.length[joins, i] < classes.capacity[joins]
            memory.expected_length[joins, i] += chances[i] * has_room
        for i in range(n if pays != NONE else 0):
            memory.expected_served[pays, i] += chances[i]


@inline
def _add_innovations(
    sees_truth: bool, classes: Classes, state: State, memory: Mutable[Innovations]
) -> None:
    """Each is also summed times what its effect on the value may depend on."""
    others, sums = scratch(state.time, np.float64), memory.sums
    for i in range(lane_count(state)):
        others[i] = 0.0
    for u in range(len(state.mean)):
        for i in range(lane_count(state)):
            others[i] += memory.mean[u, i]
    for u in range(len(state.mean)):
        fair = not sees_truth and math.isnan(classes.fixed_mean[u])  # Else the mean drifts.
        a = classes.activity_of[u]
        k = state.class_of[a]
        for i in range(lane_count(state)):
            mean, length = memory.mean[u, i], memory.length[k, i]
            longer = memory.weight * (state.length[k, i] - memory.expected_length[k, i])
            served = memory.weight * (state.served[a, i] - memory.expected_served[a, i])
            richer = memory.weight * (state.mean[u, i] - mean) * fair
            sums[0, u, i] += longer
            sums[1, u, i] += longer * mean
            sums[2, u, i] += longer * length
            sums[3, u, i] += longer * length * mean
            sums[4, u, i] += served
            sums[5, u, i] += served * mean
            sums[6, u, i] += richer
            sums[7, u, i] += richer * mean
            sums[8, u, i] += richer * others[i]
            sums[9, u, i] += richer * memory.busy[a, i]


def worth_fitting(episodes: int, unknown_count: int) -> bool:
    """With few episodes the fit would add noise, and with very many it would fill the memory."""
    columns = SUMS * unknown_count
    return 8 * columns <= episodes <= _MOST_NUMBERS / columns


def without_innovations(values: Array, sums: Array) -> Array:
    """Each episode's value, less what its innovations explain."""
    columns = sums.reshape(len(values), -1)
    columns, steadier = columns / np.maximum(columns.std(axis=0), 1e-300), values.copy()
    for fold in range(_FOLDS):
        own = np.arange(len(values)) % _FOLDS == fold
        known, seen = columns[~own], values[~own]
        slopes = np.linalg.lstsq(known - known.mean(axis=0), seen - seen.mean(), 1e-8)[0]
        steadier[own] -= columns[own] @ slopes
    return steadier
