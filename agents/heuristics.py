"""The baselines that need neither an index nor the optimum."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.errors import InputError, TooLargeError, check_choice, check_number, shorten
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules import heuristics as rules
from bayesqueue_gym.rules.action_values import Advantages, BestUnderTruth
from bayesqueue_gym.rules.policy import ANY_SCENARIO, CompiledPolicy, Lanes
from bayesqueue_gym.rules.qmdp import memory_sizes_of, qmdp_rule, range_of
from bayesqueue_gym.rules.table_range import TableRange
from bayesqueue_gym.solvers.clairvoyant.closed_form import reward_rates
from bayesqueue_gym.solvers.clairvoyant.interface import StepRegret
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_of
from bayesqueue_gym.solvers.clairvoyant.tabled_regret import TabledRegret
from bayesqueue_gym.solvers.optimum.action_values import action_values
from bayesqueue_gym.support.arrays import Array

REDRAWS = ("step", "event")

_TIE_BREAK = 1e-9
"""The rμθ rule adds this share of the discount rate to each θ, to order the patient classes."""


class _Baseline(CompiledPolicy):
    coverage = ANY_SCENARIO
    memory_kind: type[rules.HeldAction] = rules.HeldAction
    _rule: Any

    def rule(self) -> Any:
        return self._rule


class ThompsonPolicy(_Baseline):
    """Draw each θ from its belief, and act as the clairvoyant would if that were the truth.

    With the paper's queues that serves the class that would earn fastest. So does this policy
    where the clairvoyant is out of reach, and then ``follows_clairvoyant`` is False. It plans as if
    all times were exponential. A ``routing`` replaces the clairvoyant's.

    ``redraw="step"`` draws at every step. ``"event"``, the paper's variant, draws only after an
    arrival or a departure; ``predict`` then takes row i of successive batches as one episode.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        redraw: str = "step",
        seed: int | None = None,
        routing: str | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        self.redraw = check_choice("redraw", redraw, REDRAWS)
        self._rule = rules.Thompson(redraw == "event")
        self.follows_clairvoyant = self.scenario.believed.has_plain_queues
        if not self.follows_clairvoyant:
            with contextlib.suppress(TooLargeError):
                rule = qmdp_rule(self.scenario, "Thompson")
                self._rule = rule._replace(draws_once=True, only_at_events=redraw == "event")
                self.memory_sizes = memory_sizes_of(rule.values)
                self.memory_kind = Advantages
                self.table_range = range_of(self.scenario, rule)
                self.follows_clairvoyant = self.routes_streams = True


class QMDPPolicy(_Baseline):
    """Take the action whose value to the clairvoyant is best on average, under the belief.

    It plans for the queues as the clairvoyant does, but never explores. It is exact for ``known``
    and ``two_point`` classes. For the others it interpolates between up to 33 levels of the mean,
    and averages over 32 fixed draws. With too many unknowns or states it raises ``TooLargeError``.
    It plans as if all times were exponential, since it cannot see a phase.
    """

    memory_kind = Advantages
    routes_streams = True

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        super().__init__(scenario, seed=seed)
        self._rule = qmdp_rule(self.scenario, "QMDP")
        self.memory_sizes = memory_sizes_of(self._rule.values)
        self.table_range = range_of(self.scenario, self._rule)

    def action_values(self, observations: Any) -> Array:
        """The clairvoyant's value after each action, averaged over each observation's belief.

        The result has an axis for each entry of the action, and −∞ where that is masked. A belief
        with a density is averaged exactly between the levels, and not by draws, so ``predict`` may
        differ from the best of these where two nearly tie.
        """
        values = functools.partial(action_values, self.scenario.believed, self._rule.values, None)
        return self._for_each_state(observations, values)


class RMuThetaPolicy(_Baseline):
    """The rμθ rule: serve the highest product of reward, service rate and abandonment rate.

    With costs the score is μ (θ (r̄ + loss cost) + h), where θ is the abandonment rate: how fast a
    waiting customer loses value, times how fast it is served. Classes that lose none come last, in
    the order of μ r̄.
    """

    def __init__(
        self, scenario: ScenarioLike, *, seed: int | None = None, routing: str | None = None
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        served = [activity.customers for activity in self.scenario.network.activities]
        abandonment_rates = np.array([c.abandonment_rate for c in served])
        slopes = abandonment_rates + _TIE_BREAK * self.scenario.discount_rate
        offsets = np.array([c.abandonment_rate * c.loss_cost + c.holding_cost for c in served])
        self._rule = rules.LinearScores(slopes, costs=0 * slopes, offsets=offsets, by_rate=True)


class EpsilonGreedyPolicy(_Baseline):
    """Serve the highest expected reward rate, or with chance ``epsilon`` any non-empty class.

    ``epsilon=0`` is the greedy policy. ``redraw`` is as in ``ThompsonPolicy``.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        epsilon: float = 0.1,
        *,
        redraw: str = "step",
        seed: int | None = None,
        routing: str | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        self.epsilon = check_number("epsilon", epsilon, 0, 1)
        self.redraw = check_choice("redraw", redraw, REDRAWS)
        self._rule = rules.greedy_rule(class_constants(self.scenario))

    def rule(self) -> Any:
        at_events = self.redraw == "event"
        return self._rule._replace(epsilon=float(self.epsilon), only_at_events=at_events)


class PriorityPolicy(_Baseline):
    """Serve the first non-empty class in ``order``, which numbers classes from 1, as actions do.

    In a network, ``order`` numbers the activities from 1, and each station keeps to it.
    """

    def __init__(
        self, scenario: ScenarioLike, order: Sequence[int], *, routing: str | None = None
    ) -> None:
        super().__init__(scenario, routing=routing)
        size = len(self.scenario.network.activities)
        noun = "activities" if self.scenario.is_network else "classes"
        given = np.asarray(order)
        is_whole = given.dtype.kind in "iu"
        if not (is_whole and np.array_equal(np.sort(given.ravel()), np.arange(1, size + 1))):
            raise InputError(
                f"order: got {shorten(order)}. Accepted: each of the {noun} 1 to {size} once, "
                "the most urgent first."
            )
        self.order = tuple(given.ravel().tolist())
        # The scores halve along the order, so each activity outweighs all later ones together.
        # That decides where two stations want one customer.
        self._rule = rules.fixed_scores(0.5 ** np.argsort(self.order))


class RandomPolicy(_Baseline):
    """Serve a non-empty class, drawn uniformly at every step."""

    def __init__(
        self, scenario: ScenarioLike, *, seed: int | None = None, routing: str | None = None
    ) -> None:
        super().__init__(scenario, seed=seed, routing=routing)
        self._rule = rules.fixed_scores(np.ones(len(self.scenario.network.activities)))


class ClairvoyantPolicy(_Baseline):
    """Act as is best for the hidden truth. Regret is measured against this, so its own is 0.

    An observation does not show the truth. So ``predict`` needs the policy to be built from the
    environment that it acts in, or from a scenario that fixes every truth. ``evaluate`` does not.
    It sees hidden phases too, and for those ``predict`` always needs the environment.
    """

    sees_truth = True
    routes_streams = True

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        super().__init__(scenario, seed=seed)
        self._env = getattr(scenario, "unwrapped", None)
        self._regret: StepRegret = None
        self._served: Lanes | None = None
        caps = clairvoyant_of(self.scenario, "The clairvoyant").caps
        self.table_range = TableRange(caps) if np.isfinite(caps).any() else None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_regret": None, "_served": None}

    def allocate_memories(self, blocks: Blocks) -> Array:
        parts = parts_of(blocks.scenario.well_specified)
        joint_actions = max(math.prod(part.scenario.actions.sizes.tolist()) for part in parts)
        return blocks.allocate(Advantages, joint=joint_actions, level=1)

    def rule(self) -> Any:
        return self.rule_beside(self.scenario, self._regret)

    def rule_beside(self, scenario: Scenario, regret: StepRegret) -> Any:
        if isinstance(regret, TabledRegret):
            return BestUnderTruth(regret.tables)
        clairvoyant_of(scenario, "The clairvoyant")
        return rules.HighestTrueRate()

    def _show_truth(self, lanes: Lanes) -> None:
        means = self._true_means()
        blocks = lanes.blocks
        clairvoyant = clairvoyant_of(self.scenario)
        if len(means) not in (1, blocks.count):
            raise InputError(
                f"observation: got {blocks.count}. Accepted: one for each of the {len(means)} "
                "environments."
            )
        blocks.write(lanes.states, "true_mean", means)
        blocks.write(lanes.states, "reward_rate", reward_rates(self.scenario.well_specified, means))
        if self.scenario.has_hidden_phases:
            counters = blocks.read(lanes.states, "counters")
            counters[:, self.scenario.events.counters.shown :] = self._of_the_env("phases")
            blocks.write(lanes.states, "counters", counters)
        if not self.scenario.has_plain_queues:
            if self._served is not lanes:
                self._regret = clairvoyant.true_regret(blocks)
                self._served = lanes
            clairvoyant.refresh(self._regret, blocks, lanes.states, np.ones(blocks.count, np.bool_))

    def _true_means(self) -> Array:
        """The true mean of each unknown, with a row for each environment."""
        unknowns = self.scenario.well_specified.network.unknowns
        if self._env is None and not any(unknown.is_open for unknown in unknowns):
            return np.array([[unknown.prior_mean for unknown in unknowns]])
        means = [
            [u.family.true_mean_at(theta) for u, theta in zip(unknowns, row, strict=True)]
            for row in self._of_the_env("truth")
        ]
        return np.array(means)

    def _of_the_env(self, name: str) -> Array:
        """Read something hidden, with a row for each environment."""
        env: Any = self._env
        if env is None:
            instead = ", or fix every truth in the scenario" if name == "truth" else ""
            raise InputError(
                f"ClairvoyantPolicy.predict needs the {name}. Build the policy from its "
                f"environment, as ClairvoyantPolicy(env){instead}."
            )
        return np.atleast_2d(getattr(env, name) if hasattr(type(env), name) else env.get_attr(name))
