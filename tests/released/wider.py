"""What is measured of commit 99c1ee8 beyond ``measure``: the wider model, and what users store.

It uses public names only. ``freeze`` stores it, and tests redo it.
"""

from pathlib import Path

import gymnasium as gym
import numpy as np

from bayesqueue_gym import (
    Scheduler,
    agents,
    clairvoyant_value,
    fit,
    load_scenario,
    value_upper_bound,
)
from bayesqueue_gym.train import load_policy
from tests.released.measure import episodes
from tests.support import beta, exponential, known, lognormal, poisson, queue, scenario, two_point

RUNS = Path(__file__).parent / "99c1ee8" / "runs"
MARKET = {"factor": "market"}
OWN = {
    # Every key at once, so that there is no clairvoyant.
    "everything": scenario(
        0.5,
        queue(1, 2, known(4), holding_cost=0.2, capacity=3, loss_cost=1),
        queue(1, 2, two_point(10, 1, 0.8, 0.3, 0.4) | MARKET, initial_queue=2),
        queue(1, 1, two_point(9, 2, 0.2, 0.7, 0.4) | MARKET, abandonment_rate=0.5, capacity=4),
        queue(0.5, 3, beta(), initial_queue=1, abandonment_rate=0.2, loss_cost=0.5),
        queue(0.6, 4, poisson(), holding_cost=0.5),
        queue(0.3, 3, exponential(), initial_queue=3, truth=0.5),
        queue(0.4, 4, lognormal(), initial_queue=1, capacity=2),
        servers=2,
        preemptive=False,
    ),
    # A queue without a capacity is cut, and each episode solves its own clairvoyant.
    "open-pool": scenario(
        1.0,
        queue(1, 2, known(5), holding_cost=0.3, initial_queue=2),
        queue(2, 3, beta(), capacity=3, abandonment_rate=0.5, loss_cost=1, initial_queue=1),
        servers=2,
        preemptive=False,
    ),
}
SCENARIOS = ("impatient", "call-centre", "scout", "service-desk", *OWN)
BRACKETED = ("impatient", "call-centre", "scout", "switching-curve")
WITHOUT_REGRET = ("service-desk", "everything")
ALGORITHMS = ("ppo", "maskable-ppo", "dqn", "recurrent-ppo")
SAMPLING = ALGORITHMS[:3]


def source(name):
    return OWN.get(name) or load_scenario(name)


def trajectories(name):
    """For each observation, a table with a row for each step of three seeded environments."""
    problem, tables = source(name), {}
    actions = (np.arange(150)[:, None] ** 2 // 7 + np.arange(3)) % (problem.num_classes + 1)
    sharpest = "expected" if name in WITHOUT_REGRET else "regret"
    for observation, options in {
        "belief": {},
        "features": {"reward": sharpest, "reward_scale": "auto", "on_empty": "next"},
        "events": {"reward": "expected", "ending": "geometric", "horizon": 70},
    }.items():
        envs = gym.make_vec(
            "BayesQueue-v0", 3, scenario=problem, observation=observation, **options
        )
        envs.reset(seed=11)
        rows = []
        for row in actions:
            *parts, info = envs.step(row)
            regret = info.get("regret", np.zeros(3))
            rows.append(np.column_stack([*parts, regret, info["action_mask"], envs.truth]))
        tables[f"{name}/{observation}"] = np.array(rows)
    return tables


def scores(name):
    """Each episode's value and return, for the baselines that the scenario allows."""
    problem = source(name)
    policies = {
        "thompson": agents.ThompsonPolicy(problem),
        "epsilon-greedy": agents.EpsilonGreedyPolicy(problem, 0.2, redraw="event"),
        "r-mu-theta": agents.RMuThetaPolicy(problem),
        "longest": lambda observations: observations[:, : problem.num_classes].argmax(axis=1) + 1,
    }
    if name not in WITHOUT_REGRET:
        policies["qmdp"] = agents.QMDPPolicy(problem)
        policies["clairvoyant"] = agents.ClairvoyantPolicy(problem)
    if name not in OWN:
        policies["whittle"] = agents.WhittlePolicy(problem)
        kept = RUNS / f"shipped-{name}"  # Since retrained.
        policies["pretrained"] = load_policy(kept) if kept.exists() else agents.pretrained(problem)
    return {
        f"{name}/{label}": episodes(policy, problem, "values", on_empty="next")
        for label, policy in policies.items()
    }


def draws(algo):
    """A run's sampled actions, under a seed, with both classes waiting and a server free."""
    policy = load_policy(RUNS / algo)
    policy.exploration = 0.5
    with policy.drawing_from(np.random.SeedSequence(3)):
        return {algo: policy.predict(np.tile([2, 3, 0.5, 0, 0], (200, 1)), deterministic=False)[0]}


def bounds(name):
    """The clairvoyant's value and the bracket, or else the bound on any policy's value."""
    if name not in BRACKETED:
        return {name: np.array([value_upper_bound(source(name))])}
    return {name: np.array([clairvoyant_value(name)[0], *agents.ExactDPPolicy(name).regret_bounds])}


LIVE = {
    "thompson": lambda: agents.ThompsonPolicy("call-centre", redraw="event"),
    "whittle": lambda: agents.WhittlePolicy("scout"),
    "recurrent-ppo": lambda: agents.pretrained("exploration", "recurrent-ppo"),
}


def drive(scheduler, rounds):
    """Report a fixed pattern of events, and return the scheduler's choices."""
    problem, choices = scheduler.scenario, []
    for t in rounds:
        scheduler.arrive(problem.class_names[t**2 // 3 % problem.num_classes])
        choices.append(name := scheduler.choose())
        if name:
            scheduler.start(name)
            reward = problem.classes[problem.class_names.index(name)].reward
            scheduler.complete(name, getattr(reward, "high" if t % 3 else "low", None))
    return choices


def live(name):
    """A scheduler's saved state, and what it chooses from there on."""
    scheduler = Scheduler(LIVE[name](), seed=1)
    drive(scheduler, range(20))
    return {"state": scheduler.to_dict(), "choices": drive(scheduler, range(20, 60))}


def fitted(log):
    """The fit of a log that ``examples/clinic_log.py`` wrote."""
    columns = {"arrival": "arrived", "service": "took", "wait": "waited", "reward": "fee"}
    outcomes = {"outcome": "outcome", "served": "seen", "abandoned": "left"}
    return fit(log, "kind", 0.01, unit="minutes", servers=3, **columns, **outcomes)
