"""The baselines that need neither an index nor the optimum."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesqueue_gym.clairvoyant.closed_form import worth, worth_ranges
from bayesqueue_gym.clairvoyant.moves import is_open
from bayesqueue_gym.clairvoyant.yardstick import Yardstick, build_yardstick, solve_lanes, solved
from bayesqueue_gym.errors import InputError, TooLargeError, check_choice, check_number, shorten
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules import heuristics as rules
from bayesqueue_gym.rules.knowing import Knowing, NodeChances, OverWorlds
from bayesqueue_gym.rules.over_worlds import memory_sizes_of, over_worlds, range_of
from bayesqueue_gym.rules.policy import CompiledPolicy, Lanes
from bayesqueue_gym.rules.table_range import TableRange

REDRAWS = ("step", "event")


class ThompsonPolicy(CompiledPolicy):
    """Draw each θ from its belief, and act as the clairvoyant would if that were the truth.

    With the paper's queues that serves the class that would earn fastest. So does this policy
    where the clairvoyant is out of reach, and then ``follows_clairvoyant`` is False.

    ``redraw="step"`` draws at every step. ``"event"``, the paper's variant, draws only after an
    arrival or a departure; ``predict`` then takes row i of successive batches as one episode.
    """

    memory_kind: type[rules.HeldAction] = rules.HeldAction

    def __init__(
        self, scenario: ScenarioLike, *, redraw: str = "step", seed: int | None = None
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.redraw = check_choice("redraw", redraw, REDRAWS)
        self._rule: Any = rules.Thompson(redraw == "event")
        self.follows_clairvoyant = self.scenario.has_plain_queues
        if not self.follows_clairvoyant:
            with contextlib.suppress(TooLargeError):
                rule = over_worlds(self.scenario, "Thompson")
                self._rule = rule._replace(draws_once=True, only_at_events=redraw == "event")
                self.memory_kind, self.memory_sizes = NodeChances, memory_sizes_of(rule)
                self.follows_clairvoyant, self.table_range = True, range_of(self.scenario, rule)

    def rule(self) -> Any:
        return self._rule


class QMDPPolicy(CompiledPolicy):
    """Take the action whose value to the clairvoyant is best on average, under the belief.

    It plans for the queues as the clairvoyant does, but never explores. It is exact for ``known``
    and ``two_point`` classes. For the others it interpolates between up to 33 levels of the mean,
    and averages over 32 fixed draws. With too many unknowns or states it raises ``TooLargeError``.
    """

    memory_kind = NodeChances

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        super().__init__(scenario, seed=seed)
        self._rule = over_worlds(self.scenario, "QMDP")
        self.memory_sizes = memory_sizes_of(self._rule)
        self.table_range = range_of(self.scenario, self._rule)

    def rule(self) -> OverWorlds:
        return self._rule


class RMuThetaPolicy(CompiledPolicy):
    """The rμθ rule: serve the highest product of reward, service rate and abandonment rate.

    With costs the score is μ (θ (r̄ + loss cost) + h), where θ is the abandonment rate: how fast a
    waiting customer loses worth, times how fast it is served. Classes that lose none come last, in
    the order of μ r̄.
    """

    def rule(self) -> rules.RMuTheta:
        return self._rule

    @functools.cached_property
    def _rule(self) -> rules.RMuTheta:
        slopes, costs, nudge = [], [], 1e-9 * self.scenario.discount_rate
        for c in self.scenario.classes:
            slopes.append(c.service_rate * (c.abandonment_rate + nudge))
            costs.append(c.service_rate * (c.abandonment_rate * c.loss_cost + c.holding_cost))
        return rules.RMuTheta(np.array(slopes), np.array(costs))


class EpsilonGreedyPolicy(CompiledPolicy):
    """Serve the highest expected reward rate, or with chance ``epsilon`` any non-empty class.

    ``epsilon=0`` is the greedy policy. ``redraw`` is as in ``ThompsonPolicy``.
    """

    memory_kind = rules.HeldAction

    def __init__(
        self,
        scenario: ScenarioLike,
        epsilon: float = 0.1,
        *,
        redraw: str = "step",
        seed: int | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.epsilon = check_number("epsilon", epsilon, 0, 1)
        self.redraw = check_choice("redraw", redraw, REDRAWS)

    def rule(self) -> rules.EpsilonGreedy:
        return rules.EpsilonGreedy(self.epsilon, self.redraw == "event")


class PriorityPolicy(CompiledPolicy):
    """Serve the first non-empty class in ``order``, which numbers classes from 1, as actions do."""

    def __init__(self, scenario: ScenarioLike, order: Sequence[int]) -> None:
        super().__init__(scenario)
        size = self.scenario.num_classes
        given = np.asarray(order)
        if given.dtype.kind not in "iu" or not np.array_equal(
            np.sort(given.ravel()), np.arange(1, size + 1)
        ):
            raise InputError(
                f"order: got {shorten(order)}. Accepted: each of the classes 1 to {size} once, "
                "the most urgent first."
            )
        self.order = tuple(given.ravel().tolist())
        self._scores = size - np.argsort(self.order).astype(np.float64)

    def rule(self) -> rules.FixedScores:
        return rules.FixedScores(self._scores)


class RandomPolicy(CompiledPolicy):
    """Serve a non-empty class, drawn uniformly at every step."""

    def rule(self) -> rules.FixedScores:
        return rules.FixedScores(np.ones(self.scenario.num_classes))


class ClairvoyantPolicy(CompiledPolicy):
    """Act as is best for the hidden truth. This is the yardstick: its regret is 0.

    An observation does not show the truth. So ``predict`` needs the policy to be built from the
    environment that it acts in, or from a scenario that fixes every truth. ``evaluate`` does not.
    """

    sees_truth = True

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        super().__init__(scenario, seed=seed)
        self._env = getattr(scenario, "unwrapped", None)
        self._yardstick: Yardstick | None = None
        self._served: Lanes | None = None
        if not self.scenario.has_plain_queues:
            caps = solved(self.scenario, "The clairvoyant").moves.caps
            self.table_range = TableRange(np.where(is_open(self.scenario), caps, np.inf))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_yardstick": None}

    def rule(self) -> Any:
        return self.rule_beside(self.scenario, self._yardstick or Yardstick())

    def rule_beside(self, scenario: Scenario, yardstick: Yardstick) -> Any:
        if scenario.has_plain_queues:
            return rules.Clairvoyant()
        return Knowing(yardstick.oracle or solved(scenario, "The clairvoyant"))  # type: ignore[arg-type]

    def _show_truth(self, lanes: Lanes) -> None:
        worths, n = self._worths(), lanes.blocks.count
        if len(worths) not in (1, n):
            raise InputError(
                f"observation: got {n}. Accepted: one for each of the {len(worths)} environments."
            )
        lanes.blocks.write(lanes.states, "worth", worths)
        if not self.scenario.has_plain_queues:
            if self._yardstick is None or self._served is not lanes:
                self._yardstick = build_yardstick(self.scenario, lanes.blocks, True, False)
                self._served = lanes
            solve_lanes(self.scenario, self._yardstick.oracle, lanes.blocks, lanes.states)

    def _truths(self) -> Any:
        env: Any = self._env
        return env.truth if hasattr(type(env), "truth") else env.get_attr("truth")

    def _worths(self) -> Array:
        scenario = self.scenario
        if self._env is not None:
            return np.array(
                [
                    [
                        worth(scenario, c, c.reward.true_mean_at(theta))
                        for c, theta in zip(scenario.classes, truth, strict=True)
                    ]
                    for truth in np.atleast_2d(self._truths())
                ]
            )
        low, high = worth_ranges(scenario)
        if np.any(low < high):
            raise InputError(
                "ClairvoyantPolicy.predict needs the truth. Build the policy from its "
                "environment, as ClairvoyantPolicy(env), or fix every truth in the scenario."
            )
        return np.atleast_2d(low)
