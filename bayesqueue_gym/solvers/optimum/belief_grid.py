"""The beliefs about one unknown that the dynamic programme keeps, and how they move.

Every simplification here gives the scheduler information for free, so it can only lower the
optimal regret. A posterior between two nodes is split between them with its mean kept, and 0 and 1
are always nodes. A ``beta`` belief past the last node has regret 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesqueue_gym.model.families.beta import Beta
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.families.two_point import FLAT, TwoPoint
from bayesqueue_gym.support.arrays import Array

FIXED, LOG_ODDS, COUNTS = range(3)
"""The kinds of grid."""
EITHER = True, False
"""Both outcomes of a reward: high and low."""
Moves = tuple[Array, Array, Array]
"""The source node, the target node and the chance of each move of a belief."""

_MOST_LOG_ODDS = 30
"""Past these log-odds, neighbouring nodes near 1 could not be told apart in float64."""
_ON_NODE = 1e-9
"""A posterior within this share of a cell from a node is put on the node."""
_FINEST_DIVISION = 2000
"""The spacing divides a piece of evidence into fewer than this many steps."""


@dataclass(frozen=True)
class Extent:
    """How far a grid reaches from the prior: in log-odds, or in counts of low and high rewards."""

    below: float = 0.0
    above: float = 0.0
    splitting: float = 0.0
    """The share of a reward's evidence that splitting between nodes may add."""


class BeliefGrid:
    """The base of all grids. By itself it has one node, for a class with nothing to learn."""

    kind = FIXED
    size = 1

    def __init__(self, family: Family) -> None:
        self.family = family

    def locator(self) -> dict[str, float]:
        """The fields of ``belief_table.Axis`` by which a belief's node is found."""
        return {}

    def chances(self) -> Array:
        """χ at each node, where the belief is a chance."""
        return np.full(self.size, self.family.prior_belief[0])

    def transitions(self, family: Any = None, seen: Sequence[bool] = EITHER) -> Moves:
        """The moves on one reward: from which node, to which, and with what chance.

        ``family`` is that of the class served, if it is another of the same factor. ``seen`` has
        the outcomes that count: True for ``high``.
        """
        return np.zeros(1, int), np.zeros(1, int), np.ones(1)

    def share_above(self, floor: float, ceiling: float) -> Array:
        """At each node, P(mean reward > level), averaged over levels between the two."""
        return self.chances()

    def places_in(self, older: Any) -> Array:
        """Where each node lies among those of an older grid of this kind, counted in nodes."""
        return np.zeros(1)

    @property
    def start(self) -> int:
        return 0


class LogOddsGrid(BeliefGrid):
    """The nodes are χ = 0, then evenly spaced log-odds through the prior, then χ = 1."""

    kind = LOG_ODDS
    family: TwoPoint

    def __init__(self, family: TwoPoint, extent: Extent, others: Sequence[TwoPoint] = ()) -> None:
        super().__init__(family)
        pieces = [[abs(e) for e in f.evidence if abs(e) < FLAT] for f in (family, *others)]
        self.spacing = _spacing([evidence for evidence in pieces if evidence], extent.splitting)
        odds = family.prior_belief[1]
        reach_below = min(extent.below, _MOST_LOG_ODDS + odds)
        reach_above = min(extent.above + self.spacing, _MOST_LOG_ODDS - odds)
        self._below = max(0, math.ceil(reach_below / self.spacing))
        above = max(0, math.floor(reach_above / self.spacing))
        self.first = odds - self._below * self.spacing
        self.size = self._below + above + 3  # The prior, 0 and 1 are nodes too.

    def locator(self) -> dict[str, float]:
        return {"first_odds": self.first, "spacing": self.spacing}

    def chances(self) -> Array:
        odds = self.first + self.spacing * np.arange(self.size - 2)
        return np.concatenate([[0.0], 1 / (1 + np.exp(-odds)), [1.0]])

    def transitions(self, family: Any = None, seen: Sequence[bool] = EITHER) -> Moves:
        chi = self.chances()
        served = family or self.family
        sources, targets, chances = [], [], []
        for high in seen:
            if_good, if_bad = (p if high else 1 - p for p in (served.p_good, served.p_bad))
            chance = chi * if_good + (1 - chi) * if_bad
            posterior = chi * if_good / np.where(chance > 0, chance, 1.0)
            lower = np.clip(np.searchsorted(chi, posterior) - 1, 0, self.size - 2)
            share = (posterior - chi[lower]) / np.maximum(np.diff(chi)[lower], 1e-300)
            share = np.where(np.abs(share - np.round(share)) < _ON_NODE, np.round(share), share)
            sources += [np.arange(self.size)] * 2
            targets += [lower, lower + 1]
            chances += [chance * (1 - share), chance * share]
        return np.concatenate(sources), np.concatenate(targets), np.concatenate(chances)

    def places_in(self, older: Any) -> Array:
        return np.interp(self.chances(), older.chances(), np.arange(older.size))

    @property
    def start(self) -> int:
        return self._below + 1


def _spacing(classes: list[list[float]], splitting: float) -> float:
    """The widest spacing that divides one piece of evidence and nearly divides the others."""
    pieces = [piece for evidence in classes for piece in evidence]
    if len(pieces) < 2:
        return pieces[0] if pieces else 1.0
    candidates = np.sort(np.outer(pieces, 1 / np.arange(1, _FINEST_DIVISION)).ravel())[::-1]
    fits = np.ones(len(candidates), bool)
    for class_pieces in classes:
        # A class has one or two pieces of evidence, and a single piece is paired with itself.
        evidence = class_pieces * 2 if len(class_pieces) == 1 else class_pieces
        fractions = np.divide.outer(evidence, candidates) % 1
        # A piece of evidence comes about as often as the other one is large.
        added = np.array(evidence[::-1]) @ (fractions * (1 - fractions)) * candidates**2
        fits &= added <= splitting * math.prod(evidence) * sum(evidence)
    return float(candidates[np.argmax(fits) if fits.any() else -1])


class CountGrid(BeliefGrid):
    """Every pair of counts of high and low rewards, up to the extent."""

    kind = COUNTS
    family: Beta

    def __init__(self, family: Beta, extent: Extent) -> None:
        super().__init__(family)
        self._highs, self._lows = math.ceil(extent.above), math.ceil(extent.below)
        self.size = self._highs * self._lows

    def locator(self) -> dict[str, float]:
        return {"highs": self._highs, "lows": self._lows}

    def counts(self) -> tuple[Array, Array, Array, Array]:
        highs, lows = np.divmod(np.arange(self.size), self._lows)
        return highs, lows, self.family.alpha + highs, self.family.beta + lows

    def transitions(self, family: Any = None, seen: Sequence[bool] = EITHER) -> Moves:
        highs, lows, alpha, beta = self.counts()
        nodes = np.arange(self.size)
        inside = np.concatenate([highs + 1 < self._highs, lows + 1 < self._lows])
        inside &= np.repeat([high in seen for high in EITHER], self.size)
        chances = np.concatenate([alpha, beta]) / np.tile(alpha + beta, 2)
        targets = np.concatenate([nodes + self._lows, nodes + 1])
        return np.tile(nodes, 2)[inside], targets[inside], chances[inside]

    def places_in(self, older: "CountGrid") -> Array:
        highs, lows, *_ = self.counts()
        nearest = np.minimum(highs, older._highs - 1) * older._lows + np.minimum(
            lows, older._lows - 1
        )
        return np.asarray(nearest, float)

    def share_above(self, floor: float, ceiling: float) -> Array:
        _, _, alpha, beta = self.counts()
        start, end = np.clip([floor, ceiling], *self.family.mean_range)
        lower, upper = (self.family.expected_excess(alpha, beta, level) for level in (start, end))
        return np.asarray(np.clip((lower - upper) / max(end - start, 1e-300), 0, 1))


def is_learned(family: Family) -> bool:
    """Whether what is seen can change the unknown's expected mean."""
    low, high = family.mean_range
    return low < high and not (isinstance(family, TwoPoint) and family.prior in (0, 1))


def belief_grid(family: Family, extent: Extent, others: Sequence[Any] = ()) -> BeliefGrid:
    """The grid for one unknown. ``others`` are the families of the classes that share it."""
    if is_learned(family) and isinstance(family, TwoPoint):
        return LogOddsGrid(family, extent, others)
    if is_learned(family) and isinstance(family, Beta):
        return CountGrid(family, extent)
    return BeliefGrid(family)


def belief_strides(beliefs: Sequence[BeliefGrid]) -> Array:
    """How many columns of a table lie between two nodes of each grid."""
    sizes = [grid.size for grid in beliefs]
    return np.array([math.prod(sizes[u + 1 :]) for u in range(len(sizes))])
