"""How cost grows, how soon an estimate is precise, and how fast a process starts."""

import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from bayesqueue_gym import evaluate, load_scenario
from bayesqueue_gym.agents import ClairvoyantPolicy, WhittlePolicy
from bayesqueue_gym.support.intervals import Z_95
from benchmarks.simulation import ID, vector_steps
from benchmarks.timing import median_seconds, seconds

START_UP = """
import time, gymnasium, numba
start = time.perf_counter()
env = gymnasium.make("bayesqueue_gym:BayesQueue-v0")
env.reset(seed=0), env.step(1)
print(time.perf_counter() - start)
"""


def with_classes(count: int) -> Any:
    first = load_scenario("paper").to_dict()["classes"][0]
    classes = [
        first | {"arrival_rate": 3 / count, "service_rate": 3 + k / count, "initial_queue": 5}
        for k in range(count)
    ]
    return load_scenario({"discount_rate": 0.04, "classes": classes})


def peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> list[list[str]]:
    policy = WhittlePolicy("paper")

    def stepping(
        classes: int, envs: int = 256, count: int = 300, **options: Any
    ) -> Callable[[], Any]:
        return vector_steps(
            gym.make_vec(ID, envs, scenario=with_classes(classes), **options), count
        )

    def evaluating(episodes: int, horizon: int) -> Callable[[], Any]:
        return lambda: evaluate(policy, "paper", episodes, horizon=horizon)

    cases = {
        "classes, 10 to 100, with regret": (stepping(10), stepping(100)),
        "classes, 10 to 100, regret_info=False": [
            stepping(k, regret_info=False) for k in (10, 100)
        ],
        "environments, 400 to 4,000": (stepping(2, 400, 1000), stepping(2, 4000, 1000)),
        "episodes, 4,096 to 40,960": (evaluating(4096, 2000), evaluating(40_960, 2000)),
        "horizon, 10,000 to 100,000": (evaluating(1024, 10**4), evaluating(1024, 10**5)),
    }
    rows = []
    for name, pair in cases.items():
        small, large = map(median_seconds, pair)
        rows.append([name, f"{small:.3g} s", f"{large:.3g} s", f"{large / small:.1f}×"])
    small, large = map(peak_bytes, pair)
    return [
        *rows,
        [
            "peak memory at those horizons",
            f"{small / 1e6:.2f} MB",
            f"{large / 1e6:.2f} MB",
            f"{large / small:.1f}×",
        ],
    ]


def precision() -> list[list[str]]:
    """The time until the 95% interval of Whittle's regret on `paper` is within ±2%."""
    policy, rows = WhittlePolicy("paper"), []
    for name, sharpen in (("per-step regret", False), ("with sharpen=True, optimum cached", True)):
        pilot = evaluate(policy, "paper", 2000 if sharpen else 20_000, seed=1, sharpen=sharpen)
        needed = max(
            1024,
            round(1.1 * pilot.episodes * (Z_95 * pilot.regret_se / (0.02 * pilot.regret)) ** 2),
        )
        results = []
        took = seconds(
            lambda n=needed, s=sharpen, r=results: r.append(evaluate(policy, "paper", n, sharpen=s))
        )
        reached = results[0].regret_interval[1] / results[0].regret - 1
        rows.append([name, f"{needed:,}", f"{took:.2g} s", f"±{reached:.2%}"])
    pair = []
    took = seconds(
        lambda: pair.extend(
            evaluate(p, "paper", 10_000) for p in (ClairvoyantPolicy("paper"), policy)
        )
    )
    needed = (Z_95 * (pair[0].returns - pair[1].returns).std() / (0.02 * pilot.regret)) ** 2
    return [
        *rows,
        [
            "paired plain returns (extrapolated)",
            f"{needed:.2g}",
            f"{took * needed / 10_000:,.0f} s",
            "±2%",
        ],
    ]


def start_up() -> list[list[str]]:
    def run(*arguments: str) -> str:
        return subprocess.run(
            [sys.executable, *arguments], capture_output=True, text=True, check=True
        ).stdout

    first_step = sorted(float(run("-c", START_UP)) for _ in range(5))[2]
    helping = median_seconds(lambda: run("-m", "bayesqueue_gym", "--help"))
    return [
        ["gym.make and a first step, beyond importing gymnasium and numba", f"{first_step:.2f} s"],
        ["bayesqueue --help, whole process", f"{helping:.2f} s"],
    ]
