"""Some episodes that run side by side, with all the memory that they need."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from bayesqueue_gym.clairvoyant.interface import regret_writer
from bayesqueue_gym.clairvoyant.solving import clairvoyant_of, step_regrets
from bayesqueue_gym.compiling.records import allocate
from bayesqueue_gym.envs.stepping import reset_lanes
from bayesqueue_gym.model import streams
from bayesqueue_gym.model.actions import Actions
from bayesqueue_gym.model.constants import class_constants
from bayesqueue_gym.model.observing import observe_blocks
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Blocks
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rollout.scoring import Given, Scoring, Totals, Weighting, adjuster, run_blocks
from bayesqueue_gym.rules.choice import Memory, as_it_is_called, compile_rule
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.system.threads import stop_if_cancelled


class Player(Protocol):
    """A policy that runs in Python."""

    most_lanes: int

    def start(self, keys: Array, lengths: Array) -> Callable[[Array, Array, Array], Any]:
        """Begin these episodes. The result maps states, observations and masks to actions."""


class Tally:
    """What a player picked while a customer waited, at each station."""

    def __init__(self, actions: Actions) -> None:
        self._actions, self.masked = actions, 0
        self.picks = np.zeros(actions.width, np.int64)
        """By the entries of a mask."""

    def count(self, picked: Array, masks: Array) -> None:
        firsts = self._actions.firsts
        lanes, stations = np.nonzero(np.add.reduceat(masks, firsts, 1, np.int64) > masks[:, firsts])
        entries = (self._actions.by_station(picked) + firsts)[lanes, stations]
        self.picks += np.bincount(entries, minlength=len(self.picks))
        self.masked += len(lanes) - int(masks[lanes, entries].sum())

    @property
    def masked_share(self) -> float:
        return float(self.masked / max(self.picks.sum(), 1))


class Plan:
    """What all groups of one run share."""

    policy: CompiledPolicy | Player
    scenario: Scenario
    weighting: Weighting
    control: Any
    sees_truth: bool
    true: bool
    averaged: bool
    """Which kind of regret is added up, if any."""
    tally: Tally
    watch: Callable[[Array, Array, Array, float], None] | None = None
    """For a policy in Python: gets each step's observations, actions, regrets and weight."""


class Group:
    """The episodes come longest first."""

    def __init__(self, plan: Plan, keys: Array, lengths: Array) -> None:
        self._plan, self._keys, self._lengths, self._time = plan, keys, lengths, 0
        scenario, everyone = plan.scenario, np.ones(len(keys), np.bool_)
        self._blocks = blocks = Blocks(scenario, len(keys))
        self._constants, self._states = class_constants(scenario), blocks.allocate_states()
        self._regret = step_regrets(blocks, scenario, plan.true, plan.averaged)[plan.averaged]
        self._control_memories = allocate(plan.control.memory_type(blocks), blocks.number)
        self._writer = regret_writer(self._regret)
        self._adjuster = adjuster(plan.control, self._control_memories)
        totals = blocks.allocate(Totals)
        self._scoring = Scoring(self._writer.frame, self._adjuster.frame, totals, plan.weighting)
        blocks.write(self._states, "seed", keys)
        blocks.write(totals, "steps", lengths)
        reset_lanes(self._constants, self._states, everyone, True)
        if plan.true:
            clairvoyant_of(scenario).refresh(self._regret, blocks, self._states, everyone, 1)

        compiled = self._compiled = plan.policy if isinstance(plan.policy, CompiledPolicy) else None
        self._memories = compiled.allocate_memories(blocks) if compiled else blocks.allocate(Memory)
        with np.errstate(over="ignore"):
            self._memories["key"] = streams.branch(self._states["episode_key"], streams.POLICY)  # type: ignore[arg-type]
        if compiled and compiled.seed is not None:
            self._memories["key"] ^= np.random.SeedSequence(compiled.seed).generate_state(
                1, np.uint64
            )
        self._act: Any = None

    def compile(self) -> None:
        """Take one step of a group that is then thrown away, before any thread starts.

        That compiles what a step needs, where Ctrl-C can interrupt it.
        """
        compile_rule(self._constants, self._states, self._memories, self._rule())
        self._run(1)

    def advance(self, until: int, report: Callable[[float], None]) -> None:
        """Run to step ``until``, or to the end. ``report`` gets the numbers of steps taken."""
        until = min(until, int(self._lengths[0]))
        work = len(self._lengths) * len(self._plan.scenario.network.activities) ** 2
        stride = max(1, 2**23 // work) if self._compiled else 1  # So that Ctrl-C is felt.
        while (start := self._time) < until:
            self._time = min(start + stride, until)
            if self._compiled:
                stop_if_cancelled()
                while not self._run(self._time):
                    self._compiled.extend_tables()
                report(float(np.clip(self._lengths - start, 0, self._time - start).sum()))
            else:
                report(self._step_in_python(start))

    def read(self, name: str) -> Array:
        """A field of the totals, of the control's memory or of the state, by episode."""
        records = self._scoring.totals, self._control_memories, self._states
        return self._blocks.read(next(r for r in records if name in (r.dtype.names or ())), name)

    def _rule(self) -> Any:
        policy, scenario, sees_truth = self._compiled, self._plan.scenario, self._plan.sees_truth
        if not policy:
            return Given()
        rule = policy.rule_beside(scenario, self._regret) if sees_truth else policy.rule()
        return as_it_is_called(rule, scenario, sees_truth)

    def _run(self, until: int) -> bool:
        lanes = self._constants, self._states
        return run_blocks(*lanes, self._rule(), self._memories, self._scoring, until)

    def _step_in_python(self, time: int) -> int:
        plan, space, n = (
            self._plan,
            self._plan.scenario.actions,
            int(np.count_nonzero(self._lengths > time)),
        )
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
        self._actions.reshape(-1)[: chosen.size] = chosen.ravel()
        self._memories["action"] = self._actions.swapaxes(1, 2)
        before = self.read("regret") if plan.watch else 0
        self._run(time + 1)
        if plan.watch:
            served, regrets = self.read("serving")[:n], self.read("regret") - before
            weight = plan.weighting.discount_factor ** min(time, plan.weighting.full_steps)
            plan.watch(observations, served.reshape(chosen.shape), regrets[:n], weight)
        return n
