"""The model in plain Python: the specification that the compiled kernels are held to.

It follows section 3 of Li, Peng and Wu (2025), and adds impatience, capacities, several servers,
shared factors, networks, unknown service rates and slots. It runs one episode, and is written to be
read and not to be fast. A scenario is the plain data of ``Scenario.to_dict()``.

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
            counted = "alpha" if reward == b["high"] else "beta"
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


def by_slot(amounts: Any) -> list[Any]:
    """An arrival rate or a number of servers. One that is steady has a single slot."""
    return amounts if isinstance(amounts, list) else [amounts]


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
    queue = {c.get("name", f"class {k + 1}"): k for k, c in enumerate(classes)}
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
    """Queues and their servers. The scheduler sees all but ``truths``."""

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
        self.beliefs = [activity["reward"] for activity in self.activities]
        """There is a belief for each activity's reward, and then one for each unknown rate."""
        fixed = [activity.get("truth") for activity in self.activities]
        self.attempt_rates = [activity["service_rate"] for activity in self.activities]
        self.rate_unknown: dict[int, int] = {}
        for a, rate in enumerate(self.attempt_rates):
            if isinstance(rate, dict):
                self.attempt_rates[a] = rate["attempt_rate"]
                self.rate_unknown[a] = len(fixed)
                self.beliefs.append(as_reward(rate))
                fixed.append(self.beliefs[-1].get("truth"))

        self.priors = list(self.beliefs)
        self.truths: list[Any] = []
        is_good: dict[str, bool] = {}
        for u, prior in enumerate(self.beliefs):
            truth = luck.truth(u, prior)
            # The unknowns of one factor are good or bad together.
            if "factor" in prior and prior["p_good"] != prior["p_bad"]:
                good = is_good.setdefault(prior["factor"], truth == prior["p_good"])
                truth = prior["p_good"] if good else prior["p_bad"]
            self.truths.append(truth if fixed[u] is None else fixed[u])

        self.slot_length = scenario.get("slot_length", math.inf)
        self.time = 0
        lists = [s["servers"] for s in self.stations] + [c["arrival_rate"] for c in self.classes]
        self.slots = max(len(by_slot(amounts)) for amounts in lists)
        self.first_slot = self.place = float(luck.slot(self.slots) if self.slots > 1 else 0)
        """A place in the cycle of slots, counted in slots."""

        # Uniformization: steps come at a rate m that covers whatever can happen at once.
        self.step_rate = scenario.get("uniformization_rate", sum(most for most, _ in self.events()))
        self.discount_factor = self.step_rate / (self.step_rate + scenario["discount_rate"])

    def step(self, action: int | Sequence[int]) -> float:
        """Let each station start a customer, run one period, and return its reward.

        The choice j starts the station's j-th activity, counted from 1. The choice 0 starts nobody,
        nor does one that finds no customer or no server.
        """
        choices: Any = action if getattr(action, "ndim", isinstance(action, Sequence)) else [action]
        for station, menu, choice in zip(self.stations, self.menus, choices, strict=True):
            k = self.activities[menu[choice - 1]]["class"]
            free = self.now(station["servers"]) - sum(self.in_service[a] for a in menu)
            if choice and self.queues[k] and free > 0:
                self.queues[k] -= 1
                self.in_service[menu[choice - 1]] += 1
        holding = sum(c["holding_cost"] * self.present(k) for k, c in enumerate(self.classes))
        reward = self.one_event() - float(holding / self.step_rate)
        for a, activity in enumerate(self.activities):
            if self.stations[activity["station"]]["preemptive"]:
                self.queues[activity["class"]] += self.in_service[a]
                self.in_service[a] = 0
        self.time += 1
        self.place = (
            self.first_slot + self.time / (self.slot_length * self.step_rate)
        ) % self.slots
        return reward

    def now(self, amounts: Any) -> Any:
        return amounts[int(self.place)] if isinstance(amounts, list) else amounts

    def present(self, k: int) -> int:
        served = (
            n for n, a in zip(self.in_service, self.activities, strict=True) if a["class"] == k
        )
        return int(self.queues[k] + sum(served))

    def events(self) -> Iterator[tuple[float, list[Event]]]:
        """All that can happen now, in groups. Each comes with the most that its rates add up to."""
        for k, c in enumerate(self.classes):
            rates = c["arrival_rate"]
            yield max(by_slot(rates)), [(self.now(rates), partial(self.join, k))]
        for station, menu in zip(self.stations, self.menus, strict=True):
            completions: list[Event] = []
            for a in menu:
                rate = self.attempt_rates[a] * self.in_service[a]
                then = self.activities[a]["then"]
                for to, chance in [*then.items(), (None, 1 - sum(then.values()))]:
                    completions.append((rate * chance, partial(self.attempt, a, to)))
            fastest = max(self.attempt_rates[a] for a in menu)
            yield max(by_slot(station["servers"])) * fastest, completions
        for k, c in enumerate(self.classes):
            if rate := c["abandonment_rate"]:
                yield rate * c["capacity"], [(rate * self.queues[k], partial(self.abandon, k))]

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

    def abandon(self, k: int) -> float:
        self.queues[k] -= 1
        return -float(self.classes[k]["loss_cost"])

    def attempt(self, a: int, then: int | None) -> float:
        """At a known rate every attempt completes the service."""
        if a in self.rate_unknown and not self.draw(self.rate_unknown[a]):
            return 0.0
        self.in_service[a] -= 1
        return self.draw(a) + (0.0 if then is None else self.join(then))

    def draw(self, u: int) -> float:
        """A reward, or whether an attempt succeeds. All who share its factor learn from it."""
        seen = self.luck.reward(u, self.priors[u], self.truths[u])
        self.beliefs[u] = learned = posterior(self.beliefs[u], seen)
        for b, belief in enumerate(self.beliefs):
            if "factor" in learned and belief.get("factor") == learned["factor"]:
                self.beliefs[b] = belief | {"prior": learned["prior"]}
        return seen
