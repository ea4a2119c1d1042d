"""A user's program, written against the names that the manual of commit d04ce19 adds.

It must keep running as it stands. Run it in an empty folder.
"""

from pathlib import Path
from typing import Annotated, NamedTuple

import gymnasium as gym
import numpy as np
import numpy.typing as npt
from typer.testing import CliRunner

from bayesqueue_gym import LongRun, Scheduler, agents, evaluate, load_scenario, long_run
from bayesqueue_gym.cli.app import app
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.errors import OverloadWarning, TooLargeError, TruthSeenError, UnsupportedError
from bayesqueue_gym.model.reference import Episode, Luck
from bayesqueue_gym.model.state import lane_count
from bayesqueue_gym.rules.choice import Memory, serve_best
from bayesqueue_gym.rules.policy import ANY_SCENARIO, CompiledPolicy
from bayesqueue_gym.train import EvolvedPolicy, load_policy, make_sb3_env, train
from bayesqueue_gym.wrappers import JointAction

HERE = Path(__file__).parent


class Tallies(Memory):
    asked: Annotated[npt.NDArray[np.int32], "lane"]


class Longest(NamedTuple):
    def choose(self, classes, state, memory):
        for a in range(len(state.class_of)):
            for i in range(lane_count(state)):
                memory.score[a, i] = state.length[state.class_of[a], i] + 0.1 * a
                memory.asked[i] += 1
        serve_best(state, memory)
        return True


class LongestPolicy(CompiledPolicy):
    coverage = ANY_SCENARIO
    memory_kind = Tallies

    def rule(self):
        return Longest()


assert evaluate(LongestPolicy("tour"), episodes=50).regret > 0
assert LongestPolicy("weekday").scenario.slot_length == 60

tour = load_scenario("tour")
assert (len(tour.network.stations), len(tour.network.activities)) == (2, 4)
assert len(tour.events) > 0
assert (tour.layout.width, tour.actions.width) == (len(tour.observation_names), 6)
assert tour.steps_until(0.01) < tour.horizon
assert ClassFeatures(tour, detailed=True).count == 15 + 28
assert issubclass(OverloadWarning, UserWarning)
assert issubclass(TooLargeError, UnsupportedError)
assert issubclass(TruthSeenError, UnsupportedError)
episode = Episode(tour.to_dict(), Luck(seed=0))
assert np.isfinite(sum(episode.step([1, 2]) for _ in range(100)))

env = gym.make("BayesQueue-v0", scenario="tour", render_mode="ansi")
env.reset(seed=0)
assert len(env.step([1, 2])[4]["action_mask"]) == 6
assert isinstance(env.render(), str)
assert JointAction(env).action_space == gym.spaces.Discrete(9)
assert make_sb3_env("BayesQueue-Tour-v0", 2).reset().shape[0] == 2
assert gym.make("BayesQueue-Weekday-v0").unwrapped.reward == "expected"

result = long_run(agents.MaxWeightPolicy("tour"), "tour", duration=2e4, seed=0, warm_up=100)
assert isinstance(result, LongRun)
assert (result.settled, result.growing) == (True, ())
assert min(result.reward_rate_se, result.mean_present, result.mean_wait, result.warm_up) > 0
assert 0 <= result.lost_share < 1
assert all(0 < station.utilization < 1 for station in result.by_station.values())
assert all(queue.throughput > 0 for queue in result.by_class.values())
day = long_run(agents.FirstComePolicy("weekday"), duration=2e4, warm_up=720)
assert len(day.waiting_by_slot) == 12

for policy in (
    agents.MaxPressurePolicy("unknown-speed", seed=0),
    agents.UCBPolicy("unknown-speed", 1),
    agents.LearnThenSchedulePolicy("unknown-speed", 0.2),
):
    assert evaluate(policy, episodes=20).sees_truth is False

evolved = train("tour", "run", algo="es", steps=400_000, population=8, generations=20)
assert isinstance(evolved, EvolvedPolicy)
assert isinstance(load_policy("run"), EvolvedPolicy)
assert "--algo es" in agents.pretrained("weekday", "es").command

scheduler = Scheduler(agents.ThompsonPolicy("unknown-speed"))
scheduler.arrive("b")
scheduler.complete("b", took=0.2)
scheduler.pay("b", 20)
assert scheduler.beliefs["b"]["expected_rate"] > 3
scheduler = Scheduler(agents.FirstComePolicy(HERE / "clinic.toml"))
scheduler.set_servers(2)
scheduler.arrive("phone")
assert scheduler.choose(time=9 * 60) == "phone"
assert scheduler.to_dict()["format_version"] == 2
assert set(Scheduler(agents.MaxWeightPolicy("skills")).choose()) == {"x", "y"}

for line in (
    "compare -s tour -p max-weight max-pressure first-come --long-run --duration 20000 --json",
    "compare -s unknown-speed -p ucb:1 learn-then-schedule:0.2 --episodes 9 --no-optimum",
    "compare -s weekday -p pretrained:es priority:3,1,2 --episodes 9",
):
    done = CliRunner().invoke(app, line.split())
    assert done.exit_code == 0, (line, done.output, done.exception)
flags = "--profile --id --start --end --clock --columns --sheet --success --arrival-rate"
assert set(flags.split()) <= set(CliRunner().invoke(app, ["fit", "--help"]).output.split())
print("all public names work")
