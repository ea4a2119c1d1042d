"""Draws leaderboard.png from the leaderboard's sweep. Run it from the repository's root."""

from pathlib import Path

from bayesqueue_gym.plots.regret import plot_regrets
from bayesqueue_gym.plots.style import save
from bayesqueue_gym.storage import read_json

SCENARIOS = ("paper", "paper-fast", "exploration", "busy-server", "many-classes", "beta")
LEFT_OUT = ("priority", "random", "reward=sampled")

rows = [
    row
    for row in read_json(Path("results/leaderboard/results.json"))["summary"]
    if row["scenario"] in SCENARIOS and not any(word in row["policy"] for word in LEFT_OUT)
]
save(plot_regrets(rows), Path("docs/figures/leaderboard.png"))
