"""Taking the luck of the next event out of what the critic sees.

An action changes a step's value by far less than the step's event does. So the reward gets
β (E V(s′) − V(s′)), where V is the learner's own critic. That has mean 0, and leaves the critic's
error free of the event's noise. The table of events says what can happen, but each one's chance is
fitted to the observations, so no rate is given away, but for how arrivals vary by slot. The
belief's move is averaged too where a reward is either high or low, and at an attempt. An event that
moves nobody cannot be fitted so, and has the table's chance.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from bayesqueue_gym.model.events import NONE, Event
from bayesqueue_gym.model.families.high_low import HighLow
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics import linear_systems
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.train.watching import Watching


class Averaging(Watching):
    """For a vector under ``on_empty="next"``. Set ``critic`` before the first step."""

    critic: Any

    def __init__(self, venv: Any, scenario: Scenario) -> None:
        super().__init__(venv, scenario)
        self._layout, unknowns, events = scenario.layout, scenario.network.unknowns, scenario.events
        self._families: dict[int, HighLow] = {
            u: own.family
            for u, own in enumerate(unknowns)
            if isinstance(own.family, HighLow)
            and own.truth is None
            and own.family.low < own.family.high
        }
        averaged = {unknowns[u].leader for u in self._families}
        self._held = np.zeros(self._layout.width, np.bool_)
        for columns, leader in zip(self._layout.beliefs, scenario.leaders, strict=True):
            self._held[columns] = leader not in averaged
        # Events that move customers alike cannot be told apart, so they are fitted jointly.
        self._leaves, self._joins = events.column("leaves"), events.column("joins")
        self._alike = (self._leaves == self._leaves[:, None]) & (
            self._joins == self._joins[:, None]
        )
        self._unseen = (self._leaves == self._joins) * events.column("rate") / scenario.step_rate
        self._exposure, self._seen_moves = np.eye(len(events)), np.zeros(len(events))

    def step_wait(self) -> VecEnvStepReturn:
        layout, network = self._layout, self._scenario.network
        waiting, busy = self._after_actions()
        shares = network.schedule.arrival_shares[network.schedule.slots_in(self._seen)]
        present = waiting + network.by_class(busy)
        counts = self._scenario.events.counts(waiting, busy, shares).astype(np.float64)
        for e, event in enumerate(self._scenario.events):
            if event.tries in self._families:
                counts[:, e] *= self._learned(self._seen, event.tries)[event.fails][0]
        still = layout.with_counts(self._seen, 0, busy)
        still[:, layout.queues] = present - layout.present(still)
        self._seen, rewards, dones, infos = self.venv.step_wait()
        reached = self._seen.copy()
        for i in np.flatnonzero(dones):
            reached[i] = infos[i]["terminal_observation"]
        reached[:, self._held] = still[:, self._held]
        still[:, layout.services.stop :] = reached[:, layout.services.stop :]  # The clock is sure.

        has_room = np.c_[present < self._capacities, np.ones(len(present), np.bool_)][
            :, self._joins
        ]
        each = linear_systems.solve(self._exposure * self._alike, self._seen_moves) + self._unseen
        chances, states = self._outcomes(still, counts * each, has_room)
        possible = chances != 0
        with torch.no_grad():
            rows = torch.from_numpy(np.vstack([reached, states[possible]]))
            values = self.critic(rows).numpy()[:, 0]
        chances[possible] *= values[len(reached) :]
        noise = values[: len(reached)] - chances.sum(axis=0)
        self._count(layout.present(reached) - present, counts, has_room)
        return self._seen, rewards - self._scenario.discount_factor * noise, dones, infos

    def _count(self, change: Array, counts: Array, has_room: Array) -> None:
        """Add to the least-squares fit, from the steps in which an event's effect could show."""
        left, joined = (
            np.where(own.any(axis=1), own.argmax(axis=1), NONE) for own in (change < 0, change > 0)
        )
        happened = (left[:, None] == self._leaves) & (joined[:, None] == self._joins)
        # A customer who finds the next class full looks like one who leaves.
        blocked = ((counts > 0) & ~has_room) @ (self._leaves[:, None] == self._leaves)
        shows = has_room & ~(blocked & (self._joins == NONE)) & (self._leaves != self._joins)
        causes = counts * shows
        self._exposure += causes.T @ causes
        self._seen_moves += (causes * happened).sum(axis=0)

    def _outcomes(self, still: Array, chances: Array, has_room: Array) -> tuple[Array, Array]:
        """The chance of each outcome in each environment, and the observation that it leads to."""
        outcomes = []
        for event, chance, room in zip(self._scenario.events, chances.T, has_room.T, strict=True):
            after = self._moved(still, event, room)
            if event.tries in self._families:
                after = self._learned(after, event.tries)[event.fails][1]
            if event.pays in self._families:
                outcomes += [(chance * p, own) for p, own in self._learned(after, event.pays)]
            else:
                outcomes.append((chance, after))
        outcomes.append((1 - chances.sum(axis=1), still))
        weights, states = map(np.stack, zip(*outcomes, strict=True))
        return weights.astype(np.float32), states

    def _learned(self, rows: Array, u: int) -> list[tuple[Array, Array]]:
        """The chances that unknown u gives high and low, each with the rows that would follow."""
        outcomes, leaders = [], self._scenario.leaders
        for share, belief in _rewards(self._families[u], rows[:, self._layout.beliefs[u]]):
            outcomes.append((share, learned := rows.copy()))
            for other in (other for other, own in enumerate(leaders) if own == leaders[u]):
                learned[:, self._layout.beliefs[other]] = belief
        return outcomes

    def _moved(self, still: Array, event: Event, has_room: Array) -> Array:
        network, waiting, busy = (
            self._scenario.network,
            self._layout.waiting(still).copy(),
            self._layout.in_service(still),
        )
        if event.frees in network.committed:
            busy[:, event.frees] -= 1
            waiting[:, network.class_of[event.frees]] += 1
        waiting[:, event.leaves] -= event.leaves != NONE
        waiting[:, event.joins] += has_room * (event.joins != NONE)
        return self._layout.with_counts(still, waiting, busy)


def _rewards(family: HighLow, shown: Array) -> list[tuple[Array, Array]]:
    """The chance of a high and of a low reward, each with the belief that it would show."""
    if not isinstance(family, TwoPoint):
        return [(shown[:, j] / shown.sum(axis=1), shown + np.eye(2)[j]) for j in range(2)]
    outcomes = []
    for good, bad in ((family.p_good, family.p_bad), (1 - family.p_good, 1 - family.p_bad)):
        chance = shown * good + (1 - shown) * bad
        outcomes.append((chance[:, 0], shown * good / np.maximum(chance, 1e-30)))
    return outcomes
