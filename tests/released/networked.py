"""What is measured of commit d04ce19: networks, unknown rates, a working day, and what users store.

It uses public names only. ``freeze`` stores it, and tests redo it.
"""

from pathlib import Path

import gymnasium as gym
import numpy as np

from bayesqueue_gym import Scheduler, agents, clairvoyant_value, fit, load_scenario, long_run
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.train import load_policy
from tests.released.measure import episodes
from tests.support import (
    beta,
    beta_rate,
    known,
    network,
    poisson,
    queue,
    scenario,
    serve,
    two_point,
    two_rates,
)

RUNS = Path(__file__).parent / "d04ce19" / "runs"
MARKET = {"factor": "market"}
WRITTEN = {
    # Unknown rates at plain queues, where the clairvoyant is the closed form.
    "plain-rates": scenario(
        0.5,
        queue(0.8, two_rates(**MARKET), two_point(9, 2, 0.8, 0.3) | MARKET, initial_queue=2),
        queue(0.6, beta_rate(), known(5), holding_cost=0.2, initial_queue=1),
    ),
    # Every key of a network at once, with a capacity that is implied.
    "workshop": network(
        0.5,
        {
            "new": {"arrival_rate": 1.2, "capacity": 4, "loss_cost": 1, "initial_queue": 2},
            "repair": {"holding_cost": 0.5, "capacity": 2, "loss_cost": 2},
            "advice": {"arrival_rate": 0.5, "abandonment_rate": 0.7, "loss_cost": 0.3},
        },
        serve("new", "desk", two_rates(), two_point(6, 1), {"repair": 0.6, "new": 0.1}),
        serve("advice", "desk", 2, beta()),
        serve("repair", "bench", 0.8, poisson(), {"advice": 0.2}),
        serve("advice", "bench", beta_rate(), known(3)),
        bench={"servers": 2, "preemptive": False},
    ),
    # A day so short that an episode meets every slot, in a network that closes at night.
    "shifts": load_scenario(
        {
            "discount_rate": 0.2,
            "slot_length": 2,
            "stations": [
                {"name": "desk", "servers": [1, 0, 1]},
                {"name": "pool", "servers": [3, 0, 1], "preemptive": False},
            ],
            "classes": [
                {"name": "a", "arrival_rate": [2, 0, 1], "capacity": 5, "loss_cost": 1},
                {"name": "b", "arrival_rate": 0.5, "abandonment_rate": 0.3, "capacity": 6},
            ],
            "activities": [
                serve("a", "desk", two_rates(), two_point(), {"b": 0.5}),
                serve("b", "pool", 1, beta()),
                serve("a", "pool", 0.5, known(4)),
            ],
        }
    ),
}
WITH_REGRET = ("n-model", "skills", "tour", "unknown-speed", "queueing-bandit", "plain-rates")
SCENARIOS = (*WITH_REGRET, "reentrant", "weekday", "workshop", "shifts")
BRACKETED = ("skills", "tour", "unknown-speed")
STEADY = ("tour", "weekday", "shifts")
TRAINED = {
    "es": ("workshop", {"algo": "es", "steps": 400_000, "population": 8}),
    "ppo": ("tour", {"algo": "ppo", "steps": 16_384, "width": 8}),
    "ppo-mlp": ("skills", {"algo": "ppo", "steps": 16_384, "width": 8}),
    "ppo-shifts": ("shifts", {"algo": "ppo", "steps": 16_384, "width": 8}),
    "dqn": ("tour", {"algo": "dqn", "steps": 8_192, "width": 8}),
    "recurrent-ppo": ("unknown-speed", {"algo": "recurrent-ppo", "steps": 8_192, "width": 8}),
}


def source(name):
    return WRITTEN.get(name) or load_scenario(name)


def fixed_actions(space, steps, count):
    """A pattern with a row for each step, since numpy does not promise the same random numbers."""
    sizes = np.ravel(space.nvec if space.shape else space.n)
    step, lane, station = np.ogrid[:steps, :count, : len(sizes)]
    return ((step**2 // 7 + lane + station * step // 3) % sizes).reshape(steps, count, *space.shape)


def steps_of(envs, steps):
    """A table with a row for each step of each environment of a vector."""
    rows = []
    for actions in fixed_actions(envs.single_action_space, steps, envs.num_envs):
        *parts, info = envs.step(actions)
        regret = info.get("regret", np.zeros(envs.num_envs))
        rows.append(np.column_stack([*parts, regret, info["action_mask"], envs.truth]))
    return np.array(rows)


def trajectories(name):
    """A table for each observation, and one of the detailed features along the first."""
    problem, tables = source(name), {}
    sharpest = "regret" if name in WITH_REGRET else "expected"
    for observation, options in {
        "belief": {},
        "features": {"reward": sharpest, "reward_scale": "auto", "on_empty": "next"},
        "events": {"reward": "expected", "ending": "geometric", "horizon": 70},
    }.items():
        envs = gym.make_vec(
            "BayesQueue-v0", 3, scenario=problem, observation=observation, **options
        )
        envs.reset(seed=11)
        tables[f"{name}/{observation}"] = steps_of(envs, 150)
    observations = tables[f"{name}/belief"][::10, 0, : len(problem.observation_names)]
    return tables | {f"{name}/detailed": ClassFeatures(problem, detailed=True)(observations)}


def scores(name):
    """Each episode's value and return, for the baselines that the scenario allows."""
    problem = source(name)
    policies = {
        "thompson": agents.ThompsonPolicy(problem),
        "greedy": agents.EpsilonGreedyPolicy(problem, 0),
        "max-weight": agents.MaxWeightPolicy(problem),
        "max-pressure": agents.MaxPressurePolicy(problem),
        "first-come": agents.FirstComePolicy(problem),
        "ucb": agents.UCBPolicy(problem),
        "learn-then-schedule": agents.LearnThenSchedulePolicy(problem),
    }
    if name in BRACKETED:
        policies["qmdp"] = agents.QMDPPolicy(problem)
        policies["whittle"] = agents.WhittlePolicy(problem)
        policies["clairvoyant"] = agents.ClairvoyantPolicy(problem)
    return {
        f"{name}/{label}": episodes(policy, problem, "values", horizon=2_000)
        for label, policy in policies.items()
    }


def bounds(name):
    """The clairvoyant's value and the bracket."""
    return {name: np.array([clairvoyant_value(name)[0], *agents.ExactDPPolicy(name).regret_bounds])}


def averages(name):
    result = long_run(agents.MaxWeightPolicy(source(name)), duration=20_000, warm_up=1_000)
    figures = result.reward_rate, result.mean_present, result.mean_wait, result.lost_share
    return {name: np.array(figures)}


def run_scores(name):
    return {name: episodes(load_policy(RUNS / name), None, "values")}


LIVE = {
    "first-come": lambda: agents.FirstComePolicy(source("shifts")),
    "thompson": lambda: agents.ThompsonPolicy(source("workshop"), seed=2),
    "ppo": lambda: load_policy(RUNS / "ppo-shifts"),
}
STAFFED = {"first-come": "pool", "thompson": "bench", "ppo": "pool"}


def drive(scheduler, rounds):
    """Report a fixed pattern of events in a network, and return the scheduler's choices."""
    plain, choices = scheduler.scenario.to_dict(), []
    names = [entry["name"] for entry in plain["classes"]]
    activities = {(entry["class"], entry["station"]): entry for entry in plain["activities"]}
    for t in rounds:
        for offset in range(2):
            scheduler.arrive(names[(t**2 // 3 + offset) % len(names)])
        station = plain["stations"][t % 2]["name"]
        choices.append(name := scheduler.choose(station, time=t / 4))
        if name:
            activity = activities[name, station]
            reward = activity["reward"]
            paid = reward.get("high" if t % 3 else "low", reward.get("mean", t % 4))
            then = next(iter(activity.get("then", [None]))) if t % 4 == 0 else None
            scheduler.start(name, station=station)
            scheduler.complete(name, paid, station=station, then=then, took=0.1 + t % 5 / 10)
    return choices


def live(name):
    """A scheduler's state of version 2, and what it chooses from there on."""
    scheduler = Scheduler(LIVE[name](), seed=1)
    scheduler.set_servers(1, station=STAFFED[name])
    drive(scheduler, range(20))
    return {"state": scheduler.to_dict(), "choices": drive(scheduler, range(20, 60))}


def fitted(log):
    """The working day of a log that ``examples/clinic_log.py`` wrote."""
    columns = {"arrival": "arrived", "service": "took", "wait": "waited", "reward": "fee"}
    outcomes = {"outcome": "outcome", "served": "seen", "abandoned": "left"}
    return fit(log, "kind", 0.01, unit="minutes", profile="day", **columns, **outcomes)


MIXTURE = ["switching-curve", "exploration"]
PICKLED = {
    "paper-fast": lambda: gym.make("BayesQueue-v0", scenario="paper-fast"),
    "tour": lambda: gym.make("BayesQueue-Tour-v0"),
    "shifts": lambda: gym.make("BayesQueue-v0", scenario=source("shifts"), observation="events"),
    "vector": lambda: gym.make_vec("BayesQueue-v0", 3, scenario="unknown-speed", horizon=70),
    "mixture": lambda: gym.make_vec("BayesQueue-v0", 3, scenario=MIXTURE),
}


def go_on(env, steps):
    """What an environment shows in some more steps, and after a reset without a seed."""
    if isinstance(env, gym.vector.VectorEnv):
        return np.append(steps_of(env, steps), env.reset()[0])
    rows = []
    for action in fixed_actions(env.action_space, steps, 1)[:, 0]:
        observation, reward, _, _, info = env.step(action)
        rows.append([*observation, reward, info.get("regret", 0.0)])
    env.reset()
    return np.append(rows, env.unwrapped.truth)


def in_mid_episode(name):
    env = PICKLED[name]()
    env.reset(seed=4)
    if isinstance(env, gym.vector.VectorEnv):
        steps_of(env, 40)
    else:
        for action in fixed_actions(env.action_space, 40, 1)[:, 0]:
            env.step(action)
    return env
