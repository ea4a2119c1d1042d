"""One network is trained on some tasks, and scored on others.

All tasks are copies of the preset ``impatient``, with three of its numbers drawn from ranges.
"""

import os
import warnings
from collections.abc import Iterator
from typing import Any

from bayesqueue_gym import agents
from bayesqueue_gym.evaluation.comparison import compare
from bayesqueue_gym.experiments.studies.learners import EVALUATION_SEED, over_seeds, trained
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import draw_scenarios
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.tables import interval_text, markdown_table

INSIDE: Any = {
    "classes[1].arrival_rate": (1.4, 2.4),
    "classes[1].reward.mean": (15, 21),
    "classes[2].reward.prior": (0.1, 0.5),
}
OUTSIDE: Any = {
    "classes[1].arrival_rate": (2.4, 3.4),
    "classes[1].reward.mean": (21, 27),
    "classes[2].reward.prior": (0.5, 0.9),
}
RULES = {
    "whittle": agents.WhittlePolicy,
    "thompson": agents.ThompsonPolicy,
    "qmdp": agents.QMDPPolicy,
}
_TRAINING_TASKS = 64


def measure(
    group: str, tasks: list[Scenario], learners: list[Any], episodes: int
) -> Iterator[dict[str, Any]]:
    runs = {f"ppo {seed}": policy for seed, policy in enumerate(learners)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*The optimal regret")  # The rows show the bracket.
        table = compare(RULES | runs, tasks, episodes * len(tasks), EVALUATION_SEED)
    for name, names in ({rule: [rule] for rule in RULES} | {"ppo": [*runs]}).items():
        yield {"scenario": group, "policy": name, **over_seeds(table, names)}


def summary_table(rows: list[dict[str, Any]]) -> str:
    cells: dict[str, list[str]] = {}
    for row in rows:
        first_cells = [row["scenario"], f"{row['optimum_lower']:.2f}"]
        text = interval_text(row["regret"], row["regret_low"], row["regret_high"])
        cells.setdefault(row["scenario"], first_cells).append(text)
    return markdown_table(["tasks", "optimum", *RULES, "ppo"], list(cells.values()))


def run_study(
    out: str | os.PathLike[str], seeds: int, steps: int, episodes: int, count: int
) -> str:
    """Write ``tasks.csv``, ``tasks.png`` and the runs, and return the table of mean regrets.

    Each group has ``count`` tasks, and each task is scored on ``episodes``.
    """
    from bayesqueue_gym.plots.regret import plot_regrets
    from bayesqueue_gym.plots.style import save

    folder = storage.prepare_folder(out)
    training = draw_scenarios("impatient", INSIDE, _TRAINING_TASKS, seed=0)
    groups = {
        "trained on": training[:count],
        "new, in the same ranges": draw_scenarios("impatient", INSIDE, count, seed=1),
        "new, beyond the ranges": draw_scenarios("impatient", OUTSIDE, count, seed=2),
    }
    learners = trained(training, folder, seeds, steps)
    rows = [row for pair in groups.items() for row in measure(*pair, learners, episodes)]
    storage.write_csv(folder / "tasks.csv", rows)
    save(plot_regrets(rows, {}), folder / "tasks.png")
    return summary_table(rows)
