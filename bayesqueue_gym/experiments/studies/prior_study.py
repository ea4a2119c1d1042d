"""How Whittle, Thompson and a learner fare as the scheduler's prior gets more wrong.

The world is always the preset ``exploration``, and only the believed prior changes. The learner is
trained on tasks whose believed and true priors are drawn apart, so it has reason to doubt a prior.
"""

import os
from collections.abc import Iterator
from typing import Any

from bayesqueue_gym.evaluation.comparison import compare
from bayesqueue_gym.experiments.catalogue.names import make_policy
from bayesqueue_gym.experiments.studies.learners import EVALUATION_SEED, over_seeds, trained
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import draw_scenarios
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.tables import interval_text, markdown_table

BELIEVED_PRIORS = (0.001, 0.005, 0.02, 0.1, 0.3, 0.6, 0.9, 0.99)
TRAINING_RANGES: Any = {
    "classes[2].reward.prior": (0.001, 0.999),
    "classes[2].true_reward.prior": (0.05, 0.95),
}
RULES = ("whittle", "thompson")
_TASKS = 256


def believing(prior: float) -> Scenario:
    data = load_scenario("exploration").to_dict()
    unknown = data["classes"][1]
    unknown["true_reward"] = unknown["reward"]
    unknown["reward"] = unknown["reward"] | {"prior": prior}
    return load_scenario(data)


def measure(prior: float, learners: list[Any], episodes: int) -> Iterator[dict[str, Any]]:
    scenario = believing(prior)
    policies = {name: make_policy(name, scenario) for name in RULES}
    runs = {f"ppo {seed}": policy for seed, policy in enumerate(learners)}
    table = compare(policies | runs, scenario, episodes, EVALUATION_SEED)
    for name, names in ({rule: [rule] for rule in RULES} | {"ppo": [*runs]}).items():
        yield {"believed_prior": prior, "policy": name, **over_seeds(table, names)}


def summary_table(rows: list[dict[str, Any]]) -> str:
    cells: dict[float, list[str]] = {}
    for row in rows:
        prior = row["believed_prior"]
        text = interval_text(row["regret"], row["regret_low"], row["regret_high"])
        cells.setdefault(prior, [f"{prior:g}"]).append(text)
    return markdown_table(["believed prior", *RULES, "ppo"], list(cells.values()))


def run_study(out: str | os.PathLike[str], seeds: int, steps: int, episodes: int) -> str:
    """Write ``priors.csv``, ``priors.png`` and the runs, and return the table of regrets."""
    from bayesqueue_gym.plots.lines import plot_lines
    from bayesqueue_gym.plots.style import save

    folder = storage.prepare_folder(out)
    learners = trained(draw_scenarios("exploration", TRAINING_RANGES, _TASKS), folder, seeds, steps)
    rows = [row for prior in BELIEVED_PRIORS for row in measure(prior, learners, episodes)]
    storage.write_csv(folder / "priors.csv", rows)
    points = [row | {"x": row["believed_prior"]} for row in rows]
    points.append({"policy": "optimum", "x": None, "regret": rows[0]["optimum_lower"]})
    titled = [point | {"scenario": "exploration, whose true prior is 0.3"} for point in points]
    names = {"optimum": "optimum, with the true prior", "ppo": "ppo, trained over priors"}
    save(plot_lines(titled, "believed prior", names), folder / "priors.png")
    return summary_table(rows)
