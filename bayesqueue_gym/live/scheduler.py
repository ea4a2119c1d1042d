"""``Scheduler``: a policy, driven by a user's own events."""

import math
import secrets
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesqueue_gym import storage
from bayesqueue_gym.errors import InputError, SetupWarning, check_integer, shorten
from bayesqueue_gym.evaluation.calling import owner_of
from bayesqueue_gym.evaluation.setup import choose_setup, own_scenario, read_source
from bayesqueue_gym.jit import Array
from bayesqueue_gym.live.adviser import Adviser
from bayesqueue_gym.live.memory import from_plain, to_plain
from bayesqueue_gym.live.situation import Situation
from bayesqueue_gym.model.completing import capacity_is_implied
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.rules.policy import BuiltInPolicy

_MOST_QUIET_STEPS = 1_000


class Scheduler:
    """Keeps the queues and the beliefs of a real system, and asks a policy whom to serve.

    Report each event with ``arrive``, ``start``, ``complete`` or ``abandon``, and then call
    ``choose``. Classes go by their names. An impossible event raises ``InputError`` and changes
    nothing. It begins with the scenario's first queues and its priors. Use it from one thread.

    Args:
        policy: Anything that ``evaluate`` takes, but the clairvoyant.
        scenario: A scenario or an environment. By default the policy's own.
        on_empty: What a masked action does: ``"idle"`` or ``"next"``. By default as in training.
        seed: Seeds a built-in policy's draws, together with its own seed.
    """

    def __init__(
        self,
        policy: Any,
        scenario: Any = None,
        *,
        on_empty: str | None = None,
        seed: int | None = None,
    ) -> None:
        self.policy = policy = owner_of(policy)
        if scenario is None and own_scenario(policy) is None:
            raise InputError("scenario: this policy has none of its own, so one is required.")
        setup = choose_setup(policy, read_source(scenario), on_empty, math.inf, False)
        self.scenario, self._adviser = setup.scenario, Adviser(policy, setup)
        for note in filter(None, [*setup.notes, setup.if_masked]):
            warnings.warn(note, SetupWarning, stacklevel=2)
        if seed is None:
            seed = secrets.randbits(52) if getattr(policy, "seed", None) is None else 0
        self._seed, self._draws = check_integer("seed", seed, 0), 0
        self._situation = Situation.at_start(self.scenario)
        self._ended: tuple[int, float] | None = None
        self._choice: int | None = None
        """The policy's answer, until the next event."""

    def arrive(self, name: str) -> bool:
        """A customer arrives. False if the class is full, and turns the customer away."""
        k = self._situation.number_of(name)
        if self._situation.is_full(k):
            return False
        self._move(self._situation.after_arrival(k))
        return True

    def start(self, name: str) -> None:
        """A free server takes a waiting customer. Under preemption this call is optional."""
        after = self._situation.after_start(self._situation.number_of(name))
        if after != self._situation:
            self._situation, self._choice = after, None

    def complete(self, name: str, reward: float | None = None) -> None:
        """A service ends and pays ``reward``, which a ``known`` class may leave out."""
        k = self._situation.number_of(name)
        family = self.scenario.classes[k].reward
        paid: Any = reward
        if reward is None and not family.belief_names:
            paid = family.mean_range[0]
        self._move(self._situation.after_completion(k, paid), (k, float(paid)))

    def abandon(self, name: str) -> None:
        """A waiting customer leaves."""
        self._move(self._situation.after_leaving(self._situation.number_of(name), "abandon"))

    def choose(self) -> str | None:
        """The class to serve or start now, or None to idle. It starts nobody by itself.

        With several servers, call it again after each ``start``, until it gives None.
        """
        now = self._situation
        can_start = any(now.waiting) and sum(now.in_service) < self.scenario.servers
        if not can_start and isinstance(self.policy, BuiltInPolicy):  # Others may keep a memory.
            return None
        holds = self._reads_events or getattr(self.policy, "redraw", None) == "event"
        action = self._choice if holds and self._choice is not None else self._ask()
        return self.scenario.class_names[action - 1] if action else None

    @property
    def waiting(self) -> dict[str, int]:
        """How many of each class wait. Under preemption that includes the one being served."""
        return dict(zip(self.scenario.class_names, self._situation.waiting, strict=True))

    @property
    def in_service(self) -> dict[str, int]:
        """How many servers each class holds, where services cannot be interrupted."""
        return dict(zip(self.scenario.class_names, self._situation.in_service, strict=True))

    @property
    def beliefs(self) -> dict[str, dict[str, float]]:
        """Each class's belief, by the names of its parts, and its ``expected_reward``."""
        families = (c.reward for c in self.scenario.classes)
        rows = zip(self.scenario.class_names, families, self._situation.beliefs, strict=True)
        return {
            name: dict(zip(family.belief_names, belief, strict=False))
            | {"expected_reward": family.mean_at(*belief)}
            for name, family, belief in rows
        }

    @property
    def observation(self) -> Array:
        """What ``BayesQueue-v0`` would show in this situation."""
        return self._situation.observation()

    def to_dict(self) -> dict[str, Any]:
        """The whole state, as plain data for ``json.dump``. The policy itself is not in it."""
        scenario = self.scenario.to_dict()
        for c, plain in zip(self.scenario.classes, scenario["classes"], strict=True):
            if capacity_is_implied(c):
                del plain["capacity"]
        return {
            "format_version": storage.FORMAT_VERSION,
            "scenario": scenario,
            "waiting": list(self._situation.waiting),
            "in_service": list(self._situation.in_service),
            "beliefs": [list(belief) for belief in self._situation.beliefs],
            "on_empty": self._adviser.setup.on_empty,
            "seed": self._seed,
            "draws": self._draws,
            "choice": self._choice,
            "ended": self._ended and list(self._ended),
            "memory": to_plain(self._adviser.caller.memory),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], policy: Any, scenario: Any = None) -> "Scheduler":
        """Go on from ``to_dict``'s data, with this policy.

        Pass ``scenario`` only for the sake of its wrappers. It must be the one that was saved.
        """
        version = data.get("format_version") if isinstance(data, Mapping) else None
        if version != storage.FORMAT_VERSION:
            raise InputError(
                f"format_version: got {shorten(version)}. Accepted: {storage.FORMAT_VERSION}, as "
                "to_dict writes it. For a later one, upgrade bayesqueue-gym."
            )
        try:
            saved = load_scenario(dict(data["scenario"]))
            beliefs = tuple((float(a), float(b)) for a, b in data["beliefs"])
            situation = Situation(saved, tuple(data["waiting"]), tuple(data["in_service"]), beliefs)
            situation.check()
            draws, choice = check_integer("draws", data["draws"], 0), data["choice"]
            choice = choice and check_integer("choice", choice, 0, saved.num_classes)
            ended = data["ended"] and (int(data["ended"][0]), float(data["ended"][1]))
            memory, options = from_plain(data["memory"]), {k: data[k] for k in ("on_empty", "seed")}
        except (LookupError, TypeError, ValueError) as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise InputError(f"state: it is damaged ({fault}).") from None
        scheduler = cls(policy, saved if scenario is None else scenario, **options)
        if not scheduler.scenario.same_problem(saved):
            raise InputError(f"scenario: the state was saved under another one, {saved.label}.")
        scheduler.scenario, scheduler._situation, scheduler._draws = saved, situation, draws
        scheduler._choice, scheduler._ended = choice, ended
        scheduler._adviser.caller.memory = memory
        return scheduler

    @property
    def _reads_events(self) -> bool:
        return self._adviser.setup.observation == "events"

    def _ask(self) -> int:
        self._choice = self._adviser.advise(self._situation, self._ended, [self._seed, self._draws])
        self._draws, self._ended = self._draws + 1, None
        return self._choice

    def _move(self, after: Situation, ended: tuple[int, float] | None = None) -> None:
        if self._reads_events:
            self._pass_quiet_steps()
        self._situation, self._ended, self._choice = after, ended, None

    def _pass_quiet_steps(self) -> None:
        """A policy that remembers events must see each one, and it was trained on steps in which
        nothing happens too. So it gets as many of those as the model would put before an event."""
        scenario, now = self.scenario, self._situation
        action = self._ask() if self._choice is None else self._choice
        rate = 0.0
        for k, c in enumerate(scenario.classes):
            served = int(scenario.preemptive and action == k + 1)
            rate += c.arrival_rate + c.abandonment_rate * (now.waiting[k] - served)
            rate += c.service_rate * (now.in_service[k] + served)
        chance = min(max(rate / scenario.step_rate, 1 / _MOST_QUIET_STEPS), 1.0)
        for _ in range(np.random.default_rng([self._seed, self._draws]).geometric(chance) - 1):
            self._ask()
