"""The scenarios of the gap study.

Each has a known activity beside an uncertain one, whose two possible worths lie on either side.
"""

from typing import Any

import numpy as np

from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario

Table = dict[str, Any]


def _two_point(high: float, low: float, p_good: float, prior: float, **more: str) -> Table:
    chances = {"p_good": p_good, "p_bad": 1 - p_good, "prior": prior}
    return {"family": "two_point", "high": high, "low": low, **chances, **more}


def _known(mean: float) -> Table:
    return {"family": "known", "mean": mean}


def _impatience(random: np.random.Generator) -> float:
    return float(np.exp(random.uniform(np.log(0.1), np.log(1.5))))


def _one_station(kind: str, random: np.random.Generator) -> Table:
    """A scenario with one station, a known class and an uncertain one.

    In ``impatient`` both classes abandon, and there is one preemptive server. In ``pool`` they
    abandon too, and there are two to four servers. In ``factor`` they are patient, and a third
    class shares the second's factor.
    """
    uniform = random.uniform
    servers = int(random.integers(2, 5)) if kind == "pool" else 1
    shared = {"factor": "market"} if kind == "factor" else {}

    def queue(rate: float, load: float, reward: Table, capacity: int) -> Table:
        rates = {"arrival_rate": load * rate * servers, "service_rate": rate}
        rates["abandonment_rate"] = 0.0 if shared else _impatience(random)
        return rates | {"capacity": capacity, "reward": reward}

    prior = uniform(0.1, 0.7)
    p_good = uniform(0.55, 0.75)
    rates = np.exp(uniform(-0.7, 1.4, 3))
    reward_rate = rates[1] * (2 + 18 * uniform(1 - p_good, p_good))
    classes = [
        queue(rates[0], uniform(0.4, 1.1), _known(reward_rate / rates[0]), 8),
        queue(rates[1], uniform(0.4, 1.1), _two_point(20, 2, p_good, prior, **shared), 8),
    ]
    if shared:
        pay = reward_rate / rates[2] * uniform(0.6, 1)
        odds = (p_good / (1 - p_good)) ** random.integers(1, 5)
        third = _two_point(1.1 * pay, 0.9 * pay, odds / (1 + odds), prior, **shared)
        classes.append(queue(rates[2], uniform(0.05, 0.3), third, 3))
    system = {"discount_rate": uniform(0.1, 0.3), "servers": servers, "preemptive": kind != "pool"}
    return system | {"classes": classes}


def _rivals(of_rate: bool, random: np.random.Generator) -> tuple[Table, Table, Any]:
    """A known service, one with an unknown rate or reward, and three typical service rates."""
    uniform = random.uniform
    prior = uniform(0.1, 0.7)
    rates = np.exp(uniform(-0.7, 1.4, 3))
    if of_rate:
        slow, fast = rates[1] * np.array([1, uniform(1.5, 3)])
        rate = {"family": "two_point", "fast": fast, "slow": slow, "prior": prior}
        unknown = {"service_rate": rate | {"attempt_rate": 4 * fast}, "reward": _known(10)}
        worth = 10 * uniform(slow, fast)
    else:
        p_good = uniform(0.55, 0.8)
        unknown = {"service_rate": rates[1], "reward": _two_point(20, 2, p_good, prior)}
        worth = rates[1] * (2 + 18 * uniform(1 - p_good, p_good))
    return {"service_rate": rates[0], "reward": _known(worth / rates[0])}, unknown, rates


def _wider(kind: str, random: np.random.Generator) -> Table:
    """A scenario with an unknown rate, a second station, or both.

    ``rate`` has one station. In ``skills`` a second station also serves the uncertain class, and in
    ``route`` that class goes on to it after service. ``rate skills`` is ``skills`` with an unknown
    rate.
    """
    known, unknown, rates = _rivals("rate" in kind, random)
    uniform = random.uniform
    classes: list[Table] = [
        {"name": name, "arrival_rate": uniform(0.4, 1.1) * rate, "capacity": 5}
        | {"abandonment_rate": _impatience(random) * random.integers(2)}
        for name, rate in zip("ab", rates, strict=False)
    ]
    system = {"discount_rate": uniform(0.1, 0.3)}
    if kind == "rate":
        return system | {"classes": [classes[0] | known, classes[1] | unknown]}
    second = {"class": "b", "station": "y", "service_rate": rates[2] / 2}
    second["reward"] = _known(uniform(2, 10))
    if kind == "route":
        classes.append({"name": "c", "capacity": 2, "holding_cost": uniform(0, 2)})
        unknown["then"] = {"c": uniform(0.3, 1)}
        second["class"] = "c"
    first = [{"class": "a", "station": "x"} | known, {"class": "b", "station": "x"} | unknown]
    stations = [{"name": name, "preemptive": bool(random.integers(2))} for name in "xy"]
    return system | {"stations": stations, "classes": classes, "activities": [*first, second]}


ONE_STATION = ("impatient", "pool", "factor")
WIDER = ("skills", "route", "rate", "rate skills")
KINDS = ONE_STATION + WIDER


def random_scenario(seed: int, number: int) -> Scenario:
    """The scenario of this number in the study. The ``KINDS`` are taken in turn."""
    turn, place = divmod(number, len(KINDS))
    kind = KINDS[place]
    if kind in ONE_STATION:
        table = _one_station(kind, np.random.default_rng([seed, len(ONE_STATION) * turn + place]))
    else:
        table = _wider(kind, np.random.default_rng([seed, turn, place]))
    return load_scenario({"name": f"{kind} {number}", **table})
