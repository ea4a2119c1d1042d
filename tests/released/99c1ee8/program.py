"""A user's program, written against the names that the manual of commit 99c1ee8 adds.

It must keep running as it stands. Run it in an empty folder.
"""

import json
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from typer.testing import CliRunner

from bayesqueue_gym import (
    Explanation,
    Fit,
    Scheduler,
    compare,
    evaluate,
    explain,
    fit,
    load_scenario,
    regret_lower_bound,
    value_upper_bound,
)
from bayesqueue_gym.agents import QMDPPolicy, RMuThetaPolicy, pretrained
from bayesqueue_gym.cli.app import app
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.errors import InputError, SetupWarning, UnsupportedError
from bayesqueue_gym.model.reference import Episode, Luck
from bayesqueue_gym.model.state import class_count, lane_count
from bayesqueue_gym.rules.choice import Memory, serve_best
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.wrappers import MaskInObservation

NAME, LOG = "switching-curve", Path(__file__).with_name("clinic.csv")


class Longest(NamedTuple):
    def choose(self, classes, state, memory):
        for k in range(class_count(state)):
            for i in range(lane_count(state)):
                memory.score[k, i] = state.length[k, i]
        serve_best(state, memory)
        return True


class LongestPolicy(CompiledPolicy):
    def rule(self):
        return Longest()


class Remembering(LongestPolicy):
    memory_kind = type("Own", (Memory,), {"__annotations__": {"calls": int}})


assert round(evaluate(LongestPolicy(NAME), episodes=1_000).regret, 6) == 0.084944
assert Remembering(NAME).predict([[1, 3, 0.5], [4, 3, 0.5]])[0].tolist() == [2, 1]

for module, name in (("agents.shipped", "pretrained"), ("train.training", "train")):
    assert callable(getattr(import_module(f"bayesqueue_gym.{module}"), name))
assert issubclass(UnsupportedError, InputError)
assert issubclass(SetupWarning, UserWarning)
episode = Episode(load_scenario("paper").to_dict(), Luck(seed=0))
assert sum(episode.step(2) for _ in range(100)) > 0

centre = load_scenario("call-centre")
assert (centre.servers, centre.preemptive, centre.may_idle) == (3, False, True)
assert centre.observation_names[-2:] == ("in_service_1", "in_service_2")
assert (centre.classes[0].abandonment_rate, centre.classes[0].capacity) == (1, 10)
assert (centre.classes[0].loss_cost, centre.classes[1].service_rate) == (0, 2)
assert ClassFeatures(centre, detailed=True)(np.zeros((3, 5))).shape == (3, 2, 15)
env = gym.make("BayesQueue-SwitchingCurve-v0", observation="belief", reward_scale="auto")
env.unwrapped.on_empty = "idle"
assert env.reset(seed=0, options={"observation": [3, 7, 0.5]})[0].tolist() == [3, 7, 0.5]
assert set(MaskInObservation(env, "observations", "action_mask").reset()[0]) == {
    "observations",
    "action_mask",
}
envs = gym.make_vec("BayesQueue-v0", 2, scenario=[NAME, "exploration"])
assert [own.name for own in envs.get_attr("scenario")] == [NAME, "exploration"]

policies = {"qmdp": QMDPPolicy(NAME, seed=0), "r-mu-theta": RMuThetaPolicy(NAME)}
table = compare(policies, NAME, 50, deterministic=True)
assert table.gap("qmdp")[0] == table["qmdp"].regret - table.regret_lower_bound
assert table.value_upper_bound >= table["qmdp"].value
result = table["qmdp"]
assert (result.observation, result.wrappers, result.horizon) == ("belief", (), None)
assert (result.sharpened, result.masked_share, result.no_regret) == (True, 0, None)
assert (result.warnings, len(result.values), result.on_empty) == ((), 50, "idle")
assert 0 <= regret_lower_bound(NAME) <= table.optimum[1]
assert value_upper_bound(NAME) >= result.value
found = explain(policies["qmdp"], NAME, episodes=20, seed=0, name="qmdp")
assert isinstance(found, Explanation)
assert len(found.observations) == len(found.actions) == len(found.optimal_actions)
assert {"action", "optimal_action", "visits", "regret"} <= set(found.rows()[0])

assert "bayesqueue train" in pretrained(preset="call-centre", algo="dqn").command
scheduler = Scheduler(pretrained("call-centre"), on_empty="next", seed=0)
assert scheduler.arrive("short")
scheduler.start("short")
assert (scheduler.waiting["short"], scheduler.in_service["short"]) == (0, 1)
scheduler.complete("short", reward=20)
assert scheduler.beliefs["short"]["belief"] > 0.1
saved = json.loads(json.dumps(scheduler.to_dict()))
restored = Scheduler.from_dict(data=saved, policy=pretrained("call-centre"))
assert restored.observation.tolist() == scheduler.observation.tolist()

fitted = fit(
    LOG, class_column="kind", discount_rate=0.01, unit="minutes", arrival="arrived", service="took"
)
assert isinstance(fitted, Fit)
assert all(c.service_rate.low < c.service_rate.value < c.service_rate.high for c in fitted.classes)
assert (fitted.save("clinic.toml") / "report.md").is_file()
assert load_scenario("clinic.toml") == fitted.scenario

for line in (
    f"explain thompson -s {NAME} --episodes 9 --seed 1 --on-empty next --json",
    f"compare -s {NAME} -p qmdp r-mu-theta --episodes 9 --no-sharpen --on-empty next --stochastic",
):
    done = CliRunner().invoke(app, line.split())
    assert done.exit_code == 0, (line, done.output, done.exception)
for name, flags in {
    "fit": "--class --arrival --service --wait --outcome --served --abandoned --servers --between",
    "gap-study": "--out --scenarios --seed --episodes",
    "sweep": "--wait --allow-pickle",
}.items():
    assert set(flags.split()) <= set(CliRunner().invoke(app, [name, "--help"]).output.split())
print("all public names work")
