"""Stages and closures, compiling ahead, and what a wait says of itself."""

import shutil
import time
from typing import NamedTuple

import numpy as np
import pytest
from numba import typeof

from bayesqueue_gym import evaluate, load_scenario
from bayesqueue_gym.agents import PriorityPolicy
from bayesqueue_gym.compiling.closures import Closure, call, values_of
from bayesqueue_gym.compiling.jit import kernel, specialized
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.model.state import lane_count
from bayesqueue_gym.presets import PRESETS
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.support import progress
from tests.support import ROOT, cli, python


def test_every_scenario_and_every_number_of_lanes_has_the_same_types():
    scenarios = [load_scenario(name) for name in PRESETS]
    blocks = [Blocks(scenario, 1, single) for scenario in scenarios for single in (False, True)]
    assert len({typeof(class_constants(scenario)) for scenario in scenarios}) == 1
    assert len({typeof(each.allocate_states()) for each in blocks}) == 1


def cannot_be_compiled():
    return True


def interrupt():
    raise KeyboardInterrupt


specialized(cannot_be_compiled, interrupt)


@stage
def rarely_needed() -> bool:
    return cannot_be_compiled()


@kernel
def perhaps(needed):
    return rarely_needed() if needed else False


def test_a_stage_is_compiled_at_its_first_call_where_ctrl_c_gets_through():
    assert perhaps(False) is False
    with pytest.raises(KeyboardInterrupt):
        perhaps(True)


class Line(NamedTuple):
    slopes: np.ndarray
    offset: float
    is_negated: bool


@stage
def write_line(bound, out, x) -> None:
    line, column = values_of(bound)
    for k in range(len(out)):
        y = line.slopes[k, column] * x + line.offset
        out[k] = -y if line.is_negated else y


@stage
def write_constant(bound, out, x) -> None:
    for k in range(len(out)):
        out[k] = values_of(bound)[0]


@kernel
def evaluated(frame, out, x):
    call(frame, (out, x))


def test_one_kernel_calls_closures_of_any_values():
    every_other_row = np.arange(12.0).reshape(4, 3)[::2]
    line = Closure(write_line, Line(every_other_row, -0.25, True), 1)
    constant, out = Closure(write_constant, 7), np.zeros(2)
    evaluated(line.frame, out, 2.0)
    assert out.tolist() == [-(1 * 2 - 0.25), -(7 * 2 - 0.25)]
    evaluated(constant.frame, out, 2.0)
    assert out.tolist() == [7, 7]
    assert len(evaluated.signatures) == 1


def test_a_closure_follows_the_types_that_it_is_called_with():
    line, out = Closure(write_line, Line(np.ones((1, 1)), 0.0, False), 0), np.zeros(1)
    for x in (3, 0.5, 4):
        evaluated(line.frame, out, x)
        assert out[0] == x


class SecondClassFirst(NamedTuple):
    """A rule for a single station, which leaves the station out of its indices."""

    calls: np.ndarray

    def choose(self, classes, state, memory):
        self.calls[0] += 1
        for i in range(lane_count(state)):
            memory.action[i] = 2 if state.length[1, i] else 1 if state.length[0, i] else 0
        return True


class SecondClassFirstPolicy(CompiledPolicy):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.calls = np.zeros(1, np.int64)

    def rule(self):
        return SecondClassFirst(self.calls)


def test_a_users_rule_for_one_station_plays_as_the_same_priority_order():
    policy, priority = SecondClassFirstPolicy("paper-fast"), PriorityPolicy("paper-fast", (2, 1))
    ours, expected = (evaluate(each, episodes=5, horizon=40) for each in (policy, priority))
    assert ours.regrets.tolist() == expected.regrets.tolist()
    assert policy.calls[0] == 40
    assert policy.predict([[1, 0, 0.5, 0.5], [1, 1, 0.5, 0.5]])[0].tolist() == [1, 2]


def test_a_long_wait_says_once_what_it_is_for(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0.05)
    for _ in range(2):
        with progress.task("Waiting for a test"), progress.task("Waiting inside that"):
            time.sleep(0.5)
    monkeypatch.setattr(progress, "PATIENCE", 60)
    with progress.task("A short wait"):
        pass
    assert capsys.readouterr().err == "BayesQueue: Waiting for a test\n"


@pytest.mark.slow
def test_only_an_edit_to_code_discards_a_solution(tmp_path):
    package = shutil.copytree(
        ROOT / "bayesqueue_gym",
        tmp_path / "bayesqueue_gym",
        ignore=shutil.ignore_patterns("__pycache__", "trained"),
    )
    code = "from bayesqueue_gym.compiling.sources import code_digest;"
    code += "print(code_digest('bayesqueue_gym.solvers.optimum.certify'))"
    digests = []
    for line in ("", "# A comment.", '"""A docstring."""', "ANOTHER = 1"):
        with (package / "engine" / "dynamics.py").open("a") as imported:
            print(line, file=imported)
        digests.append(python(code, cwd=tmp_path))
    assert digests[0] == digests[1] == digests[2] != digests[3]


EVERY_POLICY = """
import contextlib, warnings
import gymnasium as gym
from numba.core import event
from bayesqueue_gym import compare, evaluate, load_scenario, long_run
from bayesqueue_gym.experiments.catalogue.names import BASELINES, make_policy
from bayesqueue_gym.errors import UnsupportedError
from bayesqueue_gym.presets import PRESETS
from tests.released import measure, networked, wider

warnings.simplefilter("ignore")
SLOW_TO_SOLVE = "criss-cross", "paper", "paper-truth"
QUICK_OPTIMA = "switching-curve", "tour", "unknown-speed"
SHIPPED = "pretrained:es", "pretrained:dqn"
scenarios = {name: load_scenario(name) for name in PRESETS if name not in SLOW_TO_SOLVE}
scenarios |= networked.WRITTEN | wider.OWN | {"mixed": measure.MIXED}
with event.install_recorder("numba:compile") as recorder:
    for name, scenario in scenarios.items():
        env = gym.make("BayesQueue-v0", scenario=scenario, reward="expected")
        envs = gym.make_vec("BayesQueue-v0", 3, scenario=scenario, observation="features")
        for each in (env, envs):
            each.reset(seed=0)
            each.step(each.action_space.sample())
        for spec in [*BASELINES.keys() - {"threshold"}, "threshold:2", *SHIPPED]:
            if spec != "optimum" or name in QUICK_OPTIMA:
                with contextlib.suppress(UnsupportedError):
                    policy = make_policy(spec, scenario)
                    evaluate(policy, episodes=2, horizon=10)
                    if not policy.sees_truth:
                        policy.predict([scenario.first_observation] * 2)
    for name in QUICK_OPTIMA:
        compare({"greedy": make_policy("greedy", scenarios[name])}, episodes=2)
        long_run(make_policy("greedy", scenarios[name]), duration=100, warm_up=0)
print(len(scenarios), [(e.data["dispatcher"].py_func, e.data["args"]) for _, e in recorder.buffer])
"""


@pytest.mark.long
def test_after_the_compile_command_no_built_in_policy_compiles_anything():
    assert cli("compile").exit_code == 0
    assert python(EVERY_POLICY, cwd=ROOT) == "31 []"
