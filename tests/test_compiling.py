"""What is compiled, what is cached, and what compiled code may write."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, posix_only, python
from tests.test_released import V1

pytestmark = pytest.mark.slow

FIRST_STEP = """
import sys, gymnasium
from numba.core import event

with event.install_recorder("numba:compile") as recorder:
    env = gymnasium.make("bayesqueue_gym:BayesQueue-v0", scenario="beta")
    env.reset(), env.step(1), env.reset(seed=1), env.step(2.0)
for _, compilation in recorder.buffer:
    if compilation.is_start:
        first_argument = str(compilation.data["args"][0]).partition("(")[0]
        print(f"{compilation.data['dispatcher'].py_func.__name__}:{first_argument}")
print(*sys.modules)
"""


def test_a_first_step_compiles_only_what_its_scenario_uses_and_says_so_once(tmp_path):
    def run():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", FIRST_STEP]
        done = subprocess.run(command, capture_output=True, text=True, env=env, check=True)
        return done.stdout.split(), done.stderr

    (names, _), (again, silence) = run(), run()
    families = {name.partition(":")[2] for name in names if name.startswith("_pay_and_learn:")}
    assert families == {"KnownFormulas", "BetaFormulas"}
    assert names.count("step_lanes:array") == 1
    unneeded = (
        "bayesqueue_gym.solvers.whittle",
        "bayesqueue_gym.solvers.optimum",
        "torch",
        "matplotlib",
    )
    assert not [name for name in names if name.startswith((*unneeded, "expected_reward", "tick"))]
    assert not [name for name in again if ":" in name]
    assert silence == ""


NOTICE = """
import sys, time
from bayesqueue_gym.compiling.jit import kernel, specialized

def slow(): return 1
specialized(slow, lambda: time.sleep({delay}) or slow)
def first(): return slow()
def second(): return 2
for function in (first, second):
    function.__module__ = "bayesqueue_gym.example"
    kernel(function)()
"""


def test_a_long_wait_says_once_that_it_is_compiling():
    command = [sys.executable, "-c", NOTICE.format(delay=1.5)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr.count("compiling"), done.stderr.count("\n")) == ("", 1, 1)


STEPS = """
import gymnasium as gym
from tests.support import known, queue, scenario
for size in {sizes}:
    classes = [queue(0, 1, known(k), initial_queue=9) for k in range(1, size + 1)]
    source = scenario(0.5, *classes, preemptive=size == 1)
    env = gym.make("bayesqueue_gym:BayesQueue-v0", scenario=source, regret_info=False)
    env.reset(seed=0)
    print(*env.step(size)[:2])
"""


def test_kernels_that_different_processes_cached_stay_apart(tmp_path):
    # Left to itself, numba gives the two processes' machine code the same names.
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    *apart, together = (
        python(STEPS.format(sizes=s), env=env, cwd=ROOT) for s in ([1], [2], [1, 2])
    )
    assert together.splitlines() == apart == ["[8.] 1.0", "[9. 8. 0. 0.] 2.0"]


@posix_only
def test_a_cached_kernel_follows_edits_through_damage_and_a_full_disk(tmp_path):
    package = tmp_path / "bayesqueue_gym" / "example"
    package.mkdir(parents=True)
    for name in ("compiling", "support"):
        shutil.copytree(ROOT / "bayesqueue_gym" / name, package.with_name(name))
    shutil.copy(ROOT / "bayesqueue_gym" / "errors.py", package.parent)
    package.with_name("__init__.py").touch()
    header = "from bayesqueue_gym.compiling.jit import kernel, routine\n"
    (package / "outer.py").write_text(
        f"{header}from bayesqueue_gym.example.inner import inner\n"
        "@kernel\ndef outer(): return inner()"
    )
    code = "from bayesqueue_gym.example.outer import outer;"
    code += "print(outer(), len(outer.stats.cache_hits))"
    full_disk = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (3000, 3000));"
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def result(value, before=""):
        (package / "inner.py").write_text(f"{header}@routine\ndef inner(): return {value}")
        return python(before + code, cwd=tmp_path, env=env | {"PYTHONDONTWRITEBYTECODE": "1"})

    assert [result(1), result(1)] == ["1 0", "1 1"]
    assert [result(2, full_disk), result(2), result(2)] == ["2 0", "2 0", "2 1"]
    (package / "plot.py").write_text("unrelated = 1")  # No kernel imports it.
    assert result(2) == "2 1"
    (cached,) = package.glob("__pycache__/*")
    content = bytearray(cached.read_bytes())
    content[len(content) // 3] ^= 1
    cached.write_bytes(content)
    assert result(2) == "2 0"
    edit = "import bayesqueue_gym.compiling.jit, pathlib as p;"
    edit += "f = p.Path('bayesqueue_gym/example/inner.py');"
    edit += "f.write_text(f.read_text().replace('3', '4'));"
    assert [result(3, edit), result(3)] == ["4 0", "3 0"]


INTERPRETED = """
import json, warnings
import numpy as np
from bayesqueue_gym import agents, evaluate
from bayesqueue_gym.solvers.optimum import state_grid
from bayesqueue_gym.solvers.optimum import plain_programme
from tests.released import measure
from tests.support import known, queue, scenario, two_point

warnings.simplefilter("error")
with np.load({stored!r}) as stored:
    for key, table in measure.trajectories("mixed").items():
        np.testing.assert_allclose(table, stored[key], 1e-6, 1e-9)
small = scenario(2, queue(1, 3, known(9)), queue(1, 3, two_point(20, 2, 0.8, 0.1), initial_queue=2))
policies = agents.ThompsonPolicy(measure.MIXED), agents.WhittlePolicy(small, tolerance=0.01)
scores = [evaluate(policy, episodes=3, horizon=20).regret for policy in policies]
first = state_grid.first_grid(small, state_grid.StateGrid, "")
grid = state_grid.StateGrid((4, 4), 5, first.extents)
optimum = plain_programme.solve_grid(small, grid, 1e-3, 0)[0].max()
print(json.dumps([*scores, policies[1].indices([1, 2, 0.5])[1], optimum]))
"""


@pytest.mark.long
def test_without_the_compiler_the_numbers_are_the_same():
    code = INTERPRETED.format(stored=str(V1 / "trajectories.npz"))
    plain, compiled = (
        json.loads(python(code, cwd=ROOT, env=os.environ | {"NUMBA_DISABLE_JIT": flag}))
        for flag in "10"
    )
    assert plain == pytest.approx(compiled, rel=1e-6)


def test_compiled_code_writes_only_to_its_mutable_arguments():
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    checked = python("from tests.watch_writes import main; main()", cwd=ROOT, env=env).split()
    assert {"transition", "_pay_and_learn", "Thompson.choose", "PlainControl.adjust"} <= set(
        checked
    )
    assert "RankedRegret.write_regret" in checked


SIZES = """
import warnings
from numba.core import event
from bayesqueue_gym import agents, compare
from tests.support import beta, queue, scenario

warnings.simplefilter("ignore")
for size in (4, 5):
    source = scenario(2, *[queue(0.3, 2 + k, beta(), initial_queue=1) for k in range(size)])
    policies = {"whittle": agents.WhittlePolicy(source), "thompson": agents.ThompsonPolicy(source)}
    with event.install_recorder("numba:compile") as compiled:
        compare(policies, episodes=4, optimum=False)
print(len(compiled.buffer))
"""


def test_a_new_number_of_classes_compiles_nothing():
    assert python(SIZES, cwd=ROOT) == "0"


ASIDE = """
import functools, pathlib
from bayesqueue_gym.compiling.helper import compiling_aside
from bayesqueue_gym.compiling.jit import kernel

for name, work in (("idle", int), ("compiled", kernel(lambda: 1))):
    with compiling_aside(functools.partial(pathlib.Path.touch, pathlib.Path(name))):
        work()
"""


def test_a_helper_starts_only_where_something_must_be_compiled(tmp_path):
    python(ASIDE, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir() if path.is_file()] == ["compiled"]
