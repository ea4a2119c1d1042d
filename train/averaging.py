"""Taking the luck of the next event out of what the critic sees.

An action changes a step's value by far less than the step's event does. So the reward gets
β (E V(s′) − V(s′)), where V is the learner's own critic. That has mean 0, and leaves the critic's
error free of the event's noise.

The table of events says what can happen. Each event's chance is fitted to the observations, so the
learner is given no rate, except for how arrivals vary by slot. An event that moves nobody cannot be
fitted, and has the table's chance. The belief's update is averaged too where a reward is either
high or low, and at an attempt.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from bayesqueue_gym.model.events import NONE, Event
from bayesqueue_gym.model.families.high_low import HighLow
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support import linear_systems
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.watching import Watching


class Averaging(Watching):
    """Wraps a vector environment under ``on_empty="next"``.

    Set ``critic`` before the first step.
    """

    critic: Any

    def __init__(self, venv: Any, scenario: Scenario) -> None:
        super().__init__(venv, scenario)
        self._layout = scenario.layout
        unknowns = scenario.network.unknowns
        events = scenario.events
        self._families: dict[int, HighLow] = {
            u: unknown.family
            for u, unknown in enumerate(unknowns)
            if isinstance(unknown.family, HighLow)
            and unknown.truth is None
            and unknown.family.low < unknown.family.high
        }
        # A belief whose update is not averaged is held at its old value on both sides of
        # E V(s′) − V(s′).
        averaged = {unknowns[u].leader for u in self._families}
        self._held = np.zeros(self._layout.width, np.bool_)
        for columns, leader in zip(self._layout.beliefs, scenario.leaders, strict=True):
            self._held[columns] = leader not in averaged
        # Events that move customers alike cannot be told apart, so they are fitted jointly.
        self._leaves = events.column("leaves")
        self._joins = events.column("joins")
        same_source = self._leaves == self._leaves[:, None]
        same_destination = self._joins == self._joins[:, None]
        self._alike = same_source & same_destination
        moves_nobody = self._leaves == self._joins
        self._unseen = moves_nobody * events.column("rate") / scenario.step_rate
        # These are the two sides of the fit's normal equations.
        self._exposure = np.eye(len(events))
        self._seen_moves = np.zeros(len(events))

    def step_wait(self) -> VecEnvStepReturn:
        layout = self._layout
        network = self._scenario.network
        waiting, busy = self._after_actions()
        shares = network.schedule.arrival_shares[network.schedule.slots_in(self._seen)]
        present = waiting + network.by_class(busy)
        counts = self._scenario.events.counts(waiting, busy, shares).astype(np.float64)
        for e, event in enumerate(self._scenario.events):
            if event.tries in self._families:
                chance_of_result, _ = self._learned(self._seen, event.tries)[event.fails]
                counts[:, e] *= chance_of_result
        # ``still`` is the observation that follows the actions if no event happens.
        still = layout.with_counts(self._seen, 0, busy)
        still[:, layout.queues] = present - layout.present(still)

        self._seen, rewards, dones, infos = self.venv.step_wait()
        reached = self._seen.copy()
        for i in np.flatnonzero(dones):
            reached[i] = infos[i]["terminal_observation"]
        reached[:, self._held] = still[:, self._held]
        # The place in the cycle of slots moves on alike under every event.
        clock = slice(layout.services.stop, None)
        still[:, clock] = reached[:, clock]

        # An event that joins no class reads the added last column, and so always has room.
        room_by_class = np.c_[present < self._capacities, np.ones(len(present), np.bool_)]
        has_room = room_by_class[:, self._joins]
        fitted = linear_systems.solve(self._exposure * self._alike, self._seen_moves)
        chance_per_count = fitted + self._unseen
        chances, states = self._outcomes(still, counts * chance_per_count, has_room)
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
        left = _first_class(change < 0)
        joined = _first_class(change > 0)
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
                _, after = self._learned(after, event.tries)[event.fails]
            if event.pays in self._families:
                for share, learned in self._learned(after, event.pays):
                    outcomes.append((chance * share, learned))
            else:
                outcomes.append((chance, after))
        outcomes.append((1 - chances.sum(axis=1), still))
        weights, states = map(np.stack, zip(*outcomes, strict=True))
        return weights.astype(np.float32), states

    def _learned(self, rows: Array, u: int) -> list[tuple[Array, Array]]:
        """The chances that unknown u gives high and low, each with the rows that would follow."""
        leaders = self._scenario.leaders
        outcomes: list[tuple[Array, Array]] = []
        for share, belief in _rewards(self._families[u], rows[:, self._layout.beliefs[u]]):
            learned = rows.copy()
            for other, leader in enumerate(leaders):
                if leader == leaders[u]:
                    learned[:, self._layout.beliefs[other]] = belief
            outcomes.append((share, learned))
        return outcomes

    def _moved(self, still: Array, event: Event, has_room: Array) -> Array:
        """The observations once the event has moved its customer."""
        network = self._scenario.network
        waiting = self._layout.waiting(still).copy()
        busy = self._layout.in_service(still)
        if event.frees in network.committed:
            busy[:, event.frees] -= 1
            waiting[:, network.class_of[event.frees]] += 1
        waiting[:, event.leaves] -= event.leaves != NONE
        waiting[:, event.joins] += has_room * (event.joins != NONE)
        return self._layout.with_counts(still, waiting, busy)


def _first_class(flags: Array) -> Array:
    """The first class that is flagged in each row, or ``NONE``."""
    return np.where(flags.any(axis=1), flags.argmax(axis=1), NONE)


def _rewards(family: HighLow, shown: Array) -> list[tuple[Array, Array]]:
    """The chance of a high and of a low reward, each with the belief that it would show."""
    if not isinstance(family, TwoPoint):
        return [(shown[:, j] / shown.sum(axis=1), shown + np.eye(2)[j]) for j in range(2)]
    outcomes = []
    for good, bad in ((family.p_good, family.p_bad), (1 - family.p_good, 1 - family.p_bad)):
        chance = shown * good + (1 - shown) * bad
        outcomes.append((chance[:, 0], shown * good / np.maximum(chance, 1e-30)))
    return outcomes
