import csv
import json
import signal
import subprocess
import sys
import time

import pytest

from bayesqueue_gym import evaluate, load_scenario
from bayesqueue_gym.agents import PriorityPolicy
from bayesqueue_gym.presets import PRESETS
from bayesqueue_gym.support import storage
from tests.support import cli, command, known, posix_only, python, queue


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_compare_prints_a_table_and_saves_it(tmp_path):
    result = cli(
        "compare",
        "--scenario",
        "switching-curve",
        "--episodes",
        500,
        "--seed",
        3,
        "--out",
        tmp_path,
    )
    saved = json.loads((tmp_path / "comparison.json").read_text())
    regrets = {row["policy"]: row["regret"] for row in saved["policies"]}
    names = {
        "optimum",
        "whittle",
        "greedy",
        "epsilon-greedy",
        "thompson",
        "priority:1,2",
        "priority:2,1",
    }
    assert set(regrets) == names <= set(result.stdout.split())
    assert (
        regrets["priority:2,1"]
        == evaluate(
            PriorityPolicy("switching-curve", (2, 1)), episodes=500, seed=3, sharpen=True
        ).regret
    )
    assert saved["format_version"] == 1
    assert "Evaluating" in result.stderr
    assert "Evaluating" not in result.stdout
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_compare_beyond_the_dynamic_programme():
    result = cli("compare", "--scenario", "many-classes", "--episodes", 20)
    assert "By a relaxation, no policy's regret is below 32." in result.stdout
    assert "load-aware" in result.stdout


def test_a_printed_preset_loads_back(tmp_path):
    assert all(name in cli("scenarios").stdout for name in PRESETS)
    for flags in ([], ["--json"]):
        (tmp_path / "copy").write_text(cli("scenarios", "Busy_Server", *flags).stdout)
        assert load_scenario(tmp_path / "copy") == load_scenario("busy-server")


def test_index_prints_exports_and_plots(tmp_path):
    result = cli(
        "index",
        "-s",
        "switching-curve",
        "--queue",
        5,
        "--queue",
        20,
        "--belief",
        0.1,
        "--out",
        tmp_path,
    )
    # Class 1 is known, and class 2's values are from an independent backward induction.
    assert [float(r["index"]) for r in rows_of(tmp_path / "index.csv")] == pytest.approx(
        [27, 27, 25.6644, 26.7837], rel=1e-4
    )
    assert "25.66" in result.stdout
    assert (tmp_path / "index.png").exists()


@pytest.mark.parametrize("name", ["beta", "poisson", "exponential", "lognormal"])
@pytest.mark.long
def test_index_has_beliefs_to_show_for_every_family(name):
    rows = json.loads(cli("index", "-s", name, "--class", 2, "--queue", 3, "--json").stdout)[
        "indices"
    ]
    assert len({row["index"] for row in rows}) == 4


@pytest.mark.parametrize("name", ["switching-curve", pytest.param("beta", marks=pytest.mark.long)])
def test_solve_prints_the_bracket_and_plots_the_policy(name, tmp_path):
    result = cli("solve", "-s", name, "--out", tmp_path)
    saved = json.loads((tmp_path / "optimum.json").read_text())
    assert f"{saved['lower']:.5g} to {saved['upper']:.5g}" in result.stdout
    assert (tmp_path / "policy.png").exists()


@pytest.mark.slow
@pytest.mark.long
def test_reproduce_quick(tmp_path):
    assert cli("reproduce", "--quick", "--out", tmp_path).exit_code == 0
    assert {p.name for p in tmp_path.iterdir()} >= {
        f"figure{n}.{e}" for n in range(1, 7) for e in ("png", "csv", "json")
    }
    # From an independent backward induction.
    (point,) = (
        r
        for r in rows_of(tmp_path / "figure2.csv")
        if (r["panel"], r["queue"], r["belief"]) == ("b", "45", "0.25")
    )
    assert float(point["index"]) == pytest.approx(109.0525, rel=1e-4)
    totals = [r for r in rows_of(tmp_path / "figure4.csv") if r["panel"] == "b"]
    regret = {(r["truth"], r["policy"]): float(r["regret"]) for r in totals}
    assert regret["fixed truth", "thompson"] < regret["fixed truth", "whittle"]
    assert regret["prior average", "thompson"] > regret["prior average", "whittle"]


@pytest.mark.parametrize(
    "arguments",
    [
        "compare --scenario nowhere.toml",
        "compare --policy wittle",
        "compare --policy priority:1,1",
        "compare --policy epsilon-greedy:lots",
        "compare --episodes 0",
        "compare --episodes 999999999999",
        "solve --scenario many-classes",
        "solve --tolerance -1",
        "index --class 3",
        "index --belief 2",
        "index --belief half",
        "train --algo a2c --out unused",
        "train --algo ppo --set epoch=2 --out unused",
        "train --resume --out unused",
        "sweep nowhere.toml",
        "compare --out file/below",
        "solve --out file/below",
        "reproduce --out file/below",
        "train --algo ppo --out file/below",
    ],
)
def test_a_mistake_gets_one_line_and_status_2_before_any_work(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    result = cli(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("error: ")
    assert result.stderr.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_help_and_import_load_nothing_heavy():
    code = """
import sys
from bayesqueue_gym.cli.app import app
app(["--help"], standalone_mode=False)
print([name for name in ("numba", "torch", "matplotlib") if name in sys.modules])
"""
    assert python(code).endswith("[]")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            json.dumps({"discount_rate": 0.1, "classes": [queue(1, 2, known(1))] * 5000}),
            "5,000 classes",
        ),
        ('{"a":' * 100_000, "nested deeper"),
        (
            json.dumps(load_scenario("paper").to_dict()).replace(
                '"initial_queue": 0', '"initial_queue": 1e8'
            ),
            "too many states",
        ),
    ],
    ids=["classes", "nesting", "states"],
)
def test_limits_hold_under_a_cap_on_memory_and_time(content, message, tmp_path):
    resource = pytest.importorskip("resource")  # Windows has no such limits.

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    (tmp_path / "big.json").write_text(content)
    done = subprocess.run(
        command("solve", "-s", tmp_path / "big.json"),
        preexec_fn=cap,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, message in done.stderr) == (2, True)


@pytest.mark.slow
@posix_only
def test_ctrl_c_ends_a_long_command_and_leaves_no_partial_output(tmp_path):
    arguments = command("compare", "-p", "greedy", "--episodes", 10**7, "--out", tmp_path)
    arguments.append("--no-optimum")
    with subprocess.Popen(
        arguments,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any("Evaluating" in line for line in process.stderr)
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130  # The whole command would take a quarter of an hour.
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("aftermath", ["pass", "raise TypeError", "raise SystemExit(1)"])
def test_ctrl_c_is_reported_whatever_a_library_makes_of_it(aftermath):
    program = f"""
import signal
from bayesqueue_gym.cli.signals import ended_by_signals

signal.signal(signal.SIGINT, signal.default_int_handler)
with ended_by_signals():
    print("so far")
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        {aftermath}
assert {aftermath == "pass"}, "An exception must not let the program go on."
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, "so far\n", "")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    storage.write_text(tmp_path / "result", "old")
    with pytest.raises(KeyboardInterrupt), storage.atomic_file(tmp_path / "result") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
