"""One policy on one set of episodes, cut into groups that threads can share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from bayesqueue_gym.clairvoyant.solving import averages_over_belief, clairvoyant_of, why_no_regret
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Blocks, State
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rollout.episodes import Episodes
from bayesqueue_gym.rollout.group import Group, Plan, Player, Tally
from bayesqueue_gym.rollout.scoring import Weighting
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.system import progress
from bayesqueue_gym.system.threads import thread_map

Result = TypeVar("Result")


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
    ) -> None:
        self.policy, self.scenario, self.episodes = policy, scenario, episodes
        self.weighting = Weighting(scenario.discount_factor, episodes.full_steps, serve_next)
        self.control, self.tally = control, Tally(scenario.actions)
        # The actions of one who sees the truth are no function of the belief.
        self.sees_truth = sees_truth or getattr(policy, "sees_truth", False)
        self.averaged = with_regret and not self.sees_truth and averages_over_belief(scenario)
        self.true = with_regret and not self.averaged and not why_no_regret(scenario)

    def run(
        self, description: str, threads: int | None, of_control: Sequence[str] = ()
    ) -> dict[str, Array]:
        """Each episode's ``regret`` and ``discounted_return``, and these fields of the control."""
        lengths, names = self.episodes.lengths, ("regret", "discounted_return", *of_control)
        order = np.argsort(-lengths, kind="stable")
        with progress.task(description, int(lengths.sum())) as report:

            def run_group(chosen: Array) -> list[Array]:
                group = self.group(chosen)
                group.advance(int(lengths.max()), report)
                return list(map(group.read, names))

            parts = self.map(run_group, self.split(order, 512), threads)
        places = np.argsort(order)
        return {
            name: np.concatenate(own)[places]
            for name, own in zip(names, zip(*parts, strict=True), strict=True)
        }

    def split(self, order: Array, most_compiled: int) -> list[Array]:
        """Cut these episodes into those of each group, and compile what the groups will run.

        A compiled group should be a small part of the work; one in Python should be worth a call.
        """
        policy, block = self.policy, Blocks(self.scenario, 1)
        most, room = (
            (most_compiled, 2**22)
            if isinstance(policy, CompiledPolicy)
            else (policy.most_lanes, 2**27)
        )
        each = block.bytes_of(State)
        each += clairvoyant_of(self.scenario).bytes_per_block(block) if self.true else 0
        count = min(most, block.width * max(1, room // each))
        self.group(order[:1]).compile()
        return [order[start : start + count] for start in range(0, len(order), count)]

    def group(self, chosen: Array) -> Group:
        return Group(self, self.episodes.keys[chosen], self.episodes.lengths[chosen])

    def map(
        self, work: Callable[[Any], Result], items: Sequence[Any], threads: int | None
    ) -> list[Result]:
        """In threads, unless the policy runs in Python."""
        is_compiled = isinstance(self.policy, CompiledPolicy)
        return thread_map(work, items, threads) if is_compiled else list(map(work, items))
