"""The clairvoyant of any scenario that is small enough: tables for each part and each truth."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayesqueue_gym.clairvoyant import hypotheses as truths
from bayesqueue_gym.clairvoyant.decision_process import StateSpace, build_process, is_open
from bayesqueue_gym.clairvoyant.hypotheses import Hypotheses
from bayesqueue_gym.clairvoyant.interface import Clairvoyant, affordable_levels
from bayesqueue_gym.clairvoyant.state_index import build_index
from bayesqueue_gym.clairvoyant.tabled_regret import TabledRegret, Tables
from bayesqueue_gym.clairvoyant.tables import Programme, Solution, gross_value, programme
from bayesqueue_gym.clairvoyant.value_iteration import WIDTH
from bayesqueue_gym.model.coverage import STEADY_NETWORKS, Coverage
from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Blocks
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.numerics.intervals import standard_error
from bayesqueue_gym.system import limits, progress

_MOST_WORK = 1e10


class TabledClairvoyant(Clairvoyant):
    coverage = Coverage("the clairvoyant", STEADY_NETWORKS)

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
        for part, own in zip(self._parts, self._programmes, strict=True):
            caps[part.classes] = own.space.caps
        return np.where(is_open(self.scenario), caps, np.inf)

    def _tables(self, each: Sequence[tuple[Hypotheses, Solution]], by_lane: Any) -> Tables:
        hypotheses, solutions = zip(*each, strict=True)
        spaces, depths = [own.space for own in self._programmes], [len(s.values) for s in solutions]
        values, regrets = (np.concatenate([own[j].ravel() for own in solutions]) for j in range(2))
        return Tables(
            *build_index(self._parts, spaces, depths),
            values,
            regrets,
            truths.join_hypotheses(self._parts, hypotheses),
            np.zeros(len(each), np.int64) + by_lane,
        )

    @functools.cached_property
    def _listed(self) -> Tables | None:
        """The tables for all episodes, if every part has few enough truths."""
        each = [(own.hypotheses, own.solution) for own in self._programmes]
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
        for own in self._programmes:
            shape = blocks.count * (not own.solution), int(own.space.size), own.space.action_count
            unlisted = truths.unlisted(own.space.scenario, blocks.count)
            unsolved = Solution(np.zeros(shape[:2]), np.zeros(shape))
            each.append((own.hypotheses or unlisted, own.solution or unsolved))
        return TabledRegret(
            self._tables(each, [not own.solution for own in self._programmes]), False
        )

    def refresh(
        self, regret: Any, blocks: Blocks, states: Array, chosen: Array, threads: Any = None
    ) -> None:
        tables: Tables = regret.tables
        for p in np.flatnonzero(tables.by_lane):
            unknowns, index = self._parts[p].unknowns, tables.index[0]
            means = blocks.read(states, "true_mean")[:, unknowns]
            solved_for = tables.hypotheses.means[slice(*tables.hypotheses.firsts[1, p : p + 2])]
            if len(stale := np.flatnonzero((means != solved_for[:, unknowns]).any(axis=1))):
                fresh = self._programmes[p].solve(means[stale], threads)
                flats = (
                    tables.values[index.first_value[p] :],
                    tables.regrets[index.first_entry[p] :],
                )
                for flat, own in zip(flats, fresh, strict=True):
                    flat[: blocks.count * own[0].size].reshape(-1, *own.shape[1:])[stale] = own
                solved_for[stale[:, None], unknowns] = means[stale]

    def bytes_per_block(self, blocks: Blocks) -> int:
        spaces = (own.space for own in self._programmes if not own.solution)
        return (
            int(sum(8 * space.size * (1 + space.action_count) for space in spaces)) * blocks.width
        )

    def action_values(self) -> Tables:
        return self._listed or self._tables(list(map(_at_levels, self._programmes)), 0)

    def _solved_at(self, hypotheses: Hypotheses) -> Solution:
        (own,) = self._programmes
        if self._last is None or not np.array_equal(self._last[0].means, hypotheses.means):
            self._last = hypotheses, own.solution or own.solve(hypotheses.means)
        return self._last[1]

    def regrets_in(self, space: StateSpace, hypotheses: Hypotheses) -> Array:
        own = self._programmes[0].space
        return self._solved_at(hypotheses).regrets[:, own.rows[own.places(*space.counts)]]

    def error_of_value(self, hypotheses: Hypotheses, weights: Array) -> float:
        (own,), values = self._programmes, self._solved_at(hypotheses).values
        return own.cut_error + abs(float(weights @ values[:, own.space.start]))


def _value_of(own: Programme) -> tuple[float, float]:
    scenario, start = own.space.scenario, own.space.start
    if own.hypotheses and own.solution:
        chances = truths.prior_chances(scenario, own.hypotheses)
        return float(chances @ own.solution.values[:, start]), 0.0
    # Independent scrambles give the error. The value is nearly linear in the means, whose own mean
    # is known, so their sampling error is taken out.
    draws = [truths.draw_means(scenario, 128, seed) for seed in range(1, 17)]
    values = np.concatenate([own.solve(means).values[:, start] for means in draws])
    offsets = np.vstack(draws) - scenario.network.prior_means
    slopes = np.linalg.lstsq(offsets - offsets.mean(axis=0), values - values.mean(), 1e-10)[0]
    averages = (values - offsets @ slopes).reshape(len(draws), -1).mean(axis=1)
    return float(averages.mean()), standard_error(averages)


def _value_without_learning(own: Programme) -> float:
    """A fixed policy's value is linear in the mean rewards. For rates it takes some draws."""
    scenario, start = own.space.scenario, own.space.start
    is_known = own.solution and len(own.solution.values) == 1
    solution = (is_known and own.solution) or own.solve(scenario.network.prior_means[None])
    if not scenario.has_unknown_rates:
        return float(solution.values[0, start])
    from scipy.sparse.linalg import spsolve

    process, means = build_process(own.space), truths.draw_means(scenario, 16, 0)
    chosen = np.arange(len(process.pairs)), solution.regrets[0].argmin(axis=1)
    stay, lost = sparse.eye_array(len(process.pairs)), []
    for truth, regrets in zip(means, own.solve(means).regrets, strict=True):
        moves = process.transitions(truth)[process.pairs[chosen]]
        lost.append(spsolve((stay - moves).tocsc(), regrets[chosen])[start])
    return _value_of(own)[0] - float(np.mean(lost))


def _at_levels(own: Programme) -> tuple[Hypotheses, Solution]:
    if own.hypotheses and own.solution:
        return own.hypotheses, own.solution
    scenario, entries = own.space.scenario, own.space.size * own.space.action_count
    most = min(WIDTH * _MOST_WORK / own.work, limits.TABLE_BYTES / 32 / entries)
    hypotheses = truths.list_hypotheses(scenario, affordable_levels(scenario, most))
    with progress.task(f"Solving the clairvoyant at {len(hypotheses.means):,} truths"):
        return hypotheses, own.solve(hypotheses.means)
