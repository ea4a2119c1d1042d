"""A policy's value with little noise, where there is no clairvoyant.

Each step counts its expected reward, in place of the sampled one. What noise is left comes from
*surprises*: by how much a queue, a count of completions or a mean reward moved more than expected.
Any discounted sum of surprises has mean 0, so subtracting a multiple of it leaves no bias. The
multiples are fitted by least squares, and never on the episodes that they are used for.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.dynamics import expected_reward
from bayesqueue_gym.model.state import Blocks, Classes, State, class_count, in_service, lane_count
from bayesqueue_gym.records import Floats, Record, scratch

SUMS = 10
_FOLDS, _MOST_NUMBERS = 5, 5e7


class Surprises(Record):
    sums: Annotated[Floats, SUMS, "class", "lane"]
    weight: float
    """This and the rest are of the last step. The weight is 0 before the first."""
    length: Annotated[Floats, "class", "lane"]
    mean: Annotated[Floats, "class", "lane"]
    busy: Annotated[Floats, "class", "lane"]
    expected_length: Annotated[Floats, "class", "lane"]
    expected_served: Annotated[Floats, "class", "lane"]


class SurpriseMeter(NamedTuple):
    """Reads minus the value, as its loss."""

    sees_truth: bool
    """Then the belief says nothing reliable about what the policy will earn."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Surprises)

    def adjust(
        self,
        classes: Classes,
        state: State,
        memory: Mutable[Surprises],
        loss: Mutable[Array],
        weight: float,
    ) -> None:
        _add_surprises(self.sees_truth, classes, state, memory)
        expected_reward(classes, state, loss)
        memory.weight = weight
        for k in range(class_count(state)):
            arriving = classes.arrival_to[k] - classes.arrival_from[k]
            chance = classes.service_rate[k] / classes.step_rate
            knows = self.sees_truth and math.isnan(classes.fixed_mean[k])
            for i in range(lane_count(state)):
                length, busy = state.length[k, i], in_service(state, k, i)
                leaving = classes.leaving_chance[k] * (length - busy) + chance * busy
                admitted = arriving * (length < classes.capacity[k])
                memory.expected_length[k, i] = length + admitted - leaving
                memory.expected_served[k, i] = state.served[k, i] + chance * busy
                memory.length[k, i], memory.busy[k, i] = length, busy
                memory.mean[k, i] = state.mean[k, i]
                true = state.worth[k, i] / classes.service_rate[k] - classes.holding_saved[k]
                loss[i] += chance * busy * (true - state.mean[k, i]) if knows else 0.0
        for i in range(lane_count(state)):
            loss[i] *= -classes.step_rate / (classes.step_rate + classes.discount_rate)


@inline
def _add_surprises(
    sees_truth: bool, classes: Classes, state: State, memory: Mutable[Surprises]
) -> None:
    """Each surprise is also summed times what its worth may depend on."""
    others, sums = scratch(state.time, np.float64), memory.sums
    for i in range(lane_count(state)):
        others[i] = 0.0
        for k in range(class_count(state)):
            others[i] += memory.mean[k, i]
    for k in range(class_count(state)):
        fair = not sees_truth and math.isnan(classes.fixed_mean[k])  # Else the mean drifts.
        for i in range(lane_count(state)):
            mean, length = memory.mean[k, i], memory.length[k, i]
            longer = memory.weight * (state.length[k, i] - memory.expected_length[k, i])
            served = memory.weight * (state.served[k, i] - memory.expected_served[k, i])
            richer = memory.weight * (state.mean[k, i] - mean) * fair
            sums[0, k, i] += longer
            sums[1, k, i] += longer * mean
            sums[2, k, i] += longer * length
            sums[3, k, i] += longer * length * mean
            sums[4, k, i] += served
            sums[5, k, i] += served * mean
            sums[6, k, i] += richer
            sums[7, k, i] += richer * mean
            sums[8, k, i] += richer * others[i]
            sums[9, k, i] += richer * memory.busy[k, i]


def worth_fitting(episodes: int, class_count: int) -> bool:
    """With few episodes the fit would add noise, and with very many it would fill the memory."""
    columns = SUMS * class_count
    return 8 * columns <= episodes <= _MOST_NUMBERS / columns


def without_surprises(values: Array, sums: Array) -> Array:
    """Each episode's value, less what its surprises explain."""
    columns = sums.reshape(len(values), -1)
    columns, steadier = columns / np.maximum(columns.std(axis=0), 1e-300), values.copy()
    for fold in range(_FOLDS):
        own = np.arange(len(values)) % _FOLDS == fold
        known, seen = columns[~own], values[~own]
        slopes = np.linalg.lstsq(known - known.mean(axis=0), seen - seen.mean(), 1e-8)[0]
        steadier[own] -= columns[own] @ slopes
    return steadier
