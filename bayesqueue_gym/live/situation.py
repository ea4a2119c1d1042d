"""What a scheduler knows, and how each row of the table of events changes it."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesqueue_gym.envs.spaces import check_observations, observation_space
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.model.events import NONE, Event
from bayesqueue_gym.model.families.family import Belief
from bayesqueue_gym.model.families.two_point import CERTAIN, TwoPoint, from_log_odds
from bayesqueue_gym.model.implied import capacity_is_implied
from bayesqueue_gym.model.observing import as_shown
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array


def _added(counts: tuple[int, ...], k: int, change: int) -> tuple[int, ...]:
    return (*counts[:k], counts[k] + change, *counts[k + 1 :])


@dataclass(frozen=True)
class Situation:
    """An event gives a new situation or raises, so it cannot leave one half changed.

    A preemptive server is tied to no customer, and the one whom it serves counts as waiting.
    """

    scenario: Scenario
    waiting: tuple[int, ...]
    """By class."""
    in_service: tuple[int, ...]
    """By activity."""
    beliefs: tuple[Belief, ...]
    """By unknown."""
    unpaid: tuple[int, ...]
    """By activity: the services that have ended, and whose rewards are still to come."""
    staff: tuple[int | None, ...]
    """By station: the servers that the user has set, in place of the scenario's."""
    time: float | None = None

    @classmethod
    def at_start(cls, scenario: Scenario) -> "Situation":
        network, queues = scenario.network, tuple(c.initial_queue for c in scenario.classes)
        priors = tuple(unknown.family.prior_belief for unknown in network.unknowns)
        none = (0,) * len(network.activities)
        return cls(scenario, queues, none, priors, none, (None,) * len(network.stations))

    def _slot_at(self, time: float) -> int:
        schedule = self.scenario.network.schedule
        return int(schedule.slots_in(np.array([schedule.shown(time)])))

    @property
    def free(self) -> Array:
        """The idle servers of each station. Until a time is known, every shift may be on."""
        network = self.scenario.network
        planned = network.schedule.servers[self._slot_at(self.time or 0.0)]
        planned = network.servers if self.time is None else planned
        servers = [planned[s] if own is None else own for s, own in enumerate(self.staff)]
        return np.asarray(servers - network.by_station(np.array(self.in_service)))

    @property
    def held(self) -> Array:
        """How many of each class are in service."""
        return self.scenario.network.by_class(np.array(self.in_service))

    def is_full(self, k: int) -> bool:
        """A capacity that the scenario worked out for itself turns no real customer away."""
        c = self.scenario.classes[k]
        limited = c.capacity is not None and not capacity_is_implied(c)
        return limited and self.waiting[k] + self.held[k] >= c.capacity

    def _one_fewer(self, k: int, verb: str) -> "Situation":
        if not self.waiting[k]:
            raise InputError(f"{verb}: nobody of {self.scenario.class_names[k]!r} is waiting.")
        return replace(self, waiting=_added(self.waiting, k, -1))

    def after_start(self, a: int) -> "Situation":
        network, activity = self.scenario.network, self.scenario.network.activities[a]
        left, station = self._one_fewer(activity.queue, "start"), network.stations[activity.station]
        if (free := self.free[activity.station]) <= 0:
            servers = free + sum(self.in_service[b] for b in network.menus[activity.station])
            raise InputError(f"start: all {servers:,} servers are busy. See set_servers.")
        if station.preemptive:
            return self
        return replace(left, in_service=_added(self.in_service, a, 1))

    def after(
        self, event: Event, verb: str, reward: Any = None, took: float | None = None
    ) -> "Situation":
        """``verb`` is the caller's word for it."""
        now, network = self, self.scenario.network
        if event.frees != NONE:  # The customer goes back to the queue, and may leave from there.
            activity = network.activities[event.frees]
            if network.stations[activity.station].preemptive:
                now._one_fewer(activity.queue, verb)
            elif self.in_service[event.frees]:
                freed = _added(self.in_service, event.frees, -1)
                now = replace(now, waiting=_added(now.waiting, activity.queue, 1), in_service=freed)
            else:
                raise InputError(
                    f"{verb}: nobody of {activity.name!r} is in service. Call start first."
                )
        if event.leaves != NONE:
            now = now._one_fewer(event.leaves, verb)
        if event.joins != NONE and not now.is_full(event.joins):
            now = replace(now, waiting=_added(now.waiting, event.joins, 1))
        if event.tries != NONE:
            now = now._knowing(event.tries, now._after_service(event.tries, took))
        if event.pays != NONE:
            now = replace(now, unpaid=_added(now.unpaid, event.pays, 1))
        return now if reward is None else now.after_payment(event.pays, reward)

    def after_payment(self, a: int, reward: Any) -> "Situation":
        if not self.unpaid[a]:
            name = self.scenario.network.activities[a].name
            raise InputError(f"pay: no service of {name!r} has ended without its reward.")
        learned = self._knowing(a, self._posterior(a, reward))
        return replace(learned, unpaid=_added(self.unpaid, a, -1))

    def _after_service(self, u: int, took: float | None) -> Belief:
        """The belief about a rate, after a service of this length in which no attempt was seen."""
        unknown, (first, second) = self.scenario.network.unknowns[u], self.beliefs[u]
        if took is None:
            name = self.scenario.network.activities[unknown.activity].name
            raise InputError(f"took: the rate of {name!r} is unknown, so this is required.")
        if isinstance(unknown.family, TwoPoint):  # Bayes' rule for an exponential time.
            slow, fast = unknown.family.ends
            return from_log_odds(second + math.log(fast / slow) - (fast - slow) * took)
        failures = unknown.family.mean_range[1] * took - 1  # Of the attempts that fit in the time.
        return first + 1, float(np.clip(second + failures, *unknown.family.belief_bounds[1]))

    def _knowing(self, u: int, belief: Belief) -> "Situation":
        leaders = self.scenario.leaders
        pairs = zip(leaders, self.beliefs, strict=True)
        return replace(self, beliefs=tuple(belief if j == leaders[u] else old for j, old in pairs))

    def _posterior(self, a: int, reward: Any) -> Belief:
        """Bayes' rule, by the formulas that the environment compiles."""
        activity, belief = self.scenario.network.activities[a], self.beliefs[a]
        family, lead = (
            activity.reward,
            f"reward: got {shorten(reward)}. Accepted for {activity.name!r}:",
        )
        if not isinstance(reward, numbers.Real | np.bool_) or not abs(float(reward)) < math.inf:
            raise InputError(f"{lead} a finite number.")
        try:
            statistic = family.statistic_of(float(reward))
        except ValueError as error:
            raise InputError(f"{lead} {error}.") from None
        first, second = map(float, family.formulas.update(*belief, 1.0, statistic))
        if isinstance(family, TwoPoint) and abs(belief[1]) > CERTAIN / 2 > second * np.sign(
            belief[1]
        ):
            raise InputError(f"{lead} the other reward, since the belief rules this one out.")
        bounds = zip((first, second), family.belief_bounds, strict=False)
        if not all(low <= part <= high for part, (low, high) in bounds):
            raise InputError(f"{lead} one that keeps the belief within the observation's bounds.")
        return first, second

    def observation(self) -> Array:
        """What the environment would show, or the nearest to that which the scenario allows.

        A queue past its capacity is shown as full. Where more servers work than the scenario has,
        fewer are shown to be busy, so that those who are free look so.
        """
        network, schedule = self.scenario.network, self.scenario.network.schedule
        time, free, busy = self.time or 0.0, np.maximum(self.free, 0), np.array(self.in_service)
        unstaffed = ((schedule.servers == 0) & (free > 0)).sum(axis=1)
        if unstaffed[slot := self._slot_at(time)]:  # So the next slot with a shift is shown.
            ahead = int(np.roll(unstaffed, -slot).argmin())
            time, slot = (
                (slot + ahead) * (schedule.slot_length or 0),
                (slot + ahead) % len(schedule),
            )
        rooms = np.where(free > 0, np.maximum(schedule.servers[slot] - free, 0), network.servers)
        for menu, room in zip(map(list, network.menus), rooms, strict=True):
            while busy[menu].sum() > room:
                busy[menu[busy[menu].argmax()]] -= 1
        busy = np.minimum(busy, network.capacities[network.class_of])
        queues = np.minimum(
            self.waiting, np.maximum(network.capacities - network.by_class(busy), 0)
        )
        beliefs = [list(map(as_shown, belief)) for belief in np.clip(self.beliefs, -1e38, 1e38)]
        return np.array(self.scenario.layout.row(queues, beliefs, busy, time), np.float32)

    def check(self) -> None:
        """Refuse a situation that no events lead to. ``ValueError`` says why."""
        scenario, network = self.scenario, self.scenario.network
        own = self.waiting, self.in_service, self.unpaid, self.beliefs, self.staff
        wanted = network.classes, *[network.activities] * 2, network.unknowns, network.stations
        if list(map(len, own)) != list(map(len, wanted)):
            raise ValueError("it needs one entry for each class, activity, unknown and station")
        counts = *self.waiting, *self.in_service, *self.unpaid, *(n or 0 for n in self.staff)
        if not all(type(count) is int and 0 <= count <= 1e9 for count in counts):
            raise ValueError("its counts must be whole numbers of at least 0")
        if (
            not np.isfinite(self.beliefs).all()
            or np.delete(self.in_service, network.committed).any()
        ):
            raise ValueError("it holds numbers that no event leads to")
        for k, c in enumerate(scenario.classes):
            if self.is_full(k) and self.waiting[k] + self.held[k] != c.capacity:
                raise ValueError(f"class {k + 1} is past its capacity")
        check_observations(self.observation(), scenario, observation_space(scenario))
