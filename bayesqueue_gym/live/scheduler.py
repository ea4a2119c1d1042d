"""``Scheduler``: a policy, driven by a user's own events."""

import math
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesqueue_gym.agents.network_rules import FirstComePolicy
from bayesqueue_gym.errors import InputError, SetupWarning, check_integer, check_number, shorten
from bayesqueue_gym.evaluation.calling import owner_of
from bayesqueue_gym.evaluation.setup import choose_setup, own_scenario, read_source
from bayesqueue_gym.live.adviser import Adviser
from bayesqueue_gym.live.line import Line
from bayesqueue_gym.live.memory import from_plain, to_plain
from bayesqueue_gym.live.reports import Reports
from bayesqueue_gym.live.situation import Situation
from bayesqueue_gym.model.coverage import WHOLE_MODEL, Coverage
from bayesqueue_gym.model.events import Event
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import successors
from bayesqueue_gym.rules.policy import BuiltInPolicy
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array

COVERAGE = Coverage("Scheduler", WHOLE_MODEL)
_MOST_QUIET_STEPS = 1_000
_LONGEST_TIME = 1e15
_SEED_BITS = 52
"""A seed of this size stays exact in a JSON reader that holds numbers as doubles."""


def _differs_in_servers_alone(saved: Mapping[str, Any], given: Scenario) -> bool:
    pairs = zip(saved.get("stations", ()), given.network.stations, strict=False)
    stations = [{**old, "servers": new.servers} for old, new in pairs]
    changes = {"stations": stations} if given.is_network else {"servers": given.servers}
    try:
        restaffed = load_scenario({**saved, **changes, "slot_length": given.slot_length})
        return restaffed.same_problem(given)
    except InputError:
        return False


class Scheduler:
    """A scheduler keeps a real system's queues and beliefs, and asks a policy whom to serve.

    Report each event with ``arrive``, ``start``, ``complete`` or ``abandon``, and then call
    ``choose``. Classes go by their names. An impossible event raises ``InputError`` and changes
    nothing. It begins with the scenario's first queues and its priors. Use it from one thread.

    In a network, ``station`` is a station's name. Leave it out if only one serves the class. For a
    stream's customer, ``route`` gives the class.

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
        COVERAGE.check(setup.scenario)
        self.scenario = setup.scenario
        self._adviser = Adviser(policy, setup)
        for note in filter(None, [*setup.notes, setup.if_masked]):
            warnings.warn(note, SetupWarning, stacklevel=2)
        if seed is None:
            seed = secrets.randbits(_SEED_BITS) if getattr(policy, "seed", None) is None else 0
        self._seed = check_integer("seed", seed, 0)
        self._draws = 0
        self._situation = Situation.at_start(self.scenario)
        self._reports = Reports(self.scenario)
        self._line = Line(self._situation) if isinstance(policy, FirstComePolicy) else None
        self._ended: tuple[int, float] | None = None
        self._choice: Array | None = None
        """The policy's answer is kept here until the next event."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reports": None, "_line": self._line and self._line.to_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reports = Reports(self.scenario)
        line = state["_line"]
        if isinstance(line, Line):  # Version 0.3 pickled the object, with like-named attributes.
            line = {name.removeprefix("_"): value for name, value in vars(line).items()}
        self._line = line and Line(self._situation, line)

    def arrive(self, name: str) -> bool:
        """A customer arrives. Return False if the class is full and turns the customer away."""
        event = self._reports.of_class("arrival", name)
        if self._situation.is_full(event.joins):
            return False
        self._apply(event, "arrive")
        return True

    def start(self, name: str, *, station: str | None = None) -> None:
        """A free server takes a waiting customer. Under preemption this call is optional."""
        a = self._reports.activity(name, station)
        after = self._situation.after_start(a)
        if self._line:
            self._line.follow(after)
        if after != self._situation:
            self._situation = after
            self._choice = None

    def complete(
        self,
        name: str,
        reward: float | None = None,
        *,
        station: str | None = None,
        then: str | None = None,
        took: float | None = None,
    ) -> None:
        """A service ends and pays ``reward``, which ``pay`` can report later instead.

        ``then`` is the class that the customer went on to. Leave it out if the customer left, or
        could go only one way. One who finds that class full is lost.

        ``took`` is the time spent in service, without any interruptions. An unknown service rate is
        learned from it, and needs it.
        """
        a = self._reports.activity(name, station)
        family = self.scenario.network.activities[a].reward
        paid = family.mean_range[0] if reward is None and not family.belief_names else reward
        took = None if took is None else check_number("took", took, 0, _LONGEST_TIME)
        self._apply(self._reports.completion(a, then), "complete", paid, took)

    def pay(self, name: str, reward: float, *, station: str | None = None) -> None:
        """A service that has ended without a reward now pays it."""
        a = self._reports.activity(name, station)
        after = self._situation.after_payment(a, reward)
        if self._reads_events:
            self._pass_quiet_steps()
        self._situation = after
        self._choice = None
        self._ended = (a, float(reward))

    def set_servers(self, servers: int | None, *, station: str | None = None) -> None:
        """From now on this many work, whatever the scenario says. None goes back to the scenario.

        A server who leaves finishes the customer first.
        """
        stations = self.scenario.network.stations
        staff = list(self._situation.staff)
        s = 0 if station is None and len(stations) == 1 else self._reports.station(station)
        most = 1 if stations[s].preemptive else limits.SERVERS
        staff[s] = None if servers is None else check_integer("servers", servers, 0, most)
        self._situation = replace(self._situation, staff=tuple(staff))
        self._choice = None

    def abandon(self, name: str) -> None:
        """A waiting customer leaves."""
        self._apply(self._reports.of_class("abandonment", name), "abandon")

    def choose(self, station: str | None = None, *, time: float | None = None) -> Any:
        """Return the class to serve or start now, or None to idle. It starts nobody by itself.

        With several servers, call it again after each ``start``, until it gives None. With several
        stations and no ``station``, it gives a dict of every station's answer.

        A scenario with slots needs the ``time`` since some cycle began. Later calls may leave it
        out while it stays the same.
        """
        s = None if station is None else self._reports.station(station)
        self._set_time(time)
        network = self.scenario.network
        space = self.scenario.actions
        now = self._situation
        ready = (np.array(now.waiting)[network.class_of] > 0) & (now.free[network.station_of] > 0)
        # Only a built-in policy is skipped when nobody can be served. Others may keep a memory.
        if not ready.any() and isinstance(self.policy, BuiltInPolicy):
            action = 0 * space.sizes
        elif self._line:
            action = self._line.choose(now)
        else:
            action = self._action()
        answers = [
            network.class_names[network.class_of[menu[choice - 1]]] if choice else None
            for menu, choice in zip(network.menus, action.reshape(-1), strict=False)
        ]
        if s is None and len(answers) > 1:
            return dict(zip(network.station_names, answers, strict=True))
        return answers[s or 0]

    def route(self, stream: str, *, time: float | None = None) -> str | None:
        """Return the class for a customer who has just come by this stream, or None to refuse.

        Like ``choose``, it changes nothing by itself. Report the customer with ``arrive``.
        """
        number = self._reports.stream(stream)
        self._set_time(time)
        network = self.scenario.network
        choice = self._action()[len(network.stations) + number]
        return network.class_names[network.targets[number][choice - 1]] if choice else None

    def _action(self) -> Array:
        """Ask the policy, unless it is one that keeps its answer until the next event."""
        keeps_choice = self._reads_events or getattr(self.policy, "redraw", None) == "event"
        return self._choice if keeps_choice and self._choice is not None else self._ask()

    def _set_time(self, time: float | None) -> None:
        time = (
            self._situation.time if time is None else check_number("time", time, 0, _LONGEST_TIME)
        )
        if self.scenario.slot_length and time is None:
            raise InputError("time: this scenario has slots, so choose and route need it.")
        if self.scenario.slot_length and time != self._situation.time:
            self._situation = replace(self._situation, time=time)
            self._choice = None

    @property
    def waiting(self) -> dict[str, int]:
        """Count those who wait, by class. Under preemption that includes the one being served."""
        return dict(zip(self.scenario.class_names, self._situation.waiting, strict=True))

    @property
    def in_service(self) -> dict[str, int]:
        """Count the servers that each class holds, where services cannot be interrupted."""
        return dict(zip(self.scenario.class_names, self._situation.held.tolist(), strict=True))

    @property
    def beliefs(self) -> dict[str, dict[str, float]]:
        """Give each class's belief, by the names of its parts, and its ``expected_reward``.

        An unknown service rate adds its own parts, after ``rate_``, and ``expected_rate``. In a
        network each activity has a belief, under a name such as ``"new at x"``.
        """
        network = self.scenario.network
        shown: dict[str, dict[str, float]] = {activity.name: {} for activity in network.activities}
        for unknown, belief in zip(network.unknowns, self._situation.beliefs, strict=True):
            entry = shown[network.activities[unknown.activity].name]
            family = unknown.family
            prefix = "rate_" if unknown.is_rate else ""
            names = (prefix + name for name in family.belief_names)
            entry |= zip(names, belief, strict=False)
            mean_name = "expected_rate" if unknown.is_rate else "expected_reward"
            entry[mean_name] = family.mean_at(*belief)
        return shown

    @property
    def observation(self) -> Array:
        """This is what ``BayesQueue-v0`` would show in this situation."""
        return self._situation.observation()

    def to_dict(self) -> dict[str, Any]:
        """Return the whole state as plain data for ``json.dump``. The policy itself is not in it.

        Its format version is 1, or 2 while ``set_servers`` holds.
        """
        has_set_servers = any(servers is not None for servers in self._situation.staff)
        data: dict[str, Any] = {
            "format_version": 2 if has_set_servers else 1,
            "scenario": self.scenario.to_dict(implied=False),
            "waiting": list(self._situation.waiting),
            "in_service": list(self._situation.in_service),
            "beliefs": [list(belief) for belief in self._situation.beliefs],
            "unpaid": list(self._situation.unpaid),
            "servers": list(self._situation.staff),
            "time": self._situation.time,
            "on_empty": self._adviser.setup.on_empty,
            "seed": self._seed,
            "draws": self._draws,
            "choice": None if self._choice is None else self._choice.tolist(),
            "ended": self._ended and list(self._ended),
            "memory": to_plain(self._adviser.caller.memory),
        }
        if self._line:
            data["line"] = self._line.to_dict()
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], policy: Any, scenario: Any = None) -> "Scheduler":
        """Go on from ``to_dict``'s data, with this policy.

        Pass ``scenario`` for the sake of its wrappers, or of other servers. In all else it must be
        the one that was saved.
        """
        version = data.get("format_version") if isinstance(data, Mapping) else None
        if version not in (1, 2):
            raise InputError(
                f"format_version: got {shorten(version)}. Accepted: 1 or 2, as "
                "to_dict writes it. For a later one, upgrade bayesqueue-gym."
            )
        try:
            saved = load_scenario(dict(data["scenario"]))
            beliefs = tuple((float(a), float(b)) for a, b in data["beliefs"])
            initial = Situation.at_start(saved)
            time = data.get("time")
            situation = Situation(
                scenario=saved,
                waiting=tuple(data["waiting"]),
                in_service=tuple(data["in_service"]),
                beliefs=beliefs,
                unpaid=tuple(data.get("unpaid", initial.unpaid)),
                staff=tuple(data.get("servers", initial.staff)),
                time=time and check_number("time", time, 0, _LONGEST_TIME),
            )
            situation.check()
            draws = check_integer("draws", data["draws"], 0)
            choice = data["choice"]
            choice = None if choice is None else saved.actions.check(choice)
            ended = data["ended"] and (int(data["ended"][0]), float(data["ended"][1]))
            memory = from_plain(data["memory"])
            options = {k: data[k] for k in ("on_empty", "seed")}
        except (LookupError, TypeError, ValueError) as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise InputError(f"state: it is damaged ({fault}).") from None
        scheduler = cls(policy, saved if scenario is None else scenario, **options)
        if not scheduler.scenario.same_problem(saved):
            saved = scheduler.scenario
            if not _differs_in_servers_alone(data["scenario"], saved):
                name = situation.scenario.label
                raise InputError(f"scenario: the state was saved under another one, {name}.")
            situation = replace(situation, scenario=saved)
            choice = None
        scheduler.scenario = saved
        scheduler._situation = situation
        scheduler._draws = draws
        scheduler._choice = choice
        scheduler._ended = ended
        scheduler._adviser.caller.memory = memory
        if scheduler._line:
            scheduler._line = Line(situation, data.get("line"))
        return scheduler

    @property
    def _reads_events(self) -> bool:
        return self._adviser.setup.observation == "events"

    def _ask(self) -> Array:
        self._choice = self._adviser.advise(self._situation, self._ended, [self._seed, self._draws])
        self._draws = self._draws + 1
        self._ended = None
        return self._choice

    def _apply(
        self, event: Event, verb: str, reward: Any = None, took: float | None = None
    ) -> None:
        after = self._situation.after(event, verb, reward, took)
        if self._reads_events:
            self._pass_quiet_steps()
            self._pass_failures(event, took or 0.0)
        if self._line:
            self._line.follow(after, event.activity)
        self._situation = after
        self._choice = None
        self._ended = None if reward is None else (event.pays, float(reward))

    def _pass_quiet_steps(self) -> None:
        """Show the policy as many steps without an event as the model would put before one.

        A policy that remembers events must see each one, and it was trained on such steps too.
        """
        scenario = self.scenario
        now = self._situation
        action = self._ask() if self._choice is None else self._choice
        # A service that cannot be interrupted begins only when the user calls ``start``.
        is_passing = [not decision.lasts for decision in scenario.events.decisions]
        choices = scenario.actions.by_decision(action[None]) * is_passing
        slots = scenario.network.schedule.slots_in(now.observation()[None])
        believed = replace(now, scenario=scenario.believed)
        (rate,) = successors(believed.scenario.events, believed.state(), choices, slots).total_rate
        chance = min(max(rate / scenario.step_rate, 1 / _MOST_QUIET_STEPS), 1.0)
        generator = np.random.default_rng([self._seed, self._draws])
        quiet_steps = generator.geometric(chance) - 1
        for _ in range(quiet_steps):
            self._ask()

    def _pass_failures(self, event: Event, took: float) -> None:
        """Show a policy that remembers events the failed attempts that fit in a service."""
        if event.tries != NONE:
            attempts = self.scenario.network.activities[event.activity].attempt_rate * took
            for _ in range(min(round(attempts) - 1, _MOST_QUIET_STEPS)):
                self._ended = event.tries, 0.0
                self._ask()
