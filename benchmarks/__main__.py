"""``python -m benchmarks [PART ...]``; by default, all parts."""

import importlib
import platform
import sys

from bayesqueue_gym.errors import check_choice
from bayesqueue_gym.support.tables import markdown_table
from bayesqueue_gym.support.threads import thread_count

PARTS = ("simulation", "networks", "rates", "policies", "index", "solvers", "learning", "logs")
PARTS += ("tasks", "cold", "kept", "scaling")

sys.stdout.reconfigure(errors="backslashreplace")  # Some rows have Greek letters.
chosen = [check_choice("part", part, PARTS) for part in sys.argv[1:]] or PARTS
modules = {part: importlib.import_module(f"benchmarks.{part}") for part in chosen}
print(f"{platform.machine()}, {thread_count()} cores, Python {platform.python_version()}\n")
rows = []
for race in (r for part, module in modules.items() if part != "scaling" for r in module.races()):
    rows.append(race.cells())
    print(" | ".join(rows[-1]), file=sys.stderr)
if rows:
    header = ["work", "ours", "peer", "theirs", "median ratio", "target"]
    print(markdown_table(header, rows), end="\n\n", flush=True)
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
