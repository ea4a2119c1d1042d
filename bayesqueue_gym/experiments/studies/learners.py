"""What the studies of wrong priors and of new tasks share: training, and the mean over seeds."""

from pathlib import Path
from typing import Any

import numpy as np

from bayesqueue_gym.errors import check_integer
from bayesqueue_gym.evaluation.comparison_result import Comparison
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.intervals import half_width, margin_of
from bayesqueue_gym.train.runs import Run
from bayesqueue_gym.train.training import resume, train

EVALUATION_SEED = 1000


def trained(tasks: list[Scenario], folder: Path, seeds: int, steps: int) -> list[Any]:
    """Train ``ppo`` on the tasks with each seed. A run that the folder already holds goes on."""
    policies = []
    for seed in range(check_integer("seeds", seeds, 1, 100)):
        home = folder / f"ppo-{steps}-steps-seed-{seed}"
        is_begun = any(run.tasks == tuple(tasks) for run in Run.all_in(home))
        settings = {"algo": "ppo", "seed": seed, "steps": steps, "checkpoints": 2}
        policies.append(resume(home) if is_begun else train(tasks, home, **settings))  # type: ignore[arg-type]
    return policies


def over_seeds(table: Comparison, names: list[str]) -> dict[str, Any]:
    """Return the mean regret of some runs or of one rule, with its 95% interval and the optimum's.

    All runs met the same episodes, so the error of those does not shrink with more seeds.
    """
    regrets = [table[name].regret for name in names]
    of_episodes = float(np.mean([margin_of(table[name].to_row(), "regret") for name in names]))
    margin = float(np.hypot(of_episodes, half_width(regrets, [0.0], learned=True)))
    mean = float(np.mean(regrets))
    lower, upper = table.optimum or (None, None)
    return {
        "regret": mean,
        "regret_low": mean - margin,
        "regret_high": mean + margin,
        "worst_seed": max(regrets),
        "optimum_lower": lower,
        "optimum_upper": upper,
    }
