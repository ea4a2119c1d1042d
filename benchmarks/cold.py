"""The wait for a first result, from empty caches, against the release."""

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

COMPARE = """
from bayesqueue_gym.cli.app import app
app(["compare", "--scenario", "{}"], standalone_mode=False)
"""

WORK = {
    "first step": (FIRST_STEP, 3),
    "first compare of the baselines, paper-fast": (COMPARE.format("paper-fast"), 2),
    "first compare of the baselines, paper": (COMPARE.format("paper"), 2),
}


def races() -> list[Race]:
    results = []
    with released_tree() as released:
        for work, (code, target) in WORK.items():
            ours, theirs = (
                last_number(tree, TIMED.format(code), True) for tree in (ROOT, released)
            )
            times = f"{ours:.3g} s", f"{theirs:.3g} s"
            results.append(Race(work, RELEASE, *times, theirs / ours, target))
    return results
