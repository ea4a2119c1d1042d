"""``python -m benchmarks [simulation] [solvers] [learning] [cold] [scaling]``; by default, all."""

import importlib
import platform
import sys

from bayesqueue_gym.errors import check_choice
from bayesqueue_gym.evaluation.tables import markdown_table
from bayesqueue_gym.threads import thread_count

PARTS = ("simulation", "solvers", "learning", "cold", "scaling")

chosen = [check_choice("part", part, PARTS) for part in sys.argv[1:]] or PARTS
modules = {part: importlib.import_module(f"benchmarks.{part}") for part in chosen}
print(f"{platform.machine()}, {thread_count()} cores, Python {platform.python_version()}\n")
races = [race for part, module in modules.items() if part != "scaling" for race in module.races()]
if races:
    header = ["work", "ours", "peer", "theirs", "median ratio", "target", "first call, extra"]
    print(markdown_table(header, [race.cells() for race in races]), end="\n\n", flush=True)
if learning := modules.get("learning"):
    print(f"The environment takes {learning.environment_share():.1%} of PPO's training time.\n")
if scaling := modules.get("scaling"):
    print(
        markdown_table(["method", "episodes", "time", "reached"], scaling.precision()), end="\n\n"
    )
    print(
        markdown_table(["ten times the", "before", "after", "growth"], scaling.growth()), end="\n\n"
    )
    print(markdown_table(["start-up, warm cache", "time"], scaling.start_up()))
