"""Playing through copies of a user's environment, and checking them against each other.

Copies take *shortcuts*: they leave out what ``layers`` takes to be without effect, and they are
blind to the truth. A *rehearsal*, a short stretch of random actions beside a whole copy, must show
that this changes nothing, or else whole copies are used. A user's own ``step`` sees every reward
and ``info``, so there the blind copy plays beside one that is not, in every step that is scored.
"""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import InputError, TruthSeenError
from bayesqueue_gym.evaluation import batches
from bayesqueue_gym.evaluation.calling import Caller, seeded_draws
from bayesqueue_gym.evaluation.wrapped.copies import Copies
from bayesqueue_gym.evaluation.wrapped.layers import has_own_step
from bayesqueue_gym.evaluation.wrapped.proxy import Feed
from bayesqueue_gym.evaluation.wrapped.stack import Stack
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.solving import why_no_regret
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array

REHEARSAL_KEYS = np.arange(4, dtype=np.uint64)
REHEARSAL_STEPS = 100
_MOST_IDLE_STEPS = 1_000
"""The layers may take this many steps before they must have passed one on to the core."""


class MismatchError(TruthSeenError):
    """Two copies differ. While a policy is scored, one of them is blind."""


class Lockstep:
    """Two blocks of copies that get the same actions. It raises where they differ in anything."""

    def __init__(self, leader: Copies, follower: Copies) -> None:
        self._leader = leader
        self._follower = follower
        self.names = leader.names

    def _both(self, method: str, *arguments: Any) -> Any:
        result = getattr(self._leader, method)(*arguments)
        try:
            if batches.equal(result, getattr(self._follower, method)(*arguments)):
                return result
        except InputError:
            pass
        raise MismatchError(
            f"{self.names} passes on something of the hidden truth: `truth`, info['regret'] or a "
            "reward that depends on it. Or else its copies share a generator or a state."
        )

    reset = functools.partialmethod(_both, "reset")
    show = functools.partialmethod(_both, "show")
    step = functools.partialmethod(_both, "step")
    pop_actions = functools.partialmethod(_both, "pop_actions")


def next_actions(copies: Copies | Lockstep, act: Callable[..., Any], n: int, masks: bool) -> Array:
    """The actions that reach the cores at the next step. A layer may take several at once."""
    for _ in range(_MOST_IDLE_STEPS):
        if (actions := copies.pop_actions(n)) is not None:
            return actions
        copies.step(act(*copies.show(n, masks)), n)
    raise InputError(f"scenario: {copies.names} does not pass its steps on.")


def rehearse(leader: Copies, follower: Copies, watch: Callable[..., Any] = id) -> bool | None:
    """Whether the two show the same observations and masks, and pass on the same actions.

    The answer is None if the leader itself fails. ``watch`` gets each batch of observations.
    """
    both = Lockstep(leader, follower)
    space = copy.deepcopy(leader.action_space)
    space.seed(0)

    def act(observations: Any, masks: Array | None) -> Any:
        watch(observations)
        if masks is None or space.shape != ():
            return batches.stack([space.sample() for _ in REHEARSAL_KEYS])
        return np.array([space.sample(row.astype(np.int8)) for row in masks])

    with seeded_draws(None, np.random.SeedSequence(0), True):
        try:
            both.reset()
            for _ in range(REHEARSAL_STEPS):
                next_actions(both, act, len(REHEARSAL_KEYS), True)
        except InputError as error:
            return False if isinstance(error, MismatchError) else None
    return True


class Wrappers:
    """A user's wrappers, on a scenario and an ``on_empty`` that may not be their own."""

    def __init__(self, stack: Stack, scenario: Scenario, on_empty: str) -> None:
        self.stack = stack
        self.scenario = scenario
        self.notes: list[str] = []
        options = dataclasses.replace(stack.options, on_empty=on_empty, ending="horizon")
        if options.reward == "regret" and why_no_regret(scenario):
            options = dataclasses.replace(options, reward="expected")
        if options.reward == "expected" and scenario.events.earnings_show_phases:
            options = dataclasses.replace(options, reward="sampled")
        self._telling_reward = options.reward_shows_truth(scenario)
        self._options: Any = vars(options) | {"render_mode": stack.core.render_mode}
        del self._options["max_episode_steps"]
        self.whole = False
        """Whether whole copies are needed, because the shortcuts failed their rehearsal."""
        if stack.is_as_made:
            return
        shortened = self.copies(blind=True)
        if shortened.holds_other_scenarios:
            self.notes.append(
                f"{shortened.names} holds environments of other scenarios, but the score is of "
                f"{scenario.label} alone. If it changes between them, pass each scenario in turn."
            )
        try:
            feeds = functools.partial(self.episode_feed, REHEARSAL_KEYS, 0, False)
            whole_copies = Copies(stack, feeds, REHEARSAL_KEYS, whole=True)
            self.whole = not rehearse(whole_copies, shortened)
        except InputError as error:  # A layer that the shortcut leaves out cannot be copied.
            self.notes.append(f"What the policy is shown could not be checked. In {error}")

    def copies(self, keys: Array = REHEARSAL_KEYS, steps: int = 0, blind: bool = False) -> Copies:
        """Copies that play the episodes of these keys, by default those of a rehearsal."""
        feeds = functools.partial(self.episode_feed, keys, steps, blind)
        return Copies(self.stack, feeds, keys, self.whole)

    def episode_feed(self, keys: Array, steps: int, blind: bool, rows: int | Array) -> Feed:
        source: Any
        if isinstance(rows, int):
            source = self._single._twin()
        else:
            source = BayesQueueVectorEnv(len(rows), self.scenario, **self._options)
        # The horizon lies past the scored steps, and only stops a layer that would step for ever.
        source.horizon = min(steps + _MOST_IDLE_STEPS, limits.HORIZON)
        return self.feed(source, keys[rows].tolist(), blind and self.scenario.hides_something)

    def feed(self, source: Any, seeds: int | list[int], blind: bool) -> Feed:
        options = {"scenario": self.scenario, "on_empty": self._options["on_empty"]}
        return Feed(source, seeds, options, blind, self._telling_reward)

    @functools.cached_property
    def _single(self) -> BayesQueueEnv:
        return BayesQueueEnv(self.scenario, **self._options)


class WrappedPlayer:
    """A policy that plays through copies of a user's wrappers. See ``group.Player``.

    Unless ``sees_truth`` is set, it raises as soon as its policy might see the truth.
    """

    most_lanes = 1024

    def __init__(self, caller: Caller, wrappers: Wrappers, sees_truth: bool) -> None:
        self._caller = caller
        self._wrappers = wrappers
        self._sees_truth = sees_truth
        self.cut = wrappers.stack.episode_length
        self.outlasts_training = False
        """Whether an entry left the observation space only after ``cut``, where training ends."""
        self._outside_in_training = np.zeros((), np.bool_)

    def start(self, keys: Array, lengths: Array) -> Callable[..., Array]:
        wrappers = self._wrappers
        caller = self._caller
        self._first = wrappers.copies(keys, int(lengths[0]), blind=not self._sees_truth)
        copies: Copies | Lockstep = self._first
        may_leak_truth = wrappers.whole or any(map(has_own_step, wrappers.stack.active))
        if may_leak_truth and wrappers.scenario.hides_something and not self._sees_truth:
            copies = Lockstep(wrappers.copies(keys, int(lengths[0])), self._first)
        copies.reset()
        caller.begin()
        steps = itertools.count()

        def act(states: Array, _: Array, masks: Array) -> Array:
            choose = functools.partial(self._choose, next(steps))
            return next_actions(copies, choose, len(masks), caller.takes_masks)

        return act

    def _choose(self, step: int, observations: Any, masks: Array | None) -> Any:
        if self.cut < self._wrappers.scenario.horizon and not self.outlasts_training:
            outside = batches.outside(self._wrappers.stack.spaces[0], observations)
            if step <= self.cut:
                self._outside_in_training = self._outside_in_training | outside
            else:
                self.outlasts_training = bool(np.any(outside & ~self._outside_in_training))
        return self._caller(observations, masks)

    @property
    def lacks_masks(self) -> bool:
        return self._first.lacks_masks
