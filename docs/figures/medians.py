"""Draws the README's picture from the published leaderboard. Run it from the repository's root."""

import csv
import statistics
from pathlib import Path

from bayesqueue_gym.plots.regret import plot_regrets
from bayesqueue_gym.plots.style import save

SCENARIOS = ("impatient", "call-centre", "scout", "exploration", "paper", "many-classes")
POLICIES = (
    *("ppo", "dqn", "whittle", "load-aware", "greedy"),
    *("qmdp", "epsilon-greedy", "thompson", "r-mu-theta"),
)

with Path("docs/data/leaderboard.csv").open(encoding="utf-8") as file:
    cells = [cell for cell in csv.DictReader(file) if cell["status"] == "done"]

rows = []
for scenario in SCENARIOS:
    for policy in POLICIES:
        if seeds := [c for c in cells if (c["scenario"], c["policy"]) == (scenario, policy)]:
            regrets = [float(cell["regret"]) for cell in seeds]
            bounds = {k: float(seeds[0][k] or 0) for k in ("optimum_lower", "regret_lower_bound")}
            rows.append(
                {"scenario": scenario, "policy": policy, "regret": statistics.median(regrets)}
                | {"regret_low": min(regrets), "regret_high": max(regrets), **bounds}
            )
save(plot_regrets(rows, bars="median and range of seeds"), Path("docs/figures/leaderboard.png"))
