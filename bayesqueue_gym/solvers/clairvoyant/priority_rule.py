"""The clairvoyant of the paper's queues, which serves the highest reward rate first."""

import functools
import math
from typing import Any

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, kernel
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.starting import begin_episode, return_to_start
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.model.coverage import PLAIN_QUEUES, UNKNOWN_RATE, Coverage
from bayesqueue_gym.solvers.clairvoyant import closed_form
from bayesqueue_gym.solvers.clairvoyant.closed_form_regret import (
    BelievedRegret,
    RankedAdvantages,
    RankedRegret,
    Ranking,
    rank_classes,
    rank_lanes,
)
from bayesqueue_gym.solvers.clairvoyant.hypotheses import (
    Hypotheses,
    draw_means,
    list_hypotheses,
    open_unknowns,
)
from bayesqueue_gym.solvers.clairvoyant.interface import Clairvoyant, affordable_levels
from bayesqueue_gym.solvers.mdp.state_index import index_of_parts
from bayesqueue_gym.solvers.mdp.state_space import StateSpace
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import standard_error

MOST_ENUMERATED = 12
"""With more open unknowns than this, the value is averaged by sampling."""
MOST_RATES = 8
"""With more unknown service rates than this, the value is averaged by sampling."""
_SCRAMBLES = 16
"""The number of independent Sobol sequences over which unknown rates are averaged."""
_BATCHES = 100
_WORK_PER_BATCH = 2e6
"""A batch has this many draws over K², since each ranking takes O(K²)."""


class PriorityClairvoyant(Clairvoyant):
    coverage = Coverage("the closed form", PLAIN_QUEUES | {UNKNOWN_RATE})

    @functools.cached_property
    def value(self) -> tuple[float, float]:
        with progress.task("Averaging the clairvoyant's value"):
            return self._average_value()

    def _average_value(self) -> tuple[float, float]:
        scenario = self.scenario
        offset = closed_form.holding_offset(scenario)
        rates = [u for u in scenario.network.unknowns if u.is_rate and u.truth is None]
        has_cases = all(u.family.two_valued for u in rates) and len(rates) <= MOST_RATES
        if has_cases and len(open_unknowns(scenario)) <= MOST_ENUMERATED:
            return closed_form.average_value(scenario) - offset, 0.0
        if rates:
            averages = np.array(
                [self._values_at(self._draws(seed)).mean() for seed in range(_SCRAMBLES)]
            )
            return float(averages.mean()), standard_error(averages)
        blocks = Blocks(scenario, 1, single=True)
        lane = class_constants(scenario), blocks.allocate_states(), blocks.allocate(Ranking)
        batch_size = max(2, int(_WORK_PER_BATCH / scenario.num_classes**2))
        values = np.empty((_BATCHES, batch_size))
        for batch in values:
            _draw_values(*lane, batch)
        return float(values.mean()) - offset, float(values.std(ddof=1) / math.sqrt(values.size))

    def value_without_learning(self) -> float:
        scenario = self.scenario
        prior = scenario.network.prior_means[None]
        if not scenario.has_unknown_rates:  # The value of an order is linear in the mean rewards.
            return float(self._values_at(prior)[0])
        means = self._draws(0)
        scores = closed_form.reward_rates(scenario, prior)
        lost = self._values_at(means) - closed_form.priority_values(scenario, means, scores)
        return self.value[0] - float(lost.mean())

    def _draws(self, seed: int) -> Array:
        """Draw about 2^20 / K² rows of means from the prior, and at most 2^13."""
        bits = np.clip(20 - math.ceil(2 * math.log2(self.scenario.num_classes)), 1, 13)
        return draw_means(self.scenario, 2 ** int(bits), seed)

    def _values_at(self, means: Array) -> Array:
        scores = closed_form.reward_rates(self.scenario, means)
        return closed_form.priority_values(self.scenario, means, scores)

    def stakes(self) -> float:
        return self.value[0] + closed_form.holding_offset(self.scenario)

    @property
    def caps(self) -> Array:
        return np.full(self.scenario.num_classes, np.inf)

    @functools.cached_property
    def averaged_regret(self) -> BelievedRegret | None:
        terms = closed_form.belief_terms(self.scenario)
        return None if terms is None else BelievedRegret(terms)

    def true_regret(self, blocks: Blocks) -> RankedRegret:
        return RankedRegret(blocks.allocate(Ranking))

    def refresh(
        self, regret: Any, blocks: Blocks, states: Array, chosen: Array, threads: Any = None
    ) -> None:
        rank_lanes(self._constants, states, regret.rankings, chosen)

    @functools.cached_property
    def _constants(self) -> Array:
        return class_constants(self.scenario)

    def bytes_per_block(self, blocks: Blocks) -> int:
        return blocks.record_type(Ranking).itemsize

    def action_values(self) -> RankedAdvantages:
        scenario = self.scenario
        hypotheses = list_hypotheses(scenario, affordable_levels(scenario, math.inf))
        sets = closed_form.ranked_sets(scenario, hypotheses.means)
        return RankedAdvantages(index_of_parts(scenario), hypotheses, *sets)

    def regrets_in(self, space: StateSpace, hypotheses: Hypotheses) -> Array:
        scenario = self.scenario
        regrets: list[Array] = []
        present = space.present(space.states)[:, scenario.network.class_of]
        for gaps, decays in zip(*closed_form.ranked_sets(scenario, hypotheses.means), strict=True):
            unserved = np.column_stack([np.ones(len(gaps), bool), decays == 0])
            regrets.append((-np.expm1(-present @ decays.T) * gaps) @ unserved)
        return np.asarray(np.array(regrets) / (scenario.step_rate + scenario.discount_rate))


@kernel
def _draw_values(
    constants: Array, states: Mutable[Array], rankings: Mutable[Array], values: Mutable[Array]
) -> None:
    classes, state, ranking = constants[0], states[0], rankings[0]
    return_to_start(classes, state, 0)
    for j in range(len(values)):
        begin_episode(classes, state, 0)
        rank_classes(classes, state, ranking, 0)
        values[j] = ranking.value[0]
