"""What a live ``Scheduler`` knows about a user's system, and how each event changes it.

A *situation* holds the queues, the services under way and the beliefs. An event is a row of the
table in ``model/events.py``, and ``model/successors.py`` says what it does to the queues.

A *class* ``k`` is one queue, a *station* is a pool of servers, and an *activity* ``a`` is one
station serving one class. An *unknown* ``u`` is a hidden parameter, and a *belief* is two numbers
that give its distribution. Unknown ``a`` is the reward of activity ``a``, and the unknown service
rates follow the rewards. A *slot* is a stretch of the schedule with its own numbers of servers.
An activity is *committed* if its station is not preemptive, so that a service runs to its end.
"""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesqueue_gym.engine.observing import as_shown
from bayesqueue_gym.envs.spaces import check_observations, observation_space
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.model.events import Event
from bayesqueue_gym.model.families.family import Belief
from bayesqueue_gym.model.families.two_point import CERTAIN, TwoPoint, from_log_odds
from bayesqueue_gym.model.implied import capacity_is_implied
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import after_event, take
from bayesqueue_gym.support.arrays import Array

_MOST_COUNT = 1e9
"""``Situation.check`` refuses any count of customers, services or servers above this."""
_LARGEST_SHOWN = 1e38
"""A belief is clipped to this size, so that it fits in an observation's float32."""


def _added(counts: tuple[int, ...], k: int, change: int) -> tuple[int, ...]:
    return (*counts[:k], counts[k] + change, *counts[k + 1 :])


@dataclass(frozen=True)
class Situation:
    """The state of the system, as far as the scheduler has been told of it.

    An event gives a new situation or raises, so it cannot leave one half changed.
    A preemptive server is tied to no customer, and the one whom it serves counts as waiting.
    """

    scenario: Scenario
    waiting: tuple[int, ...]
    """The waiting customers are counted by class."""
    in_service: tuple[int, ...]
    """The customers in service are counted by activity."""
    beliefs: tuple[Belief, ...]
    """There is one belief for each unknown."""
    unpaid: tuple[int, ...]
    """Each activity has this many services that have ended, and whose rewards are still to come."""
    staff: tuple[int | None, ...]
    """Each station has the servers that the user has set, or None for the scenario's."""
    time: float | None = None

    @classmethod
    def at_start(cls, scenario: Scenario) -> "Situation":
        network = scenario.network
        queues = tuple(c.initial_queue for c in scenario.classes)
        priors = tuple(unknown.family.prior_belief for unknown in network.unknowns)
        zeros = (0,) * len(network.activities)
        staff = (None,) * len(network.stations)
        return cls(scenario, queues, in_service=zeros, beliefs=priors, unpaid=zeros, staff=staff)

    def _slot_at(self, time: float) -> int:
        schedule = self.scenario.network.schedule
        return int(schedule.slots_in(np.array([schedule.shown(time)])))

    def state(self) -> Array:
        """(1, counters): the counters of ``model/counters.py``.

        Until a time is known, a station has the most servers of any slot, unless ``staff`` is set.
        """
        network = self.scenario.network
        planned = network.schedule.servers[self._slot_at(self.time or 0.0)]
        if self.time is None:
            planned = network.servers
        servers = [planned[s] if count is None else count for s, count in enumerate(self.staff)]
        waiting = np.array([self.waiting], np.int64)
        return self.scenario.events.counters.vectors(
            waiting, np.array([self.in_service]), np.array(servers)
        )

    @property
    def free(self) -> Array:
        """Count each station's idle servers."""
        return np.asarray(self.state()[0, self.scenario.events.counters.free])

    @property
    def held(self) -> Array:
        """Count the customers of each class who are in service."""
        return self.scenario.network.by_class(np.array(self.in_service))

    @property
    def capacities(self) -> Array:
        """Give the capacities that the user gave, and infinity for the other classes.

        One that the scenario worked out for a class that abandons turns no real customer away.
        """
        is_implied = list(map(capacity_is_implied, self.scenario.classes))
        return np.where(is_implied, np.inf, self.scenario.network.capacities)

    def is_full(self, k: int) -> bool:
        """Return whether class ``k`` would turn an arrival away."""
        return bool(self.waiting[k] + self.held[k] >= self.capacities[k])

    def _in_state(self, state: Array, verb: str) -> "Situation":
        """Take the numbers of customers from a state, or refuse the report that led to it."""
        network = self.scenario.network
        waiting, in_service = self.scenario.events.counters.customers(state[0])
        if in_service.min() < 0:
            name = network.activities[in_service.argmin()].name
            raise InputError(f"{verb}: nobody of {name!r} is in service. Call start first.")
        if waiting.min() < 0:
            name = network.class_names[waiting.argmin()]
            raise InputError(f"{verb}: nobody of {name!r} is waiting.")
        return replace(self, waiting=tuple(waiting.tolist()), in_service=tuple(in_service.tolist()))

    def _started(self, a: int, verb: str) -> "Situation":
        network = self.scenario.network
        state = self.state()
        take(self.scenario.events, state, network.station_of[a], network.choice_of[[a]])
        return self._in_state(state, verb)

    def after_start(self, a: int) -> "Situation":
        """Return the situation after a server starts on a waiting customer of activity ``a``.

        A preemptive start is checked, but changes nothing.
        """
        network = self.scenario.network
        s = network.activities[a].station
        started = self._started(a, "start")
        free = self.free[s]
        if free <= 0:
            servers = free + sum(self.in_service[b] for b in network.menus[s])
            raise InputError(f"start: all {servers:,} servers are busy. See set_servers.")
        return started if a in network.committed else self

    def after(
        self, event: Event, verb: str, reward: Any = None, took: float | None = None
    ) -> "Situation":
        """Return the situation after the event. ``verb`` names the event in error messages.

        ``took`` is the length of a service that ends, and is needed if its rate is unknown. Without
        a ``reward``, such a service stays unpaid until ``after_payment``.
        """
        if event.activity != NONE and event.activity not in self.scenario.network.committed:
            # A preemptive start need not be reported, but it must have been possible.
            self._started(event.activity, verb)
        now = self._in_state(after_event(self.state(), event, self.capacities), verb)
        if event.tries != NONE:  # The event is evidence about this unknown service rate.
            now = now._knowing(event.tries, now._after_service(event.tries, took))
        if event.pays != NONE:
            now = replace(now, unpaid=_added(now.unpaid, event.pays, 1))
        return now if reward is None else now.after_payment(event.pays, reward)

    def after_payment(self, a: int, reward: Any) -> "Situation":
        """Return the situation after an unpaid service of activity ``a`` gets its reward."""
        if not self.unpaid[a]:
            name = self.scenario.network.activities[a].name
            raise InputError(f"pay: no service of {name!r} has ended without its reward.")
        learned = self._knowing(a, self._posterior(a, reward))
        return replace(learned, unpaid=_added(self.unpaid, a, -1))

    def _after_service(self, u: int, took: float | None) -> Belief:
        """Return the belief about the service rate ``u`` after a service of this length.

        In the model, a service is a series of attempts, and ends at the first that succeeds. A user
        reports only the time that it took.
        """
        unknown = self.scenario.network.unknowns[u]
        if took is None:
            name = self.scenario.network.activities[unknown.activity].name
            raise InputError(f"took: the rate of {name!r} is unknown, so this is required.")
        if isinstance(unknown.family, TwoPoint):  # This is Bayes' rule for an exponential time.
            slow, fast = unknown.family.ends
            _, log_odds = self.beliefs[u]
            return from_log_odds(log_odds + math.log(fast / slow) - (fast - slow) * took)
        # Of the attempts that fit in the time, the last succeeded and all the others failed.
        attempt_rate = unknown.family.mean_range[1]
        failures = attempt_rate * took - 1
        alpha, beta = self.beliefs[u]
        return alpha + 1, float(np.clip(beta + failures, *unknown.family.belief_bounds[1]))

    def _knowing(self, u: int, belief: Belief) -> "Situation":
        """Give this belief to unknown ``u``, and to all that have the same hidden truth."""
        leaders = self.scenario.leaders
        pairs = zip(leaders, self.beliefs, strict=True)
        return replace(self, beliefs=tuple(belief if j == leaders[u] else old for j, old in pairs))

    def _posterior(self, a: int, reward: Any) -> Belief:
        """Apply Bayes' rule to a reward of activity ``a``, by the environment's formulas."""
        activity = self.scenario.network.activities[a]
        belief = self.beliefs[a]
        family = activity.reward
        lead = f"reward: got {shorten(reward)}. Accepted for {activity.name!r}:"
        if not isinstance(reward, numbers.Real | np.bool_) or not abs(float(reward)) < math.inf:
            raise InputError(f"{lead} a finite number.")
        try:
            statistic = family.statistic_of(float(reward))
        except ValueError as error:
            raise InputError(f"{lead} {error}.") from None
        first, second = map(float, family.formulas.update(*belief, 1.0, statistic))
        if isinstance(family, TwoPoint):
            # A reward that only one truth can give sets the log-odds to ±CERTAIN. A later reward
            # that only the other truth can give would cancel that, so it is refused.
            log_odds = belief[1]
            was_certain = abs(log_odds) > CERTAIN / 2
            if was_certain and second * np.sign(log_odds) < CERTAIN / 2:
                raise InputError(f"{lead} the other reward, since the belief rules this one out.")
        bounds = zip((first, second), family.belief_bounds, strict=False)
        if not all(low <= part <= high for part, (low, high) in bounds):
            raise InputError(f"{lead} one that keeps the belief within the observation's bounds.")
        return first, second

    def observation(self) -> Array:
        """Return what the environment would show, or the nearest that the scenario allows.

        A queue past its capacity is shown as full. Where more servers work than the scenario has,
        fewer are shown to be busy, so that those who are free look so.
        """
        network = self.scenario.network
        schedule = self.scenario.network.schedule
        time = self.time or 0.0
        free = np.maximum(self.free, 0)
        busy = np.array(self.in_service)
        # For each slot, this counts the stations that have a free server now but no shift then.
        unstaffed = ((schedule.servers == 0) & (free > 0)).sum(axis=1)
        slot = self._slot_at(time)
        if unstaffed[slot]:
            # A free server has no shift in this slot, so the next slot with a shift is shown.
            ahead = int(np.roll(unstaffed, -slot).argmin())
            time = (slot + ahead) * (schedule.slot_length or 0)
            slot = (slot + ahead) % len(schedule)
        not_free = np.maximum(schedule.servers[slot] - free, 0)
        most_busy = np.where(free > 0, not_free, network.servers)
        # A menu lists a station's activities. The busiest of them gives up one server at a time.
        for menu, limit in zip(map(list, network.menus), most_busy, strict=True):
            while busy[menu].sum() > limit:
                busy[menu[busy[menu].argmax()]] -= 1
        busy = np.minimum(busy, network.capacities[network.class_of])
        waiting_room = np.maximum(network.capacities - network.by_class(busy), 0)
        queues = np.minimum(self.waiting, waiting_room)
        clipped = np.clip(self.beliefs, -_LARGEST_SHOWN, _LARGEST_SHOWN)
        beliefs = [list(map(as_shown, belief)) for belief in clipped]
        return np.array(self.scenario.layout.row(queues, beliefs, busy, time), np.float32)

    def check(self) -> None:
        """Refuse a situation that no events lead to. ``ValueError`` says why."""
        scenario = self.scenario
        network = self.scenario.network
        given = self.waiting, self.in_service, self.unpaid, self.beliefs, self.staff
        wanted = (
            network.classes,
            network.activities,
            network.activities,
            network.unknowns,
            network.stations,
        )
        if list(map(len, given)) != list(map(len, wanted)):
            raise ValueError("it needs one entry for each class, activity, unknown and station")
        counts = *self.waiting, *self.in_service, *self.unpaid, *(n or 0 for n in self.staff)
        if not all(type(count) is int and 0 <= count <= _MOST_COUNT for count in counts):
            raise ValueError(f"its counts must be whole numbers from 0 to {_MOST_COUNT:,.0f}")
        # Only the committed activities, which are not preemptive, can have customers in service.
        if (
            not np.isfinite(self.beliefs).all()
            or np.delete(self.in_service, network.committed).any()
        ):
            raise ValueError("it holds numbers that no event leads to")
        for k, c in enumerate(scenario.classes):
            if self.is_full(k) and self.waiting[k] + self.held[k] != c.capacity:
                raise ValueError(f"class {k + 1} is past its capacity")
        check_observations(self.observation(), scenario, observation_space(scenario))
