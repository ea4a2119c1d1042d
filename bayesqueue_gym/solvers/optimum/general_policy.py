"""The rule and the control variate of ``general_programme``'s tables L, one for each part."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.engine.state import LONGEST_QUEUE, Blocks, Classes, State, lane_count
from bayesqueue_gym.model.coverage import STEADY_NETWORKS, STREAMS, Coverage
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.parts import Part, parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.action_values import (
    Advantages,
    PosteriorRule,
    average_advantages,
    take_best,
)
from bayesqueue_gym.rules.qmdp import memory_sizes_of, qmdp_rule
from bayesqueue_gym.rules.scores import serve_any
from bayesqueue_gym.rules.table_range import TableRange
from bayesqueue_gym.solvers.clairvoyant import interface
from bayesqueue_gym.solvers.clairvoyant.hypotheses import stacked
from bayesqueue_gym.solvers.clairvoyant.solving import averages_over_belief, clairvoyant_of
from bayesqueue_gym.solvers.mdp.state_index import (
    build_index,
    starts_of,
    write_joint_action,
    write_places,
    write_places_before_action,
)
from bayesqueue_gym.solvers.mdp.state_space import StateSpace, is_open
from bayesqueue_gym.solvers.optimum.belief_grid import BeliefGrid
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
from bayesqueue_gym.solvers.optimum.general_programme import GeneralGrid, GeneralProblem, owners_of
from bayesqueue_gym.solvers.optimum.grid_policy import GridPolicy, trusted_caps
from bayesqueue_gym.support.arrays import Array

Solved = tuple[GeneralProblem, Array]
"""A part's problem and its table."""

_TABLE_ROW, _REGRET_ROW = range(2)
"""The columns of ``GeneralSolution.firsts``."""


class GeneralSolution(NamedTuple):
    """The arrays of all parts' problems, joined end to end. The tables are flat.

    A *pair* is a row of a part's table together with a joint action that is possible there.
    """

    index: Array  # type: ignore[assignment]
    rows: Array
    trusted_caps: Array
    grid: BeliefAxes
    table: Array
    regrets: Array
    pairs: Array
    """The pair for each row and joint action, in the order of ``index``, or −1 if there is none."""
    firsts: Array
    """(pairs, 2): where a pair's own row of the table begins, and its row of the regrets."""
    targets: Array
    weights: Array
    """(pairs, events): where the row that an event leads to begins, and its chance times β."""
    shows: Array
    """(parts, events): the unknown that each event shows, or NONE."""


@inline
def _pair_at(solution: GeneralSolution, p: int, place: int, joint: int) -> int:
    index = solution.index[0]
    entry = index.first_entry[p] + solution.rows[place] * index.action_count[p] + joint
    return int(solution.pairs[entry])


@inline
def _later(solution: GeneralSolution, p: int, pair: int, at: GridPositions, i: int) -> float:
    """β E L: the discounted mean of the table after the step."""
    total = 0.0
    for e in range(solution.weights.shape[1]):
        weight = solution.weights[np.uint64(pair), e]
        if weight > 0.0:
            stencil = stencil_of(solution.grid, p, solution.shows[p, e])
            first = solution.targets[np.uint64(pair), e]
            total += weight * read(solution.table, first, at, i, stencil)
    return total


@inline
def _step_regret(solution: GeneralSolution, p: int, pair: int, at: GridPositions, i: int) -> float:
    """The regret of one step, averaged over the present belief."""
    present_stencil = len(solution.grid.axes) + p
    return read(solution.regrets, solution.firsts[pair, _REGRET_ROW], at, i, present_stencil)


class GeneralMemory(Advantages, GridPositions):
    pass


class GeneralRule(NamedTuple):
    """The rule that looks one step ahead on the table L, by the Bellman equation."""

    solution: GeneralSolution
    beyond: PosteriorRule
    """QMDP, which acts off the grid of a ``beta`` belief, and in a part with nothing to learn."""

    def choose(self, classes: Classes, state: State, memory: Mutable[GeneralMemory]) -> bool:
        solution = self.solution
        index = self.solution.index[0]
        options = scratch(state.time, np.int64)
        places = scratch((index.height, state.time), np.int64)
        qmdp_places = scratch((index.height, state.time), np.int64)
        serve_any(state, memory, options)
        write_places(index, solution.trusted_caps, state, state.shown_counters, places)
        interface.write_places(self.beyond.values, state, state.shown_counters, qmdp_places)
        for i in range(lane_count(state)):
            if options[i] <= 0:
                continue
            for p in range(len(index.height)):
                if locate(solution.grid, p, classes, state, memory, i):
                    _write_advantages(solution, p, places[p, i], state.may_idle, memory, i)
                else:
                    average_advantages(self.beyond, p, qmdp_places[p, i], classes, state, memory, i)
                take_best(index, p, state, memory, i)
        return True

    def write_table(
        self,
        classes: Classes,
        state: State,
        memory: Mutable[GeneralMemory],
        regrets: Mutable[Array],
    ) -> None:
        solution = self.solution
        index = self.solution.index[0]
        places = scratch((index.height, state.time), np.int64)
        write_places(index, index.cap, state, state.shown_counters, places)
        for p in range(len(index.height)):
            for i in range(lane_count(state)):
                if locate(solution.grid, p, classes, state, memory, i):
                    # All pairs of a row share its table, and at least one pair is possible.
                    pair = -1
                    for joint in range(index.action_count[p]):
                        pair = max(pair, _pair_at(solution, p, places[p, i], joint))
                    first = solution.firsts[pair, _TABLE_ROW]
                    regrets[i] += read(solution.table, first, memory, i, len(state.mean) + p)


@inline
def _write_advantages(
    solution: GeneralSolution,
    p: int,
    place: int,
    may_idle: bool,
    memory: Mutable[GeneralMemory],
    i: int,
) -> None:
    """Write how much less regret each joint action has than idling, which is joint action 0.

    Where idling is not possible, it counts as having none.
    """
    idling = 0.0
    first_joint = 0 if may_idle else 1
    for joint in range(first_joint, solution.index[0].action_count[p]):
        pair = _pair_at(solution, p, place, joint)
        regret = np.inf
        if pair >= 0:
            step_regret = _step_regret(solution, p, pair, memory, i)
            regret = step_regret + _later(solution, p, pair, memory, i)
        if joint == 0 and pair >= 0:
            idling = regret
        memory.advantages[joint] = idling - regret


class GeneralControl(NamedTuple):
    solution: GeneralSolution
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
        index = self.solution.index[0]
        n = lane_count(state)
        places = scratch((index.height, state.time), np.int64)
        joint = scratch(state.time, np.int64)
        write_places_before_action(index, classes, state, places)
        for k in range(len(state.length)):  # Past a cap, L is 0 before and after a step.
            for i in range(n):
                if state.length[k, i] > index.cap[k]:
                    places[index.part_of_counter[k], i] = -1
        for p in range(len(index.height)):
            write_joint_action(index, p, state, joint)
            for i in range(n):
                if places[p, i] >= 0 and locate(solution.grid, p, classes, state, memory, i):
                    pair = _pair_at(solution, p, places[p, i], joint[i])
                    if self.averages:
                        regret[i] = _step_regret(solution, p, pair, memory, i)
                    first = solution.firsts[pair, _TABLE_ROW]
                    here = read(solution.table, first, memory, i, len(state.mean) + p)
                    regret[i] += _later(solution, p, pair, memory, i) - here
        if self.attributes:
            for i in range(n):
                if abs(regret[i]) > ROUNDING_ERROR:
                    caps = solution.trusted_caps
                    amount = weight * regret[i]
                    attribute(solution.grid, caps, LONGEST_QUEUE, classes, state, memory, i, amount)


def _join(
    scenario: Scenario, parts: Sequence[Part], solved: Sequence[Solved | None]
) -> GeneralSolution:
    """Join the parts' arrays. A part with nothing to learn has no table, and a box of one row."""
    spaces, axes = [], []
    for part, solved_part in zip(parts, solved, strict=True):
        if solved_part:
            problem, _ = solved_part
            space = problem.process.space
            beliefs = problem.beliefs
        else:
            space = StateSpace(part.scenario, 0 * part.classes)
            beliefs = [BeliefGrid(u.family) for u in part.scenario.network.unknowns]
        spaces.append(space)
        axes.append((part.unknowns, beliefs, owners_of(part.scenario)))
    index, rows = build_index(scenario, spaces, [solved_part is not None for solved_part in solved])

    problems, tables = zip(*filter(None, solved), strict=True)
    table_starts = starts_of([table.size for table in tables])
    regret_starts = starts_of([problem.regrets.size for problem in problems])
    pairs, firsts, targets = [], [], []
    count = 0
    for problem, table, first, first_regret in zip(
        problems, tables, table_starts, regret_starts, strict=True
    ):
        process = problem.process
        width = table.shape[1]
        row = np.nonzero(process.pairs >= 0)[0]
        pairs.append(np.where(process.pairs >= 0, process.pairs + count, -1).ravel())
        firsts.append(np.c_[first + row * width, first_regret + np.arange(len(row)) * width])
        targets.append(first + process.targets.astype(np.int64) * width)
        count += len(row)

    shows: list[Array] = []
    for part in parts:
        # A part numbers its unknowns from 0, so they are renumbered here. NONE stays NONE.
        numbers_in_whole = np.append(part.unknowns, NONE)
        shown_in_part = [*part.scenario.events.column("shows"), NONE]
        shows.append(np.array([numbers_in_whole[shown_in_part]]))

    network = scenario.network
    caps = index[0].cap
    least = np.minimum(network.by_class(network.servers[network.station_of]) + 1, caps)
    trusted = np.where(is_open(scenario), np.maximum(trusted_caps(caps), least), caps)
    return GeneralSolution(
        index=index,
        rows=rows,
        trusted_caps=trusted,
        grid=build_axes(network, axes),
        table=np.concatenate([table.ravel() for table in tables]),
        regrets=np.concatenate([problem.regrets.ravel() for problem in problems]),
        pairs=np.concatenate(pairs),
        firsts=np.concatenate(firsts),
        targets=stacked(targets),
        weights=stacked([problem.process.weights for problem in problems]),
        shows=stacked(shows),
    )


class GeneralPolicy(GridPolicy):
    coverage = Coverage(
        "the general programme",
        STEADY_NETWORKS | STREAMS,
        "The optimum for exponential times can still be scored under a shape.",
    )
    grid_kind = GeneralGrid
    memory_kind = GeneralMemory
    routes_streams = True

    def __init__(self, scenario: Scenario, solved: Sequence[Solved | None]) -> None:
        super().__init__(scenario)
        parts = parts_of(scenario)
        tabled = list(filter(None, solved))
        self._solution = _join(scenario, parts, solved)
        self._beyond = qmdp_rule(scenario, "The optimum")
        qmdp_sizes = memory_sizes_of(self._beyond.values)
        self.memory_sizes = qmdp_sizes | stencil_sizes(self._solution.grid)
        self.at_start = sum(float(table[problem.start]) for problem, table in tabled)
        self.states = len(self._solution.table)
        longest = clairvoyant_of(scenario).caps.copy()
        for part, solved_part in zip(parts, solved, strict=True):
            if solved_part:
                problem, _ = solved_part
                longest[part.classes] = problem.process.space.caps
        self.table_range = TableRange(np.where(is_open(scenario), longest, np.inf))

    @classmethod
    def _of_one_part(cls, problem: GeneralProblem, grid: GeneralGrid, table: Array) -> Self:
        policy = cls(problem.scenario, [(problem, table)])
        policy.grid = grid
        policy.table = policy._solution.table.reshape(table.shape)
        return policy

    @classmethod
    def solve(
        cls,
        scenario: Scenario,
        grid: GeneralGrid,
        relative: float,
        absolute: float,
        last: Any = None,
    ) -> Self:
        problem = GeneralProblem(scenario, grid)
        table, error = problem.solve(relative, absolute)
        policy = cls._of_one_part(problem, grid, table)
        policy.error = error
        return policy

    @classmethod
    def of_table(cls, scenario: Scenario, grid: GeneralGrid, table: Array) -> Self:
        return cls._of_one_part(GeneralProblem(scenario, grid), grid, table)

    @classmethod
    def of_parts(cls, scenario: Scenario, policies: Sequence[Any]) -> Self:
        """Join the policies of the parts. A part with nothing to learn has None.

        Each part was solved alone, but its table holds at any step rate.
        """
        solved: list[Solved | None] = []
        for part, policy in zip(parts_of(scenario), policies, strict=True):
            if policy:
                solved.append((GeneralProblem(part.scenario, policy.grid), policy.table))
            else:
                solved.append(None)
        return cls(scenario, solved)

    def rule(self) -> GeneralRule:
        return GeneralRule(self._solution, self._beyond)

    def control(self, attributes: bool = False) -> GeneralControl:
        averages = len(parts_of(self.scenario)) == 1 and not averages_over_belief(self.scenario)
        return GeneralControl(self._solution, averages, attributes)
