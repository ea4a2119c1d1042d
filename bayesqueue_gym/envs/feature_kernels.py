"""The compiled code that writes the features. ``ClassFeatures`` says what they are.

A *lane* is one running episode. Below, i is a lane, and ``column`` names each feature's place.
"""

import math
from typing import Annotated, Any

import numpy as np

from bayesqueue_gym.compiling.closures import Bound, values_of
from bayesqueue_gym.compiling.elementary import logarithm
from bayesqueue_gym.compiling.jit import Mutable, inline, kernel, select
from bayesqueue_gym.compiling.records import Flags, Floats, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.clock import shown_place
from bayesqueue_gym.engine.dispatch import with_family, with_high_low_family
from bayesqueue_gym.engine.observing import as_shown
from bayesqueue_gym.engine.state import (
    Classes,
    State,
    activity_count,
    block_width,
    lane_count,
    queued,
)
from bayesqueue_gym.envs import feature_columns as column
from bayesqueue_gym.envs.neighbours import Links, write_neighbours
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.support.arrays import Array

_SOFT_BOUND_SQUARED = 16.0
"""``x / sqrt(1 + x² / 16)`` is near x where x is small, and stays between -4 and 4."""
_CAP_UNDER_ROOT, _CAP_UNDER_LOG = 4.0, 50.0
"""An uncertainty is capped at these, so that its two features keep within their bounds."""
_PAY_FLOOR = 1e-3
"""This is added to a scaled reward, so that 0 has a finite logarithm."""
_UNCERTAINTY_FLOOR = 1e-4
"""This is added to an uncertainty, so that 0 has a finite logarithm."""
_LOG_UNCERTAINTY_SCALE = 0.25
"""This brings the logarithm of an uncertainty to order 1."""
_LOG_UNCERTAINTY_IF_KNOWN = -1.3
"""This is the logarithmic feature of an uncertainty of 0, to one decimal."""
_RATE_MARGIN, _REWARD_MARGIN = 1e-6, 1e-5
"""These shares of the greatest rate, and of a reward's spread, keep the odds finite."""
_FEWEST_SERVERS = 0.5
"""A slot without servers counts as having this many, so that the pressure on them is finite."""
_LEAST_CORRELATION = 1e-300
"""A prior's correlation is raised to this, since a belief's is divided by it."""


class Scales(Links):
    rows: Annotated[Flags, "row"]
    """This only gives the number of rows of features."""
    unit: float
    """The unit is a typical reward."""
    contrast: float
    """The contrast is one over how much the classes differ, on a logarithmic scale."""
    centre: Annotated[Floats, "activity"]
    spread: Annotated[Floats, "activity"]
    """The centre is the prior's mean reward, and the spread is how far learning can move it."""
    speed: Annotated[Floats, "activity"]
    load: Annotated[Floats, "activity"]
    impatience: Annotated[Floats, "activity"]
    lowest: Annotated[Floats, "feature"]
    highest: Annotated[Floats, "feature"]
    """``lowest`` and ``highest`` are the two rows of ``feature_bounds``."""


@stage
def write_features(
    classes: Classes, scales: Scales, state: State, rounded: bool, out: Mutable[Array]
) -> None:
    """Write ``out[row, feature, lane]``. ``rounded`` takes the belief as it is observed."""
    for k in range(activity_count(state)):
        _write_of_reward(classes, k, scales, state, rounded, out)
        if classes.has_unknown_rates:
            _write_of_any_rate(classes, k, scales, state, rounded, out)
        if classes.has_slots:
            _write_of_clock(classes, k, scales, state, out)
        if len(scales.lowest) > column.FEATURES:
            _write_of_system(classes, k, scales, state, out)
    if scales.has_links:
        write_neighbours(scales, state, out)


@inline
def _write_of_clock(
    classes: Classes, k: int, scales: Scales, state: State, out: Mutable[Array]
) -> None:
    first = len(scales.lowest) - column.CLOCK_COUNT
    s = state.station_of[k]
    queue = state.class_of[k]
    # Slots that do not repeat go half way round, so that their end differs from their start.
    turn = 2.0 * math.pi if classes.slots_repeat else math.pi
    for i in range(lane_count(state)):
        angle = turn * np.float32(shown_place(classes, state, i))
        slot = state.slot[i]
        servers = classes.staffing[slot, s]
        out[k, first + column.CLOCK_SINE, i] = math.sin(angle)
        out[k, first + column.CLOCK_COSINE, i] = math.cos(angle)
        shortage = 1.0 + logarithm(classes.servers[s] / max(servers, _FEWEST_SERVERS))
        out[k, first + column.CLOCK_PRESSURE, i] = classes.arrival_share[slot, queue] * shortage
        out[k, first + column.CLOCK_STAFFING, i] = 2.0 * servers / classes.servers[s] - 1.0


@inline
def _write_of_any_rate(
    classes: Classes, k: int, scales: Scales, state: State, rounded: bool, out: Mutable[Array]
) -> None:
    # A known rate gets the values that the matching columns have for a known reward.
    for i in range(lane_count(state)):
        out[k, column.RATE_LOG_ODDS, i] = 0.0
        out[k, column.RATE_UNCERTAINTY, i] = -1.0
        out[k, column.LOG_RATE_UNCERTAINTY, i] = _LOG_UNCERTAINTY_IF_KNOWN
    if classes.rate_of[k] != NONE:
        _write_of_rate(classes, classes.rate_of[k], scales, state, rounded, out)


@with_high_low_family
@stage
def _write_of_rate(
    family: Any,
    classes: Classes,
    u: int,
    scales: Scales,
    state: State,
    rounded: bool,
    out: Mutable[Array],
) -> None:
    k = classes.activity_of[u]
    least, most = classes.least_mean[u], classes.greatest_mean[u]
    prior_correlation = max(
        formulas.correlation(family, classes.prior[u, 0], classes.prior[u, 1]), _LEAST_CORRELATION
    )
    for i in range(lane_count(state)):
        a, b = state.belief[0, u, i], state.belief[1, u, i]
        a, b = as_shown(a) if rounded else a, as_shown(b) if rounded else b
        rate = formulas.predictive_mean(family, a, b)
        margin = _RATE_MARGIN * most
        uncertainty = formulas.correlation(family, a, b) * (1.0 / prior_correlation)
        odds = 0.5 * logarithm((max(rate - least, 0.0) + margin) / (max(most - rate, 0.0) + margin))
        out[k, column.LOG_SERVICE_RATE, i] += scales.contrast * logarithm(
            rate / classes.service_rate[k]
        )
        out[k, column.RATE_LOG_ODDS, i] = odds / math.sqrt(1.0 + odds * odds / _SOFT_BOUND_SQUARED)
        out[k, column.RATE_UNCERTAINTY, i] = (
            2.0 * math.sqrt(min(uncertainty, _CAP_UNDER_ROOT)) - 1.0
        )
        out[k, column.LOG_RATE_UNCERTAINTY, i] = 1.0 + _LOG_UNCERTAINTY_SCALE * logarithm(
            _UNCERTAINTY_FLOOR + min(uncertainty, _CAP_UNDER_LOG)
        )


@with_family
@stage
def _write_of_reward(
    family: Any,
    classes: Classes,
    k: int,
    scales: Scales,
    state: State,
    rounded: bool,
    out: Mutable[Array],
) -> None:
    prior_correlation = max(
        formulas.correlation(family, classes.prior[k, 0], classes.prior[k, 1]), _LEAST_CORRELATION
    )
    means = scratch(state.time, np.float64)
    uncertainties = scratch(state.time, np.float64)
    for i in range(lane_count(state)):
        a, b = state.belief[0, k, i], state.belief[1, k, i]
        a, b = as_shown(a) if rounded else a, as_shown(b) if rounded else b
        means[i] = formulas.predictive_mean(family, a, b)
        uncertainties[i] = formulas.correlation(family, a, b) * (1.0 / prior_correlation)
    _write_of_belief(classes, k, scales, state, means, uncertainties, out)


@stage
def _write_of_belief(
    classes: Classes,
    k: int,
    scales: Scales,
    state: State,
    means: Array,
    uncertainties: Array,
    out: Mutable[Array],
) -> None:
    """Write the features of the queue and the reward, and the service rate and the load.

    ``means`` has each lane's mean reward, and ``uncertainties`` has how unsure that mean is, as a
    share of how unsure the prior's was.
    """
    queue = state.class_of[k]
    n = lane_count(state)
    for i in range(n):
        length = queued(state, queue, i)
        out[k, column.IS_WAITING, i] = 1.0 if length > 0 else -1.0
        out[k, column.LOG_QUEUE, i] = 0.5 * logarithm(1.0 + length) - 1.0
    for i in range(n):
        deviation = (means[i] - scales.centre[k]) * (1.0 / scales.spread[k])
        pay = (means[i] + classes.waiting_cost[k]) * (1.0 / scales.unit)
        out[k, column.REWARD_DEVIATION, i] = deviation / math.sqrt(
            1.0 + deviation * deviation / _SOFT_BOUND_SQUARED
        )
        out[k, column.REWARD_UNCERTAINTY, i] = (
            2.0 * math.sqrt(min(uncertainties[i], _CAP_UNDER_ROOT)) - 1.0
        )
        out[k, column.LOG_REWARD, i] = scales.contrast * logarithm(_PAY_FLOOR + pay)
    for i in range(n):
        out[k, column.LOG_SERVICE_RATE, i] = scales.speed[k]
        out[k, column.LOAD, i] = scales.load[k]
    if len(scales.lowest) <= column.WITH_SYSTEM:
        return
    least = classes.least_mean[k]
    margin = _REWARD_MARGIN * scales.spread[k]
    for i in range(n):
        mean = means[i]
        room = min(classes.greatest_mean[k], 2.0 * scales.centre[k] + mean) - mean
        room = select(classes.two_valued[k], classes.greatest_mean[k] - mean, room)
        odds = 0.5 * logarithm((max(mean - least, 0.0) + margin) / (max(room, 0.0) + margin))
        out[k, column.REWARD_LOG_ODDS, i] = odds / math.sqrt(
            1.0 + odds * odds / _SOFT_BOUND_SQUARED
        )
        out[k, column.INVERSE_QUEUE, i] = 2.0 / (1.0 + queued(state, queue, i)) - 1.0
        out[k, column.LOG_REWARD_UNCERTAINTY, i] = 1.0 + _LOG_UNCERTAINTY_SCALE * logarithm(
            _UNCERTAINTY_FLOOR + min(uncertainties[i], _CAP_UNDER_LOG)
        )


@inline
def _write_of_system(
    classes: Classes, k: int, scales: Scales, state: State, out: Mutable[Array]
) -> None:
    queue = state.class_of[k]
    s = state.station_of[k]
    for i in range(lane_count(state)):
        out[k, column.FULLNESS, i] = (
            2.0 * state.length[queue, i] * (1.0 / classes.capacity[queue]) - 1.0
        )
        out[k, column.SERVER_SHARE, i] = 2.0 * state.busy[k, i] * (1.0 / classes.servers[s]) - 1.0
        out[k, column.FREE_SERVERS, i] = 1.0 - 2.0 / (1.0 + max(state.free[s, i], 0))
    for i in range(lane_count(state)):
        out[k, column.IMPATIENCE, i] = scales.impatience[k]
        out[k, column.LOSS_COST, i] = classes.loss_cost[queue] / (
            classes.loss_cost[queue] + scales.unit
        )


@kernel
def write_blocks(
    constants: Array, scales: Array, states: Array, clips: bool, out: Mutable[Array]
) -> None:
    write_rows(constants, scales, states, clips, 0, out)


@stage
def write_part(bound: Bound, first_row: int, outputs: Mutable[tuple[Array]]) -> None:
    constants, scales, states = values_of(bound)
    write_rows(constants, scales, states, True, first_row, outputs[0])


@inline
def write_rows(
    constants: Array, scales: Array, states: Array, clips: bool, first_row: int, out: Mutable[Array]
) -> None:
    """Write each lane's features, as ``out[first_row + lane, row, feature]``."""
    columns = scratch((scales[0].rows, scales[0].lowest, states[0].time), np.float32)
    for b in range(len(states)):
        state = states[b]
        write_features(constants[0], scales[0], state, False, columns)
        for i in range(lane_count(state)):
            for k in range(len(scales[0].rows)):
                for f in range(len(scales[0].lowest)):
                    x = columns[k, f, i]
                    clipped = min(max(x, scales[0].lowest[f]), scales[0].highest[f])
                    out[first_row + b * block_width(state) + i, k, f] = clipped if clips else x
