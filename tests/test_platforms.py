"""Other systems and clusters: small stacks, narrow encodings, and disks that lack something."""

import ast
import errno
import io
import os
import shutil
import subprocess
import sys
import tomllib
import warnings
from typing import Annotated
from unittest import mock

import gymnasium as gym
import numpy as np
import numpy.typing as npt
import psutil
import pytest

from bayesqueue_gym import agents, compare, explain, load_scenario, long_run
from bayesqueue_gym.compiling.jit import kernel
from bayesqueue_gym.compiling.records import Floats, Record, allocate, record_type, scratch
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.experiments.sweeps.inputs import first_change, recorded_inputs
from bayesqueue_gym.experiments.sweeps.sweep import run_sweep
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.folders import PACKAGE, source_folders
from bayesqueue_gym.train import train
from tests.support import ROOT, command, posix_only, python

NAME = "switching-curve"


@pytest.mark.parametrize("element", [np.bool_, np.int8, np.uint32, np.int64, np.float32])
def test_a_field_has_the_element_that_its_array_type_names(element):
    fields = {"counts": Annotated[npt.NDArray[element], "class", 2]}
    kind = type("Counts", (Record,), {"__annotations__": fields})
    assert record_type(kind, **{"class": 3})["counts"] == np.dtype((element, (3, 2)))


def test_a_field_of_an_unknown_array_type_is_named():
    kind = type("Counts", (Record,), {"__annotations__": {"counts": Annotated[list, "class"]}})
    with pytest.raises(InputError, match=r"Counts\.counts: got"):
        record_type(kind, **{"class": 3})


def private_names_of_others(folders):
    """The underscored attributes that the source reads, but which it defines nowhere."""
    paths = {path.resolve() for folder in folders for path in folder.rglob("*.py")}
    trees = [ast.parse(p.read_bytes()) for p in paths if p.parent.name != "compiling"]
    read, defined = set(), set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            (defined if is_self and isinstance(node.ctx, ast.Store) else read).add(node.attr)
        elif isinstance(node, ast.Constant) and str(node.value).isidentifier():
            read.add(str(node.value))
    return {name for name in read - defined if name.startswith("_") and name[1:2].islower()}


def test_the_source_reads_no_private_name_of_a_library():
    """``compiling/`` is exempt, as numba has an upper pin."""
    documented = {"_asdict", "_fields", "_replace", "_exit", "_getframe"}
    keys_of_infos = {"_action_mask", "_regret", "_final_obs", "_final_info", "_task"}
    endings_of_columns = {"_low", "_high", "_rate", "_column", "_median", "_se"}
    checked_first = {"_last_obs"}
    allowed = documented | keys_of_infos | endings_of_columns | checked_first
    assert private_names_of_others(source_folders().values()) - allowed == set()


def test_that_check_finds_a_private_name(tmp_path):
    (tmp_path / "reader.py").write_text("def limit(env): return env._max_episode_steps")
    assert private_names_of_others([tmp_path]) == {"_max_episode_steps"}


class Series(Record):
    terms: Annotated[Floats, "term"]


@kernel
def sum_backwards(records):
    terms, total = records[0].terms, 0.0
    reversed_terms = scratch(terms, np.float64)
    for k in range(len(terms)):
        reversed_terms[len(terms) - 1 - k] = terms[k]
    for k in range(len(terms)):
        total += reversed_terms[k]
    return total


@pytest.mark.parametrize("count", [1, 4096, 4097, 4_000_000])
def test_working_space_of_any_size_is_whole(count):
    records = allocate(record_type(Series, term=count), 1)
    records["terms"] = np.arange(count)
    assert sum_backwards(records) == count * (count - 1) / 2  # The sum of an arithmetic series.


def test_working_space_is_given_back():
    records = allocate(record_type(Series, term=500_000), 1)
    sum_backwards(records)
    before = psutil.Process().memory_info().rss
    for _ in range(100):
        sum_backwards(records)
    assert psutil.Process().memory_info().rss - before < 10 * records.nbytes


LARGEST = """
import threading
import gymnasium as gym
from bayesqueue_gym import agents, evaluate
from bayesqueue_gym.model import traffic
from tests.support import known, network, queue, scenario, serve, two_rates

def run():
    largest = scenario(50, *[queue(0.001, two_rates(), known(10), capacity=4)] * 1000)
    envs = gym.make_vec("BayesQueue-v0", 64, scenario=largest, observation="features")
    print(envs.reset(seed=0)[0].shape, evaluate(agents.UCBPolicy(largest), episodes=2).episodes)
    classes = {str(k): {"arrival_rate": 0.5 * (k == 0)} for k in range(200)}
    line = [serve(str(k), str(k), 1, then=k < 199 and str(k + 1)) for k in range(200)]
    print(traffic.inflows(network(1, classes, *line).events).round(6).min())

threading.stack_size(2**19)
threading.Thread(target=run).start()
"""


@pytest.mark.long
def test_the_largest_scenario_needs_less_than_half_of_a_megabyte_of_stack():
    # All who enter a line of stations reach each of them.
    assert python(LARGEST, cwd=ROOT).splitlines() == ["(64, 18000) 2", "0.5"]


def test_what_a_program_prints_fits_windows_1252():
    policy, env = agents.MaxWeightPolicy(NAME), gym.make("BayesQueue-v0", render_mode="ansi")
    env.reset(seed=0)
    table = compare({"max-weight": policy}, episodes=20)
    results = [table, table["max-weight"], explain(policy, episodes=20), env.render()]
    results += [long_run(policy, duration=1e3, warm_up=10), load_scenario("n-model")]
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252")
    print(*results, file=pipe, flush=True)
    assert "±".encode("cp1252") in pipe.buffer.getvalue()


@pytest.mark.slow
def test_the_command_survives_a_windows_1252_pipe():
    def printed(*arguments):
        env = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.check_output(command(*arguments), env=env).decode("cp1252")

    # That preset's description has a Greek letter, which TOML reads back from its escape.
    assert load_scenario(tomllib.loads(printed("scenarios", "n-model"))) == load_scenario("n-model")
    assert "\\u" not in printed("compare", "--help")


@pytest.mark.slow
def test_a_clone_without_symlinks_imports_all_of_itself(tmp_path):
    for name in ("bayesqueue_gym", "agents", "train"):
        unwanted = shutil.ignore_patterns("__pycache__", "agents", "train", "trained")
        shutil.copytree(ROOT / name, tmp_path / name, ignore=unwanted)
    for name in ("agents", "train"):
        (tmp_path / "bayesqueue_gym" / name).write_text(f"../{name}")  # As Git writes a link.
    code = "from bayesqueue_gym import agents, train; print(agents.__file__, train.__file__);"
    code += "from bayesqueue_gym.compiling.sources import source_digest;"
    code += "print(source_digest('bayesqueue_gym.agents.heuristics'))"
    *files, digest = python(code, cwd=tmp_path).split()
    assert files == [str(tmp_path / name / "__init__.py") for name in ("agents", "train")]
    assert digest == python(code, cwd=ROOT).split()[-1]


FIRST_RESET = """
import errno, pathlib, gymnasium
from numba.core import event

def refuse(*_, **__):
    raise OSError(errno.EROFS, "Read-only file system")

if {read_only}:  # Permissions do not stop root.
    pathlib.Path.mkdir = pathlib.Path.write_bytes = refuse
with event.install_recorder("numba:compile") as compiled:
    gymnasium.make("bayesqueue_gym:BayesQueue-v0", regret_info=False).reset(seed=0)
print(len(compiled.buffer))
"""


@pytest.mark.slow
def test_a_warm_cache_serves_when_it_is_read_only(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (python(FIRST_RESET.format(read_only=x), env=env) for x in (False, True))
    assert (int(cold) > 0, warm) == (True, "0")


def without_locks(name):
    return mock.patch("fcntl.flock", side_effect=OSError(getattr(errno, name), name))


@posix_only
@pytest.mark.parametrize("refusal", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_training_works_without_locks_after_a_job_has_died_elsewhere(refusal, tmp_path):
    (tmp_path / storage.LOCK).write_text("4242\nanother-node\n")
    with without_locks(refusal), pytest.warns(UserWarning, match="this disk has no locks"):
        policy = train(NAME, tmp_path, algo="es", steps=200_000, checkpoints=1, curve_episodes=2)
    assert policy.predict([0, 3, 0.5])[0] == 2


@posix_only
def test_a_sweep_works_without_locks(tmp_path):
    (tmp_path / "s.toml").write_text(f'scenarios = ["{NAME}"]\npolicies = ["greedy"]\nepisodes = 9')
    with without_locks("ENOLCK"), pytest.warns(UserWarning, match="this disk has no locks"):
        result = run_sweep(tmp_path / "s.toml", tmp_path / "out")
    assert [cell["status"] for cell in result.cells] == ["done"]


def test_a_lock_file_that_nobody_holds_stops_nothing(tmp_path):
    (tmp_path / storage.LOCK).write_text("4242\nanother-node\n")
    with warnings.catch_warnings(action="error"), storage.sole_writer(tmp_path):
        refused = pytest.raises(InputError, match="another command")
        with refused, storage.sole_writer(tmp_path):
            sys.exit("A second writer got in.")


def test_a_file_that_is_read_after_an_append_is_an_input(tmp_path):
    with recorded_inputs() as stamps:
        (tmp_path / "history.csv").open("a").close()
        (tmp_path / "history.csv").read_text()
    assert str(tmp_path / "history.csv") in stamps


def test_compiled_code_is_no_input_of_a_sweeps_cell(tmp_path):
    compiled = [tmp_path / "__pycache__" / "agent.score-3.py311.nbi", tmp_path / "score.1.nbc"]
    ours, weights = PACKAGE / "errors.py", tmp_path / "weights.txt"
    with recorded_inputs() as stamps:
        for path in (*compiled, ours, weights):
            with pytest.raises(OSError) if path != ours else warnings.catch_warnings():
                path.read_bytes()
    assert [path for path in (*compiled, ours, weights) if str(path) in stamps] == [weights]

    as_released = {str(path): "" for path in (*compiled, weights)}
    compiled[1].touch()
    assert first_change(as_released) is None
    weights.touch()
    assert first_change(as_released) == str(weights)
