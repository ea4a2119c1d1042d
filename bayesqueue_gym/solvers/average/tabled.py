"""The long-run optimum of a network: the tables of its parts, joined, checked and played.

``certify.py`` says how a part is solved. A *hypothesis* is a truth that has a table, and its *gain*
is its highest reward rate. The parts share nothing, so their gains add up.
"""

import functools
import math
from typing import Any

import numpy as np

from bayesqueue_gym.compiling.sources import code_digest
from bayesqueue_gym.engine.episodes import CERTIFICATION, seed_sequence
from bayesqueue_gym.model import stability
from bayesqueue_gym.model.coverage import STEADY_NETWORKS, STREAMS, Coverage
from bayesqueue_gym.model.parts import at_own_pace, parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.drift import RelativeValues
from bayesqueue_gym.rollout.occupancy import OccupancySums
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.rollout.stretches import Runs, Stretch, endless_episodes
from bayesqueue_gym.rules.action_values import Advantages, BestUnderTruth, PosteriorRule
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.rules.qmdp import memory_sizes_of
from bayesqueue_gym.rules.table_range import TableRange
from bayesqueue_gym.solvers.average import certify
from bayesqueue_gym.solvers.average.certify import SolvedPart
from bayesqueue_gym.solvers.average.interface import AverageOptimum
from bayesqueue_gym.solvers.clairvoyant import hypotheses as truths
from bayesqueue_gym.solvers.mdp.state_index import build_index
from bayesqueue_gym.solvers.mdp.state_space import is_open
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import upper_limit
from bayesqueue_gym.support.storage import content_key, load_cached, store_cached

COVERAGE = Coverage("the long-run optimum", STEADY_NETWORKS | STREAMS)
_SETTLING_TIMES = 24
_FEWEST_STEPS, _MOST_STEPS = 10_000, 400_000
"""The check of the policy runs for ``_SETTLING_TIMES``, kept between these numbers of steps."""
_NEGLIGIBLE_LOSS = 1e-8
"""A loss below this share of what is at stake is the solver's error."""


class _KnowsTruth(CompiledPolicy):
    """This policy follows the table of the hidden truth."""

    coverage = COVERAGE
    memory_kind = Advantages
    sees_truth = True
    routes_streams = True

    def __init__(self, scenario: Scenario, tables: RelativeValues) -> None:
        super().__init__(scenario)
        self._tables = tables
        self.memory_sizes = memory_sizes_of(tables)

    def rule(self) -> BestUnderTruth:
        return BestUnderTruth(self._tables)


class TabledOptimum(AverageOptimum):
    coverage = COVERAGE
    memory_kind = Advantages

    def __init__(self, world: Scenario, tolerance: float) -> None:
        """``world`` is a scenario in continuous time. What cannot be solved raises at once."""
        self._world = world
        self._parts = parts_of(world)
        alone = [at_own_pace(part.scenario) for part in self._parts]
        for scenario in alone:
            certify.first_cap(scenario)
        self._hypotheses = [certify.hypotheses_of(scenario) for scenario in alone]
        self._solved = [_solved_part(scenario, tolerance) for scenario in alone]
        self._at_stake = sum(solved.at_stake for solved in self._solved)
        self.tables = self._join(alone)
        self.rule = PosteriorRule(self.tables, draws_once=True)
        self.memory_sizes = memory_sizes_of(self.tables)
        cut = is_open(world)
        if cut.any():
            self.table_range = TableRange(np.where(cut, self.tables.index[0].cap, np.inf))

        cautious = optimistic = margin = 0.0
        for scenario, hypotheses, solved in zip(alone, self._hypotheses, self._solved, strict=True):
            chances = truths.prior_chances(scenario, hypotheses)
            cautious += chances @ solved.cautious
            optimistic += chances @ solved.optimistic
            margin += _error_between_levels(scenario, hypotheses, solved.optimistic)
        shortfall = self._check(tolerance) if cut.any() else 0.0
        low = min(cautious - max(shortfall, 0.0), optimistic)
        self.bounds = float(low - margin), float(optimistic + margin)
        self.scale = certify.scale_of(optimistic, self._at_stake)

    def _join(self, alone: list[Scenario]) -> RelativeValues:
        spaces = [
            certify.space_of(scenario, solved.total_cap)
            for scenario, solved in zip(alone, self._solved, strict=True)
        ]
        index, _ = build_index(self._world, spaces, [len(each.values) for each in self._solved])
        losses = [
            np.where(solved.losses > _NEGLIGIBLE_LOSS * solved.at_stake, solved.losses, 0).ravel()
            for solved in self._solved
        ]
        return RelativeValues(
            index,
            rows=np.concatenate([space.nearest_rows() for space in spaces]),
            values=np.concatenate([solved.values.ravel() for solved in self._solved]),
            regrets=np.concatenate(losses),
            hypotheses=truths.join_hypotheses(self._parts, self._hypotheses),
            by_lane=np.zeros(len(spaces), np.int64),
        )

    def _check(self, tolerance: float) -> float:
        """A 99% limit of how much less the tables' policy earns without a cut than with it."""
        world = self._world
        key = _key("average-check", world, tolerance)
        if (stored := load_cached(key)) is None:
            settling = stability.settling_time(world) * world.step_rate
            steps = int(np.clip(_SETTLING_TIMES * settling, _FEWEST_STEPS, _MOST_STEPS))
            episodes = endless_episodes(world, seed_sequence(0, CERTIFICATION))
            policy = _KnowsTruth(world, self.tables)
            rollout = Rollout(
                policy, world, episodes, False, self.control(False), with_regret=False
            )
            with progress.task("Checking the long-run optimum's policy") as report:
                runs = Runs(rollout, None, report)
                runs.advance(steps // 4)
                gaps = self.gaps(runs.advance(steps), runs.true_means)
            stored = {"shortfall": np.array(upper_limit(gaps))}
            store_cached(key, stored)
        return float(stored["shortfall"])

    def gains(self, true_means: Array) -> Array:
        gains = np.zeros(len(true_means))
        for part, hypotheses, solved in zip(
            self._parts, self._hypotheses, self._solved, strict=True
        ):
            gains += truths.weights_at(hypotheses, true_means[:, part.unknowns]) @ solved.cautious
        return gains

    def control(self, follows_customers: bool) -> OccupancySums:
        return OccupancySums(self.tables, False, follows_customers)

    def gaps(self, stretch: Stretch, true_means: Array) -> Array:
        gaps = self.gains(true_means) - stretch.reward_rate - stretch.drift
        return np.where(np.abs(gaps) > _NEGLIGIBLE_LOSS * self._at_stake, gaps, 0.0)

    def losses_at(self, states: Array, choices: Array, true_means: Array) -> Array:
        """The rate at which these choices lose against the optimum, in these states."""
        tables = self.tables
        index = tables.index[0]
        counters = states.astype(np.int64)
        counters[:, : len(index.cap)] = np.minimum(counters[:, : len(index.cap)], index.cap)
        losses = np.zeros(len(states))
        for p, (part, hypotheses) in enumerate(zip(self._parts, self._hypotheses, strict=True)):
            places = index.first_place[p] + counters[:, part.counters] @ index.stride[part.counters]
            joint = choices[:, part.decisions] @ index.radix[part.decisions]
            table = truths.weights_at(hypotheses, true_means[:, part.unknowns]).argmax(axis=1)
            row = table * index.height[p] + tables.rows[places]
            losses += tables.regrets[index.first_entry[p] + row * index.action_count[p] + joint]
        return losses


def _key(kind: str, scenario: Scenario, tolerance: float) -> str:
    data = scenario.unnamed().to_dict()
    del data["discount_rate"]
    return f"{kind}-" + content_key(data, tolerance, code_digest(__name__))


@functools.lru_cache(maxsize=8)
def _solved_part(scenario: Scenario, tolerance: float) -> SolvedPart:
    key = _key("average", scenario, tolerance)
    stored: Any = load_cached(key)
    if stored is None:
        stored = certify.solve_part(scenario, tolerance)._asdict()
        store_cached(key, stored)
    scalars = {"total_cap": int(stored["total_cap"]), "at_stake": float(stored["at_stake"])}
    return SolvedPart(**stored | scalars)


def _error_between_levels(scenario: Scenario, hypotheses: truths.Hypotheses, gains: Array) -> float:
    """How far the mean gain moves if a density keeps only every other level. It is 0 without one.

    The error of interpolating between all the levels is about a third of that.
    """
    coarse = truths.list_hypotheses(scenario, math.ceil(certify.LEVELS / 2))
    on_coarse = truths.weights_at(hypotheses, coarse.means) @ gains
    fine_mean = truths.prior_chances(scenario, hypotheses) @ gains
    return abs(float(truths.prior_chances(scenario, coarse) @ on_coarse - fine_mean))
