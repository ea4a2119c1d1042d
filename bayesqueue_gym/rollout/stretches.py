"""Independent runs of one policy in continuous time, measured over one stretch after another.

Lengths of time are given in *steps*, which are units of 1/m for the step rate m.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.engine.episodes import Episodes, draw_episodes
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import earnings
from bayesqueue_gym.rollout.occupancy import SUMS
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array

RUNS = 256
_OFFSET = math.sqrt(0.5)
"""With slots, stretches begin this late, so that none begins just as a shift takes its backlog."""


class Stretch(NamedTuple):
    """Each run's averages over some time. Flows are rates, and the last axis is the class."""

    present: Array
    waiting: Array
    arriving: Array
    """The arrivals at each class, including those who are turned away."""
    lost: Array
    entering: Array
    """The arrivals from outside the network."""
    placed: Array
    refused: Array
    """These are the flows of the streams, by placement and by stream."""
    in_service: Array
    served: Array
    """The completions. Here and in ``in_service``, the last axis is the activity."""
    reward_rate: Array
    time_in: Array
    """Each slot's share of the time."""
    waiting_in: Array
    """Each slot's part of the mean number who wait."""
    drift: Array
    """The rate of change of the relative values, which is 0 in the mean. See ``drift.py``."""
    present_while: Array
    """(runs, choices, classes): the part of ``present`` under each choice of the first station."""


def endless_episodes(
    scenario: Scenario, seeds: np.random.SeedSequence, count: int = RUNS
) -> Episodes:
    return draw_episodes(scenario, count, seeds, limits.HORIZON)


class Runs:
    """The episodes of a rollout whose control is ``OccupancySums``, in groups for the threads."""

    def __init__(
        self,
        rollout: Rollout,
        threads: int | None,
        report: Callable[[float], None],
        groups: Sequence[Array] = (),
    ) -> None:
        """``groups`` has the episodes of each group, if they are not to be split in halves."""
        self._rollout = rollout
        self._threads = threads
        self._report = report
        everyone = np.arange(len(rollout.episodes.keys))
        self._groups = list(map(rollout.group, groups or rollout.split(everyone, RUNS // 2)))
        self._steps_taken = 0
        self.world = rollout.world
        self.time = _OFFSET if self.world.slot_length else 0.0
        """The last stretch ended at this time."""
        self.true_means = self._read("true_mean")

    def _read(self, name: str) -> Array:
        return np.concatenate([group.read(name) for group in self._groups])

    def of_blocks(self, name: str) -> Array:
        """A field of ``Occupancy`` that has no axis of lanes, for each block of lanes in turn."""
        return np.concatenate([group.control_memories[name] for group in self._groups])

    def forget_waits(self) -> None:
        for group in self._groups:
            group.control_memories["histograms"] = 0

    def advance(self, steps: float, alignment: float = 1.0) -> Stretch:
        """Measure the next stretch.

        Some runs have gone past the end of the last one. So this one begins after the least gap
        that leaves them behind, and is a multiple of ``alignment``.
        """
        ahead = max(self._read("elapsed").max() - self.time, 0.0)
        opens = self.time + math.ceil(ahead / alignment) * alignment
        self.time = opens + steps
        for group in self._groups:
            group.control_memories["opens"] = opens
            group.control_memories["closes"] = self.time
        before = list(map(self._read, SUMS))
        while (left := self.time - self._read("elapsed").min()) > 0:
            self._steps_taken += math.ceil(left)
            self._rollout.map(
                lambda group: group.advance(self._steps_taken, self._report),
                self._groups,
                self._threads,
            )
        sums = {name: self._read(name) - old for name, old in zip(SUMS, before, strict=True)}
        return self._stretch({name: total / steps for name, total in sums.items()})

    def _stretch(self, means: dict[str, Array]) -> Stretch:
        """Work out a stretch from the sums of ``Occupancy``, each divided by its length."""
        world = self.world
        network = world.network
        table = world.events
        present = means["present"]
        busy = means["in_service"]
        event_rates = means["happened"] * world.step_rate
        flows = traffic.flows_by_class(table, event_rates)
        blocked = traffic.flows_by_class(table, means["overflowed"] * world.step_rate).arriving
        earned = event_rates * earnings(table, self.true_means)
        costs = present @ [c.holding_cost for c in network.classes]
        costs += blocked @ [c.loss_cost for c in network.classes]
        return Stretch(
            present=present,
            waiting=present - network.by_class(busy),
            arriving=flows.arriving,
            lost=flows.giving_up + blocked,
            entering=flows.entering,
            placed=flows.placed,
            refused=flows.refused,
            in_service=busy,
            served=event_rates @ (table.column("pays")[:, None] == np.arange(busy.shape[1])),
            reward_rate=earned.sum(axis=1) - costs,
            time_in=means["time_in"] if world.slot_length else np.ones_like(means["time_in"]),
            waiting_in=means["waiting_in"],
            drift=means["drift"] * world.step_rate,
            present_while=means["present_while"],
        )
