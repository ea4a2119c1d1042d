"""The finite set of states on which the dynamic programme is solved, and how it grows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayesqueue_gym import limits
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.families.beta import Beta
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.optimum.belief_grid import BeliefGrid, Extent, belief_grid, is_learned

QUEUE_CAP, LOW_EDGE, HIGH_EDGE, BLUR, CAUSES = range(5)
"""What a class's part of the grid can be blamed for. One more entry blames the total cap."""

_INSTEAD = (
    "Use WhittlePolicy or another baseline in its place; compare then bounds the optimum by a "
    "relaxation."
)


@dataclass(frozen=True)
class StateGrid:
    """Queues within ``caps`` and ``total_cap``, and each class's beliefs within its extent."""

    caps: tuple[int, ...]
    total_cap: int
    extents: tuple[Extent, ...]

    @property
    def most_states(self) -> int:
        return limits.DP_STATES

    def beliefs(self, scenario: Scenario) -> list[BeliefGrid]:
        pairs = zip(scenario.classes, self.extents, strict=True)
        return [belief_grid(c.reward, extent) for c, extent in pairs]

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

        caps, extents = [], []
        for k, c in enumerate(scenario.classes):
            push, extent = pressure[CAUSES * k : CAUSES * (k + 1)], self.extents[k]
            caps.append(longer(self.caps[k], push[QUEUE_CAP]))
            counted = isinstance(c.reward, Beta)
            extents.append(
                replace(
                    extent,
                    below=extent.below + push[LOW_EDGE] * (0.6 * extent.below if counted else 2.0),
                    above=extent.above + push[HIGH_EDGE] * (0.6 * extent.above if counted else 2.0),
                    blur=extent.blur / (1 + 3 * push[BLUR]),
                )
            )
        total = max(longer(self.total_cap, pressure[-1]), *caps)
        return type(self)(tuple(caps), total, tuple(extents))


def first_grid(scenario: Scenario, kind: type[StateGrid] = StateGrid) -> StateGrid:
    """A grid that covers the time that learning takes. A problem beyond the solver is refused."""
    classes, gamma = scenario.classes, scenario.discount_rate
    learned = [c for c in classes if is_learned(c.reward)]
    others = sorted({c.reward.family for c in learned if not isinstance(c.reward, TwoPoint)})
    counted = sum(isinstance(c.reward, Beta) for c in learned)
    if others not in ([], ["beta"]) or counted > 1:
        raise TooLargeError(
            f"{scenario.label} has too many states for the dynamic programme: its "
            f"{' and '.join(others)} beliefs have no grid of workable size. The solver covers "
            f"known and two_point classes, and one beta class. {_INSTEAD}"
        )
    learning = (c.reward.learning_span[0] / 2 / max(c.arrival_rate, gamma) for c in learned)
    time = min(2 / gamma, max(learning, default=0.0))
    arrivals = sum(c.arrival_rate for c in classes) * time
    backlog = arrivals * max(0.0, 1 - 1 / max(scenario.load, 1.0)) + 1.5 * math.sqrt(2 * arrivals)
    total = sum(c.initial_queue for c in classes) + math.ceil(backlog) + 6
    caps, extents = [], []
    for c in classes:
        own = c.arrival_rate * time
        caps.append(math.ceil(1.2 * c.initial_queue + min(own + 2 * math.sqrt(own), backlog)) + 4)
        if isinstance(c.reward, Beta):
            count = 8 + min(own + c.initial_queue, c.service_rate * time, 60) / 2
            extents.append(Extent(count, count))
        elif isinstance(c.reward, TwoPoint) and is_learned(c.reward):
            odds = c.reward.prior_belief[1]
            # Beliefs move no further than the rewards that fit in the time can take them.
            reach = min(4.0, (2 + math.sqrt(c.service_rate * time)) * np.ptp(c.reward.evidence))
            reach = float(reach)
            extents.append(Extent(reach + max(odds, 0), reach + max(-odds, 0), 0.03))
        else:
            extents.append(Extent())
    grid = kind(tuple(caps), max(math.ceil(1.1 * total), *caps), tuple(extents))
    if not grid.fits(scenario):
        raise TooLargeError(
            f"{scenario.label} has too many states for the dynamic programme: about "
            f"10^{grid.log_size(scenario):.1f}, and the limit is {grid.most_states:,}. {_INSTEAD}"
        )
    # While it costs next to nothing, the policy may as well be exact on longer queues too.
    longer = np.arange(CAUSES * len(classes) + 1) % CAUSES == QUEUE_CAP
    while grid.total_cap < 100:
        larger = grid.grown(scenario, longer)
        if larger.log_size(scenario) > 5.1 or not larger.fits(scenario):
            break
        grid = larger
    return grid
