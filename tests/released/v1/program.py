"""A user's program, written against the public names, arguments and flags of format version 1.

It must keep running as it stands. Run it in an empty folder.
"""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
from sb3_contrib import MaskablePPO
from typer.testing import CliRunner

from bayesqueue_gym import (
    Comparison,
    CustomerClass,
    Evaluation,
    Scenario,
    clairvoyant_value,
    compare,
    evaluate,
    load_scenario,
)
from bayesqueue_gym.agents import (
    ClairvoyantPolicy,
    EpsilonGreedyPolicy,
    ExactDPPolicy,
    LoadAwarePolicy,
    PriorityPolicy,
    RandomPolicy,
    ThompsonPolicy,
    WhittlePolicy,
)
from bayesqueue_gym.cli.app import app, main
from bayesqueue_gym.envs.features import FEATURES, ClassFeatures
from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import ConvergenceError, InputError, TooLargeError
from bayesqueue_gym.train import (
    ALGORITHMS,
    LearnedPolicy,
    TrainSettings,
    load_policy,
    make_sb3_env,
    resume,
    train,
)

NAME = "switching-curve"

scenario = load_scenario(source=NAME)
assert isinstance(scenario, Scenario)
assert isinstance(scenario.classes[0], CustomerClass)
assert load_scenario(scenario.to_dict()) == scenario
assert scenario.observation_names == ("queue_1", "queue_2", "belief_2")
assert (scenario.num_classes, scenario.horizon, scenario.discount_factor) == (2, 225, 16 / 16.5)
assert round(clairvoyant_value(scenario="paper-fast")[0], 3) == 881.268
assert issubclass(TooLargeError, InputError)
assert issubclass(InputError, ValueError)
assert issubclass(ConvergenceError, RuntimeError)

options = {
    "scenario": scenario,
    "reward": "regret",
    "on_empty": "next",
    "ending": "geometric",
    "horizon": 50,
    "regret_info": True,
    "render_mode": "ansi",
}
env = gym.make("bayesqueue_gym:BayesQueue-v0", **options)
observation, info = env.reset(seed=0)
assert type(env.unwrapped) is BayesQueueEnv
assert set(info) == {"action_mask", "regret"}
assert (env.unwrapped.scenario, env.unwrapped.horizon) == (scenario, 50)
assert env.unwrapped.truth.shape == (2,)
assert env.unwrapped.action_masks().tolist() == info["action_mask"].tolist()
assert "step 0" in env.render()
envs = gym.make_vec("BayesQueue-v0", 4, autoreset_mode="SameStep", max_episode_steps=9, **options)
observations, _ = envs.reset(seed=[0, 1, 2, 3])
assert type(envs) is BayesQueueVectorEnv
assert (envs.scenario, envs.horizon, envs.on_empty) == (scenario, 9, "next")
assert (envs.truth.shape, envs.action_masks().shape) == ((4, 2), (4, 3))
assert ClassFeatures(scenario)(observations).shape == (4, 2, FEATURES)

policies = {
    "optimum": ExactDPPolicy(scenario, tolerance=0.01, seed=0),
    "whittle": WhittlePolicy(env, tolerance=1e-3, seed=0),
    "load-aware": LoadAwarePolicy(NAME),
    "greedy": EpsilonGreedyPolicy(scenario, epsilon=0, redraw="event", seed=0),
    "thompson": ThompsonPolicy(scenario, redraw="step", seed=0),
    "priority": PriorityPolicy(scenario, order=[2, 1]),
    "random": RandomPolicy(scenario, seed=0),
    "clairvoyant": ClairvoyantPolicy(env),
}
for policy in policies.values():
    assert policy.predict([0, 3, 0.5], state=None, episode_start=None, deterministic=True)[0] == 2
assert round(policies["whittle"].indices([3, 20, 0.1])[1], 1) == 26.8
lower, upper = policies["optimum"].regret_bounds
assert 0 < lower <= upper

result = evaluate(
    policy=lambda observations: observations[:, :2].argmax(axis=1) + 1,
    scenario=NAME,
    episodes=50,
    seed=1,
    horizon=30,
    on_empty="idle",
    sharpen=False,
    threads=1,
    name="longest",
)
assert isinstance(result, Evaluation)
assert (result.episodes, result.steps, result.seed) == (50, 1500, 1)
assert result.value == result.clairvoyant_value - result.regret
assert result.regret_interval[0] < np.mean(result.regrets) < result.regret_interval[1]
assert result.discounted_return == np.mean(result.returns)
assert min(result.regret_se, result.value_se, result.discounted_return_se) > 0
assert json.loads(json.dumps(result.to_dict()))["regret"] == result.regret

table = compare(policies=policies, scenario=NAME, episodes=50, seed=1, optimum=True, sharpen=True)
assert isinstance(table, Comparison)
assert (table.best, table.optimum, table.scenario) == ("clairvoyant", (lower, upper), scenario)
assert table.ranking == [row["policy"] for row in table.rows()]
assert table.rows()[0]["scenario"] == table.to_dict()["scenario"]["name"] == NAME
assert table.difference("random", "whittle")[0] > 0
assert table["whittle"] is table.results["whittle"]
assert table.yardstick in str(table)
table.save("table")

assert {"ppo", "maskable-ppo", "dqn"} <= set(ALGORITHMS)
assert TrainSettings(algo="dqn", steps=5).steps == 5
small = {"steps": 512, "checkpoints": 1, "curve_episodes": 2}
assert isinstance(train(NAME, out="run", overwrite=True, algo="ppo", **small), LearnedPolicy)
assert resume(folder="run").predict([0, 3, 0.5])[0] == 2
assert evaluate(load_policy(path="run", scenario=NAME), episodes=10).regret >= 0
vector = make_sb3_env(NAME, num_envs=2, seed=0, reward_scale=2.0, stagger=True, reward="regret")
model = MaskablePPO("MlpPolicy", vector, n_steps=32).learn(64)
model.save("model.zip")
assert evaluate(model, NAME, 10) == evaluate(load_policy("model.zip", allow_pickle=True), NAME, 10)

assert callable(main)
Path("mine.py").write_text("def make(scenario):\n    return lambda o: o[:, :2].argmax(1) + 1\n")
for line in (
    "--version",
    f"scenarios {NAME} --json",
    f"compare -s {NAME} -p dp priority:2,1 thompson:event run model.zip mine.py:make --episodes 9 "
    "--seed 1 --out compared --json --sharpen --allow-pickle",
    f"compare --scenario {NAME} --policy baselines --episodes 9 --no-optimum",
    f"index -s {NAME} --class 2 --queue 3 --belief 0.2 --tolerance 0.001 --json",
    f"solve -s {NAME} --tolerance 0.01 --json",
    f"train --algo dqn -s {NAME} --steps 256 --seed 1 --reward sampled --network mlp "
    "--set checkpoints=1 --set curve_episodes=2 --out run --overwrite",
    "train --resume --out run",
    "reproduce --quick --only figure3 --out figures",
):
    done = CliRunner().invoke(app, line.split())
    assert done.exit_code == 0, (line, done.output, done.exception)
for name, flags in {
    "sweep": "--out --workers --scheduler",
    "load-study": "--out --scenarios --seed --episodes",
}.items():
    assert set(flags.split()) <= set(CliRunner().invoke(app, [name, "--help"]).output.split())
print("all public names work")
