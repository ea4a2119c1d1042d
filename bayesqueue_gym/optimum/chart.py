"""The dynamic programme for the optimal regret, with any queues and with shared factors.

It is ``bellman``'s programme on the clairvoyant's ``Moves``: a step costs its loss, averaged over
the belief, and a completion also moves the belief. As there, every limit of the grid gives the
scheduler something for free, and the regret is 0 at the cap of an open queue. The iteration starts
from 0 and rises, so each iterate is a lower bound.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesqueue_gym import limits, progress
from bayesqueue_gym.clairvoyant import worlds as truths
from bayesqueue_gym.clairvoyant.closed_form import ranked_sets
from bayesqueue_gym.clairvoyant.iteration import Learning, iterate
from bayesqueue_gym.clairvoyant.moves import (
    Moves,
    build_moves,
    count_rows,
    is_open,
    list_rows,
    start_row,
    step_rewards,
)
from bayesqueue_gym.clairvoyant.tables import Tables, solve_tables
from bayesqueue_gym.clairvoyant.yardstick import solved
from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.optimum.belief_grid import BeliefGrid, CountGrid, belief_grid, is_learned
from bayesqueue_gym.optimum.bellman import belief_strides
from bayesqueue_gym.optimum.guide import build_axes
from bayesqueue_gym.optimum.state_grid import StateGrid

LEVELS = 257
"""The clairvoyant of a ``beta`` class is solved at this many values of θ."""
_MOST_WORK = 2e11


def owners_of(scenario: Scenario) -> list[int]:
    """For each class, the one whose grid holds its belief."""
    first: dict[int, int] = {}
    pairs = enumerate(zip(scenario.classes, scenario.leaders, strict=True))
    return [first.setdefault(leader, k) if is_learned(c.reward) else k for k, (c, leader) in pairs]


@dataclass(frozen=True)
class ChartGrid(StateGrid):
    """Only open queues have caps of their own, and there is no total cap."""

    @property
    def most_states(self) -> int:
        return limits.DP_STATES // 10

    def beliefs(self, scenario: Scenario) -> list[BeliefGrid]:
        families, owners = [c.reward for c in scenario.classes], owners_of(scenario)
        grids = [BeliefGrid(family) for family in families]
        for k in set(owners):
            others = [f for j, f in enumerate(families) if owners[j] == k != j]
            grids[k] = belief_grid(families[k], self.extents[k], others)
        return grids

    def queue_caps(self, scenario: Scenario) -> list[int]:
        caps = np.add(self.caps, scenario.servers + 2)
        if scenario.has_plain_queues:
            return list(caps.tolist())
        known = solved(scenario, "The optimum").moves.caps
        return list(np.where(is_open(scenario), np.minimum(caps, known), known).tolist())

    def log_size(self, scenario: Scenario) -> float:
        beliefs = sum(math.log10(grid.size) for grid in self.beliefs(scenario))
        return math.log10(count_rows(scenario, self.queue_caps(scenario))) + max(beliefs, 1)


class Chart(NamedTuple):
    """The solved table. It has what ``guide`` needs to locate and read beliefs."""

    table: Array
    losses: Array
    """(pairs, columns): each step's loss, averaged over the belief."""
    moves: Moves
    trusted: Moves
    """The same with shorter open queues, as near a cap the table rewards overflowing it."""
    axes: Array
    chances: Array
    trusted_total: int


@functools.lru_cache(maxsize=2)
def _clairvoyant(scenario: Scenario) -> tuple[truths.Worlds, Tables | None, float]:
    """The worlds, their tables unless there is a formula, and the error of their mean value."""
    worlds = truths.list_worlds(scenario, LEVELS)
    if scenario.has_plain_queues:
        return worlds, None, 0.0
    own = solved(scenario, "The optimum")
    return worlds, own.tables or solve_tables(scenario, own.moves, worlds.pays), own.cut_error


def _losses_by_world(scenario: Scenario, moves: Moves) -> Array:
    """(pairs, worlds)."""
    worlds, tables, _ = _clairvoyant(scenario)
    row, action = np.nonzero(moves.pairs >= 0)
    present, busy = (part[row] for part in list_rows(scenario, moves.caps.tolist()))
    if tables is None:
        losses, scale = [], 1 / (scenario.step_rate + scenario.discount_rate)
        for gaps, decays in zip(*ranked_sets(scenario, worlds.pays), strict=True):
            unserved = np.vstack([np.ones(len(gaps), bool), decays.T == 0])[action]
            losses.append(scale * (-np.expm1(-present @ decays.T) * unserved) @ gaps)
        return np.transpose(losses)
    theirs = tables.moves
    rows = theirs.rows[present @ theirs.strides[0] + busy @ theirs.strides[1]]
    pairs, values = theirs.pairs[rows, action], np.ascontiguousarray(tables.values.T)
    own = theirs._replace(weights=theirs.weights[pairs], costs=theirs.costs[pairs])
    lost = values[rows] - step_rewards(own, tables.pays)
    for weights, targets in zip(own.weights.T, theirs.targets[pairs].T, strict=True):
        lost -= weights[:, None] * values[targets]
    return np.where(lost > tables.noise, lost, 0.0)


def _world_chances(scenario: Scenario, beliefs: list[BeliefGrid], thinned: int = 1) -> Array:
    """(worlds, columns). ``thinned`` uses only every so many levels of a ``beta`` class."""
    worlds, strides = _clairvoyant(scenario)[0], belief_strides(beliefs)
    columns = np.arange(math.prod(grid.size for grid in beliefs))
    chances = np.ones((len(worlds.nodes), len(columns)))
    for j, k in enumerate(worlds.unknowns):
        grid = beliefs[k]
        if isinstance(grid, CountGrid):
            by_node, (*_, alpha, beta) = np.zeros((LEVELS, grid.size)), grid.counts()
            levels = worlds.levels[j, ::thinned]
            by_node[::thinned] = truths.spread_over(grid.family, alpha, beta, levels).T
        else:
            by_node = np.stack([1 - grid.chances(), grid.chances()])
        chances *= by_node[worlds.nodes[:, j]][:, columns // strides[k] % grid.size]
    return chances


def _learning(scenario: Scenario, beliefs: list[BeliefGrid]) -> Learning:
    strides, owners = belief_strides(beliefs), owners_of(scenario)
    count = math.prod(grid.size for grid in beliefs)
    learners = [k for k, owner in enumerate(owners) if beliefs[owner].size > 1]
    blocks = []
    for k in learners:
        grid, inner = beliefs[owners[k]], int(strides[owners[k]])
        sources, targets, chances = grid.moves(scenario.classes[k].reward)
        own = sparse.csr_array((chances, (sources, targets)), (grid.size, grid.size))
        outer = sparse.kron(sparse.eye_array(count // inner // grid.size), own, "csr")
        blocks.append(sparse.kron(outer, sparse.eye_array(inner), "csr"))
    stack = sparse.vstack(blocks, "csr")
    stack.eliminate_zeros()
    starts = np.array([stack.indptr[j * count : (j + 1) * count + 1] for j in range(len(blocks))])
    return Learning(
        np.array(learners), starts.astype(np.int64), stack.indices.astype(np.uint64), stack.data
    )


def start_of(scenario: Scenario, grid: ChartGrid, moves: Moves) -> tuple[int, int]:
    beliefs = grid.beliefs(scenario)
    return start_row(scenario, moves), int(belief_strides(beliefs) @ [b.start for b in beliefs])


def build_chart(scenario: Scenario, grid: ChartGrid) -> Chart:
    """All but the table, which is left at 0."""
    beliefs, cut = grid.beliefs(scenario), is_open(scenario)
    moves = build_moves(scenario, grid.queue_caps(scenario))
    losses = _losses_by_world(scenario, moves) @ _world_chances(scenario, beliefs)
    axes, chances = build_axes(beliefs, owners_of(scenario), moves.caps.tolist())
    axes["trusted_cap"] = np.where(
        cut, np.maximum(axes["trusted_cap"], scenario.servers + 1), moves.caps
    )
    table = np.zeros((len(moves.pairs), losses.shape[1]))
    trusted = moves._replace(caps=axes["trusted_cap"].copy())
    return Chart(table, losses, moves, trusted, axes, chances, 2**62)


def solve_chart(
    scenario: Scenario, grid: ChartGrid, relative: float, absolute: float
) -> tuple[Chart, float, float]:
    """The chart, a bound on what its iteration still lacks, and the clairvoyant's own error."""
    chart, beliefs = build_chart(scenario, grid), grid.beliefs(scenario)
    moves, start = chart.moves, start_of(scenario, grid, chart.moves)
    present = list_rows(scenario, moves.caps.tolist())[0][np.nonzero(moves.pairs >= 0)[0]]
    inside = ~np.any((present == moves.caps) & is_open(scenario), axis=1, keepdims=True)
    stopped = moves._replace(weights=moves.weights * inside)
    learning = _learning(scenario, beliefs)
    with progress.task(f"Solving {chart.table.size:,} states"):
        for now in iterate(
            stopped, chart.losses * -1.0 * inside, scenario.discount_factor, learning
        ):
            if (lacking := -float(now.least.min())) <= max(absolute, -relative * now.values[start]):
                break
            if now.work > _MOST_WORK:
                raise ConvergenceError("The dynamic programme did not converge.")
    chart.table[:] = -now.values

    _, tables, doubt = _clairvoyant(scenario)
    if tables is not None:  # V is convex in θ, so levels overstate it. Halving them shows how much.
        fine, coarse = (_world_chances(scenario, beliefs, every)[:, start[1]] for every in (1, 2))
        doubt += abs((coarse - fine) @ tables.values[:, start_row(scenario, tables.moves)])
    return chart, max(lacking, 0.0), float(doubt)
