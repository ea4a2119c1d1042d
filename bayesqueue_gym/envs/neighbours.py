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
from bayesqueue_gym.model.network import Network
from bayesqueue_gym.model.state import State, lane_count
from bayesqueue_gym.numerics.arrays import Array

GROUPS, PER_GROUP = 4, 7
NEIGHBOUR_BOUNDS = np.tile([[0, -1, -1, -4, -10, -1, -1], [1, 4, 1, 4, 10, 1, 1]], GROUPS)


class Links(Record):
    has_links: bool
    first_linked: int
    """The first of these features among all."""
    target: Annotated[Ints, "link"]
    source: Annotated[Ints, "link"]
    group: Annotated[Ints, "link"]
    weight: Annotated[Floats, "link"]


def neighbour_weights(network: Network) -> Array:
    """(groups, activities, activities). No row adds up to more than 1."""
    size, leaders = len(network.activities), np.array([u.leader for u in network.unknowns])
    routes, others = np.zeros((size, len(network.classes))), 1 - np.eye(size)
    for a, activity in enumerate(network.activities):
        for k, chance in activity.routes:
            routes[a, k] += chance
    same_class, same_station = (
        own == own[:, None] for own in (network.class_of, network.station_of)
    )
    onward, rivals = routes[:, network.class_of] / same_class.sum(axis=0), same_class * others
    beside = (onward + rivals) @ (same_station * others) * ~same_station
    factors = np.zeros((size, len(leaders)))
    factors[[u.activity for u in network.unknowns], leaders] = 1
    groups = np.array([rivals, beside, factors @ factors.T * others])
    return np.array([onward, *groups / np.maximum(groups.sum(axis=2, keepdims=True), 1e-300)])


@inline
def write_neighbours(links: Links, state: State, out: Mutable[Array]) -> None:
    """``out[activity, feature, lane]`` must hold every activity's own features."""
    n = lane_count(state)
    for a in range(len(state.busy)):
        for f in range(links.first_linked, links.first_linked + GROUPS * PER_GROUP):
            for i in range(n):
                out[a, f, i] = 0.0
    for link in range(len(links.weight)):
        a, b, weight = links.target[link], links.source[link], links.weight[link]
        first = links.first_linked + PER_GROUP * links.group[link]
        for i in range(n):
            out[a, first, i] += weight
        # The queue in two ways, the belief, the reward rate in two parts, fullness, free servers.
        for f, own in ((1, 1), (2, 13), (3, 2), (4, 4), (4, 5), (5, 7), (6, 9)):
            for i in range(n):
                out[a, first + f, i] += weight * out[b, own, i]
