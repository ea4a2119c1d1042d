"""Features that follow a network's structure: what an activity's neighbours look like.

An activity has four groups of neighbours:

- those that serve the classes to which it sends customers, weighted by the chance of each route;
- the other activities of its own class, which compete for its customers;
- all else that the stations of those two groups have to do;
- those whose rewards or rates share a factor with its own.

For each group it gets the group's total weight, which is 0 if there is none, and the weighted sum
of six of their own features.

A *placement* is one stream sending its customer to one class. With streams, each placement has a
row of features after the activities'. Its basic features and its clock are the mean of its class's
activities', and those are also its fifth group. An activity has zeros there, so a learner can tell
the two apart.
"""

from typing import Annotated

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Floats, Ints, Record
from bayesqueue_gym.engine.state import State, lane_count
from bayesqueue_gym.envs import feature_columns as column
from bayesqueue_gym.model.network import Network
from bayesqueue_gym.support.arrays import Array

_GROUPS = 4
PER_GROUP = 7
_GROUP_BOUNDS = [[0, -1, -1, -4, -10, -1, -1], [1, 4, 1, 4, 10, 1, 1]]


class Links(Record):
    has_links: bool
    first_linked: int
    """The neighbours' features begin at this column."""
    end_of_linked: int
    target: Annotated[Ints, "link"]
    source: Annotated[Ints, "link"]
    group: Annotated[Ints, "link"]
    weight: Annotated[Floats, "link"]


def neighbour_bounds(network: Network) -> Array:
    return np.tile(_GROUP_BOUNDS, _GROUPS + bool(network.streams))


def neighbour_weights(network: Network) -> Array:
    """Return weights of shape (groups, rows, activities). No row adds up to more than 1."""
    weights = _among_activities(network)
    if not network.streams:
        return weights
    serves = network.placed_in[:, None] == network.class_of
    with_placements = np.pad(weights, ((0, 1), (0, len(serves)), (0, 0)))
    with_placements[-1, -len(serves) :] = serves / serves.sum(axis=1, keepdims=True)
    return with_placements


def _among_activities(network: Network) -> Array:
    size = len(network.activities)
    leaders = np.array([u.leader for u in network.unknowns])
    others = 1 - np.eye(size)
    routes = np.zeros((size, len(network.classes)))
    for a, activity in enumerate(network.activities):
        for k, chance in activity.routes:
            routes[a, k] += chance
    same_class = network.class_of == network.class_of[:, None]
    same_station = network.station_of == network.station_of[:, None]
    onward = routes[:, network.class_of] / same_class.sum(axis=0)
    rivals = same_class * others
    beside = (onward + rivals) @ (same_station * others) * ~same_station
    factors = np.zeros((size, len(leaders)))
    factors[[u.activity for u in network.unknowns], leaders] = 1
    sharing_a_factor = factors @ factors.T * others
    groups = np.array([rivals, beside, sharing_a_factor])
    totals = np.maximum(groups.sum(axis=2, keepdims=True), 1e-300)
    return np.array([onward, *(groups / totals)])


@inline
def write_neighbours(links: Links, state: State, out: Mutable[Array]) -> None:
    """``out[row, feature, lane]`` must hold every activity's own features."""
    n = lane_count(state)
    for a in range(len(state.busy)):
        for f in range(links.first_linked, links.end_of_linked):
            for i in range(n):
                out[a, f, i] = 0.0
    for placement in range(len(state.busy), len(out)):
        for f in range(out.shape[1]):
            for i in range(n):
                out[placement, f, i] = 0.0
    for link in range(len(links.weight)):
        a = links.target[link]
        b = links.source[link]
        weight = links.weight[link]
        first = links.first_linked + PER_GROUP * links.group[link]
        for i in range(n):
            out[a, first + column.GROUP_WEIGHT, i] += weight
        # The logarithm of the reward rate is that of the reward plus that of the service rate.
        for offset, feature in (
            (column.GROUP_LOG_QUEUE, column.LOG_QUEUE),
            (column.GROUP_INVERSE_QUEUE, column.INVERSE_QUEUE),
            (column.GROUP_REWARD_DEVIATION, column.REWARD_DEVIATION),
            (column.GROUP_LOG_REWARD_RATE, column.LOG_REWARD),
            (column.GROUP_LOG_REWARD_RATE, column.LOG_SERVICE_RATE),
            (column.GROUP_FULLNESS, column.FULLNESS),
            (column.GROUP_FREE_SERVERS, column.FREE_SERVERS),
        ):
            for i in range(n):
                out[a, first + offset, i] += weight * out[b, feature, i]
        if a >= len(state.busy):
            for f in range(out.shape[1]):
                if column.LOG_QUEUE <= f <= column.LOAD or f >= links.end_of_linked:
                    for i in range(n):
                        out[a, f, i] += weight * out[b, f, i]
