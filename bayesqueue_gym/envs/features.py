"""Observations rescaled for a neural network, with every scale taken from the scenario."""

import math
from typing import Annotated, Any

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel, select
from bayesqueue_gym.compiling.records import (
    Floats,
    allocate,
    record_type,
    scratch,
)
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.envs.neighbours import (
    NEIGHBOUR_BOUNDS,
    Links,
    neighbour_weights,
    write_neighbours,
)
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.clock import shown_place
from bayesqueue_gym.model.constants import class_constants
from bayesqueue_gym.model.elementary import logarithm
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family, with_high_low_family
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.observing import as_shown, load_observations
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import (
    Blocks,
    Classes,
    State,
    activity_count,
    block_width,
    lane_count,
    queued,
)
from bayesqueue_gym.numerics.arrays import Array

FEATURES, WITH_SYSTEM, WITH_DETAIL, WITH_RATES = 7, 12, 15, 18
"""How many features a class has: with the paper's queues, with any others, on request, and where
a service rate is unknown."""
BOUNDS = np.array(
    [
        [-1, -1, -4, -1, -5, -5, 0, -1, -1, -1, 0, 0, -4, -1, -2, -4, -1, -2],
        [1, 4, 4, 3, 5, 5, 3, 1, 1, 1, 3, 1, 4, 1, 2, 4, 3, 2],
    ],
    np.float32,
)
"""``observation="features"`` is clipped to these. A queue meets its bound past 22,000."""
CLOCK_BOUNDS = np.array([[-1, -1, 0, -1], [1, 1, 3, 1]], np.float32)


def feature_bounds(scenario: Scenario, detailed: bool = False) -> Array:
    """(2, features)."""
    count = FEATURES if scenario.has_plain_queues else WITH_SYSTEM
    if scenario.has_unknown_rates or scenario.slot_length or detailed:
        count = WITH_RATES if scenario.has_unknown_rates else WITH_DETAIL
    linked = [NEIGHBOUR_BOUNDS] * (detailed and scenario.is_network)
    return np.hstack([BOUNDS[:, :count], *linked, *[CLOCK_BOUNDS] * bool(scenario.slot_length)])


def feature_count(scenario: Scenario, detailed: bool = False) -> int:
    return len(feature_bounds(scenario, detailed)[0])


class Scales(Links):
    unit: float
    """A typical reward."""
    contrast: float
    """One over how much the classes differ, on a logarithmic scale."""
    centre: Annotated[Floats, "activity"]
    spread: Annotated[Floats, "activity"]
    """The prior's mean reward, and how far learning can move it."""
    speed: Annotated[Floats, "activity"]
    load: Annotated[Floats, "activity"]
    impatience: Annotated[Floats, "activity"]
    lowest: Annotated[Floats, "feature"]
    highest: Annotated[Floats, "feature"]
    """The ``BOUNDS``."""


@stage
def write_features(
    classes: Classes, scales: Scales, state: State, rounded: bool, out: Mutable[Array]
) -> None:
    """Write ``out[activity, feature, lane]``. ``rounded`` takes the belief as it is observed."""
    for k in range(activity_count(state)):
        _write_of_reward(classes, k, scales, state, rounded, out)
        if classes.has_unknown_rates:
            _write_of_any_rate(classes, k, scales, state, rounded, out)
        if classes.has_slots:
            _write_of_clock(classes, k, scales, state, out)
        if len(scales.lowest) > FEATURES:
            _write_of_system(classes, k, scales, state, out)
    if scales.has_links:
        write_neighbours(scales, state, out)


@inline
def _write_of_clock(
    classes: Classes, k: int, scales: Scales, state: State, out: Mutable[Array]
) -> None:
    first, s, queue = len(scales.lowest) - 4, state.station_of[k], state.class_of[k]
    for i in range(lane_count(state)):
        angle, slot = 2.0 * math.pi * np.float32(shown_place(classes, state, i)), state.slot[i]
        servers = classes.staffing[slot, s]
        out[k, first, i], out[k, first + 1, i] = math.sin(angle), math.cos(angle)
        out[k, first + 2, i] = classes.arrival_share[slot, queue] * (
            1.0 + logarithm(classes.servers[s] / max(servers, 0.5))
        )
        out[k, first + 3, i] = 2.0 * servers / classes.servers[s] - 1.0


@inline
def _write_of_any_rate(
    classes: Classes, k: int, scales: Scales, state: State, rounded: bool, out: Mutable[Array]
) -> None:
    for i in range(lane_count(state)):
        out[k, 15, i], out[k, 16, i], out[k, 17, i] = 0.0, -1.0, -1.3  # As of a known reward.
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
    k, least, most = classes.activity_of[u], classes.least_mean[u], classes.greatest_mean[u]
    at_first = max(formulas.correlation(family, classes.prior[u, 0], classes.prior[u, 1]), 1e-300)
    for i in range(lane_count(state)):
        a, b = state.belief[0, u, i], state.belief[1, u, i]
        a, b = as_shown(a) if rounded else a, as_shown(b) if rounded else b
        rate, margin = formulas.predictive_mean(family, a, b), 1e-6 * most
        doubt = formulas.correlation(family, a, b) * (1.0 / at_first)
        odds = 0.5 * logarithm((max(rate - least, 0.0) + margin) / (max(most - rate, 0.0) + margin))
        out[k, 5, i] += scales.contrast * logarithm(rate / classes.service_rate[k])
        out[k, 15, i] = odds / math.sqrt(1.0 + odds * odds / 16.0)
        out[k, 16, i] = 2.0 * math.sqrt(min(doubt, 4.0)) - 1.0
        out[k, 17, i] = 1.0 + 0.25 * logarithm(1e-4 + min(doubt, 50.0))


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
    at_first = max(formulas.correlation(family, classes.prior[k, 0], classes.prior[k, 1]), 1e-300)
    means, uncertainties = scratch(state.time, np.float64), scratch(state.time, np.float64)
    for i in range(lane_count(state)):
        a, b = state.belief[0, k, i], state.belief[1, k, i]
        a, b = as_shown(a) if rounded else a, as_shown(b) if rounded else b
        means[i] = formulas.predictive_mean(family, a, b)
        uncertainties[i] = formulas.correlation(family, a, b) * (1.0 / at_first)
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
    """Given each lane's mean reward, and how unsure that is as a share of the prior's."""
    queue, n = state.class_of[k], lane_count(state)
    for i in range(n):
        length = queued(state, queue, i)
        out[k, 0, i] = 1.0 if length > 0 else -1.0
        out[k, 1, i] = 0.5 * logarithm(1.0 + length) - 1.0
    for i in range(n):
        deviation = (means[i] - scales.centre[k]) * (1.0 / scales.spread[k])
        pay = (means[i] + classes.waiting_cost[k]) * (1.0 / scales.unit)
        out[k, 2, i] = deviation / math.sqrt(1.0 + deviation * deviation / 16.0)
        out[k, 3, i] = 2.0 * math.sqrt(min(uncertainties[i], 4.0)) - 1.0
        out[k, 4, i] = scales.contrast * logarithm(1e-3 + pay)
    for i in range(n):
        out[k, 5, i] = scales.speed[k]
        out[k, 6, i] = scales.load[k]
    if len(scales.lowest) <= WITH_SYSTEM:
        return
    least, margin = classes.least_mean[k], 1e-5 * scales.spread[k]
    for i in range(n):
        mean = means[i]
        room = min(classes.greatest_mean[k], 2.0 * scales.centre[k] + mean) - mean
        room = select(classes.two_valued[k], classes.greatest_mean[k] - mean, room)
        odds = 0.5 * logarithm((max(mean - least, 0.0) + margin) / (max(room, 0.0) + margin))
        out[k, 12, i] = odds / math.sqrt(1.0 + odds * odds / 16.0)
        out[k, 13, i] = 2.0 / (1.0 + queued(state, queue, i)) - 1.0
        out[k, 14, i] = 1.0 + 0.25 * logarithm(1e-4 + min(uncertainties[i], 50.0))


@inline
def _write_of_system(
    classes: Classes, k: int, scales: Scales, state: State, out: Mutable[Array]
) -> None:
    queue, s = state.class_of[k], state.station_of[k]
    for i in range(lane_count(state)):
        out[k, 7, i] = 2.0 * state.length[queue, i] * (1.0 / classes.capacity[queue]) - 1.0
        out[k, 8, i] = 2.0 * state.busy[k, i] * (1.0 / classes.servers[s]) - 1.0
        out[k, 9, i] = 1.0 - 2.0 / (1.0 + max(state.free[s, i], 0))
    for i in range(lane_count(state)):
        out[k, 10, i] = scales.impatience[k]
        out[k, 11, i] = classes.loss_cost[queue] / (classes.loss_cost[queue] + scales.unit)


@kernel
def _write(
    constants: Array, scales: Array, states: Array, clips: bool, out: Mutable[Array]
) -> None:
    columns = scratch((scales[0].centre, scales[0].lowest, states[0].time), np.float32)
    for b in range(len(states)):
        state = states[b]
        write_features(constants[0], scales[0], state, False, columns)
        for i in range(lane_count(state)):
            for k in range(activity_count(state)):
                for f in range(len(scales[0].lowest)):
                    x = columns[k, f, i]
                    clipped = min(max(x, scales[0].lowest[f]), scales[0].highest[f])
                    out[b * block_width(state) + i, k, f] = clipped if clips else x


class ClassFeatures:
    """Maps observations of shape (N, width) to float32 features of shape (N, K, ``count``).

    The first seven are: whether the class waits; its queue, as a logarithm; its mean reward against
    its own prior; how unsure that mean still is; the logarithm of that mean, on a scale common to
    all classes; and its service rate and load.

    Five more follow where the queues are not the paper's: how full the class is, its share of the
    servers, how many servers are free, its abandonment rate and its loss cost.

    ``detailed`` gives all those and three that resolve extremes: the odds of the mean within its
    range, one over the queue, and the logarithm of how unsure the mean is.

    Where any service rate is unknown there are always 18. The service rate is then the belief's
    mean, and the last three are the odds of that within its range, and twice how unsure it is.

    With slots there are always the 15 or 18, and then four more: the sine and cosine of the place
    in the cycle, how hard the class's arrivals press on the present servers, and their number.

    In a network each activity has them, of its class, its reward and its station. ``detailed``
    then adds 28 about its neighbours, before those of the slots. See ``envs.neighbours``.

    None is an index or comes from a solver.
    """

    def __init__(self, scenario: ScenarioLike, detailed: bool = False) -> None:
        self.scenario = load_scenario(scenario)
        self.count = feature_count(self.scenario, detailed)
        self._constants = class_constants(self.scenario)
        classes = self._constants[0]
        network = self.scenario.network
        families = [a.reward for a in network.activities]
        means = np.array([f.mean_at(*f.prior_belief) for f in families])
        ranges = np.array(
            [
                f.mean_range
                if f.two_valued
                else f.mean_distribution(*f.prior_belief).ppf([0.1, 0.9])
                for f in families
            ]
        )
        spreads = (ranges[:, 1] - ranges[:, 0]) / 2
        pay = np.maximum(means + classes.waiting_cost, 1e-30)
        speeds = np.log(classes.service_rate)
        # Rewards and speeds share one scale, on which the classes' differences are of order 1.
        variance = np.log(pay).var() + speeds.var() + np.mean(np.log1p(spreads / pay) ** 2)
        rates = [(u.family, u.family.prior_belief) for u in network.unknowns if u.is_rate]
        variance += sum(f.formulas.mean_variance(*b) / f.mean_at(*b) ** 2 for f, b in rates) / len(
            pay
        )
        is_linked = detailed and self.scenario.is_network
        weights = neighbour_weights(network) if is_linked else np.zeros((1, 1, 1))
        links = np.nonzero(weights if weights.any() else weights[:1, :1, :1] + 1)
        sizes = {"activity": len(families), "feature": self.count, "link": len(links[0])}
        self.scales = allocate(record_type(Scales, **sizes), 1)
        scales = self.scales[0]
        scales.has_links = is_linked
        scales.first_linked = WITH_RATES if self.scenario.has_unknown_rates else WITH_DETAIL
        scales.group, scales.target, scales.source, scales.weight = *links, weights[links]
        scales.unit, scales.contrast = (
            np.exp(np.log(pay).mean()),
            1 / max(math.sqrt(variance), 0.02),
        )
        scales.centre, scales.spread = means, np.where(spreads > 0, spreads, 1.0)
        scales.speed = scales.contrast * (speeds - speeds.mean())
        scales.load = np.log1p(
            traffic.inflows(network)[network.class_of]
            / classes.service_rate
            / network.servers[network.station_of]
        )
        scales.impatience = np.log1p(
            [a.customers.abandonment_rate / a.service_rate for a in network.activities]
        )
        scales.lowest, scales.highest = feature_bounds(self.scenario, detailed)
        self._width = len(self.scenario.observation_names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The records are made again, since another release may have laid them out."""
        is_detailed = state["count"] != feature_count(state["scenario"])
        ClassFeatures.__init__(self, state["scenario"], is_detailed)

    def __call__(self, observations: Array) -> Array:
        rows = np.ascontiguousarray(observations, np.float64)
        if rows.shape[1:] != (self._width,):
            raise InputError(f"observations: got shape {rows.shape}. Accepted: (N, {self._width}).")
        states = Blocks(self.scenario, len(rows)).allocate_states()
        load_observations(self._constants, states, rows, np.ones(len(rows), np.bool_))
        return self._of_lanes(states, len(rows), False)

    def flat(self, states: Array, count: int) -> Array:
        """The ``count`` lanes in use, as ``observation="features"`` shows them: one row each."""
        return self._of_lanes(states, count, True).reshape(count, -1)

    def _of_lanes(self, states: Array, count: int, clips: bool) -> Array:
        out = np.empty((count, len(self.scales[0].centre), self.count), np.float32)
        _write(self._constants, self.scales, states, clips, out)
        return out
