"""The dynamic programme for the optimal regret of any scenario of one part.

Its states are the rows of the clairvoyant's ``DiscountedProcess`` times a grid of beliefs. A step
costs its regret, averaged over the belief, and an event that teaches also moves the belief. Every
limit of the grid gives the scheduler something for free: the regret is 0 at the cap of an open
queue, and ``belief_grid`` says how the limits of the beliefs do so. The iteration starts from 0 and
rises, so each iterate is a lower bound.

A *part* is a piece of a network that shares nothing with the rest. A *row* is a state of its queues
and servers, and a *pair* is a row with an action that is possible there. A *column* has one node of
each unknown's grid of beliefs. A *hypothesis* gives a true mean to every unknown.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant import hypotheses as truths
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_of
from bayesqueue_gym.solvers.mdp.discounted import discounted_process
from bayesqueue_gym.solvers.mdp.state_space import StateSpace, is_open
from bayesqueue_gym.solvers.mdp.value_iteration import Learning, iterate, learning_from
from bayesqueue_gym.solvers.optimum.belief_grid import (
    EITHER,
    BeliefGrid,
    CountGrid,
    belief_grid,
    belief_strides,
    is_learned,
)
from bayesqueue_gym.solvers.optimum.state_grid import StateGrid
from bayesqueue_gym.support import limits, progress
from bayesqueue_gym.support.arrays import Array

LEVELS = 257
"""The clairvoyant of a ``beta`` class is solved at this many values of θ."""
_MOST_WORK = 2e11
"""Value iteration gives up after this many SIMD products, of about a nanosecond each."""
_FREE_ACTIONS = 6
"""Up to this many joint actions add nothing to the size of a grid."""
_STATE_COST = 10
"""A state here counts as this many against ``limits.DP_STATES``."""


def owners_of(scenario: Scenario) -> list[int]:
    """For each unknown, the one whose grid holds its belief.

    Learned unknowns with the same hidden truth share the grid of the first of them.
    """
    first: dict[int, int] = {}
    owners: list[int] = []
    for u, unknown in enumerate(scenario.network.unknowns):
        if is_learned(unknown.family):
            owners.append(first.setdefault(unknown.leader, u))
        else:
            owners.append(u)
    return owners


@dataclass(frozen=True)
class GeneralGrid(StateGrid):
    """Only open queues have caps of their own, and there is no total cap."""

    @property
    def most_states(self) -> int:
        return limits.DP_STATES // _STATE_COST

    def beliefs(self, scenario: Scenario) -> list[BeliefGrid]:
        families = [u.family for u in scenario.network.unknowns]
        owners = owners_of(scenario)
        grids = [BeliefGrid(family) for family in families]
        for u in set(owners):
            others = [f for j, f in enumerate(families) if owners[j] == u and j != u]
            grids[u] = belief_grid(families[u], self.extents[u], others)
        return grids

    def space(self, scenario: Scenario) -> StateSpace:
        network = scenario.network
        caps = self.caps + network.by_class(network.servers[network.station_of]) + 2
        caps = np.minimum(caps, clairvoyant_of(scenario).caps)
        caps = np.where(is_open(scenario), caps, network.capacities)
        return StateSpace(scenario, caps.astype(int))

    def log_size(self, scenario: Scenario) -> float:
        """log10 of the number of states, scaled up where a network has many joint actions."""
        beliefs = sum(math.log10(g.size) for g in self.beliefs(scenario))
        space = self.space(scenario)
        actions = max(space.action_count / _FREE_ACTIONS, 1) if scenario.is_network else 1
        return math.log10(space.size * actions) + max(beliefs, 1)


class GeneralProblem:
    """The programme on one grid. Its table has a regret for each row and column."""

    def __init__(self, scenario: Scenario, grid: GeneralGrid) -> None:
        self.scenario = scenario
        self.beliefs = grid.beliefs(scenario)
        self._owners = owners_of(scenario)
        space = grid.space(scenario)
        process = discounted_process(space)
        # A step's outcomes are the events, and then one more that attempts nothing.
        is_fixed = [not self._is_learned(u) for u in (*scenario.events.column("tries"), NONE)]
        shares = np.where(is_fixed, process.shares(scenario.network.prior_means[None]), 1)
        self.process = dataclasses.replace(process, weights=process.weights * shares)
        """The weights leave out the chance that an attempt at a learned rate succeeds or fails,
        because the moves of the belief carry that chance."""
        start_column = int(belief_strides(self.beliefs) @ [b.start for b in self.beliefs])
        self.start = (space.start, start_column)
        self._hypotheses = truths.list_hypotheses(scenario, LEVELS)
        by_truth = clairvoyant_of(scenario).regrets_in(space, self._hypotheses)
        self.regrets = np.maximum(by_truth[:, self.process.pairs >= 0], 0).T @ self._chances()
        """(pairs, columns): each step's regret, averaged over the belief."""

    def _is_learned(self, u: int) -> bool:
        return u != NONE and self.beliefs[self._owners[u]].size > 1

    def _chances(self, thinned: int = 1) -> Array:
        """(hypotheses, columns): the chance of each hypothesis under each column's belief.

        Only every ``thinned``-th level of a ``beta`` class is used.
        """
        hypotheses = self._hypotheses
        strides = belief_strides(self.beliefs)
        columns = np.arange(math.prod(grid.size for grid in self.beliefs))
        chances = np.ones((len(hypotheses.nodes), len(columns)))
        for j, u in enumerate(hypotheses.unknowns):
            grid = self.beliefs[u]
            if isinstance(grid, CountGrid):
                by_node = np.zeros((LEVELS, grid.size))
                *_, alpha, beta = grid.counts()
                levels = hypotheses.levels[j, ::thinned]
                by_node[::thinned] = truths.spread_over(grid.family, alpha, beta, levels).T
            else:
                by_node = np.stack([1 - grid.chances(), grid.chances()])
            node_of_column = columns // strides[u] % grid.size
            chances *= by_node[hypotheses.nodes[:, j]][:, node_of_column]
        return chances

    def _belief_moves(self, u: int, seen: Sequence[bool]) -> sparse.csr_array:
        """The chances of moving from column to column, on seeing an outcome of unknown ``u``.

        Only the outcomes in ``seen`` count. True is a high reward or a successful attempt.
        """
        owner = self._owners[u]
        family = self.scenario.network.unknowns[u].family
        grid = self.beliefs[owner]
        inner = int(belief_strides(self.beliefs)[owner])
        sources, targets, chances = grid.transitions(family, seen)
        moves = sparse.csr_array((chances, (sources, targets)), (grid.size, grid.size))
        outer = sparse.eye_array(self.regrets.shape[1] // inner // grid.size)
        return sparse.kron(sparse.kron(outer, moves, "csr"), sparse.eye_array(inner), "csr")

    def _learning(self) -> Learning:
        """How each event moves the belief. Events that teach the same lesson share a matrix."""
        matrices = []
        numbers = {(): 0}  # Number 0 stands for an event that teaches nothing.
        matrix_of = []
        for event in self.scenario.events:
            # A lesson lists the unknowns that the event tests, each with the outcomes it can show.
            shown = (event.tries, (not event.fails,)), (event.pays, EITHER)
            lesson: Any = tuple((u, seen) for u, seen in shown if self._is_learned(u))
            if lesson not in numbers:
                moves = (self._belief_moves(u, seen) for u, seen in lesson)
                matrices.append(functools.reduce(operator.matmul, moves))
                numbers[lesson] = len(matrices)
            matrix_of.append(numbers[lesson])
        return learning_from(matrices, [*matrix_of, 0], self.regrets.shape[1])

    def solve(self, relative: float, absolute: float) -> tuple[Array, float]:
        """The table, and a bound on its error: the iteration's error plus the clairvoyant's."""
        scenario = self.scenario
        process = self.process
        row_of_pair = np.nonzero(process.pairs >= 0)[0]
        present = process.space.present(process.space.states)[row_of_pair]
        at_open_cap = (present == process.space.caps) & is_open(scenario)
        inside = ~np.any(at_open_cap, axis=1, keepdims=True)
        stopped = dataclasses.replace(process, weights=process.weights * inside)
        # The iteration maximizes, so its rewards and values are the negatives of regrets.
        sweeps = iterate(stopped, self.regrets * -1.0 * inside, self._learning())
        with progress.task(f"Solving {len(process.pairs) * self.regrets.shape[1]:,} states"):
            for now in sweeps:
                lacking = max(-float(now.least.min()), 0.0)
                if lacking <= max(absolute, -relative * now.values[self.start]):
                    break
                if now.work > _MOST_WORK:
                    raise ConvergenceError("The dynamic programme did not converge.")
        # The clairvoyant's value is convex in θ, so interpolating between levels overstates it.
        # Halving their number shows by how much.
        halving = (self._chances(2) - self._chances())[:, self.start[1]]
        clairvoyant_error = clairvoyant_of(scenario).error_of_value(self._hypotheses, halving)
        return -now.values, lacking + clairvoyant_error
