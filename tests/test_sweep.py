import contextlib
import csv
import json
import os
import subprocess
import sys
import time

import pytest
from scipy import stats

from bayesqueue_gym import evaluate
from bayesqueue_gym.agents import EpsilonGreedyPolicy
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.experiments.sweeps.sweep import run_sweep
from bayesqueue_gym.experiments.sweeps.sweep_file import read_cells
from bayesqueue_gym.support.intervals import half_width
from tests.support import ROOT, cli, known, queue, scenario, two_point

AGENTS = """
import os, pathlib, time

def broken(scenario):
    raise RuntimeError("no policy today")

def fatal(scenario):
    os._exit(7)

def patient(scenario):
    # The first worker to get here says who it is, and waits to be killed.
    flag = pathlib.Path(__file__).with_name("victim")
    if "KILL_ME" in os.environ and not flag.exists():
        flag.write_text(str(os.getpid()))
        time.sleep(300)
    return lambda observations: (observations[:, 0] > 0).astype(int)
"""

SWEEP = """
scenarios = ["switching-curve"]
episodes = 60
seeds = [0, 1]

[[experiments]]
policies = ["epsilon-greedy", "greedy", "agents.py:patient"]
grid = { epsilon = [0.1, 0.3], classes.2.reward.prior = [0.3, 0.6] }

[[experiments]]
algorithms = ["ppo"]
settings = { steps = 1024, checkpoints = 1, curve_episodes = 2 }
"""


def write(folder, text):
    (folder / "agents.py").write_text(AGENTS)
    (folder / "sweep.toml").write_text(text)
    return folder / "sweep.toml"


def figures(result):
    return [{k: v for k, v in row.items() if k != "seconds"} for row in result.cells]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    file = write(folder, SWEEP)
    return file, run_sweep(file, folder / "out", workers=2)


@pytest.mark.slow
def test_cells_are_the_product_and_match_evaluate(local):
    file, result = local
    assert len(result.cells) == 2 * (2 * 4 + 1)
    source = scenario(0.5, queue(3, 9, known(3)), queue(3, 10, two_point(4, 2, 0.6, 0.2, 0.6)))
    (row,) = (
        r
        for r in result.cells
        if "0.6" in r["scenario"] and r.get("setting_epsilon") == 0.3 and r["seed"] == 1
    )
    assert row["regret"] == evaluate(EpsilonGreedyPolicy(source, 0.3), source, 60, seed=1).regret
    out = file.parent / "out"
    with (out / "results.csv").open() as table:
        assert [float(r["regret"]) for r in csv.DictReader(table)] == [
            r["regret"] for r in result.cells
        ]
    assert json.loads((out / "results.json").read_text())["summary"] == result.summary
    assert (out / "summary.md").read_text() == result.markdown()
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(out.glob("runs/*/weights.npz"))) == 2


@pytest.mark.slow
def test_a_rerun_skips_finished_cells_and_redoes_a_damaged_one(local):
    file, first = local
    out = file.parent / "out"
    damaged = out / "cells" / f"{read_cells(file)[0].key}.json"
    stamps = {path: path.stat().st_mtime_ns for path in out.glob("cells/*") if path != damaged}
    damaged.write_text("{")
    assert figures(run_sweep(file, out)) == figures(first)
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_although_a_worker_is_killed(local, tmp_path):
    file, expected = local
    card, victim = tmp_path / "scheduler.json", file.with_name("victim")
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        card,
    ]
    worker = ["worker", "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path]
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            process = stack.enter_context(
                subprocess.Popen(
                    [sys.executable, *map(str, arguments)],
                    env=os.environ | {"KILL_ME": "1"},
                    cwd=tmp_path,
                )
            )
            stack.callback(process.kill)
            return process

        def wait_for(path):
            deadline = time.monotonic() + 200
            while not (path.exists() and path.read_text().strip()):
                assert time.monotonic() < deadline
                time.sleep(0.2)
            time.sleep(0.2)
            return json.loads(path.read_text())

        start("-m", "dask", "scheduler", "--port", "0", *common)
        address = wait_for(card)["address"]
        workers = {p.pid: p for p in (start("-m", "dask", *worker, *common) for _ in range(2))}
        sweep = start("-m", "bayesqueue_gym", "sweep", file, "--out", "out", "--scheduler", address)
        workers[wait_for(victim)].kill()
        assert sweep.wait(300) == 0
    assert figures(run_sweep(file, tmp_path / "out")) == figures(expected)


@pytest.mark.slow
def test_a_failed_cell_is_reported_and_the_others_go_on(tmp_path):
    policies = '["agents.py:fatal", "agents.py:broken", "optimum", "greedy"]'
    file = write(tmp_path, f'scenarios = ["poisson"]\nepisodes = 20\npolicies = {policies}')
    result = cli("sweep", file, "--out", tmp_path / "out", "--workers", 1)
    cells = json.loads((tmp_path / "out" / "results.json").read_text())["cells"]
    assert result.exit_code == 1
    assert [cell["status"] for cell in cells] == ["failed", "failed", "not applicable", "done"]
    assert "exit code 7" in result.stdout
    assert "no policy today" in result.stdout


def test_a_learners_interval_includes_the_spread_between_seeds():
    means, errors = [1.0, 1.4, 0.9, 1.2, 2.0], [1.96 * 0.01] * 5
    expected = stats.ttest_1samp(means, 0).confidence_interval()
    assert half_width(means, errors, learned=True) == pytest.approx(
        (expected.high - expected.low) / 2
    )
    assert half_width(means, errors, learned=False) == pytest.approx(1.96 * 0.01 / 5**0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('policies = ["wittle"]', "Did you mean 'whittle'"),
        ('algorithms = ["a2c"]', "algo: got 'a2c'"),
        ('algorithms = ["ppo"]\ngrid = { learning_rat = [1] }', "Did you mean 'learning_rate'"),
        ('policies = ["greedy"]\ngrid = { discount_rate = 0.1 }', "a list of values"),
        ('policies = ["greedy"]\ngrid = { classes.3.arrival_rate = [1] }', "no such field"),
        (
            f'policies = ["greedy"]\nseeds = {[*range(400)]}\ngrid = {{ epsilon = {[0] * 400} }}',
            "the limit",
        ),
        ("", "needs scenarios"),
        ('policies = ["greedy"]\nexperiments = [{ episodes = 5 }, { episodes = 9 }]', "repeats"),
    ],
    ids=range(8),
)
def test_mistakes_are_found_before_anything_runs(text, message, tmp_path):
    with pytest.raises(InputError, match=rf"sweep\.toml: .*{message}"):
        run_sweep(write(tmp_path, f'scenarios = ["paper"]\n{text}'), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_search_and_the_leaderboard_share_no_seed():
    search, board = (
        read_cells(ROOT / "benchmarks" / f"{name}.toml") for name in ("search", "presets")
    )
    for field in ("seed", "evaluation_seed"):
        assert not {getattr(c, field) for c in search} & {getattr(c, field) for c in board}


def test_a_stream_can_be_swept(tmp_path):
    text = 'scenarios = ["admission"]\npolicies = ["greedy"]\n'
    cells = read_cells(write(tmp_path, text + "grid = { streams.1.refusal_cost = [1, 2] }"))
    assert {cell.scenario["streams"][0]["refusal_cost"] for cell in cells} == {1, 2}
