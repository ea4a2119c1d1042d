"""The baselines that need no solver."""

from collections.abc import Sequence

import numpy as np

from bayesqueue_gym.errors import InputError, check_choice, check_number, shorten
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.clairvoyant import worth, worth_ranges
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.rules import heuristics as rules
from bayesqueue_gym.rules.policy import CompiledPolicy, Lanes

REDRAWS = ("step", "event")


class ThompsonPolicy(CompiledPolicy):
    """Draw each θ from its belief, and serve the class that would then earn fastest.

    ``redraw="step"`` draws at every step. ``"event"``, the paper's variant, draws only after an
    arrival or a departure; ``predict`` then takes row i of successive batches as one episode.
    """

    memory_kind = rules.HeldAction

    def __init__(
        self, scenario: ScenarioLike, *, redraw: str = "step", seed: int | None = None
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.redraw = check_choice("redraw", redraw, REDRAWS)

    def rule(self) -> rules.Thompson:
        return rules.Thompson(self.redraw == "event")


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
    """Serve the class that truly earns fastest. This is the yardstick: its regret is 0.

    An observation does not show the truth. So ``predict`` needs the policy to be built from the
    environment that it acts in, or from a scenario that fixes every truth. ``evaluate`` does not.
    """

    sees_truth = True

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        super().__init__(scenario, seed=seed)
        self._env = getattr(scenario, "unwrapped", None)

    def rule(self) -> rules.Clairvoyant:
        return rules.Clairvoyant()

    def _show_truth(self, lanes: Lanes) -> None:
        worths, n = self._worths(), lanes.blocks.count
        if len(worths) not in (1, n):
            raise InputError(
                f"observation: got {n}. Accepted: one for each of the {len(worths)} environments."
            )
        lanes.blocks.write(lanes.states, "worth", worths)

    def _worths(self) -> Array:
        scenario = self.scenario
        if self._env is not None:
            return np.array(
                [
                    [
                        worth(scenario, c, c.reward.true_mean_at(theta))
                        for c, theta in zip(scenario.classes, truth, strict=True)
                    ]
                    for truth in np.atleast_2d(self._env.truth)
                ]
            )
        low, high = worth_ranges(scenario)
        if np.any(low < high):
            raise InputError(
                "ClairvoyantPolicy.predict needs the truth. Build the policy from its "
                "environment, as ClairvoyantPolicy(env), or fix every truth in the scenario."
            )
        return np.atleast_2d(low)
