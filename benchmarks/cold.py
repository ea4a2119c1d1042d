"""The wait for a first result: from empty caches against the release, and at a new size."""

import json
import tempfile
from pathlib import Path

from benchmarks.release import RELEASE, ROOT, last_number, released_tree
from benchmarks.timing import Race

TIMED = """
import time, gymnasium, numba
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""

FIRST_STEP = """
env = gymnasium.make("bayesqueue_gym:BayesQueue-v0")
env.reset(seed=0), env.step(1)
"""

OTHER_KINDS = "beta poisson exponential lognormal impatient call-centre scout unknown-speed tour"
OTHER_KINDS += " weekday"
TEN_MORE = f"""
{FIRST_STEP}
start = time.perf_counter()
for name in {OTHER_KINDS.split()}:
    env = gymnasium.make("BayesQueue-v0", scenario=name)
    env.reset(seed=0), env.step(env.action_space.sample())
"""

COMPILE = """
from bayesqueue_gym.cli.app import app
app(["compile"], standalone_mode=False)
"""
COMPILE_SECONDS = 120

COMPARE = """
from bayesqueue_gym.cli.app import app
app(["compare", "--scenario", "{}"], standalone_mode=False)
"""

CERTIFY = """
from bayesqueue_gym.agents import ExactDPPolicy
ExactDPPolicy("paper-fast")  # This compiles the solver.
start = time.perf_counter()
ExactDPPolicy("paper")
"""

WORK = {
    "first step": (FIRST_STEP, 1 / 1.3),
    "first compare of the baselines, paper-fast": (COMPARE.format("paper-fast"), None),
    "first compare of the baselines, paper": (COMPARE.format("paper"), None),
    "certifying the optimum of paper, once compiled": (CERTIFY, 2),
}


def from_nothing(tree: Path, code: str) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return last_number(tree, TIMED.format(code), empty)


def new_size() -> Race:
    """A first compare of five beta classes after one of four, against its own repeat."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for size in (4, 5, 5):
            reward = {"family": "beta", "high": 10, "low": 1, "alpha": 1, "beta": 1}
            classes = [
                {"arrival_rate": 0.6, "service_rate": 3 + k / 2, "reward": reward}
                for k in range(size)
            ]
            (file := Path(folder, "beta.json")).write_text(
                json.dumps({"discount_rate": 0.1, "classes": classes})
            )
            times.append(last_number(ROOT, TIMED.format(COMPARE.format(file)), folder))
    _, first, repeat = times
    shown, target = (f"{first:.3g} s", f"{repeat:.3g} s"), repeat / (1.3 * repeat + 2)
    return Race(
        "first compare of five beta classes, after four",
        "its repeat",
        *shown,
        repeat / first,
        target,
    )


def more_kinds() -> Race:
    first, others = (from_nothing(ROOT, code) for code in (FIRST_STEP, TEN_MORE))
    times = f"{others:.3g} s", f"{first:.3g} s"
    return Race("first steps of ten more kinds", "the first step", *times, first / others, 1)


def compiling_ahead() -> Race:
    seconds = from_nothing(ROOT, COMPILE)
    times = f"{seconds:.3g} s", f"{COMPILE_SECONDS} s"
    return Race("bayesqueue compile", "two minutes", *times, COMPILE_SECONDS / seconds, 1)


def races() -> list[Race]:
    results = []
    with released_tree(RELEASE) as released:
        for work, (code, target) in WORK.items():
            ours, theirs = (from_nothing(tree, code) for tree in (ROOT, released))
            times = f"{ours:.3g} s", f"{theirs:.3g} s"
            results.append(Race(work, RELEASE, *times, theirs / ours, target))
    return [*results, more_kinds(), compiling_ahead(), new_size()]
