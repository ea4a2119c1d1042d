"""The rule and the control variate of ``plain_programme``'s table L, which is 0 past its caps."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from bayesqueue_gym.clairvoyant.solving import averages_over_belief
from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.model.coverage import PAPER, Coverage
from bayesqueue_gym.model.dynamics import write_chances
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Blocks, Classes, State, class_count, lane_count
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.optimum import plain_programme
from bayesqueue_gym.optimum.belief_grid import LOG_ODDS
from bayesqueue_gym.optimum.belief_table import (
    BeliefAxes,
    GridPositions,
    build_axes,
    locate,
    read,
    stencil_of,
    stencil_sizes,
)
from bayesqueue_gym.optimum.control_variate import ControlMemory, attribute, control_memory
from bayesqueue_gym.optimum.grid_policy import TRUSTED, GridPolicy, trusted_caps
from bayesqueue_gym.optimum.state_grid import StateGrid
from bayesqueue_gym.rules.scores import Memory, score_myopically, serve_best
from bayesqueue_gym.rules.table_range import TableRange

SETTLED = 20.0
"""Past these log-odds for every class, L is below 1e-8 of its scale, and the rule is greedy."""
_CAP, _TRUSTED_CAP, _STRIDE = range(3)


class PlainSolution(NamedTuple):
    table: Array
    width: int
    """The table is flat, with rows of this length."""
    rows: Array
    """The table's row for each queue vector in a flat box that reaches three past the caps."""
    box: Array
    """(3, K): each class's cap, its trusted cap, and its stride in that box."""
    trusted_total: int
    grid: BeliefAxes
    members: Array
    weights: Array
    factors: Array
    """The three of ``plain_programme.RegretTerms``. The weights are flat, like the table."""


@inline
def _list_unsettled(
    solution: PlainSolution,
    classes: Classes,
    state: State,
    at: Mutable[GridPositions],
    lanes: Mutable[Array],
) -> int:
    """The lanes where something that matters is left to learn, located. In the others L is 0."""
    grid, count = solution.grid, 0
    for i in range(lane_count(state)):
        lanes[i] = 0
    for u in grid.learned:
        reach = SETTLED if grid.axes[u].kind == LOG_ODDS else np.inf
        for i in range(lane_count(state)):
            lanes[i] |= abs(state.belief[1, u, i]) <= reach
    for i in range(lane_count(state)):
        if lanes[i] and locate(grid, 0, classes, state, at, i):
            lanes[count], count = i, count + 1
    return count


@inline
def _write_places(solution: PlainSolution, state: State, places: Mutable[Array]) -> None:
    for i in range(lane_count(state)):
        places[i] = 0
    for k in range(class_count(state)):
        farthest, stride = solution.box[_CAP, k] + 2, solution.box[_STRIDE, k]
        for i in range(lane_count(state)):
            places[i] += min(state.length[k, i], farthest) * stride


@inline
def _regret_rate(solution: PlainSolution, row: int, at: GridPositions, i: int, k: int) -> float:
    """ℓ of serving class ``k``, averaged over the beliefs."""
    regret = 0.0
    for s in range(len(solution.members)):
        if not solution.members[s, k]:
            weight = read(solution.weights, s * solution.width, at, i, len(solution.grid.axes))
            regret += solution.factors[row, s] * weight
    return regret


class PlainMemory(Memory, GridPositions):
    pass


class PlainRule(NamedTuple):
    """One Bellman step on L. Where L is 0, that is greedy."""

    solution: PlainSolution

    def choose(self, classes: Classes, state: State, memory: Mutable[PlainMemory]) -> bool:
        solution, lanes = self.solution, scratch(state.time, np.int64)
        lengths = scratch(state.length, np.int64)
        score_myopically(classes, state, memory)
        for j in range(_list_unsettled(solution, classes, state, memory, lanes)):
            i = lanes[j]
            if _shrink_queues(solution, state, i, lengths) < 2:
                continue
            place = 0
            for k in range(class_count(state)):
                place += lengths[k, i] * solution.box[_STRIDE, k]
            row = solution.rows[place]
            here = read(solution.table, row * solution.width, memory, i, len(state.mean))
            for k in range(class_count(state)):
                if lengths[k, i] > 0:
                    first = solution.rows[place - solution.box[_STRIDE, k]] * solution.width
                    after = read(solution.table, first, memory, i, stencil_of(solution.grid, 0, k))
                    drift = classes.service_rate[k] * (after - here)
                    memory.score[k, i] = -_regret_rate(solution, row, memory, i, k) - drift
        serve_best(state, memory)
        return True


@inline
def _shrink_queues(solution: PlainSolution, state: State, i: int, lengths: Mutable[Array]) -> int:
    """Bring lane ``i``'s queues into the trusted region, emptying none. Return how many wait."""
    waiting = total = 0
    for k in range(class_count(state)):
        lengths[k, i] = min(state.length[k, i], solution.box[_TRUSTED_CAP, k])
        waiting += lengths[k, i] > 0
        total += lengths[k, i]
    if total > solution.trusted_total:
        shrink = (solution.trusted_total - waiting) / (total - waiting)
        for k in range(class_count(state)):
            if lengths[k, i] > 0:
                lengths[k, i] = 1 + math.floor((lengths[k, i] - 1) * shrink)
    return waiting


class PlainControl(NamedTuple):
    solution: PlainSolution
    averages: bool
    """Replace the regret under the truth by the table's average, which has less noise."""
    attributes: bool

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return control_memory(blocks, self.solution.grid)

    def adjust(
        self,
        classes: Classes,
        state: State,
        memory: Mutable[ControlMemory],
        regret: Mutable[Array],
        weight: float,
    ) -> None:
        solution, lanes = self.solution, scratch(state.time, np.int64)
        here, chances = scratch(state.time, np.float64), scratch(state.time, np.float64)
        scale = 1.0 / (classes.step_rate + classes.discount_rate)
        count, places = (
            _list_unsettled(solution, classes, state, memory, lanes),
            scratch(state.time, np.int64),
        )
        _write_places(solution, state, places)
        for j in range(count):
            i = lanes[j]
            row, served = solution.rows[np.uint64(places[i])], state.serving[0, i] - 1
            here[i] = read(solution.table, row * solution.width, memory, i, len(state.mean))
            if self.averages and row and served >= 0:
                regret[i] = scale * _regret_rate(solution, row, memory, i, served)
            regret[i] -= scale * classes.discount_rate * here[i]
        for e in range(len(classes.chance) if count else 0):
            write_chances(classes, state, e, False, chances)
            stencil = stencil_of(solution.grid, 0, classes.pays[e])
            leaves, joins, strides = classes.leaves[e], classes.joins[e], solution.box[_STRIDE]
            step = strides[joins] * (joins != NONE) - strides[leaves] * (leaves != NONE)
            for j in range(count):
                i = lanes[j]
                row = solution.rows[np.uint64(places[i] + select(chances[i] > 0.0, step, 0))]
                change = read(solution.table, row * solution.width, memory, i, stencil) - here[i]
                regret[i] += scale * classes.step_rate * chances[i] * change
        for i in range(lane_count(state) if self.attributes else 0):
            if abs(regret[i]) > 1e-13:
                caps, total = solution.box[_TRUSTED_CAP], solution.trusted_total
                attribute(solution.grid, caps, total, classes, state, memory, i, weight * regret[i])


class PlainPolicy(GridPolicy):
    coverage = Coverage("the programme for plain queues", PAPER)
    grid_kind, memory_kind = StateGrid, PlainMemory

    def __init__(self, scenario: Scenario, grid: StateGrid, table: Array) -> None:
        super().__init__(scenario)
        beliefs, queues = grid.beliefs(scenario), grid.queues()
        self.grid, self.table = grid, table.astype(np.float32)
        self.at_start = float(self.table[plain_programme.start_state(scenario, grid)])
        self.states = len(queues) * math.prod(belief.size for belief in beliefs)
        self.table_range = TableRange(np.array(grid.caps), grid.total_cap)
        rows, unknowns = (
            np.pad(plain_programme.row_numbers(grid, queues), (0, 3)),
            np.arange(len(beliefs)),
        )
        box = np.array(
            [grid.caps, trusted_caps(grid.caps), np.array(rows.strides) // rows.itemsize]
        )
        members, weights, factors = plain_programme.build_regrets(scenario, beliefs, queues)
        self._solution = PlainSolution(
            *(self.table.ravel(), table.shape[1], rows.ravel(), box),
            max(int(TRUSTED * grid.total_cap), len(beliefs)),
            build_axes(scenario.network, [(unknowns, beliefs, unknowns.tolist())]),
            *(members, weights.ravel(), factors),
        )
        self.memory_sizes = stencil_sizes(self._solution.grid)

    @classmethod
    def solve(cls, scenario: Scenario, grid: StateGrid, relative: float, absolute: float) -> Self:
        table, error = plain_programme.solve_grid(scenario, grid, relative, absolute)
        policy = cls(scenario, grid, table)
        policy.error = error
        return policy

    @classmethod
    def of_table(cls, scenario: Scenario, grid: StateGrid, table: Array) -> Self:
        return cls(scenario, grid, table)

    def rule(self) -> PlainRule:
        return PlainRule(self._solution)

    def control(self, attributes: bool = False) -> PlainControl:
        return PlainControl(self._solution, not averages_over_belief(self.scenario), attributes)
