"""How much of Whittle's gap to the optimum ``LoadAwarePolicy`` closes, on random scenarios."""

import math
import os
import warnings
from typing import Any

import numpy as np

from bayesqueue_gym.agents import ExactDPPolicy, LoadAwarePolicy, WhittlePolicy
from bayesqueue_gym.errors import TooLargeError, check_integer
from bayesqueue_gym.evaluation.comparison import compare
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support import progress, storage
from bayesqueue_gym.support.tables import markdown_table

KINDS = ("known ahead", "uncertain ahead", "perhaps ahead", "uncertain rival")
"""Scenarios take these kinds in turn. A class is *ahead* if its reward rate is the highest."""


def random_scenario(seed: int, number: int) -> Scenario:
    """Three classes: one that takes much of the server, and two that compete for the rest.

    Class 3 is uncertain, and class 2 is worth about its prior mean or somewhat more, so that
    whether to explore is a real question. In the four ``KINDS``, taken in turn: class 1 is known
    to be ahead; it is uncertain but ahead either way; it is ahead only if good; or it is known
    and class 2 is uncertain too.
    """
    uniform = np.random.default_rng([seed, number]).uniform
    kind = KINDS[number % len(KINDS)]

    def uncertain(rate: float, bad: float, good: float, mirrored: bool = True) -> dict[str, Any]:
        """A two-point reward whose reward rate is ``bad`` or ``good`` at this service rate.

        ``p_good`` and ``p_bad`` are the chances of the high reward under the two truths. If they
        are ``mirrored``, they add up to 1.
        """
        p_good = uniform(0.65, 0.85)
        p_bad = 1 - p_good if mirrored else uniform(0.1, 0.4)
        p_bad = min(p_bad, p_good * bad / good)  # The low reward must not be negative.
        if mirrored:
            p_good = 1 - p_bad
        spread = (good - bad) / (p_good - p_bad) / rate
        low = max(bad / rate - p_bad * spread, 0.0)
        reward = {"high": low + spread, "low": low, "p_good": p_good, "p_bad": p_bad}
        return {"family": "two_point", **reward, "prior": uniform(0.2, 0.7)}

    def known(rate: float, reward_rate: float) -> dict[str, Any]:
        return {"family": "known", "mean": reward_rate / rate}

    rates = uniform(2, 6), uniform(1, 4), uniform(1, 4)
    # These are reward rates: ``bad`` and ``good`` of class 3, ``top`` of 1, and ``rival`` of 2.
    bad = uniform(8, 15)
    good = uniform(22, 32)
    top = good * uniform(1.5, 3)
    third = uncertain(rates[2], bad, good, mirrored=kind != "known ahead")
    expected = bad + third["prior"] * (good - bad)
    rival = expected + (good - expected) * uniform(-0.1, 0.5)
    if kind == "uncertain ahead":
        first = uncertain(rates[0], good * uniform(1.05, 1.4), top)
    elif kind == "perhaps ahead":
        first = uncertain(rates[0], uniform(bad, good), top)
    else:
        first = known(rates[0], top)
    if kind == "uncertain rival":
        second = uncertain(rates[1], rival * uniform(0.6, 0.9), rival * uniform(1.1, 1.4))
    else:
        second = known(rates[1], rival)
    rewards = first, second, third
    loads = uniform(0.3, 0.98), uniform(0.05, 0.4), uniform(0.05, 0.4)
    starts = 0, int(uniform(2, 13)), int(uniform(2, 13))
    classes = [
        {
            "arrival_rate": load * rate,
            "service_rate": rate,
            "initial_queue": start,
            "reward": reward,
        }
        for load, rate, start, reward in zip(loads, rates, starts, rewards, strict=True)
    ]
    gamma = math.exp(uniform(math.log(0.1), math.log(0.5)))
    return load_scenario({"name": f"{kind} {number}", "discount_rate": gamma, "classes": classes})


def measure(scenario: Scenario, episodes: int, seed: int) -> dict[str, Any]:
    """Compare both indices with ``ExactDPPolicy`` on the same episodes, with a control variate.

    The ``advantage`` is Whittle's regret less that of the load-aware index.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The optimal regret")  # The row shows the bracket.
        optimum = ExactDPPolicy(scenario)
        policies = {
            "optimum": optimum,
            "whittle": WhittlePolicy(scenario),
            "load_aware": LoadAwarePolicy(scenario),
        }
        result = compare(policies, scenario, episodes, seed, optimum=False, sharpen=True)
    advantage, error = result.difference("whittle", "load_aware")
    lower, upper = optimum.regret_bounds
    regrets = {name: result[name].regret for name in policies}
    return {
        "lower": lower,
        "upper": upper,
        **regrets,
        "advantage": advantage,
        "advantage_se": error,
    }


def summary_table(rows: list[dict[str, Any]]) -> str:
    """For each kind, how much of Whittle's gap the load-aware index closes.

    The optimum lies between the lower bound and ``ExactDPPolicy``, so the gap to each is used.
    """
    lines = []
    for kind in (*KINDS, "all"):
        chosen = [row for row in rows if kind in ("all", row["kind"]) and row["lower"] > 0]
        if chosen:
            closed = sum(row["advantage"] for row in chosen)
            gaps = [
                sum(row["whittle"] - row[end] for row in chosen) for end in ("optimum", "lower")
            ]
            shares = [f"{closed / gap:.0%}" if gap > 0 else "no gap" for gap in gaps]
            worst = max(0.0, *(-row["advantage"] / row["lower"] for row in chosen))
            lines.append([kind, str(len(chosen)), f"{gaps[0]:.3f}", *shares, f"{worst:.2%}"])
    header = ["kind", "scenarios", "Whittle's summed gap", "closed", "closed, to the lower bound"]
    return markdown_table([*header, "worst loss to Whittle"], lines)


def run_study(out: str | os.PathLike[str], count: int, seed: int, episodes: int) -> str:
    """Write ``load-aware.csv`` and ``load-aware.json``, and return the summary table."""
    check_integer("scenarios", count, 1, 100_000)
    check_integer("seed", seed, 0)
    folder = storage.prepare_folder(out)
    rows = []
    scenarios = []
    with progress.task("Load-aware study", count) as advance:
        for number in range(count):
            scenario = random_scenario(seed, number)
            try:
                figures = measure(scenario, episodes, seed)
            except TooLargeError:
                progress.announce(f"{scenario.label}: beyond the dynamic programme, left out")
            else:
                rows.append({"number": number, "kind": KINDS[number % len(KINDS)], **figures})
                scenarios.append(scenario.to_dict())
                storage.write_csv(folder / "load-aware.csv", rows)
            advance(1)
    settings = {"count": count, "seed": seed, "episodes": episodes}
    storage.write_json(folder / "load-aware.json", {"settings": settings, "scenarios": scenarios})
    return summary_table(rows)
