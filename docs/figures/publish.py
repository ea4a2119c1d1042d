"""Puts a sweep of ``benchmarks/presets.toml``, or of any part of it, into the manual's data.

    python docs/figures/publish.py results/presets

Run it from the repository's root. The sweep's cells replace those of the same preset and policy in
``docs/data/presets.csv``, and each learner's median seed is shipped. Where no optimum is known,
each run is also held against the rules on fresh episodes that all of them share.
"""

import json
import shutil
import sys
from pathlib import Path

from presets import CELLS, LONG_RUN, by_row, paired_rank, read_cells

from bayesqueue_gym import evaluate, load_scenario, long_run
from bayesqueue_gym.agents.shipped import FOLDER
from bayesqueue_gym.experiments.catalogue.names import make_policy
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.support.tables import shortfall
from bayesqueue_gym.train import ALGORITHMS
from bayesqueue_gym.train.runs import Run

SEED, DURATION, RIVALS = 2000, 1e8, 3
PAIRED = {"many-classes": 64_000, "service-desk": 16_000, "weekday": 16_000}
"""The episodes on which the runs of ``ppo`` and ``es`` are held against the rules."""


def policy_of(cell, sweep):
    spec = str(sweep / cell["run"]) if cell["learned"] else cell["policy"]
    return make_policy(spec, load_scenario(cell["scenario"]))


def add_long_runs(cells, sweep):
    for cell in cells:
        result = long_run(policy_of(cell, sweep), duration=DURATION, seed=SEED)
        cell |= {"long_run_cost": -result.reward_rate, "long_run_cost_se": result.reward_rate_se}


def add_leads(runs, rules, sweep):
    """Each run's lead over the best, on these episodes, of the three rules that scored highest."""

    def values(cell):
        return evaluate(policy_of(cell, sweep), episodes=PAIRED[cell["scenario"]], seed=SEED).values

    rivals = {cell["policy"]: values(cell) for cell in sorted(rules, key=shortfall)[:RIVALS]}
    best = max(rivals, key=lambda name: rivals[name].mean())
    for cell in runs:
        lead = values(cell) - rivals[best]
        cell |= {"best_rule": best, "lead": lead.mean(), "lead_se": standard_error(lead)}


def ship(seeds, sweep):
    median = sorted(seeds, key=paired_rank)[len(seeds) // 2]
    scenario, algo, source = median["scenario"], median["policy"], sweep / median["run"]
    folder = storage.prepare_folder(FOLDER / scenario / algo)
    flags = f"--algo {algo} --scenario {scenario} --seed {median['seed']} --out run"
    record = storage.read_json(source / "run.json")
    storage.write_json(folder / "run.json", {"command": f"bayesqueue train {flags}", **record})
    shutil.copy(source / "scenario.json", folder)
    last = Run.open(source).last_checkpoint()
    weights = {f"weights/{name}": array for name, array in last.weights.items()}
    arrays = {"steps": last.steps, "curve": json.dumps(last.curve), **weights}
    storage.write_arrays(folder / "weights.npz", arrays)


def publish(sweep):
    fresh = by_row(storage.read_json(sweep / "results.json")["cells"])
    rows = by_row(read_cells()) | fresh
    for scenario in PAIRED:
        runs = [cell for algo in ("ppo", "es") for cell in fresh.get((scenario, algo), [])]
        firsts = (seeds[0] for key, seeds in rows.items() if key[0] == scenario)
        if runs:
            add_leads(runs, [cell for cell in firsts if not cell["learned"]], sweep)
    for (scenario, policy), seeds in fresh.items():
        if scenario in LONG_RUN:
            add_long_runs(seeds, sweep)
        if policy in ALGORITHMS and policy != "maskable-ppo":
            ship(seeds, sweep)
    storage.write_csv(CELLS, [cell for seeds in rows.values() for cell in seeds])


if __name__ == "__main__":
    publish(Path(sys.argv[1]))
