"""The finite set of states on which the dynamic programme is solved, and how it grows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.families.beta import Beta
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.mdp.state_space import queue_vectors
from bayesqueue_gym.solvers.optimum.belief_grid import BeliefGrid, Extent, belief_grid, is_learned
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array

QUEUE_CAP, LOW_EDGE, HIGH_EDGE, SPACING, CAUSES = range(5)
"""The limits of the grid, which are the *causes* of a gap between the bounds.

An array over causes has ``CAUSES`` entries for each k: class k's cap, and the two edges and the
spacing of unknown k's beliefs. Its last entry is for the total cap.
"""

_LEAST_ROW = 32
"""A row of the table counts as at least this many beliefs, since it is padded for SIMD."""
_COUNT_GROWTH = 0.6
"""At a pressure of 1, an edge in counts of rewards moves out by this share."""
_LOG_ODDS_GROWTH = 2.0
"""At a pressure of 1, an edge in log-odds moves out by this much."""
_CAP_GROWTH, _CAP_STEP = 0.4, 3
"""At a pressure of 1, a cap grows by this share of itself and by this many customers."""
_SPLITTING_CUT = 3
"""Each unit of pressure adds this to the divisor of ``Extent.splitting``."""
_BACKLOG_DEVIATIONS = 1.5
"""A first grid allows for this many deviations of the arrivals less the departures."""
_START_MARGIN, _SPARE_ROOM = 1.2, 4
"""A first cap holds this multiple of the initial queue, a backlog, and this many more customers."""
_TOTAL_MARGIN, _SPARE_TOTAL = 1.1, 6
"""The first total cap is this multiple of the initial queues, the backlog and this many more."""
_LEAST_COUNT, _MOST_REWARDS = 8, 60
"""A first edge in counts lies at the least count plus half the rewards, of at most this many."""
_MOST_FIRST_ODDS = 4.0
"""A first edge in log-odds lies at most this far beyond the prior and even odds."""
_FIRST_SPLITTING = 0.03
"""In a first grid, splitting a belief between nodes may add this share of a reward's evidence."""
_CHEAP_TOTAL_CAP = 100
_CHEAP_LOG_SIZE = 5.1
"""A first grid's caps grow towards ``_CHEAP_TOTAL_CAP``, while log10 of its size is within this."""

_INSTEAD = (
    "Use WhittlePolicy or another baseline in its place; compare then bounds the optimum from "
    "below."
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
        return queue_vectors(self.caps, self.total_cap, np.ones(len(self.caps), np.bool_))

    def log_size(self, scenario: Scenario) -> float:
        """log10 of the number of states, found without building them."""
        box = sum(math.log10(cap + 1) for cap in self.caps)
        sizes = [grid.size for grid in self.beliefs(scenario)]
        beliefs = max(sum(map(math.log10, sizes)), math.log10(_LEAST_ROW))
        if box > math.log10(limits.DP_STATES):
            return box + beliefs
        # Entry n counts the queue vectors of the classes so far whose lengths sum to n.
        with_total = np.ones(1)
        for cap in self.caps:
            running = np.cumsum(np.pad(with_total, (0, cap)))
            with_total = running - np.pad(running, (cap + 1, 0))[: len(running)]
        return math.log10(with_total[: self.total_cap + 1].sum()) + beliefs

    def fits(self, scenario: Scenario) -> bool:
        return self.log_size(scenario) <= math.log10(self.most_states)

    def grown(self, scenario: Scenario, pressure: Array) -> "StateGrid":
        """A larger grid. ``pressure`` says how far to push each limit, and 0 leaves it alone."""

        def longer(cap: int, push: float) -> int:
            return cap + math.ceil(push * (_CAP_GROWTH * cap + _CAP_STEP))

        caps = [longer(cap, pressure[CAUSES * k + QUEUE_CAP]) for k, cap in enumerate(self.caps)]
        extents = []
        for u, unknown in enumerate(scenario.network.unknowns):
            push = pressure[CAUSES * u : CAUSES * (u + 1)]
            extent = self.extents[u]
            if isinstance(unknown.family, Beta):
                step_below = _COUNT_GROWTH * extent.below
                step_above = _COUNT_GROWTH * extent.above
            else:
                step_below = step_above = _LOG_ODDS_GROWTH
            extents.append(
                replace(
                    extent,
                    below=extent.below + push[LOW_EDGE] * step_below,
                    above=extent.above + push[HIGH_EDGE] * step_above,
                    splitting=extent.splitting / (1 + _SPLITTING_CUT * push[SPACING]),
                )
            )
        total = max(longer(self.total_cap, pressure[-1]), *caps)
        return type(self)(tuple(caps), total, tuple(extents))


def first_grid(scenario: Scenario, kind: type[StateGrid], label: str) -> StateGrid:
    """A grid that covers the time that learning takes. A problem beyond the solver is refused."""
    network = scenario.network
    gamma = scenario.discount_rate
    learned = [unknown for unknown in network.unknowns if is_learned(unknown.family)]
    others = [u.family.family for u in learned if not isinstance(u.family, TwoPoint)]
    if others not in ([], ["beta"]):
        raise TooLargeError(
            f"{label} has too many states for the dynamic programme: its "
            f"{' and '.join(sorted(set(others)))} beliefs have no grid of workable size. The "
            f"solver covers known and two_point classes, and one beta class. {_INSTEAD}"
        )
    inflows = traffic.inflows(scenario.events)
    offered = inflows[network.class_of]
    # A customer shows an unknown reward once, and an unknown rate at each attempt.
    attempts = [a.attempt_rate / a.service_rate for a in network.activities]
    looks = {u: attempts[u.activity] if u.is_rate else 1.0 for u in network.unknowns}
    learning = (
        u.family.learning_span[0] / 2 / looks[u] / max(offered[u.activity], gamma) for u in learned
    )
    time = min(2 / gamma, max(learning, default=0.0))
    arrivals = (
        sum(source.mean_arrival_rate for source in (*network.classes, *network.streams)) * time
    )
    overload = arrivals * max(0.0, 1 - 1 / max(scenario.load, 1.0))
    backlog = overload + _BACKLOG_DEVIATIONS * math.sqrt(2 * arrivals)
    total = sum(c.initial_queue for c in network.classes) + math.ceil(backlog) + _SPARE_TOTAL
    caps = [
        math.ceil(_START_MARGIN * c.initial_queue + min(joining + 2 * math.sqrt(joining), backlog))
        + _SPARE_ROOM
        for c, joining in zip(network.classes, inflows * time, strict=True)
    ]
    extents = []
    for unknown in network.unknowns:
        family = unknown.family
        activity = network.activities[unknown.activity]
        served = activity.service_rate * time
        if isinstance(family, Beta):
            customers = float(offered[unknown.activity]) * time + activity.customers.initial_queue
            count = _LEAST_COUNT + min(customers, served, _MOST_REWARDS) / 2
            extents.append(Extent(count * max(looks[unknown] - 1, 1), count))
        elif isinstance(family, TwoPoint) and is_learned(family):
            odds = family.prior_belief[1]
            # Beliefs move no further than the rewards that fit in the time can take them.
            reach = float(min(_MOST_FIRST_ODDS, (2 + math.sqrt(served)) * np.ptp(family.evidence)))
            extents.append(Extent(reach + max(odds, 0), reach + max(-odds, 0), _FIRST_SPLITTING))
        else:
            extents.append(Extent())
    grid = kind(tuple(caps), max(math.ceil(_TOTAL_MARGIN * total), *caps), tuple(extents))
    if not grid.fits(scenario):
        raise TooLargeError(
            f"{label} has too many states for the dynamic programme: about "
            f"10^{grid.log_size(scenario):.1f}, and the limit is {grid.most_states:,}. {_INSTEAD}"
        )
    # While it costs next to nothing, the policy may as well be exact on longer queues too.
    longer = np.arange(CAUSES * len(extents) + 1) % CAUSES == QUEUE_CAP
    while grid.total_cap < _CHEAP_TOTAL_CAP:
        larger = grid.grown(scenario, longer)
        if larger.log_size(scenario) > _CHEAP_LOG_SIZE or not larger.fits(scenario):
            break
        grid = larger
    return grid
