"""The clairvoyant of any scenario that is small enough: tables for each part and each truth."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.model.coverage import SHAPES, STEADY_NETWORKS, STREAMS, Coverage
from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant import hypotheses as truths
from bayesqueue_gym.solvers.clairvoyant.hypotheses import FIRST_HYPOTHESIS, Hypotheses
from bayesqueue_gym.solvers.clairvoyant.interface import Clairvoyant, affordable_levels
from bayesqueue_gym.solvers.clairvoyant.tabled_regret import TabledRegret, Tables
from bayesqueue_gym.solvers.clairvoyant.tables import Programme, Solution, gross_value, programme
from bayesqueue_gym.solvers.mdp.discounted import discounted_process
from bayesqueue_gym.solvers.mdp.state_index import build_index
from bayesqueue_gym.solvers.mdp.state_space import StateSpace, is_open
from bayesqueue_gym.solvers.mdp.value_iteration import WIDTH
from bayesqueue_gym.support import limits, progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import standard_error

_MOST_WORK = 1e10
"""The budget for solving one part at the levels of its densities, as ``Progress.work`` counts."""
_BYTES_PER_FLOAT = 8
_BUDGETED_BYTES_PER_ENTRY = 32
_SCRAMBLES = 16
"""The number of independent Sobol sequences over which the value is averaged."""
_DRAWS_PER_SCRAMBLE = 128
_DRAWS_WITHOUT_LEARNING = 16


class TabledClairvoyant(Clairvoyant):
    coverage = Coverage("the clairvoyant", STEADY_NETWORKS | STREAMS | SHAPES)

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._parts = parts_of(scenario)
        self._programmes = [programme(part.scenario) for part in self._parts]
        self._last: tuple[Hypotheses, Solution] | None = None

    @functools.cached_property
    def value(self) -> tuple[float, float]:
        with progress.task("Averaging the clairvoyant's value"):
            values, errors = zip(*map(_value_of, self._programmes), strict=True)
        # Equal parts are sampled alike, so their errors may not cancel.
        return math.fsum(values), math.fsum(errors)

    def value_without_learning(self) -> float:
        return math.fsum(map(_value_without_learning, self._programmes))

    def stakes(self) -> float:
        return float(gross_value(self.scenario, self.scenario.network.prior_means))

    @functools.cached_property
    def caps(self) -> Array:
        caps = np.zeros(self.scenario.num_classes)
        for part, solver in zip(self._parts, self._programmes, strict=True):
            caps[part.classes] = solver.space.caps
        return np.where(is_open(self.scenario), caps, np.inf)

    def _tables(self, each: Sequence[tuple[Hypotheses, Solution]], by_lane: Any) -> Tables:
        hypotheses, solutions = zip(*each, strict=True)
        spaces = [solver.space for solver in self._programmes]
        depths = [len(solution.values) for solution in solutions]
        values = np.concatenate([solution.values.ravel() for solution in solutions])
        regrets = np.concatenate([solution.regrets.ravel() for solution in solutions])
        return Tables(
            *build_index(self.scenario, spaces, depths),
            values,
            regrets,
            truths.join_hypotheses(self._parts, hypotheses),
            np.zeros(len(each), np.int64) + by_lane,
        )

    @functools.cached_property
    def _listed(self) -> Tables | None:
        """The tables for all episodes, if every part has few enough truths."""
        each = [(solver.hypotheses, solver.solution) for solver in self._programmes]
        listed = [
            (hypotheses, solution) for hypotheses, solution in each if hypotheses and solution
        ]
        return self._tables(listed, 0) if len(listed) == len(each) else None

    @property
    def averaged_regret(self) -> TabledRegret | None:
        return self._listed and TabledRegret(self._listed, True)

    def true_regret(self, blocks: Blocks) -> TabledRegret:
        if self._listed:
            return TabledRegret(self._listed, False)
        each = []
        for solver in self._programmes:
            space = solver.space
            table_count = 0 if solver.solution else blocks.count
            shape = table_count, int(space.size), space.action_count
            unlisted = truths.unlisted(space.scenario, blocks.count)
            unsolved = Solution(np.zeros(shape[:2]), np.zeros(shape))
            each.append((solver.hypotheses or unlisted, solver.solution or unsolved))
        by_lane = [not solver.solution for solver in self._programmes]
        return TabledRegret(self._tables(each, by_lane), False)

    def refresh(
        self, regret: Any, blocks: Blocks, states: Array, chosen: Array, threads: Any = None
    ) -> None:
        tables: Tables = regret.tables
        for p in np.flatnonzero(tables.by_lane):
            unknowns = self._parts[p].unknowns
            index = tables.index[0]
            means = blocks.read(states, "true_mean")[:, unknowns]
            first, end = tables.hypotheses.firsts[FIRST_HYPOTHESIS, p : p + 2]
            solved_for = tables.hypotheses.means[first:end]
            stale = np.flatnonzero((means != solved_for[:, unknowns]).any(axis=1))
            if len(stale):
                fresh = self._programmes[p].solve(means[stale], threads)
                flats = (
                    tables.values[index.first_value[p] :],
                    tables.regrets[index.first_entry[p] :],
                )
                for flat, solved in zip(flats, fresh, strict=True):
                    by_lane = flat[: blocks.count * solved[0].size].reshape(-1, *solved.shape[1:])
                    by_lane[stale] = solved
                solved_for[stale[:, None], unknowns] = means[stale]

    def bytes_per_block(self, blocks: Blocks) -> int:
        spaces = (solver.space for solver in self._programmes if not solver.solution)
        # Each row has a value, and a regret for each joint action.
        per_lane = sum(_BYTES_PER_FLOAT * space.size * (1 + space.action_count) for space in spaces)
        return int(per_lane) * blocks.width

    def action_values(self) -> Tables:
        return self._listed or self._tables(list(map(_at_levels, self._programmes)), 0)

    def _solved_at(self, hypotheses: Hypotheses) -> Solution:
        (solver,) = self._programmes
        if self._last is None or not np.array_equal(self._last[0].means, hypotheses.means):
            self._last = hypotheses, solver.solution or solver.solve(hypotheses.means)
        return self._last[1]

    def regrets_in(self, space: StateSpace, hypotheses: Hypotheses) -> Array:
        solved_space = self._programmes[0].space
        regrets = self._solved_at(hypotheses).regrets
        return regrets[:, solved_space.rows[space.states @ solved_space.strides]]

    def error_of_value(self, hypotheses: Hypotheses, weights: Array) -> float:
        (solver,) = self._programmes
        values = self._solved_at(hypotheses).values
        return solver.cut_error + abs(float(weights @ values[:, solver.space.start]))


def _value_of(solver: Programme) -> tuple[float, float]:
    """One part's value averaged over the prior, and its standard error."""
    scenario = solver.space.scenario
    start = solver.space.start
    if solver.hypotheses and solver.solution:
        chances = truths.prior_chances(scenario, solver.hypotheses)
        return float(chances @ solver.solution.values[:, start]), 0.0
    # Independent scrambles give the error. The value is nearly linear in the means, whose own mean
    # is known, so their sampling error is taken out.
    draws = [
        truths.draw_means(scenario, _DRAWS_PER_SCRAMBLE, seed) for seed in range(1, _SCRAMBLES + 1)
    ]
    values = np.concatenate([solver.solve(means).values[:, start] for means in draws])
    offsets = np.vstack(draws) - scenario.network.prior_means
    slopes = np.linalg.lstsq(offsets - offsets.mean(axis=0), values - values.mean(), 1e-10)[0]
    averages = (values - offsets @ slopes).reshape(len(draws), -1).mean(axis=1)
    return float(averages.mean()), standard_error(averages)


def _value_without_learning(solver: Programme) -> float:
    """The value in one part of the policy that is best at the prior's means.

    A fixed policy's value is linear in the mean rewards, so one solve gives it. It is not linear
    in the service rates, so unknown rates are averaged over some draws.
    """
    scenario = solver.space.scenario
    start = solver.space.start
    is_known = solver.solution and len(solver.solution.values) == 1
    solution = (is_known and solver.solution) or solver.solve(scenario.network.prior_means[None])
    if not scenario.has_unknown_rates:
        return float(solution.values[0, start])
    from scipy.sparse.linalg import spsolve

    process = discounted_process(solver.space)
    means = truths.draw_means(scenario, _DRAWS_WITHOUT_LEARNING, 0)
    chosen = np.arange(len(process.pairs)), solution.regrets[0].argmin(axis=1)
    identity = sparse.eye_array(len(process.pairs))
    lost: list[float] = []
    for truth, regrets in zip(means, solver.solve(means).regrets, strict=True):
        moves = process.transitions(truth)[process.pairs[chosen]]
        lost.append(spsolve((identity - moves).tocsc(), regrets[chosen])[start])
    return _value_of(solver)[0] - float(np.mean(lost))


def _at_levels(solver: Programme) -> tuple[Hypotheses, Solution]:
    if solver.hypotheses and solver.solution:
        return solver.hypotheses, solver.solution
    scenario = solver.space.scenario
    entries = solver.space.size * solver.space.action_count
    most_by_work = WIDTH * _MOST_WORK / solver.work
    most_by_memory = limits.TABLE_BYTES / _BUDGETED_BYTES_PER_ENTRY / entries
    most = min(most_by_work, most_by_memory)
    hypotheses = truths.list_hypotheses(scenario, affordable_levels(scenario, most))
    with progress.task(f"Solving the clairvoyant at {len(hypotheses.means):,} truths"):
        return hypotheses, solver.solve(hypotheses.means)
