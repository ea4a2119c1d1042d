"""Features that follow a network's structure: what an activity's neighbours look like.

An activity has four groups of neighbours:

- those that serve the classes to which it sends customers, weighted by the chance of each route;
- the other activities of its own class, which compete for its customers;
- all else that the stations of those two groups have to do;
- those whose rewards or rates share a factor with its own.

For each group it gets the group's total weight, which is 0 if there is none, and the weighted sum
of six of their own features.
"""

from typing import Annotated

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Floats, Ints, Record
from bayesqueue_gym.engine.state import State, lane_count
from bayesqueue_gym.envs import feature_columns as column
from bayesqueue_gym.model.network import Network
from bayesqueue_gym.support.arrays import Array

GROUPS = 4
PER_GROUP = 7
NEIGHBOUR_BOUNDS = np.tile([[0, -1, -1, -4, -10, -1, -1], [1, 4, 1, 4, 10, 1, 1]], GROUPS)


class Links(Record):
    has_links: bool
    first_linked: int
    """The neighbours' features begin at this column."""
    target: Annotated[Ints, "link"]
    source: Annotated[Ints, "link"]
    group: Annotated[Ints, "link"]
    weight: Annotated[Floats, "link"]


def neighbour_weights(network: Network) -> Array:
    """Return weights of shape (groups, activities, activities). No row adds up to more than 1."""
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
    """``out[activity, feature, lane]`` must hold every activity's own features."""
    n = lane_count(state)
    for a in range(len(state.busy)):
        for f in range(links.first_linked, links.first_linked + GROUPS * PER_GROUP):
            for i in range(n):
                out[a, f, i] = 0.0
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
