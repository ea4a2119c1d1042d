"""One policy on one set of episodes, cut into groups that threads can share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from bayesqueue_gym.engine.episodes import Episodes
from bayesqueue_gym.engine.state import Blocks, State
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.group import Group, Plan, Player, Tally
from bayesqueue_gym.rollout.scoring import Weighting
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.solvers.clairvoyant.solving import (
    averages_over_belief,
    clairvoyant_of,
    why_no_regret,
)
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import thread_map

Result = TypeVar("Result")

_MOST_COMPILED_LANES = 512
"""``Rollout.run`` puts at most this many episodes of a compiled policy in one group."""
_COMPILED_GROUP_BYTES = 2**22
_PYTHON_GROUP_BYTES = 2**27
"""A group's states and regret tables fit in this many bytes, unless one block needs more."""


def runs_compiled(policy: Any, scenario: Scenario, deterministic: bool = True) -> bool:
    """A policy built for another problem, or with its own ``predict``, sees only observations."""
    return (
        isinstance(policy, CompiledPolicy)
        and policy.acts_by_its_rule(deterministic)
        and (policy.sees_truth or policy.scenario.same_problem(scenario))
    )


class Rollout(Plan):
    def __init__(
        self,
        policy: CompiledPolicy | Player,
        scenario: Scenario,
        episodes: Episodes,
        serve_next: bool,
        control: Any,
        sees_truth: bool = False,
        with_regret: bool = True,
        world: Scenario | None = None,
    ) -> None:
        self.policy = policy
        self.scenario = scenario
        self.world = world or scenario
        self.episodes = episodes
        self.weighting = Weighting(scenario.discount_factor, episodes.full_steps, serve_next)
        self.control = control
        self.tally = Tally(scenario.actions)
        # The actions of one who sees the truth are no function of the belief.
        self.sees_truth = sees_truth or getattr(policy, "sees_truth", False)
        self.averaged = with_regret and not self.sees_truth and averages_over_belief(scenario)
        self.true = with_regret and not self.averaged and not why_no_regret(scenario)

    def run(
        self, description: str, threads: int | None, of_control: Sequence[str] = ()
    ) -> dict[str, Array]:
        """Return ``regret``, ``discounted_return`` and the fields ``of_control``, by episode."""
        lengths = self.episodes.lengths
        names = ("regret", "discounted_return", *of_control)
        order = np.argsort(-lengths, kind="stable")
        with progress.task(description, int(lengths.sum())) as report:

            def run_group(chosen: Array) -> list[Array]:
                group = self.group(chosen)
                group.advance(int(lengths.max()), report)
                return list(map(group.read, names))

            parts = self.map(run_group, self.split(order, _MOST_COMPILED_LANES), threads)
        places = np.argsort(order)
        by_field = zip(*parts, strict=True)
        return {
            name: np.concatenate(pieces)[places]
            for name, pieces in zip(names, by_field, strict=True)
        }

    def split(self, order: Array, most_compiled: int) -> list[Array]:
        """Cut these episodes into those of each group, and compile what the groups will run.

        A compiled group should be a small part of the work; one in Python should be worth a call.
        """
        block = Blocks(self.scenario, 1)
        if isinstance(self.policy, CompiledPolicy):
            most_lanes = most_compiled
            most_bytes = _COMPILED_GROUP_BYTES
        else:
            most_lanes = self.policy.most_lanes
            most_bytes = _PYTHON_GROUP_BYTES
        block_bytes = block.bytes_of(State)
        if self.true:
            block_bytes += clairvoyant_of(self.scenario).bytes_per_block(block)
        count = min(most_lanes, block.width * max(1, most_bytes // block_bytes))
        self.group(order[:1]).compile()
        return [order[start : start + count] for start in range(0, len(order), count)]

    def group(self, chosen: Array) -> Group:
        return Group(self, self.episodes.keys[chosen], self.episodes.lengths[chosen])

    def map(
        self, work: Callable[[Any], Result], items: Sequence[Any], threads: int | None
    ) -> list[Result]:
        """Apply ``work`` to each item, in threads unless the policy runs in Python."""
        is_compiled = isinstance(self.policy, CompiledPolicy)
        return thread_map(work, items, threads) if is_compiled else list(map(work, items))
