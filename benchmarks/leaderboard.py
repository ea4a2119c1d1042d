"""Runs the leaderboard's rows, and ships each one's report with the package.

    python -m benchmarks.leaderboard [WORD ...]

With words, only the rows run whose suite, name and track hold them all, as in ``core-v1 dqn``.
Finished runs are kept in ``results/leaderboard``. A row that has shipped is run again only if it is
asked for by words.
"""

import shutil
import sys

from bayesqueue_gym import benchmark
from bayesqueue_gym.experiments.benchmark.agents import WHOLE_MODEL
from bayesqueue_gym.experiments.benchmark.report import ROWS
from bayesqueue_gym.experiments.benchmark.suites import SUITES
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.progress import show_progress
from bayesqueue_gym.support.threads import thread_count
from benchmarks import best_rule
from benchmarks.release import ROOT

RULES = ("optimum", "whittle", "thompson", "epsilon-greedy", "best rule")
LINES = [
    *((suite, rule, "belief") for suite in SUITES for rule in RULES),
    ("core-v1", "ppo", "belief"),
    ("core-v1", "recurrent-ppo", "memory"),
    ("core-v1", "ppo", "guided"),
    *(
        ("core-v1", algo, track)
        for algo in ("maskable-ppo", "dqn")
        for track in ("belief", "guided")
    ),
    ("random-v1", "ppo", "belief"),
]


def shipped_file(suite, name, track):
    return ROWS / suite / f"{storage.file_name(f'{name} {track}')}.json"


def run(suite, name, track):
    target = shipped_file(suite, name, track)
    out = ROOT / "results" / "leaderboard" / suite / target.stem
    agent, uses = (best_rule.make, WHOLE_MODEL) if name == "best rule" else (name, None)
    report = benchmark(agent, suite, track, out=out, name=name, uses=uses, workers=thread_count())
    shutil.copy(out / "report.json", storage.prepare_folder(target.parent) / target.name)
    print(suite, report.label, *report.summary_cells(), sep=" | ", flush=True)


if __name__ == "__main__":
    words = set(sys.argv[1:])
    with show_progress():
        for line in LINES:
            if words <= set(line) and (words or not shipped_file(*line).exists()):
                run(*line)
