"""The model in plain Python: the specification that the compiled kernels are held to.

It follows section 3 of Li, Peng and Wu (2025), and adds impatience, capacities, several servers
and shared factors. It runs one episode, and is written to be read and not to be fast. A scenario
is the plain data of ``Scenario.to_dict()``.

    episode = Episode(load_scenario("paper").to_dict(), Luck(seed=0))
    reward = episode.step(2)
"""

import math
import random
from typing import Any

Table = dict[str, Any]
"""A scenario, a class or a belief: a reward's table, with the posterior as its prior."""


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

    def truth(self, k: int, prior: Table) -> float:
        """Class k's hidden θ, drawn once from its prior."""
        p, draw = prior, self.random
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
        """What a customer of class k pays, given θ."""
        p, draw = prior, self.random
        match p["family"]:
            case "two_point" | "beta":
                return float(p["high"] if draw.random() < theta else p["low"])
            case "poisson":  # The events of a process with rate 1, in a time of θ.
                count, time = 0, draw.expovariate(1)
                while time < theta:
                    count, time = count + 1, time + draw.expovariate(1)
                return count
            case "exponential":
                return draw.expovariate(theta)
            case "lognormal":
                return draw.lognormvariate(theta, math.sqrt(p["noise_variance"]))
        return theta


class Episode:
    """K queues and their servers. The scheduler sees all but ``truths``."""

    def __init__(self, scenario: Table, luck: Luck) -> None:
        usual = {"abandonment_rate": 0, "capacity": math.inf, "loss_cost": 0}
        self.classes, self.luck = [usual | c for c in scenario["classes"]], luck
        self.servers, self.preemptive = scenario.get("servers", 1), scenario.get("preemptive", True)
        self.queues = [c["initial_queue"] for c in self.classes]
        """Those who wait. A preempted customer goes back here after each step."""
        self.in_service = [0] * len(self.classes)
        self.beliefs = [c["reward"] for c in self.classes]

        self.truths: list[float] = []
        is_good: dict[str, bool] = {}
        for k, (c, prior) in enumerate(zip(self.classes, self.beliefs, strict=True)):
            truth = luck.truth(k, prior)
            if "factor" in prior and prior["p_good"] != prior["p_bad"]:  # Good or bad together.
                good = is_good.setdefault(prior["factor"], truth == prior["p_good"])
                truth = prior["p_good"] if good else prior["p_bad"]
            self.truths.append(c.get("truth", truth))

        # Uniformization: steps come at a rate m that covers whatever can happen at once.
        self.most_service = self.servers * max(c["service_rate"] for c in self.classes)
        self.most_leaving = [
            c["abandonment_rate"] and c["abandonment_rate"] * c["capacity"] for c in self.classes
        ]
        arrivals = sum(c["arrival_rate"] for c in self.classes)
        busiest = arrivals + self.most_service + sum(self.most_leaving)
        self.step_rate = scenario.get("uniformization_rate", busiest)
        self.discount_factor = self.step_rate / (self.step_rate + scenario["discount_rate"])

    def step(self, action: int) -> float:
        """Start a customer of class ``action``, counted from 1, run one period, and return its
        reward. The action 0 starts nobody, nor does one that finds no customer or no server."""
        if action > 0 and self.queues[action - 1] > 0 and sum(self.in_service) < self.servers:
            self.queues[action - 1] -= 1
            self.in_service[action - 1] += 1
        holding = sum(c["holding_cost"] * self.present(k) for k, c in enumerate(self.classes))
        reward = self.one_event() - float(holding / self.step_rate)
        if self.preemptive:
            self.queues = [self.present(k) for k in range(len(self.classes))]
            self.in_service = [0] * len(self.classes)
        return reward

    def present(self, k: int) -> int:
        return int(self.queues[k] + self.in_service[k])

    def one_event(self) -> float:
        """Each event has its rate over m as its chance. In what is left, nothing happens."""
        classes = list(enumerate(self.classes))
        events = [(c["arrival_rate"], self.arrive, k) for k, c in classes]
        services = [(c["service_rate"] * self.in_service[k], self.complete, k) for k, c in classes]
        unused = self.most_service - sum(rate for rate, _, _ in services)
        events += [*services, (unused, self.nothing, 0)]
        for k, c in classes:
            rate = c["abandonment_rate"] * self.queues[k]
            events += [(rate, self.abandon, k), (self.most_leaving[k] - rate, self.nothing, k)]
        left = self.luck.event() * self.step_rate
        for rate, happen, k in events:
            if left < rate:
                return happen(k)
            left -= rate
        return 0.0

    def nothing(self, k: int) -> float:
        return 0.0

    def arrive(self, k: int) -> float:
        if self.present(k) == self.classes[k]["capacity"]:
            return -float(self.classes[k]["loss_cost"])
        self.queues[k] += 1
        return 0.0

    def abandon(self, k: int) -> float:
        self.queues[k] -= 1
        return -float(self.classes[k]["loss_cost"])

    def complete(self, k: int) -> float:
        reward = self.luck.reward(k, self.classes[k]["reward"], self.truths[k])
        self.in_service[k] -= 1
        self.beliefs[k] = learned = posterior(self.beliefs[k], reward)
        for j, belief in enumerate(self.beliefs):
            if "factor" in learned and belief.get("factor") == learned["factor"]:
                self.beliefs[j] = belief | {"prior": learned["prior"]}
        return reward
