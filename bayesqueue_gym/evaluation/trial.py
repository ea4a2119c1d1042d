"""One policy on one setup: checked when it is made, and then run."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesqueue_gym.agents.optimum import ExactDPPolicy
from bayesqueue_gym.compiling.sources import is_ours
from bayesqueue_gym.engine.episodes import (
    ACTING,
    EVALUATION,
    Episodes,
    draw_episodes,
    seed_sequence,
)
from bayesqueue_gym.envs.watching import IDLE_READ, IdleReads
from bayesqueue_gym.errors import InputError, SetupWarning, TruthSeenError, check_flag
from bayesqueue_gym.evaluation.calling import (
    Caller,
    DirectPlayer,
    check_policy,
    owner_of,
    seeded_draws,
)
from bayesqueue_gym.evaluation.diagnosis import notes_on_learning, notes_on_masks
from bayesqueue_gym.evaluation.rare_episodes import allowance_for_unseen, notes_on_coverage
from bayesqueue_gym.evaluation.result import Evaluation
from bayesqueue_gym.evaluation.setup import choose_setup, scenario_of
from bayesqueue_gym.evaluation.step_bias import notes_on_steps
from bayesqueue_gym.evaluation.wrapped.player import WrappedPlayer, Wrappers
from bayesqueue_gym.evaluation.wrapped.stack import Stack
from bayesqueue_gym.model.coverage import WHOLE_MODEL, Coverage
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.innovations import InnovationControl, without_innovations, worth_fitting
from bayesqueue_gym.rollout.runner import Rollout, runs_compiled
from bayesqueue_gym.rollout.scoring import NoControl
from bayesqueue_gym.rules.policy import BuiltInPolicy
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value, why_no_regret
from bayesqueue_gym.solvers.optimum.bounds import Bounds
from bayesqueue_gym.solvers.optimum.certify import certified_regret, solve_optimum
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import is_surely_below, standard_error

SCORING = Coverage("scoring a policy", WHOLE_MODEL)
"""The keys of a scenario that the estimates of a value and of the long run allow for."""


class Trial:
    def __init__(
        self,
        policy: Any,
        source: Stack | Scenario | None,
        name: str,
        *,
        horizon: float | None = None,
        on_empty: str | None = None,
        deterministic: bool = True,
        threads: int | None = None,
        comparing: bool = False,
    ) -> None:
        self.policy = owner_of(policy)
        if source is not None and isinstance(self.policy, BuiltInPolicy):
            self.policy = self.policy.for_task(scenario_of(source))
        self.name = name
        self.threads = threads
        self.deterministic = check_flag("deterministic", deterministic)
        check_policy(self.policy)
        self.setup = choose_setup(self.policy, source, on_empty, horizon, comparing)
        self.caller = Caller(self.policy, deterministic, self.setup.action_space)
        SCORING.check(self.setup.scenario)
        self._label = f"{name}: " if comparing else ""
        self.notes: tuple[str, ...] = ()
        self._is_diagnosed = False
        self.bounds = Bounds()
        """What the caller knows of the optimum."""
        self.warn(self.setup.notes)

    def run(self, episodes: int, seed: int, sharpen: bool, watch: Any = None) -> Evaluation:
        """Score the policy, and score it again under the hidden truth if it depends on that.

        ``watch`` is as in ``Rollout``, and keeps the policy in Python.
        """
        check_flag("sharpen", sharpen)
        try:
            sees_truth = getattr(self.policy, "sees_truth", False)
            return self._run(episodes, seed, sharpen, watch, sees_truth)
        except TruthSeenError as reason:
            if watch is not None:
                raise TruthSeenError(f"policy: {reason} So no optimum applies to it.") from None
            self.warn(
                [
                    f"{reason} The regret is right, but taken under the hidden truth and not "
                    "sharpened, and a policy that is shown the truth can beat the optimum."
                ]
            )
        return self._run(episodes, seed, False, watch, True)

    def _run(
        self, episodes: int, seed: int, sharpen: bool, watch: Any, sees_truth: bool
    ) -> Evaluation:
        setup = self.setup
        scenario = setup.scenario
        sharpen = sharpen and not sees_truth
        if sharpen and (scenario.fixes_truth or setup.horizon is not None):
            raise InputError("sharpen: it needs a scenario with no fixed truth, and no horizon.")
        drawn = draw_episodes(scenario, episodes, seed_sequence(seed, EVALUATION), setup.horizon)
        control: Any = NoControl()
        offset = 0.0
        no_regret = why_no_regret(scenario)
        if sharpen:
            control, offset = solve_optimum(scenario).control_variate()
        elif no_regret:
            control = InnovationControl(sees_truth)
        fits = bool(no_regret) and worth_fitting(episodes, len(scenario.network.unknowns))
        control_fields = ("sums",) if fits else ()
        with self.playing(drawn, seed, control, sees_truth, watch) as rollout:
            totals = rollout.run(f"Evaluating {self.name}", self.threads, control_fields)

        regrets = totals["regret"] + offset
        returns = totals["discounted_return"]
        if no_regret:
            # Without a clairvoyant, the total named "regret" is minus the episode's value.
            values = without_innovations(-regrets, totals["sums"]) if fits else -regrets
            regrets = np.full(episodes, math.nan)
            best = math.nan
            value = float(values.mean())
            value_se = standard_error(values)
        else:
            best, best_se = clairvoyant_value(scenario)
            values = best - regrets
            value = best - float(regrets.mean())
            value_se = math.hypot(standard_error(regrets), best_se)
        is_built_in = is_ours(type(self.policy).__module__)
        is_clairvoyant = is_built_in and getattr(self.policy, "sees_truth", False)
        if not is_clairvoyant:
            self.warn(self._notes_on_bounds(regrets, values))
        if not self._is_diagnosed:
            self.warn(notes_on_learning(self.policy, setup, regrets))
        self.warn(notes_on_steps(scenario))
        is_optimum = self._plays_optimally()
        unseen_loss = (
            0.0
            if no_regret or is_clairvoyant
            else allowance_for_unseen(scenario.well_specified, regrets)
        )
        if is_optimum and sharpen:  # The bracket has settled what rare episodes can add.
            optimum = solve_optimum(scenario)
            unseen_loss = optimum.upper - optimum.lower
        else:
            self.warn(notes_on_coverage(scenario.well_specified, -values, unseen_loss))
        return Evaluation(
            regret=float(regrets.mean()),
            regret_se=standard_error(regrets),
            value=value,
            value_se=value_se,
            discounted_return=float(returns.mean()),
            discounted_return_se=standard_error(returns),
            clairvoyant_value=best,
            episodes=episodes,
            steps=int(drawn.lengths.sum()),
            seed=seed,
            regrets=regrets,
            returns=returns,
            scenario=scenario,
            on_empty=setup.on_empty,
            observation=setup.observation,
            wrappers=setup.wrappers.stack.names if setup.wrappers else (),
            horizon=setup.horizon,
            deterministic=self.deterministic,
            sharpened=sharpen,
            masked_share=rollout.tally.masked_share,
            warnings=self.notes,
            values=values,
            no_regret=no_regret,
            sees_truth=bool(sees_truth),
            is_optimum=is_optimum,
            unseen_loss=unseen_loss,
        )

    def _plays_optimally(self) -> bool:
        setup = self.setup
        scenario = setup.scenario
        is_plain = not (setup.wrappers or setup.horizon)
        is_plain &= not (
            scenario.fixes_truth or scenario.has_hidden_phases or scenario.is_misspecified
        )
        is_solver = type(self.policy) is ExactDPPolicy and self.policy.criterion == "discounted"
        return is_plain and is_solver and self.policy.scenario.same_problem(scenario)

    @contextlib.contextmanager
    def playing(
        self,
        episodes: Episodes,
        seed: int,
        control: Any,
        sees_truth: bool,
        watch: Any = None,
        with_regret: bool = True,
        world: Scenario | None = None,
    ) -> Iterator[Rollout]:
        """Yield a rollout to run inside the block, and then warn of what was amiss in the play.

        ``world`` is a variant of the scenario, of which the episodes then are.
        """
        setup = self.setup
        player = self._player(watch is None, sees_truth, world)
        serve_next = setup.on_empty == "next"
        everywhere = bool(setup.wrappers) or not self.deterministic
        rollout = Rollout(
            player, setup.scenario, episodes, serve_next, control, sees_truth, with_regret, world
        )
        rollout.watch = watch
        with (
            seeded_draws(self.policy, seed_sequence(seed, ACTING), everywhere),
            IdleReads() as idle,
        ):
            yield rollout
        if player is not self.policy:
            if idle.found:
                self.warn([IDLE_READ])
            self.warn(self._notes_on_play(player))
            on_masks = notes_on_masks(self.policy, setup, rollout.tally)
            self._is_diagnosed = bool(on_masks)
            self.warn(on_masks)

    def _player(self, may_compile: bool, sees_truth: bool, world: Scenario | None) -> Any:
        setup = self.setup
        if wrappers := setup.wrappers:
            if world is not None:
                wrappers = Wrappers(wrappers.stack, world, setup.on_empty)
            return WrappedPlayer(self.caller, wrappers, sees_truth)
        if may_compile and runs_compiled(self.policy, setup.scenario, self.deterministic):
            return self.policy
        return DirectPlayer(self.caller, setup.scenario, setup.observation)

    def _notes_on_bounds(self, regrets: Array, values: Array) -> list[str]:
        """A note if the result beats the optimum, which no policy that must learn the truth can."""
        scenario = self.setup.scenario
        bounds = self.bounds
        if scenario.fixes_truth or self.setup.horizon is not None:
            return []
        least = certified_regret(scenario) if bounds.regret is None else bounds.regret
        if least and is_surely_below(regrets, least):
            fact = f"The regret, {regrets.mean():.4g}, is below the optimum's, {least:.4g} or more"
        elif least is None and bounds.value is not None and is_surely_below(-values, -bounds.value):
            fact = f"The value, {values.mean():.6g}, is above the bound {bounds.value:.6g}"
        else:
            return []
        return [
            f"{fact}, by more than chance allows. Either the policy sees the hidden truth, or "
            "these episodes miss a rare and costly truth, and more are needed."
        ]

    def _notes_on_play(self, player: WrappedPlayer | DirectPlayer) -> list[str]:
        notes = []
        if not self.deterministic and not self.caller.takes_deterministic:
            notes.append("deterministic=False has no effect: the policy takes no such argument.")
        if player.lacks_masks and self.caller.takes_masks:
            notes.append(
                "The wrappers change the actions and not the masks, so the policy got no masks. "
                "Give the wrapper an action_masks method."
            )
        if isinstance(player, WrappedPlayer) and player.outlasts_training:
            notes.append(
                f"After step {player.cut:,}, where training episodes end, the wrappers show "
                "values outside their observation space, as a clock does. The policy never met "
                f"those. Train without that, or pass horizon={player.cut} to score so many steps."
            )
        return notes

    def warn(self, notes: list[str]) -> None:
        self.notes += tuple(notes)
        for note in notes:
            warnings.warn(self._label + note, SetupWarning, stacklevel=5)
