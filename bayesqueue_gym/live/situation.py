"""What a scheduler knows, and how each event changes it."""

import math
import numbers
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from bayesqueue_gym.envs.spaces import check_observations, observation_space
from bayesqueue_gym.errors import InputError, accepted, shorten
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.completing import capacity_is_implied
from bayesqueue_gym.model.families.family import Belief
from bayesqueue_gym.model.families.two_point import CERTAIN, TwoPoint
from bayesqueue_gym.model.observing import as_shown
from bayesqueue_gym.model.scenario import Scenario

Entry = TypeVar("Entry")


def _with(entries: tuple[Entry, ...], k: int, entry: Entry) -> tuple[Entry, ...]:
    return (*entries[:k], entry, *entries[k + 1 :])


@dataclass(frozen=True)
class Situation:
    """An event gives a new situation or raises, so it cannot leave one half changed.

    Under preemption no server is tied to a customer, and all who are present count as waiting.
    """

    scenario: Scenario
    waiting: tuple[int, ...]
    in_service: tuple[int, ...]
    beliefs: tuple[Belief, ...]

    @classmethod
    def at_start(cls, scenario: Scenario) -> "Situation":
        queues = tuple(c.initial_queue for c in scenario.classes)
        priors = tuple(c.reward.prior_belief for c in scenario.classes)
        return cls(scenario, queues, (0,) * len(queues), priors)

    def number_of(self, name: Any) -> int:
        """The class's place, from 0."""
        names = self.scenario.class_names
        if name in names:
            return names.index(name)
        plain = [unicodedata.normalize("NFC", own) for own in names]
        if isinstance(name, str) and (composed := unicodedata.normalize("NFC", name)) in plain:
            return plain.index(composed)
        raise InputError(f"class: got {shorten(name)}. {accepted(name, names)}")

    def is_full(self, k: int) -> bool:
        """A capacity that the scenario worked out for itself turns no real customer away."""
        c, present = self.scenario.classes[k], self.waiting[k] + self.in_service[k]
        return c.capacity is not None and present >= c.capacity and not capacity_is_implied(c)

    def after_arrival(self, k: int) -> "Situation":
        return replace(self, waiting=_with(self.waiting, k, self.waiting[k] + 1))

    def after_leaving(self, k: int, event: str) -> "Situation":
        """One customer fewer waits."""
        if not self.waiting[k]:
            raise InputError(f"{event}: nobody of {self.scenario.class_names[k]!r} is waiting.")
        return replace(self, waiting=_with(self.waiting, k, self.waiting[k] - 1))

    def after_start(self, k: int) -> "Situation":
        left = self.after_leaving(k, "start")
        if self.scenario.preemptive:
            return self
        if sum(self.in_service) >= self.scenario.servers:
            raise InputError(f"start: all {self.scenario.servers:,} servers are busy.")
        return replace(left, in_service=_with(self.in_service, k, self.in_service[k] + 1))

    def after_completion(self, k: int, reward: Any) -> "Situation":
        scenario = self.scenario
        if scenario.preemptive:
            left = self.after_leaving(k, "complete")
        elif self.in_service[k]:
            left = replace(self, in_service=_with(self.in_service, k, self.in_service[k] - 1))
        else:
            name = scenario.class_names[k]
            raise InputError(f"complete: nobody of {name!r} is in service. Call start first.")
        learned, leaders = self._posterior(k, reward), scenario.leaders
        shared = (
            learned if j == leaders[k] else b for j, b in zip(leaders, self.beliefs, strict=True)
        )
        return replace(left, beliefs=tuple(shared))

    def _posterior(self, k: int, reward: Any) -> Belief:
        """Bayes' rule, by the formulas that the environment compiles."""
        family, belief = self.scenario.classes[k].reward, self.beliefs[k]
        lead = f"reward: got {shorten(reward)}. Accepted for {self.scenario.class_names[k]!r}:"
        if not isinstance(reward, numbers.Real | np.bool_) or not abs(float(reward)) < math.inf:
            raise InputError(f"{lead} a finite number.")
        try:
            statistic = family.statistic_of(float(reward))
        except ValueError as error:
            raise InputError(f"{lead} {error}.") from None
        a, b = map(float, family.formulas.update(*belief, 1.0, statistic))
        if isinstance(family, TwoPoint) and abs(belief[1]) > CERTAIN / 2 > b * np.sign(belief[1]):
            raise InputError(f"{lead} the other reward, since the belief rules this one out.")
        bounds = zip((a, b), family.belief_bounds, strict=False)
        if not all(low <= part <= high for part, (low, high) in bounds):
            raise InputError(f"{lead} one that keeps the belief within the observation's bounds.")
        return a, b

    def observation(self) -> Array:
        """What the environment would show. A queue past its capacity is shown as full."""
        classes, beliefs = self.scenario.classes, list[float]()
        queues = [
            min(waiting, max((c.capacity or math.inf) - busy, 0))
            for c, waiting, busy in zip(classes, self.waiting, self.in_service, strict=True)
        ]
        for c, belief in zip(classes, self.beliefs, strict=True):
            beliefs += map(as_shown, belief[: len(c.reward.belief_names)])
        busy = () if self.scenario.preemptive else self.in_service
        return np.array([*queues, *beliefs, *busy], np.float32)

    def check(self) -> None:
        """Refuse a situation that no events lead to. ``ValueError`` says why."""
        scenario, counts = self.scenario, (*self.waiting, *self.in_service)
        if {len(self.waiting), len(self.in_service), len(self.beliefs)} != {scenario.num_classes}:
            raise ValueError("it needs one entry for each class")
        if not all(type(count) is int and count >= 0 for count in counts):
            raise ValueError("its counts must be whole numbers of at least 0")
        if not np.isfinite(self.beliefs).all() or (scenario.preemptive and any(self.in_service)):
            raise ValueError("it holds numbers that no event leads to")
        for k, c in enumerate(scenario.classes):
            if self.is_full(k) and self.waiting[k] + self.in_service[k] != c.capacity:
                raise ValueError(f"class {k + 1} is past its capacity")
        check_observations(self.observation(), scenario, observation_space(scenario))
