"""Some episodes that run side by side, with all the memory that they need.

Each episode is a *lane*, and a *block* is the lanes that one record holds. A compiled policy has a
*rule*, which chooses inside the kernel. Any other policy is asked in Python at each step, and the
rule ``Given`` then leaves its actions as they are.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from bayesqueue_gym.compiling.records import allocate
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.observing import observe_blocks
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.envs.stepping import reset_lanes
from bayesqueue_gym.model import random_numbers
from bayesqueue_gym.model.actions import Actions
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.scoring import Given, Scoring, Totals, Weighting, adjuster, run_blocks
from bayesqueue_gym.rules.choice import Memory, as_it_is_called, compile_rule
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.rules.routing import LEFT_TO_THE_RULE, SHORTEST_QUEUE
from bayesqueue_gym.solvers.clairvoyant.interface import regret_writer
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_of, step_regrets
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import stop_if_cancelled

_WORK_PER_CALL = 2**23
"""A kernel returns after about this many steps × lanes × activities², so that Ctrl-C is felt."""


class Player(Protocol):
    """A player is a policy that runs in Python."""

    most_lanes: int

    def start(self, keys: Array, lengths: Array) -> Callable[[Array, Array, Array], Any]:
        """Begin these episodes. The result maps states, observations and masks to actions."""


class Tally:
    """A tally counts what a player picked while a customer waited, at each station."""

    def __init__(self, actions: Actions) -> None:
        self._actions = actions
        self.masked = 0
        """This counts the picks that the mask did not allow."""
        self.picks = np.zeros(actions.width, np.int64)
        """This counts how often each entry of the action mask was picked."""

    def count(self, picked: Array, masks: Array) -> None:
        firsts = self._actions.firsts
        # A station's first entry is idling, so any other allowed entry means that someone waits.
        allowed = np.add.reduceat(masks, firsts, 1, np.int64)
        lanes, stations = np.nonzero((allowed > masks[:, firsts]) & self._actions.can_be_wasted)
        entries = (self._actions.by_decision(picked) + firsts)[lanes, stations]
        self.picks += np.bincount(entries, minlength=len(self.picks))
        self.masked += len(lanes) - int(masks[lanes, entries].sum())

    @property
    def masked_share(self) -> float:
        return float(self.masked / max(self.picks.sum(), 1))


class Plan:
    """A plan holds what all groups of one run share."""

    policy: CompiledPolicy | Player
    scenario: Scenario
    world: Scenario
    """The episodes are of this. It is ``scenario``, or a variant that the policy does not know."""
    weighting: Weighting
    control: Any
    """The control variate adjusts each step's regret, or gathers other figures along the way."""
    sees_truth: bool
    true: bool
    averaged: bool
    """``true`` adds up the regret under the truth, and ``averaged`` its mean over the belief."""
    tally: Tally
    watch: Callable[[Array, Array, Array, float], None] | None = None
    """If the policy runs in Python, each step calls this with its observations, actions, regrets
    and discount weight."""


class Group:
    """A group runs some episodes side by side. They must be given longest first.

    Each has a random seed in ``keys``, and a number of steps in ``lengths``.
    """

    def __init__(self, plan: Plan, keys: Array, lengths: Array) -> None:
        self._plan = plan
        self._keys = keys
        self._lengths = lengths
        self._time = 0
        scenario = plan.scenario
        everyone = np.ones(len(keys), np.bool_)
        self._blocks = blocks = Blocks(plan.world, len(keys))
        self._constants = class_constants(plan.world)
        self._known_constants = class_constants(scenario)
        self._states = blocks.allocate_states()
        true_regret, averaged_regret = step_regrets(blocks, scenario, plan.true, plan.averaged)
        self._regret = averaged_regret if plan.averaged else true_regret
        self.control_memories = allocate(plan.control.memory_type(blocks), blocks.number)
        self._writer = regret_writer(self._regret)
        self._adjuster = adjuster(plan.control, self.control_memories)
        totals = blocks.allocate(Totals)
        true_constants = class_constants(plan.world.well_specified)
        frames = self._writer.frame, self._adjuster.frame
        self._scoring = Scoring(*frames, totals, plan.weighting, true_constants)
        blocks.write(self._states, "seed", keys)
        blocks.write(totals, "steps", lengths)
        reset_lanes(self._constants, true_constants, self._states, everyone, True)
        if plan.true:
            clairvoyant_of(scenario).refresh(
                self._regret, blocks, self._states, everyone, threads=1
            )

        compiled = plan.policy if isinstance(plan.policy, CompiledPolicy) else None
        self._compiled = compiled
        self._memories = compiled.allocate_memories(blocks) if compiled else blocks.allocate(Memory)
        episode_keys: Any = self._states["episode_key"]
        with np.errstate(over="ignore"):
            self._memories["key"] = random_numbers.branch(episode_keys, random_numbers.POLICY)
        if compiled and compiled.seed is not None:
            policy_key = np.random.SeedSequence(compiled.seed).generate_state(1, np.uint64)
            self._memories["key"] ^= policy_key
        self._act: Any = None

    def compile(self) -> None:
        """Compile what a step needs before any thread starts, where Ctrl-C can interrupt it.

        This group takes an idle step for that, so throw it away afterwards. The rule is not asked,
        since a user's rule may count its calls.
        """
        compile_rule(self._known_constants, self._states, self._memories, self._rule())
        self._run(0)
        lanes = self._constants, self._known_constants, self._states
        run_blocks(*lanes, Given(), SHORTEST_QUEUE, self._blocks.allocate(Memory), self._scoring, 1)

    def advance(self, until: int, report: Callable[[float], None]) -> None:
        """Run to step ``until``, or to the end. ``report`` gets the numbers of steps taken."""
        until = min(until, int(self._lengths[0]))
        work = len(self._lengths) * len(self._plan.scenario.network.activities) ** 2
        stride = max(1, _WORK_PER_CALL // work) if self._compiled else 1
        while self._time < until:
            start = self._time
            self._time = min(start + stride, until)
            if self._compiled:
                stop_if_cancelled()
                while not self._run(self._time):
                    self._compiled.extend_tables()
                steps_taken = np.clip(self._lengths - start, 0, self._time - start)
                report(float(steps_taken.sum()))
            else:
                report(self._step_in_python(start))

    def read(self, name: str) -> Array:
        """Return a field of the totals, of the control's memory or of the state, by episode."""
        records = self._scoring.totals, self.control_memories, self._states
        holder = next(record for record in records if name in (record.dtype.names or ()))
        return self._blocks.read(holder, name)

    def _rule(self) -> Any:
        policy = self._compiled
        scenario = self._plan.scenario
        sees_truth = self._plan.sees_truth
        if not policy:
            return Given()
        rule = policy.rule_beside(scenario, self._regret) if sees_truth else policy.rule()
        return as_it_is_called(rule, scenario, sees_truth)

    def _run(self, until: int) -> bool:
        """Run to step ``until``. Return False if a table of the rule must be extended first."""
        lanes = self._constants, self._known_constants, self._states
        routing = self._compiled.routing_rule if self._compiled else LEFT_TO_THE_RULE
        return run_blocks(*lanes, self._rule(), routing, self._memories, self._scoring, until)

    def _step_in_python(self, time: int) -> int:
        """Take one step in the episodes that are still running, and return their number."""
        plan = self._plan
        space = plan.scenario.actions
        n = int(np.count_nonzero(self._lengths > time))
        if self._act is None and not isinstance(plan.policy, CompiledPolicy):
            self._act = plan.policy.start(self._keys, self._lengths)
            self._actions = np.zeros(
                (self._blocks.number, self._blocks.width, len(space.sizes)), np.int64
            )
        observations = np.empty((n, plan.scenario.layout.width), np.float32)
        masks = np.empty((n, space.width), np.int8)
        observe_blocks(self._constants, self._states, observations, masks)
        chosen = space.check(self._act(self._states, observations, masks), n)
        plan.tally.count(chosen, masks)
        # The running episodes come first. The memories take actions by block, decision and lane.
        self._actions.reshape(-1)[: chosen.size] = chosen.ravel()
        self._memories["action"] = self._actions.swapaxes(1, 2)
        before = self.read("regret") if plan.watch else 0
        self._run(time + 1)
        if plan.watch:
            served = self.read("serving")[:n]
            regrets = self.read("regret") - before
            weight = plan.weighting.discount_factor ** min(time, plan.weighting.full_steps)
            plan.watch(observations, served.reshape(chosen.shape), regrets[:n], weight)
        return n
