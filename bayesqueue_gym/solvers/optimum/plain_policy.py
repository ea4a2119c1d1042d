"""The rule and the control variate of ``plain_programme``'s table L, which is 0 past its caps."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.engine.chances import shift_of, write_chances
from bayesqueue_gym.engine.state import Blocks, Classes, State, class_count, lane_count
from bayesqueue_gym.model.coverage import PAPER, Coverage
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.scores import Memory, score_myopically, serve_best
from bayesqueue_gym.rules.table_range import TableRange
from bayesqueue_gym.solvers.clairvoyant.solving import averages_over_belief
from bayesqueue_gym.solvers.optimum import plain_programme
from bayesqueue_gym.solvers.optimum.belief_grid import LOG_ODDS
from bayesqueue_gym.solvers.optimum.belief_table import (
    BeliefAxes,
    GridPositions,
    build_axes,
    locate,
    read,
    stencil_of,
    stencil_sizes,
)
from bayesqueue_gym.solvers.optimum.control_variate import (
    ROUNDING_ERROR,
    ControlMemory,
    attribute,
    control_memory,
)
from bayesqueue_gym.solvers.optimum.grid_policy import TRUSTED, GridPolicy, trusted_caps
from bayesqueue_gym.solvers.optimum.state_grid import StateGrid
from bayesqueue_gym.support.arrays import Array

SETTLED = 20.0
"""Past these log-odds for every class, L is below 1e-8 of its scale, and the rule is greedy."""
_CAP, _TRUSTED_CAP, _STRIDE = range(3)
"""The rows of ``PlainSolution.box``."""
_MARGIN = 3
"""The box of queue vectors reaches this far past the caps, where L is 0."""
_FARTHEST = _MARGIN - 1
"""A queue is clipped this far past its cap, so one event leaves it past the cap and in the box."""


class PlainSolution(NamedTuple):
    table: Array
    width: int
    """The table is flat, with rows of this length."""
    rows: Array
    """The table's row for each queue vector, in a flat box reaching ``_MARGIN`` past the caps."""
    box: Array
    """(3, K): each class's cap, its trusted cap, and its stride in that box."""
    trusted_total: int
    grid: BeliefAxes
    members: Array
    weights: Array
    factors: Array
    """The last three fields are ``plain_programme.RegretTerms``, with the weights made flat."""


@inline
def _list_unsettled(
    solution: PlainSolution,
    classes: Classes,
    state: State,
    at: Mutable[GridPositions],
    lanes: Mutable[Array],
) -> int:
    """List the lanes that have something left to learn, and return how many there are.

    Their beliefs are located on the grid. In the other lanes L is 0. ``lanes`` first holds a flag
    for each lane, and the list then overwrites the flags.
    """
    grid = solution.grid
    count = 0
    for i in range(lane_count(state)):
        lanes[i] = 0
    for u in grid.learned:
        reach = SETTLED if grid.axes[u].kind == LOG_ODDS else np.inf
        for i in range(lane_count(state)):
            lanes[i] |= abs(state.belief[1, u, i]) <= reach
    for i in range(lane_count(state)):
        if lanes[i] and locate(grid, 0, classes, state, at, i):
            lanes[count] = i
            count += 1
    return count


@inline
def _write_places(solution: PlainSolution, state: State, places: Mutable[Array]) -> None:
    """Write where each lane's queue vector lies in the flat box ``solution.rows``."""
    for i in range(lane_count(state)):
        places[i] = 0
    for k in range(class_count(state)):
        farthest = solution.box[_CAP, k] + _FARTHEST
        stride = solution.box[_STRIDE, k]
        for i in range(lane_count(state)):
            places[i] += min(state.length[k, i], farthest) * stride


@inline
def _regret_rate(solution: PlainSolution, row: int, at: GridPositions, i: int, k: int) -> float:
    """The regret rate ℓ of serving class ``k``, averaged over the beliefs."""
    regret = 0.0
    for s in range(len(solution.members)):
        if not solution.members[s, k]:
            weight = read(solution.weights, s * solution.width, at, i, len(solution.grid.axes))
            regret += solution.factors[row, s] * weight
    return regret


class PlainMemory(Memory, GridPositions):
    pass


class PlainRule(NamedTuple):
    """The rule that looks one step ahead on the table L. Where L is 0, it is greedy."""

    solution: PlainSolution

    def choose(self, classes: Classes, state: State, memory: Mutable[PlainMemory]) -> bool:
        solution = self.solution
        lanes = scratch(state.time, np.int64)
        lengths = scratch(state.length, np.int64)
        score_myopically(classes, state, memory)
        count = _list_unsettled(solution, classes, state, memory, lanes)
        for j in range(count):
            i = lanes[j]
            waiting = _shrink_queues(solution, state, i, lengths)
            if waiting < 2:  # There is no choice between classes to make.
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

    def write_table(
        self, classes: Classes, state: State, memory: Mutable[PlainMemory], regrets: Mutable[Array]
    ) -> None:
        solution = self.solution
        lanes = scratch(state.time, np.int64)
        places = scratch(state.time, np.int64)
        _write_places(solution, state, places)
        for j in range(_list_unsettled(solution, classes, state, memory, lanes)):
            i = lanes[j]
            first = solution.rows[places[i]] * solution.width
            regrets[i] = read(solution.table, first, memory, i, len(state.mean))


@inline
def _shrink_queues(solution: PlainSolution, state: State, i: int, lengths: Mutable[Array]) -> int:
    """Shrink lane ``i``'s queues into the trusted region, and return how many classes wait.

    No queue is emptied, so the same classes can be served.
    """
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
    """Whether the regret under the truth gives way to its less noisy mean over the belief."""
    attributes: bool
    """Whether to attribute what each step loses to the limits of the grid."""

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
        solution = self.solution
        lanes = scratch(state.time, np.int64)
        here = scratch(state.time, np.float64)
        chances = scratch(state.time, np.float64)
        scale = 1.0 / (classes.step_rate + classes.discount_rate)
        count = _list_unsettled(solution, classes, state, memory, lanes)
        places = scratch(state.time, np.int64)
        _write_places(solution, state, places)
        for j in range(count):
            i = lanes[j]
            row = solution.rows[np.uint64(places[i])]
            served = state.serving[0, i] - 1
            here[i] = read(solution.table, row * solution.width, memory, i, len(state.mean))
            if self.averages and row and served >= 0:
                regret[i] = scale * _regret_rate(solution, row, memory, i, served)
            regret[i] -= scale * classes.discount_rate * here[i]
        if count > 0:
            for e in range(len(classes.chance)):
                write_chances(classes, state, e, False, chances)
                stencil = stencil_of(solution.grid, 0, classes.pays[e])
                step = shift_of(classes, e, solution.box[_STRIDE], False)
                for j in range(count):
                    i = lanes[j]
                    row = solution.rows[np.uint64(places[i] + select(chances[i] > 0.0, step, 0))]
                    after = read(solution.table, row * solution.width, memory, i, stencil)
                    change = after - here[i]
                    regret[i] += scale * classes.step_rate * chances[i] * change
        if self.attributes:
            for i in range(lane_count(state)):
                if abs(regret[i]) > ROUNDING_ERROR:
                    caps = solution.box[_TRUSTED_CAP]
                    total = solution.trusted_total
                    amount = weight * regret[i]
                    attribute(solution.grid, caps, total, classes, state, memory, i, amount)


class PlainPolicy(GridPolicy):
    coverage = Coverage("the programme for plain queues", PAPER)
    grid_kind = StateGrid
    memory_kind = PlainMemory

    def __init__(self, scenario: Scenario, grid: StateGrid, table: Array) -> None:
        super().__init__(scenario)
        beliefs = grid.beliefs(scenario)
        queues = grid.queues()
        self.grid = grid
        self.table = table.astype(np.float32)
        self.at_start = float(self.table[plain_programme.start_state(scenario, grid)])
        self.states = len(queues) * math.prod(belief.size for belief in beliefs)
        self.table_range = TableRange(np.array(grid.caps), grid.total_cap)
        rows = np.pad(plain_programme.row_numbers(grid, queues), (0, _MARGIN))
        unknowns = np.arange(len(beliefs))
        strides = np.array(rows.strides) // rows.itemsize
        box = np.array([grid.caps, trusted_caps(grid.caps), strides])
        members, weights, factors = plain_programme.build_regrets(scenario, beliefs, queues)
        self._solution = PlainSolution(
            table=self.table.ravel(),
            width=table.shape[1],
            rows=rows.ravel(),
            box=box,
            trusted_total=max(int(TRUSTED * grid.total_cap), len(beliefs)),
            grid=build_axes(scenario.network, [(unknowns, beliefs, unknowns.tolist())]),
            members=members,
            weights=weights.ravel(),
            factors=factors,
        )
        self.memory_sizes = stencil_sizes(self._solution.grid)

    @classmethod
    def solve(
        cls,
        scenario: Scenario,
        grid: StateGrid,
        relative: float,
        absolute: float,
        last: GridPolicy | None = None,
    ) -> Self:
        guess = None
        if last is not None:
            guess = plain_programme.carried_over(scenario, grid, last.grid, last.table)
        table, error = plain_programme.solve_grid(scenario, grid, relative, absolute, guess)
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
