"""Publishes a finished ``results/leaderboard``. Run it from the repository's root.

It copies the cells and the curves into the manual, fills in the table of ``docs/leaderboard.md``,
and ships each learner's median seed.
"""

import json
import re
import shutil
from pathlib import Path

from bayesqueue_gym.agents.shipped import FOLDER
from bayesqueue_gym.display.tables import markdown_table, shortfall
from bayesqueue_gym.system import storage
from bayesqueue_gym.train import ALGORITHMS
from bayesqueue_gym.train.runs import Run

SWEEP, PAGE = Path("results/leaderboard"), Path("docs/leaderboard.md")
COLUMNS = {
    **{name: name for name in ("ppo", "dqn", "whittle", "load-aware", "greedy", "qmdp")},
    **{"epsilon-greedy": "ε-greedy", "thompson": "thompson", "r-mu-theta": "rμθ"},
    **{"ppo (reward=sampled)": "ppo, sampled"},
}


def distance(row):
    """Over the optimum as a share, or at most so far from it, or else the regret itself."""
    if row["over_optimum"] is not None:
        return f"{row['over_optimum']:+,.{0 if row['over_optimum'] > 0.995 else 1}%}"
    if row["gap_at_most"] is not None:
        return f"≤ {row['gap_at_most']:#.3g}"
    return f"({row['regret']:#.3g})"


def table(summary):
    lines = []
    for scenario in dict.fromkeys(row["scenario"] for row in summary):
        own = {row["policy"]: row for row in summary if row["scenario"] == scenario}
        optimum = own["whittle"]["optimum_lower"]
        cells = [distance(own[name]) if name in own else "" for name in COLUMNS]
        lines.append([scenario, f"{optimum:#.4g}" if optimum else "", *cells])
    return markdown_table(["preset", "optimal regret", *COLUMNS.values()], lines)


def ship(cells):
    shutil.rmtree(FOLDER, ignore_errors=True)
    learners = [row for row in cells if row["policy"] in ALGORITHMS]
    for key in {(row["scenario"], row["policy"]) for row in learners}:
        seeds = sorted((r for r in learners if (r["scenario"], r["policy"]) == key), key=shortfall)
        median, folder = seeds[len(seeds) // 2], storage.prepare_folder(FOLDER.joinpath(*key))
        source = SWEEP / median["run"]
        flags = f"--algo {key[1]} --scenario {key[0]} --seed {median['seed']} --out run"
        record = storage.read_json(source / "run.json")
        storage.write_json(folder / "run.json", {"command": f"bayesqueue train {flags}", **record})
        shutil.copy(source / "scenario.json", folder)
        last = Run.open(source).last_checkpoint()
        weights = {f"weights/{name}": array for name, array in last.weights.items()}
        arrays = {"steps": last.steps, "curve": json.dumps(last.curve), **weights}
        storage.write_arrays(folder / "weights.npz", arrays)


results = storage.read_json(SWEEP / "results.json")
shutil.copy(SWEEP / "results.csv", "docs/data/leaderboard.csv")
shutil.copy(SWEEP / "summary.csv", "docs/data/leaderboard-summary.csv")
shutil.copy(SWEEP / "curves.png", "docs/figures/curves.png")
first_table = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
text = first_table.sub(lambda _: table(results["summary"]) + "\n", PAGE.read_text("utf-8"), 1)
PAGE.write_text(text, "utf-8")
ship(results["cells"])
