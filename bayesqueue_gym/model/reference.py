"""The model in plain Python: the specification that the compiled kernels are held to.

It follows section 3 of Li, Peng and Wu (2025), and adds impatience, capacities, several servers,
shared factors, networks, unknown service rates, slots, streams, shapes and wrong priors. It runs
one episode, and is written to be read and not to be fast. A scenario is the plain data of
``Scenario.to_dict()``.

    episode = Episode(load_scenario("paper").to_dict(), Luck(seed=0))
    reward = episode.step(2)
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

Table = dict[str, Any]
"""A scenario, one of its tables, or a belief: a reward's table, with the posterior as its prior."""


def expected_reward(belief: Table) -> float:
    """r̄(χ): what the next completion is expected to pay."""
    b = belief
    match b["family"]:
        case "two_point":
            chance_of_high = b["prior"] * b["p_good"] + (1 - b["prior"]) * b["p_bad"]
            return float(b["low"] + (b["high"] - b["low"]) * chance_of_high)
        case "beta":
            return float(b["low"] + (b["high"] - b["low"]) * b["alpha"] / (b["alpha"] + b["beta"]))
        case "poisson":
            return float(b["shape"] / b["rate"])
        case "exponential":
            return float(b["rate"] / (b["shape"] - 1))
        case "lognormal":
            return math.exp(b["mean"] + (b["variance"] + b["noise_variance"]) / 2)
    return float(b["mean"])


def posterior(belief: Table, reward: float) -> Table:
    """Bayes' rule: the belief after one more reward."""
    b = belief
    match b["family"]:
        case "two_point" if b["high"] > b["low"]:
            if_good = b["p_good"] if reward == b["high"] else 1 - b["p_good"]
            if_bad = b["p_bad"] if reward == b["high"] else 1 - b["p_bad"]
            good, bad = b["prior"] * if_good, (1 - b["prior"]) * if_bad
            return b | {"prior": good / (good + bad)}
        case "beta" if b["high"] > b["low"]:
            counted = "alpha" if reward > b["low"] else "beta"
            return b | {counted: b[counted] + 1}
        case "poisson":
            return b | {"shape": b["shape"] + reward, "rate": b["rate"] + 1}
        case "exponential":
            return b | {"shape": b["shape"] + 1, "rate": b["rate"] + reward}
        case "lognormal":
            variance = 1 / (1 / b["variance"] + 1 / b["noise_variance"])
            mean = variance * (b["mean"] / b["variance"] + math.log(reward) / b["noise_variance"])
            return b | {"mean": mean, "variance": variance}
    return b  # This reward shows nothing.


class Luck:
    """All that is random in an episode."""

    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)

    def event(self) -> float:
        """A uniform number, which picks the step's event."""
        return self.random.random()

    def slot(self, count: int) -> int:
        """The slot in which the episode starts."""
        return self.random.randrange(count)

    def truth(self, k: int, prior: Table) -> float:
        """Unknown k's hidden θ, drawn once from its prior."""
        p = prior
        draw = self.random
        match p["family"]:
            case "two_point":
                return float(p["p_good"] if draw.random() < p["prior"] else p["p_bad"])
            case "beta":
                return draw.betavariate(p["alpha"], p["beta"])
            case "poisson" | "exponential":
                return draw.gammavariate(p["shape"], 1 / p["rate"])
            case "lognormal":
                return draw.gauss(p["mean"], math.sqrt(p["variance"]))
        return float(p["mean"])

    def reward(self, k: int, prior: Table, theta: float) -> float:
        """What unknown k pays, given θ."""
        p = prior
        draw = self.random
        match p["family"]:
            case "two_point" | "beta":
                return float(p["high"] if draw.random() < theta else p["low"])
            case "poisson":  # Count the events of a process with rate 1, in a time of θ.
                count = 0
                time = draw.expovariate(1)
                while time < theta:
                    count += 1
                    time += draw.expovariate(1)
                return count
            case "exponential":
                return draw.expovariate(theta)
            case "lognormal":
                return draw.lognormvariate(theta, math.sqrt(p["noise_variance"]))
        return theta


def as_reward(rate: Table) -> Table:
    """An attempt at an unknown rate is learned from as a reward of 1 or 0 would be."""
    chances = {"p_good": "fast", "p_bad": "slow", "truth": "truth"}
    scaled = {new: rate[old] / rate["attempt_rate"] for new, old in chances.items() if old in rate}
    return rate | scaled | {"high": 1, "low": 0}


def numbers_of_classes(scenario: Table) -> dict[str, int]:
    return {c.get("name", f"class {k + 1}"): k for k, c in enumerate(scenario["classes"])}


def by_slot(amounts: Any) -> list[Any]:
    """An arrival rate or a number of servers. One that is steady has a single slot."""
    return amounts if isinstance(amounts, list) else [amounts]


def phases(shape: Table | None) -> list[tuple[float, float]]:
    """A time with the mean 1, as phases in series: each one's rates of going on, and of ending."""
    match shape:
        case {"family": "erlang", "phases": count}:
            return [(count, 0.0)] * (count - 1) + [(0.0, count)]
        case {"family": "scv", "scv": scv} if scv < 1:
            # With the chance ``skips``, an Erlang time of ``count`` phases leaves out its last.
            count = math.ceil(1 / scv - 1e-9)
            skips = (count * scv - math.sqrt(count * (1 + scv - count * scv))) / (1 + scv)
            rate = count - skips
            last_but_one = rate * (1 - skips), rate * skips
            return [(rate, 0.0)] * (count - 2) + [last_but_one, (0.0, rate)]
        case {"family": "scv", "scv": scv} if scv > 1:
            often = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
            return in_series([(2 * chance, chance) for chance in (often, 1 - often)])
        case {"family": "hyperexponential", "chances": chances, "means": means}:
            pairs = list(zip(chances, means, strict=True))
            scale = sum(chance * mean for chance, mean in pairs)
            return in_series([(scale / mean, chance) for chance, mean in pairs if chance])
    return [(0.0, 1.0)]


def in_series(mixture: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The phases of a mixture of exponential times, given as rates and their weights."""
    if not mixture:
        return []
    fastest = max(rate for rate, _ in mixture)
    ending = sum(rate * weight for rate, weight in mixture) / sum(weight for _, weight in mixture)
    slower = [(rate, weight * (fastest - rate)) for rate, weight in mixture if rate < fastest]
    return [(fastest - ending if slower else 0.0, ending), *in_series(slower)]


def as_network(scenario: Table) -> tuple[list[Table], list[Table], list[Table]]:
    """The stations, classes and activities, with numbers from 0 in place of names."""
    usual = {"abandonment_rate": 0, "capacity": math.inf, "loss_cost": 0}
    classes = [usual | c for c in scenario["classes"]]
    stations = [
        {"servers": 1, "preemptive": True} | s for s in scenario.get("stations", [scenario])
    ]
    if "activities" not in scenario:  # One station, with an activity for each class.
        return (
            stations,
            classes,
            [c | {"class": k, "station": 0, "then": {}} for k, c in enumerate(classes)],
        )
    queue = numbers_of_classes(scenario)
    place = {s.get("name", f"station {k + 1}"): k for k, s in enumerate(stations)}
    activities = [
        a
        | {"class": queue[a["class"]], "station": place[a["station"]]}
        | {"then": {queue[name]: chance for name, chance in a.get("then", {}).items()}}
        for a in scenario["activities"]
    ]
    return stations, classes, activities


Event = tuple[float, Callable[[], float]]
"""An event is a rate, and a function that makes it happen and returns its reward."""


class Episode:
    """Queues and their servers. The scheduler sees all but ``truths`` and the phases."""

    def __init__(self, scenario: Table, luck: Luck) -> None:
        self.stations, self.classes, self.activities = as_network(scenario)
        self.luck = luck
        self.menus = [
            [a for a, activity in enumerate(self.activities) if activity["station"] == s]
            for s in range(len(self.stations))
        ]
        self.queues = [c["initial_queue"] for c in self.classes]
        """The queues count those who wait. A preempted customer goes back here after each step."""
        self.in_service = [0] * len(self.activities)
        queue = numbers_of_classes(scenario)
        self.streams = [
            stream | {"to": [queue[name] for name in stream["to"]]}
            for stream in scenario.get("streams", [])
        ]
        self.sent_to: list[int | None] = [None] * len(self.streams)
        """In this step each stream sends a customer to this class, or with None turns one away."""
        self.sources = self.classes + self.streams
        self.arrival_phase = [0] * len(self.sources)
        self.service_phases: list[list[int]] = [[] for _ in self.activities]
        """Each activity's services that have begun are in these phases, even if interrupted."""
        self.beliefs = [activity["reward"] for activity in self.activities]
        """There is a belief for each activity's reward, and then one for each unknown rate."""
        self.priors: list[Any] = [a.get("true_reward", a["reward"]) for a in self.activities]
        """The world draws from these, which are the first beliefs unless those are wrong."""
        fixed = [activity.get("truth") for activity in self.activities]
        self.attempt_rates = [activity["service_rate"] for activity in self.activities]
        self.rate_unknown: dict[int, int] = {}
        for a, rate in enumerate(self.attempt_rates):
            if isinstance(rate, dict):
                self.attempt_rates[a] = rate["attempt_rate"]
                self.rate_unknown[a] = len(fixed)
                self.beliefs.append(as_reward(rate))
                self.priors.append(as_reward(self.activities[a].get("true_service_rate", rate)))
                fixed.append(self.priors[-1].get("truth"))

        self.truths: list[Any] = []
        is_good: dict[str, bool] = {}
        for u, prior in enumerate(self.priors):
            truth = luck.truth(u, prior)
            # The unknowns of one factor are good or bad together.
            if "factor" in prior and prior["p_good"] != prior["p_bad"]:
                good = is_good.setdefault(prior["factor"], truth == prior["p_good"])
                truth = prior["p_good"] if good else prior["p_bad"]
            self.truths.append(truth if fixed[u] is None else fixed[u])

        self.slot_length = scenario.get("slot_length", math.inf)
        self.time = 0
        lists = [s["servers"] for s in self.stations] + [c["arrival_rate"] for c in self.sources]
        self.slots = max(len(by_slot(amounts)) for amounts in lists)
        self.repeats = scenario.get("cycle", True)
        is_drawn = self.slots > 1 and self.repeats
        self.first_slot = self.place = float(luck.slot(self.slots) if is_drawn else 0)
        """A place in the cycle of slots, counted in slots."""

        # Uniformization: steps come at a rate m that covers whatever can happen at once.
        self.step_rate = scenario.get("uniformization_rate", sum(most for most, _ in self.events()))
        self.discount_factor = self.step_rate / (self.step_rate + scenario["discount_rate"])

    def step(self, action: int | Sequence[int]) -> float:
        """Let each station start a customer, run one period, and return its reward.

        The choice j starts the station's j-th activity, counted from 1. The choice 0 starts nobody,
        nor does one that finds no customer or no server. The streams' choices follow the stations'.
        """
        choices: Any = action if getattr(action, "ndim", isinstance(action, Sequence)) else [action]
        of_stations, of_streams = choices[: len(self.stations)], choices[len(self.stations) :]
        self.sent_to = [self.placed(*pair) for pair in zip(self.streams, of_streams, strict=True)]
        for station, menu, choice in zip(self.stations, self.menus, of_stations, strict=True):
            k = self.activities[menu[choice - 1]]["class"]
            free = self.now(station["servers"]) - sum(self.in_service[a] for a in menu)
            if choice and self.queues[k] and free > 0:
                self.queues[k] -= 1
                self.start(menu[choice - 1])
        holding = sum(c["holding_cost"] * self.present(k) for k, c in enumerate(self.classes))
        reward = self.one_event() - float(holding / self.step_rate)
        for a, activity in enumerate(self.activities):
            if self.stations[activity["station"]]["preemptive"]:
                self.queues[activity["class"]] += self.in_service[a]
                self.in_service[a] = 0
            if not self.present(activity["class"]):
                self.service_phases[a] = []
        self.time += 1
        place = self.first_slot + self.time / (self.slot_length * self.step_rate)
        self.place = place % self.slots if self.repeats else min(place, self.slots)
        return reward

    def placed(self, stream: Table, choice: int) -> int | None:
        """The choice j is the stream's j-th class, or if that is full the next one with room."""
        if choice == 0 and "refusal_cost" in stream:
            return None
        first = max(choice - 1, 0)
        in_turn = stream["to"][first:] + stream["to"][:first]
        return next((k for k in in_turn if self.present(k) < self.classes[k]["capacity"]), None)

    def start(self, a: int) -> None:
        """A service begins in its first phase, unless an interrupted one goes on."""
        self.in_service[a] += 1
        if len(self.service_phases[a]) < self.in_service[a]:
            self.service_phases[a].append(0)

    def now(self, amounts: Any) -> Any:
        slot = min(int(self.place), self.slots - 1)
        return amounts[slot] if isinstance(amounts, list) else amounts

    def present(self, k: int) -> int:
        served = (
            n for n, a in zip(self.in_service, self.activities, strict=True) if a["class"] == k
        )
        return int(self.queues[k] + sum(served))

    def events(self) -> Iterator[tuple[float, list[Event]]]:
        """All that can happen now, in groups. Each comes with the most that its rates add up to."""
        for k in range(len(self.classes)):
            yield self.arrivals(k, partial(self.join, k))
        for station, menu in zip(self.stations, self.menus, strict=True):
            fastest = max(self.attempt_rates[a] * sum(self.phases_of(a)[0]) for a in menu)
            completions = [event for a in menu for event in self.services(a)]
            yield max(by_slot(station["servers"])) * fastest, completions
        for k, c in enumerate(self.classes):
            if rate := c["abandonment_rate"]:
                yield rate * c["capacity"], [(rate * self.queues[k], partial(self.abandon, k))]
        for number in range(len(self.streams)):
            yield self.arrivals(len(self.classes) + number, partial(self.place_or_refuse, number))

    def arrivals(self, number: int, come: Callable[[], float]) -> tuple[float, list[Event]]:
        """The events of a class's or a stream's next arrival. No phase is faster than the first."""
        source = self.sources[number]
        series = phases(source.get("arrival_shape"))
        onward, ending = series[self.arrival_phase[number]]
        rate = self.now(source["arrival_rate"])

        def go_on() -> float:
            self.arrival_phase[number] += 1
            return 0.0

        def end() -> float:
            self.arrival_phase[number] = 0
            return come()

        most = max(by_slot(source["arrival_rate"])) * sum(series[0])
        return most, [(rate * onward, go_on), (rate * ending, end)]

    def phases_of(self, a: int) -> list[tuple[float, float]]:
        return phases(self.activities[a].get("service_shape"))

    def services(self, a: int) -> Iterator[Event]:
        under_way = self.service_phases[a] if self.in_service[a] else []
        then = self.activities[a]["then"]
        for phase, (onward, ending) in enumerate(self.phases_of(a)):
            rate = self.attempt_rates[a] * under_way.count(phase)
            yield rate * onward, partial(self.go_on, a, phase)
            for to, chance in [*then.items(), (None, 1 - sum(then.values()))]:
                yield rate * ending * chance, partial(self.attempt, a, phase, to)

    def one_event(self) -> float:
        """Each event has its rate over m as its chance. In what is left, nothing happens."""
        left = self.luck.event() * self.step_rate
        for most, group in self.events():
            if left >= most:
                left -= most
                continue
            for rate, happen in group:
                if left < rate:
                    return happen()
                left -= rate
            break
        return 0.0

    def join(self, k: int) -> float:
        if self.present(k) == self.classes[k]["capacity"]:
            return -float(self.classes[k]["loss_cost"])
        self.queues[k] += 1
        return 0.0

    def place_or_refuse(self, number: int) -> float:
        if (k := self.sent_to[number]) is not None:
            return self.join(k)
        stream = self.streams[number]
        least_loss = min(self.classes[k]["loss_cost"] for k in stream["to"])
        return -float(stream.get("refusal_cost", least_loss))

    def go_on(self, a: int, phase: int) -> float:
        self.service_phases[a].remove(phase)
        self.service_phases[a].append(phase + 1)
        return 0.0

    def abandon(self, k: int) -> float:
        self.queues[k] -= 1
        return -float(self.classes[k]["loss_cost"])

    def attempt(self, a: int, phase: int, then: int | None) -> float:
        """At a known rate every attempt completes the service."""
        if a in self.rate_unknown and not self.draw(self.rate_unknown[a]):
            return 0.0
        self.in_service[a] -= 1
        self.service_phases[a].remove(phase)
        return self.draw(a) + (0.0 if then is None else self.join(then))

    def draw(self, u: int) -> float:
        """A reward, or whether an attempt succeeds. All who share its factor learn from it."""
        seen = self.luck.reward(u, self.priors[u], self.truths[u])
        self.beliefs[u] = learned = posterior(self.beliefs[u], seen)
        for b, belief in enumerate(self.beliefs):
            if "factor" in learned and belief.get("factor") == learned["factor"]:
                self.beliefs[b] = belief | {"prior": learned["prior"]}
        return seen
