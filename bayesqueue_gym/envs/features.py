"""Observations rescaled for a neural network, with every scale taken from the scenario."""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.compiling.closures import Closure
from bayesqueue_gym.compiling.records import allocate, record_type
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.observing import load_observations
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.envs.feature_columns import FEATURES as FEATURES
from bayesqueue_gym.envs.feature_columns import WITH_DETAIL, WITH_RATES, WITH_SYSTEM
from bayesqueue_gym.envs.feature_kernels import Scales, write_blocks, write_part
from bayesqueue_gym.envs.neighbours import PER_GROUP, neighbour_bounds, neighbour_weights
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array

BOUNDS = np.array(
    [
        [-1, -1, -4, -1, -5, -5, 0, -1, -1, -1, 0, 0, -4, -1, -2, -4, -1, -2],
        [1, 4, 4, 3, 5, 5, 3, 1, 1, 1, 3, 1, 4, 1, 2, 4, 3, 2],
    ],
    np.float32,
)
"""``observation="features"`` is clipped to these. A queue meets its bound past 22,000."""
CLOCK_BOUNDS = np.array([[-1, -1, 0, -1], [1, 1, 3, 1]], np.float32)

_LEAST_PAY = 1e-30
"""A prior's mean reward plus the waiting cost is raised to this, so that it has a logarithm."""
_SPREAD_LEVELS = (0.1, 0.9)
"""A continuous prior's spread is half the distance between these quantiles of its mean."""
_LEAST_DIFFERENCE = 0.02
"""Classes count as differing by at least this, so that the contrast of like ones is bounded."""


def feature_bounds(scenario: Scenario, detailed: bool = False) -> Array:
    """Return the least and the greatest value of each feature, in shape (2, features)."""
    if scenario.has_unknown_rates:
        count = WITH_RATES
    elif scenario.slot_length or detailed:
        count = WITH_DETAIL
    elif scenario.believed.has_plain_queues:
        count = FEATURES
    else:
        count = WITH_SYSTEM
    bounds: list[Array] = [BOUNDS[:, :count]]
    if detailed and scenario.is_network:
        bounds.append(neighbour_bounds(scenario.network))
    if scenario.slot_length:
        bounds.append(CLOCK_BOUNDS)
    return np.hstack(bounds)


def feature_count(scenario: Scenario, detailed: bool = False) -> int:
    return len(feature_bounds(scenario, detailed)[0])


def row_count(scenario: Scenario, detailed: bool = False) -> int:
    """Each activity has a row of features. So has each placement of a stream, if ``detailed``."""
    network = scenario.network
    return len(network.activities) + detailed * len(network.placed_in)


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
    mean, and the last three are the odds of that within its range, and two measures of how unsure
    it is.

    With slots there are always the 15 or 18, and then four more: the sine and cosine of the place
    in the cycle, how hard the class's arrivals press on the present servers, and their number.

    In a network each activity has them, of its class, its reward and its station. ``detailed``
    then adds 28 about its neighbours, before those of the slots. With streams it
    adds 7 more, and a row for each class that each stream may feed. See ``envs.neighbours``.

    No feature is an index or comes from a solver.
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
                else f.mean_distribution(*f.prior_belief).ppf(_SPREAD_LEVELS)
                for f in families
            ]
        )
        spreads = (ranges[:, 1] - ranges[:, 0]) / 2
        pay = np.maximum(means + classes.waiting_cost, _LEAST_PAY)
        speeds = np.log(classes.service_rate)
        # Rewards and speeds share one scale, on which the classes' differences are of order 1.
        variance = np.log(pay).var() + speeds.var() + np.mean(np.log1p(spreads / pay) ** 2)
        rate_families = [unknown.family for unknown in network.unknowns if unknown.is_rate]
        rate_variance = sum(
            f.formulas.mean_variance(*f.prior_belief) / f.mean_at(*f.prior_belief) ** 2
            for f in rate_families
        )
        variance += rate_variance / len(pay)

        is_linked = detailed and self.scenario.is_network
        weights = neighbour_weights(network) if is_linked else np.zeros((1, 1, 1))
        # Where there are no links, the record holds one link of weight 0.
        links = np.nonzero(weights if weights.any() else weights[:1, :1, :1] + 1)
        self.rows = row_count(self.scenario, detailed)
        sizes = {"activity": len(families), "feature": self.count, "link": len(links[0])}
        self.scales = allocate(record_type(Scales, row=self.rows, **sizes), 1)
        scales = self.scales[0]
        scales.has_links = is_linked
        scales.first_linked = WITH_RATES if self.scenario.has_unknown_rates else WITH_DETAIL
        scales.end_of_linked = scales.first_linked + PER_GROUP * len(weights)
        scales.group, scales.target, scales.source = links
        scales.weight = weights[links]
        scales.unit = np.exp(np.log(pay).mean())
        scales.contrast = 1 / max(math.sqrt(variance), _LEAST_DIFFERENCE)
        scales.centre = means
        scales.spread = np.where(spreads > 0, spreads, 1.0)
        scales.speed = scales.contrast * (speeds - speeds.mean())
        scales.load = np.log1p(
            traffic.inflows(self.scenario.believed.events)[network.class_of]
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
        """Return a row for each of ``count`` lanes, as ``observation="features"`` shows it."""
        return self._of_lanes(states, count, True).reshape(count, -1)

    def closure(self, states: Array) -> Closure:
        """Return ``flat`` for these states, as a closure for ``call_each``."""
        return Closure(write_part, self._constants, self.scales, states)

    def _of_lanes(self, states: Array, count: int, clips: bool) -> Array:
        out = np.empty((count, self.rows, self.count), np.float32)
        write_blocks(self._constants, self.scales, states, clips, out)
        return out
