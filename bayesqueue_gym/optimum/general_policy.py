"""The rule and the control variate of ``general_programme``'s tables L, one for each part."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bayesqueue_gym.clairvoyant import interface
from bayesqueue_gym.clairvoyant.decision_process import StateSpace, is_open
from bayesqueue_gym.clairvoyant.hypotheses import stacked
from bayesqueue_gym.clairvoyant.solving import averages_over_belief, clairvoyant_of
from bayesqueue_gym.clairvoyant.state_index import (
    build_index,
    starts_of,
    write_joint_action,
    write_places,
)
from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.model.coverage import STEADY_NETWORKS, Coverage
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.parts import Part, parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import LONGEST_QUEUE, Blocks, Classes, State, lane_count
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.optimum.belief_grid import BeliefGrid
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
from bayesqueue_gym.optimum.general_programme import GeneralGrid, GeneralProblem, owners_of
from bayesqueue_gym.optimum.grid_policy import GridPolicy, trusted_caps
from bayesqueue_gym.rules.action_values import (
    Advantages,
    PosteriorRule,
    average_advantages,
    take_best,
)
from bayesqueue_gym.rules.qmdp import memory_sizes_of, qmdp_rule
from bayesqueue_gym.rules.scores import serve_any
from bayesqueue_gym.rules.table_range import TableRange

Solved = tuple[GeneralProblem, Array]
"""A part's problem and its table."""


class GeneralSolution(NamedTuple):
    """The arrays of all parts' problems, end to end. Tables are flat."""

    index: Array  # type: ignore[assignment]
    rows: Array
    trusted_caps: Array
    grid: BeliefAxes
    table: Array
    regrets: Array
    pairs: Array
    """By row and joint action, as ``index`` finds them: a pair, or −1."""
    firsts: Array
    """(pairs, 2): where a pair's own row of the table begins, and its row of the regrets."""
    targets: Array
    weights: Array
    """(pairs, events): where the row that an event leads to begins, and its chance times β."""
    shows: Array
    """(parts, events)."""


@inline
def _pair_at(solution: GeneralSolution, p: int, place: int, joint: int) -> int:
    index = solution.index[0]
    return int(
        solution.pairs[index.first_entry[p] + solution.rows[place] * index.action_count[p] + joint]
    )


@inline
def _later(solution: GeneralSolution, p: int, pair: int, at: GridPositions, i: int) -> float:
    """β E L after the step."""
    total = 0.0
    for e in range(solution.weights.shape[1]):
        weight = solution.weights[np.uint64(pair), e]
        if weight > 0.0:
            stencil = stencil_of(solution.grid, p, solution.shows[p, e])
            total += weight * read(
                solution.table, solution.targets[np.uint64(pair), e], at, i, stencil
            )
    return total


@inline
def _step_regret(solution: GeneralSolution, p: int, pair: int, at: GridPositions, i: int) -> float:
    return read(solution.regrets, solution.firsts[pair, 1], at, i, len(solution.grid.axes) + p)


class GeneralMemory(Advantages, GridPositions):
    pass


class GeneralRule(NamedTuple):
    """One Bellman step on L."""

    solution: GeneralSolution
    beyond: PosteriorRule
    """QMDP, which acts off the grid of a ``beta`` belief, and in a part with nothing to learn."""

    def choose(self, classes: Classes, state: State, memory: Mutable[GeneralMemory]) -> bool:
        solution, index, options = (
            self.solution,
            self.solution.index[0],
            scratch(state.time, np.int64),
        )
        places = scratch((index.height, state.time), np.int64)
        their_places = scratch((index.height, state.time), np.int64)
        serve_any(state, memory, options)
        write_places(index, solution.trusted_caps, state, False, places)
        interface.write_places(self.beyond.values, state, their_places)
        for i in range(lane_count(state)):
            for p in range(len(index.height) if options[i] > 0 else 0):
                if locate(solution.grid, p, classes, state, memory, i):
                    _write_advantages(solution, p, places[p, i], state.may_idle, memory, i)
                else:
                    average_advantages(
                        self.beyond, p, their_places[p, i], classes, state, memory, i
                    )
                take_best(index, p, state, memory, i)
        return True


@inline
def _write_advantages(
    solution: GeneralSolution,
    p: int,
    place: int,
    may_idle: bool,
    memory: Mutable[GeneralMemory],
    i: int,
) -> None:
    idling = 0.0
    for joint in range(0 if may_idle else 1, solution.index[0].action_count[p]):
        pair, regret = _pair_at(solution, p, place, joint), np.inf
        if pair >= 0:
            regret = _step_regret(solution, p, pair, memory, i) + _later(
                solution, p, pair, memory, i
            )
        idling = idling if joint else regret
        memory.advantages[joint] = idling - regret


class GeneralControl(NamedTuple):
    solution: GeneralSolution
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
        solution, index, n = self.solution, self.solution.index[0], lane_count(state)
        places, joint = scratch((index.height, state.time), np.int64), scratch(state.time, np.int64)
        write_places(index, index.cap, state, True, places)
        for k in range(len(state.length)):  # Past a cap, L is 0 before and after a step.
            for i in range(n):
                if state.length[k, i] > index.cap[k]:
                    places[index.part_of_class[k], i] = -1
        for p in range(len(index.height)):
            write_joint_action(index, p, state, joint)
            for i in range(n):
                if places[p, i] >= 0 and locate(solution.grid, p, classes, state, memory, i):
                    pair = _pair_at(solution, p, places[p, i], joint[i])
                    if self.averages:
                        regret[i] = _step_regret(solution, p, pair, memory, i)
                    first = solution.firsts[pair, 0]
                    here = read(solution.table, first, memory, i, len(state.mean) + p)
                    regret[i] += _later(solution, p, pair, memory, i) - here
        for i in range(n if self.attributes else 0):
            if abs(regret[i]) > 1e-13:
                caps, amount = solution.trusted_caps, weight * regret[i]
                attribute(solution.grid, caps, LONGEST_QUEUE, classes, state, memory, i, amount)


def _join(
    scenario: Scenario, parts: Sequence[Part], solved: Sequence[Solved | None]
) -> GeneralSolution:
    """A part with nothing to learn has no table, and a box of one row."""
    spaces, axes = [], []
    for part, own in zip(parts, solved, strict=True):
        fixed = [BeliefGrid(u.family) for u in part.scenario.network.unknowns]
        spaces.append(own[0].process.space if own else StateSpace(part.scenario, 0 * part.classes))
        axes.append((part.unknowns, own[0].beliefs if own else fixed, owners_of(part.scenario)))
    index, rows = build_index(parts, spaces, [own is not None for own in solved])
    problems, tables = zip(*filter(None, solved), strict=True)
    starts = [starts_of([x.size for x in own]) for own in (tables, [p.regrets for p in problems])]
    pairs, firsts, targets, count = [], [], [], 0
    for problem, table, first, first_regret in zip(problems, tables, *starts, strict=True):
        process, width = problem.process, table.shape[1]
        row = np.nonzero(process.pairs >= 0)[0]
        pairs.append(np.where(process.pairs >= 0, process.pairs + count, -1).ravel())
        firsts.append(np.c_[first + row * width, first_regret + np.arange(len(row)) * width])
        targets.append(first + process.targets.astype(np.int64) * width)
        count += len(row)
    shows = [
        [np.append(p.unknowns, NONE)[[*p.scenario.events.column("shows"), NONE]]] for p in parts
    ]
    network, caps = scenario.network, index[0].cap
    least = np.minimum(network.by_class(network.servers[network.station_of]) + 1, caps)
    return GeneralSolution(
        *(index, rows, np.where(is_open(scenario), np.maximum(trusted_caps(caps), least), caps)),
        build_axes(network, axes),
        np.concatenate([table.ravel() for table in tables]),
        np.concatenate([problem.regrets.ravel() for problem in problems]),
        *(np.concatenate(pairs), np.concatenate(firsts), stacked(targets)),
        stacked([problem.process.weights for problem in problems]),
        stacked(list(map(np.array, shows))),
    )


class GeneralPolicy(GridPolicy):
    coverage = Coverage("the general programme", STEADY_NETWORKS)
    grid_kind, memory_kind = GeneralGrid, GeneralMemory

    def __init__(self, scenario: Scenario, solved: Sequence[Solved | None]) -> None:
        super().__init__(scenario)
        parts, tabled = parts_of(scenario), list(filter(None, solved))
        self._solution, self._beyond = (
            _join(scenario, parts, solved),
            qmdp_rule(scenario, "The optimum"),
        )
        self.memory_sizes = memory_sizes_of(self._beyond.values) | stencil_sizes(
            self._solution.grid
        )
        self.at_start = sum(float(table[problem.start]) for problem, table in tabled)
        self.states, longest = len(self._solution.table), clairvoyant_of(scenario).caps.copy()
        for part, own in zip(parts, solved, strict=True):
            longest[part.classes] = own[0].process.space.caps if own else longest[part.classes]
        self.table_range = TableRange(np.where(is_open(scenario), longest, np.inf))

    @classmethod
    def _of_one_part(cls, problem: GeneralProblem, grid: GeneralGrid, table: Array) -> Self:
        policy = cls(problem.scenario, [(problem, table)])
        policy.grid, policy.table = grid, policy._solution.table.reshape(table.shape)
        return policy

    @classmethod
    def solve(cls, scenario: Scenario, grid: GeneralGrid, relative: float, absolute: float) -> Self:
        table, error = (problem := GeneralProblem(scenario, grid)).solve(relative, absolute)
        policy = cls._of_one_part(problem, grid, table)
        policy.error = error
        return policy

    @classmethod
    def of_table(cls, scenario: Scenario, grid: GeneralGrid, table: Array) -> Self:
        return cls._of_one_part(GeneralProblem(scenario, grid), grid, table)

    @classmethod
    def of_parts(cls, scenario: Scenario, policies: Sequence[Any]) -> Self:
        """From the policy of each part alone, or None. Its table holds at any step rate."""
        pairs = zip(parts_of(scenario), policies, strict=True)
        return cls(
            scenario,
            [own and (GeneralProblem(p.scenario, own.grid), own.table) for p, own in pairs],
        )

    def rule(self) -> GeneralRule:
        return GeneralRule(self._solution, self._beyond)

    def control(self, attributes: bool = False) -> GeneralControl:
        averages = len(parts_of(self.scenario)) == 1 and not averages_over_belief(self.scenario)
        return GeneralControl(self._solution, averages, attributes)
