"""One policy on one set of episodes, cut into groups of blocks that threads can share."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from bayesqueue_gym import progress
from bayesqueue_gym.clairvoyant.yardstick import (
    averages_over_belief,
    build_yardstick,
    bytes_per_block,
    solve_lanes,
    why_no_regret,
)
from bayesqueue_gym.envs.spaces import check_actions
from bayesqueue_gym.envs.stepping import reset_lanes
from bayesqueue_gym.jit import Array, address_of
from bayesqueue_gym.model import streams
from bayesqueue_gym.model.observing import observe_blocks
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Blocks, State, class_constants
from bayesqueue_gym.records import allocate
from bayesqueue_gym.rollout.episodes import Episodes
from bayesqueue_gym.rollout.scoring import Accounts, Given, Ledger, Weighting, run_blocks, take_step
from bayesqueue_gym.rules.choice import Memory, SeeingTruth, faults_of_a_rule
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.threads import stop_if_cancelled, thread_map


def runs_compiled(policy: Any, scenario: Scenario, deterministic: bool = True) -> bool:
    """A policy built for another problem, or with its own ``predict``, sees only observations."""
    return (
        isinstance(policy, CompiledPolicy)
        and policy.acts_by_its_rule(deterministic)
        and (policy.sees_truth or policy.scenario.same_problem(scenario))
    )


class Player(Protocol):
    """A policy that runs in Python."""

    most_lanes: int

    def start(self, keys: Array, lengths: Array) -> Callable[[Array, Array, Array], Any]:
        """Begin these episodes. The result maps states, observations and masks to actions."""


class Tally:
    """What a player picked while a customer waited."""

    def __init__(self, class_count: int) -> None:
        self.picks, self.masked = np.zeros(class_count + 1, np.int64), 0

    def count(self, actions: Array, masks: Array) -> None:
        waiting = np.flatnonzero(masks[:, 1:].any(axis=1))
        self.picks += np.bincount(actions[waiting], minlength=len(self.picks))
        self.masked += len(waiting) - int(masks[waiting, actions[waiting]].sum())

    @property
    def masked_share(self) -> float:
        return float(self.masked / max(self.picks.sum(), 1))


class Rollout:
    def __init__(
        self,
        policy: CompiledPolicy | Player,
        scenario: Scenario,
        episodes: Episodes,
        serve_next: bool,
        meter: Any,
        sees_truth: bool = False,
    ) -> None:
        self.policy, self.scenario, self.episodes, self.meter = policy, scenario, episodes, meter
        self.weighting = Weighting(scenario.discount_factor, episodes.full_steps, serve_next)
        self.tally = Tally(scenario.num_classes)
        self.watch: Callable[[Array, Array, Array, float], None] | None = None
        """For a policy in Python: gets each step's observations, actions, regrets and weight."""
        # The actions of one who sees the truth are no function of the belief.
        self.sees_truth = sees_truth or getattr(policy, "sees_truth", False)
        self.averaged = not self.sees_truth and averages_over_belief(scenario)
        self.true = not self.averaged and not why_no_regret(scenario)

    def run(
        self, description: str, threads: int | None, of_meter: Sequence[str] = ()
    ) -> dict[str, Array]:
        """Each episode's ``regret`` and ``discounted_return``, and these fields of the meter's."""
        policy, lengths = self.policy, self.episodes.lengths
        # A compiled group should be a small part of the work; one in Python should be worth a call.
        most, room = (
            (512, 2**22) if isinstance(policy, CompiledPolicy) else (policy.most_lanes, 2**27)
        )
        block = Blocks(self.scenario, 1)
        each = block.bytes_of(State) + bytes_per_block(self.scenario, block)
        count = min(most, block.width * max(1, room // each))
        order = np.argsort(-lengths, kind="stable")
        groups = [order[start : start + count] for start in range(0, len(order), count)]
        with progress.task(description, int(lengths.sum())) as advance:

            def run_group(chosen: Array) -> dict[str, Array]:
                group = _Group(self, chosen)
                if isinstance(policy, CompiledPolicy):
                    self._run_compiled(policy, group, advance)
                else:
                    self._run_in_python(policy, group, advance)
                return group.totals(of_meter)

            if isinstance(policy, CompiledPolicy):  # Compile here, where Ctrl-C can interrupt it.
                first = _Group(self, order[:1])
                with faults_of_a_rule():
                    first.run(self._rule(policy, first), 0)
                parts = thread_map(run_group, groups, threads)
            else:
                parts = [run_group(group) for group in groups]
        places = np.argsort(order)
        return {name: np.concatenate([part[name] for part in parts])[places] for name in parts[0]}

    def _rule(self, policy: CompiledPolicy, group: "_Group") -> Any:
        if not self.sees_truth:
            return policy.rule()
        return SeeingTruth(policy.rule_beside(self.scenario, group.yardstick))

    def _run_compiled(
        self, policy: CompiledPolicy, group: "_Group", advance: Callable[[float], None]
    ) -> None:
        work = len(group.lengths) * self.scenario.num_classes**2
        stride = max(1, 2**23 // work)  # Short enough for Ctrl-C to be felt.
        for start in range(0, int(group.lengths[0]), stride):
            stop_if_cancelled()
            while not group.run(self._rule(policy, group), start + stride):
                policy.extend_tables()
            advance(float(np.clip(group.lengths - start, 0, stride).sum()))

    def _run_in_python(
        self, player: Player, group: "_Group", advance: Callable[[float], None]
    ) -> None:
        size, room = self.scenario.num_classes, _buffers(self.scenario, len(group.lengths))
        act, n = player.start(group.keys, group.lengths), len(group.lengths)
        actions = np.zeros(group.memories["action"].shape, np.int64)
        for time in range(int(group.lengths[0])):
            while group.lengths[n - 1] <= time:
                n -= 1
            observations, masks = (np.empty_like(part[:n]) for part in room)
            observe_blocks(group.constants, group.states, observations, masks)
            chosen = check_actions(act(group.states, observations, masks), (n,), size)
            self.tally.count(chosen, masks)
            actions.reshape(-1)[:n] = chosen
            group.memories["action"] = actions
            if self.watch is None:
                group.run(Given(), time + 1)
            else:
                weight = self.weighting.discount_factor ** min(time, self.weighting.full_steps)
                self.watch(observations, *group.watched_step(time, n), weight)
            advance(n)


def _buffers(scenario: Scenario, n: int) -> tuple[Array, Array]:
    """Room for ``n`` observations and their masks."""
    width, size = len(scenario.observation_names), scenario.num_classes
    return np.empty((n, width), np.float32), np.empty((n, size + 1), np.int8)


class _Group:
    """Some of a rollout's episodes, longest first, with all the memory that they need."""

    def __init__(self, rollout: Rollout, chosen: Array) -> None:
        policy, episodes = rollout.policy, rollout.episodes
        self.rollout, self.keys, self.lengths = (
            rollout,
            episodes.keys[chosen],
            episodes.lengths[chosen],
        )
        self.blocks = blocks = Blocks(rollout.scenario, len(chosen))
        self.constants, self.states = class_constants(rollout.scenario), blocks.allocate_states()
        self.yardstick = build_yardstick(rollout.scenario, blocks, rollout.true, rollout.averaged)
        self.ledgers = blocks.allocate(Ledger)
        self.meter_memories = allocate(rollout.meter.memory_type(blocks), blocks.number)
        blocks.write(self.states, "seed", self.keys)
        blocks.write(self.ledgers, "steps", self.lengths)
        everyone, shown = np.ones(len(chosen), np.bool_), _buffers(rollout.scenario, len(chosen))
        reset_lanes(self.constants, self.states, self.yardstick.rankings, everyone, True, *shown)
        solve_lanes(rollout.scenario, self.yardstick.oracle, blocks, self.states, 1)

        compiled = policy if isinstance(policy, CompiledPolicy) else None
        self.memories = compiled.allocate_memories(blocks) if compiled else blocks.allocate(Memory)
        with np.errstate(over="ignore"):
            self.memories["key"] = streams.branch(self.states["episode_key"], streams.POLICY)  # type: ignore[arg-type]
        if compiled and compiled.seed is not None:
            self.memories["key"] ^= np.random.SeedSequence(compiled.seed).generate_state(
                1, np.uint64
            )
        self._actions = np.zeros(blocks.width, np.int64)
        self._accounts = Accounts(
            self.yardstick, rollout.meter, self.meter_memories, self.ledgers, rollout.weighting
        )
        self._step = address_of(
            take_step, self.constants, self.states, 0, self._actions, self._accounts
        )

    def run(self, rule: Any, until: int) -> bool:
        return run_blocks(
            *(self.constants, self.states, rule, self.memories),
            *(self._step, self._actions, self._accounts, until),
        )

    def watched_step(self, time: int, n: int) -> tuple[Array, Array]:
        """Take the given actions. Return what the first ``n`` lanes served, and their regrets."""
        before = self.blocks.read(self.ledgers, "regret")
        self.run(Given(), time + 1)
        regrets = self.blocks.read(self.ledgers, "regret") - before
        return self.blocks.read(self.states, "serving")[:n], regrets[:n]

    def totals(self, of_meter: Sequence[str]) -> dict[str, Array]:
        ours = dict.fromkeys(("regret", "discounted_return"), self.ledgers)
        owners = ours | dict.fromkeys(of_meter, self.meter_memories)
        return {name: self.blocks.read(records, name) for name, records in owners.items()}
