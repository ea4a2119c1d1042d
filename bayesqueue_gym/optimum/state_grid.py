"""The finite set of states on which the dynamic programme is solved, and how it grows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.families.beta import Beta
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.optimum.belief_grid import BeliefGrid, Extent, belief_grid, is_learned
from bayesqueue_gym.system import limits

QUEUE_CAP, LOW_EDGE, HIGH_EDGE, SPACING, CAUSES = range(5)
"""The limits of the grid: class k's cap, and three of unknown k. The last is the total cap."""

_INSTEAD = (
    "Use WhittlePolicy or another baseline in its place; compare then bounds the optimum by a "
    "relaxation."
)


@dataclass(frozen=True)
class StateGrid:
    """Queues within ``caps`` and ``total_cap``, and each unknown's beliefs within its extent."""

    caps: tuple[int, ...]
    total_cap: int
    extents: tuple[Extent, ...]

    @property
    def most_states(self) -> int:
        return limits.DP_STATES

    def beliefs(self, scenario: Scenario) -> list[BeliefGrid]:
        pairs = zip(scenario.network.unknowns, self.extents, strict=True)
        return [belief_grid(unknown.family, extent) for unknown, extent in pairs]

    def queues(self) -> Array:
        """Every queue vector, in lexicographic order."""
        vectors = np.zeros((1, 0), np.int64)
        for cap in self.caps:
            counts = np.minimum(cap, self.total_cap - vectors.sum(axis=1)) + 1
            last = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            vectors = np.column_stack([np.repeat(vectors, counts, axis=0), last])
        return vectors

    def log_size(self, scenario: Scenario) -> float:
        """log10 of the number of states, found without building them."""
        box = sum(math.log10(cap + 1) for cap in self.caps)
        sizes = [grid.size for grid in self.beliefs(scenario)]
        beliefs = max(sum(map(math.log10, sizes)), math.log10(32))  # A row is at least one pack.
        if box > math.log10(limits.DP_STATES):
            return box + beliefs
        with_total = np.ones(1)
        for cap in self.caps:
            running = np.cumsum(np.pad(with_total, (0, cap)))
            with_total = running - np.pad(running, (cap + 1, 0))[: len(running)]
        return math.log10(with_total[: self.total_cap + 1].sum()) + beliefs

    def fits(self, scenario: Scenario) -> bool:
        return self.log_size(scenario) <= math.log10(self.most_states)

    def grown(self, scenario: Scenario, pressure: Array) -> "StateGrid":
        """A larger grid. ``pressure`` runs from 0 to 1 for each cause, and 0 leaves it alone."""

        def longer(cap: int, push: float) -> int:
            return cap + math.ceil(push * (0.4 * cap + 3))

        caps = [longer(cap, pressure[CAUSES * k + QUEUE_CAP]) for k, cap in enumerate(self.caps)]
        extents = []
        for u, unknown in enumerate(scenario.network.unknowns):
            push, extent = pressure[CAUSES * u : CAUSES * (u + 1)], self.extents[u]
            counted = isinstance(unknown.family, Beta)
            extents.append(
                replace(
                    extent,
                    below=extent.below + push[LOW_EDGE] * (0.6 * extent.below if counted else 2.0),
                    above=extent.above + push[HIGH_EDGE] * (0.6 * extent.above if counted else 2.0),
                    splitting=extent.splitting / (1 + 3 * push[SPACING]),
                )
            )
        total = max(longer(self.total_cap, pressure[-1]), *caps)
        return type(self)(tuple(caps), total, tuple(extents))


def first_grid(scenario: Scenario, kind: type[StateGrid], label: str) -> StateGrid:
    """A grid that covers the time that learning takes. A problem beyond the solver is refused."""
    network, gamma = scenario.network, scenario.discount_rate
    learned = [unknown for unknown in network.unknowns if is_learned(unknown.family)]
    others = [u.family.family for u in learned if not isinstance(u.family, TwoPoint)]
    if others not in ([], ["beta"]):
        raise TooLargeError(
            f"{label} has too many states for the dynamic programme: its "
            f"{' and '.join(sorted(set(others)))} beliefs have no grid of workable size. The "
            f"solver covers known and two_point classes, and one beta class. {_INSTEAD}"
        )
    inflows = traffic.inflows(network)
    offered = inflows[network.class_of]
    # How often each customer shows an unknown: once for a reward, and at each attempt for a rate.
    attempts = [a.attempt_rate / a.service_rate for a in network.activities]
    looks = {u: attempts[u.activity] if u.is_rate else 1.0 for u in network.unknowns}
    learning = (
        u.family.learning_span[0] / 2 / looks[u] / max(offered[u.activity], gamma) for u in learned
    )
    time = min(2 / gamma, max(learning, default=0.0))
    arrivals = sum(c.mean_arrival_rate for c in network.classes) * time
    backlog = arrivals * max(0.0, 1 - 1 / max(scenario.load, 1.0)) + 1.5 * math.sqrt(2 * arrivals)
    total = sum(c.initial_queue for c in network.classes) + math.ceil(backlog) + 6
    caps = [
        math.ceil(1.2 * c.initial_queue + min(own + 2 * math.sqrt(own), backlog)) + 4
        for c, own in zip(network.classes, inflows * time, strict=True)
    ]
    extents = []
    for unknown in network.unknowns:
        family, activity = unknown.family, network.activities[unknown.activity]
        served = activity.service_rate * time
        if isinstance(family, Beta):
            comers = float(offered[unknown.activity]) * time + activity.customers.initial_queue
            count = 8 + min(comers, served, 60) / 2
            extents.append(Extent(count * max(looks[unknown] - 1, 1), count))
        elif isinstance(family, TwoPoint) and is_learned(family):
            odds = family.prior_belief[1]
            # Beliefs move no further than the rewards that fit in the time can take them.
            reach = float(min(4.0, (2 + math.sqrt(served)) * np.ptp(family.evidence)))
            extents.append(Extent(reach + max(odds, 0), reach + max(-odds, 0), 0.03))
        else:
            extents.append(Extent())
    grid = kind(tuple(caps), max(math.ceil(1.1 * total), *caps), tuple(extents))
    if not grid.fits(scenario):
        raise TooLargeError(
            f"{label} has too many states for the dynamic programme: about "
            f"10^{grid.log_size(scenario):.1f}, and the limit is {grid.most_states:,}. {_INSTEAD}"
        )
    # While it costs next to nothing, the policy may as well be exact on longer queues too.
    longer = np.arange(CAUSES * len(extents) + 1) % CAUSES == QUEUE_CAP
    while grid.total_cap < 100:
        larger = grid.grown(scenario, longer)
        if larger.log_size(scenario) > 5.1 or not larger.fits(scenario):
            break
        grid = larger
    return grid
