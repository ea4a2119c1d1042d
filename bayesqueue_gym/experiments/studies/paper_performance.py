"""The data of the paper's Figures 4 to 6, and of its ranking over a range of priors.

The paper's scenario, the preset ``paper``, has two classes. Each has a hidden *truth*, good or bad,
which sets its chance of a high reward. A policy's *regret* is the value that it loses against the
*clairvoyant*, who is told the truth.

Every figure is made twice: under the paper's fixed truth (class 1 good, class 2 bad), and averaged
over the prior. What the paper leaves out is fixed in ``CHOICES``. Each public function returns the
rows of a table and the settings behind them. With ``quick``, it uses fewer points and episodes.
A column whose name ends in ``_se`` is a standard error.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesqueue_gym import agents
from bayesqueue_gym.engine.episodes import EVALUATION, draw_episodes, seed_sequence
from bayesqueue_gym.evaluation.comparison import compare
from bayesqueue_gym.evaluation.estimate import evaluate
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.rollout.scoring import NoControl
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value
from bayesqueue_gym.solvers.optimum.grid_policy import negligible_regret
from bayesqueue_gym.solvers.optimum.plain_policy import PlainPolicy
from bayesqueue_gym.solvers.optimum.state_grid import (
    CAUSES,
    HIGH_EDGE,
    LOW_EDGE,
    StateGrid,
    first_grid,
)
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_95, standard_error

Rows = list[dict[str, Any]]

CHOICES: dict[str, Any] = {
    "prior": 0.5,
    "initial_queue": 0,
    "epsilon": 0.1,
    "redraw": "event",
    "seed": 0,
}
TRUTHS = ("fixed truth", "prior average")
LOWER_BOUND = "priority to class 2"
"""The column ``improvement`` is a policy's gain over this one."""

_QUICK_INDEX_TOLERANCE = 3e-3
"""A quick study solves Whittle's index to this error, which is looser than the default."""
_GRID_RELATIVE_ERROR = 0.01
_GRID_ERRORS_IN_NEGLIGIBLE = 20
"""The optimum's grid is solved to that share of its regret, or to a negligible regret over this."""
_FIGURE_4_EPISODE_FACTOR = 8
"""Figure 4 plays this many times the episodes, since a finite horizon has no control variate."""
_REWARD_RATES = (38.4, 27.6)
"""In the preset, class 1 earns at these rates while it is served, if good and if bad."""
_LOW_REWARD = 2
_REWARD_GAP = 18
"""The preset's mean reward is the low reward, plus this gap times the chance of the high one."""


def _variant(discount_rate: float = 0.004, *changes: dict[str, float]) -> Scenario:
    """The ``paper`` preset, with changes to each class's rates or reward."""
    data: dict[str, Any] = load_scenario("paper").to_dict() | {"discount_rate": discount_rate}
    for c, class_changes in zip(data["classes"], changes, strict=False):
        for key, value in class_changes.items():
            table = c["reward"] if key in c["reward"] else c
            table[key] = value
    return load_scenario(data)


def _with_truths(scenario: Scenario) -> Iterator[tuple[str, Scenario]]:
    """The scenario under the paper's fixed truth, and then as it is, each with its label."""
    data = scenario.to_dict()
    for c, key in zip(data["classes"], ("p_good", "p_bad"), strict=True):
        c["truth"] = c["reward"][key]
    return zip(TRUTHS, (load_scenario(data), scenario), strict=True)


def _learners(scenario: Scenario, quick: bool) -> dict[str, Any]:
    tolerance = _QUICK_INDEX_TOLERANCE if quick else None
    return {
        "whittle": agents.WhittlePolicy(scenario, tolerance=tolerance),
        "thompson": agents.ThompsonPolicy(scenario, redraw=CHOICES["redraw"]),
    }


def _policies(scenario: Scenario, quick: bool) -> dict[str, Any]:
    """The policies of Figures 4 to 6, by name.

    The optimum is solved on one fixed grid of queues and beliefs, since certifying it at each point
    of a figure would take hours.
    """
    # Each class has ``CAUSES`` entries here, which say how far to push each limit of the grid.
    wider = np.zeros(2 * CAUSES + 1)
    # The grid is widened at the two edges where the order of the classes can change.
    wider[[HIGH_EDGE, CAUSES + LOW_EDGE]] = 1 if quick else 2.5
    grid = first_grid(scenario, StateGrid, scenario.label).grown(scenario, wider)
    absolute_error = negligible_regret(scenario) / _GRID_ERRORS_IN_NEGLIGIBLE
    return {
        "clairvoyant": agents.ClairvoyantPolicy(scenario),
        "optimum": PlainPolicy.solve(scenario, grid, _GRID_RELATIVE_ERROR, absolute_error),
        **_learners(scenario, quick),
        "epsilon-greedy": agents.EpsilonGreedyPolicy(
            scenario, CHOICES["epsilon"], redraw=CHOICES["redraw"]
        ),
        LOWER_BOUND: agents.PriorityPolicy(scenario, (2, 1)),
    }


def _episodes(quick: bool) -> int:
    return 256 if quick else 4096


def _settings(quick: bool, **more: Any) -> dict[str, Any]:
    base = load_scenario("paper").to_dict()
    return {"scenario": base, **CHOICES, "episodes": _episodes(quick), **more}


def _regrets(policies: dict[str, Any], scenario: Scenario, episodes: int) -> dict[str, Array]:
    """Each policy's regret in each episode. All policies play the same episodes.

    Unless the truth is fixed, the optimum's table is a control variate, which cancels noise.
    """
    drawn = draw_episodes(scenario, episodes, seed_sequence(CHOICES["seed"], EVALUATION))
    optimum = policies["optimum"]
    regrets: dict[str, Array] = {}
    control: Any
    if scenario.fixes_truth:
        control = NoControl()
        offset = 0.0
    else:
        control = optimum.control()
        offset = optimum.at_start
    for name, policy in policies.items():
        regrets[name] = np.zeros(episodes)
        if not policy.sees_truth:
            rollout = Rollout(policy, scenario, drawn, False, control)
            regrets[name] = rollout.run(f"Evaluating {name}", None)["regret"] + offset
    return regrets


def _mean(name: str, samples: Array) -> dict[str, float]:
    return {name: float(samples.mean()), f"{name}_se": standard_error(samples)}


def _point(scenario: Scenario, quick: bool, **place: Any) -> Rows:
    """A row for each truth and policy at one point of a figure. ``place`` holds its coordinates."""
    policies = _policies(scenario, quick)
    rows: Rows = []
    for truth, version in _with_truths(scenario):
        regrets = _regrets(policies, version, _episodes(quick))
        best = clairvoyant_value(version)[0]
        rows += [
            {**place, "truth": truth, "policy": name, **_mean("value", best - regret)}
            | _mean("regret", regret)
            | _mean("improvement", regrets[LOWER_BOUND] - regret)
            for name, regret in regrets.items()
        ]
    return rows


def figure_4(quick: bool) -> tuple[Rows, dict[str, Any]]:
    """Each policy's reward over time in panel a, and the spread of its total in panel b."""
    scenario = _variant()
    policies = _policies(scenario, quick)
    rows: Rows = []
    episodes = _episodes(quick) * (1 if quick else _FIGURE_4_EPISODE_FACTOR)
    times = (10, 50, 150, 400, 1000) if quick else (5, 15, 40, 80, 150, 250, 400, 600, 1000)
    for truth, version in _with_truths(scenario):
        regrets = _regrets(policies, version, episodes)
        for name, policy in policies.items():
            for time in times:
                horizon = round(time * scenario.step_rate)
                part = evaluate(policy, version, episodes, CHOICES["seed"], horizon=horizon)
                rows.append(
                    {"panel": "a", "truth": truth, "policy": name, "time": time}
                    | {"reward": part.discounted_return, "reward_se": part.discounted_return_se}
                    | {"regret": part.regret, "regret_se": part.regret_se}
                )
            whole = evaluate(policy, version, _episodes(quick), CHOICES["seed"])
            quantiles = np.percentile(whole.returns, [5, 25, 50, 75, 95]).tolist()
            rows.append(
                {"panel": "b", "truth": truth, "policy": name}
                | {"reward": whole.discounted_return, "reward_se": whole.discounted_return_se}
                | _mean("regret", regrets[name])
                | {"reward_sd": float(whole.returns.std(ddof=1))}
                | dict(zip(("p05", "p25", "p50", "p75", "p95"), quantiles, strict=True))
            )
    return rows, _settings(quick, episodes_of_regrets_and_panel_a=episodes)


def figure_5(quick: bool) -> tuple[Rows, dict[str, Any]]:
    """Each policy against the discount rate in panel a, and against the load in panel b."""
    rows: Rows = []
    for rate in (0.004, 0.02, 0.04) if quick else (0.004, 0.01, 0.02, 0.03, 0.04):
        rows += _point(_variant(rate), quick, panel="a", discount_rate=rate)
    for load in (0.4, 0.8, 1.2) if quick else (0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2):
        # The arrival rates are 1.5 and 2, so each class brings half of the load.
        scenario = _variant(0.004, {"service_rate": 3 / load}, {"service_rate": 4 / load})
        rows += _point(scenario, quick, panel="b", discount_rate=0.004, load=load)
    return rows, _settings(quick, panel_b="service_rate = 2 · arrival_rate / load in each class")


def figure_6(quick: bool) -> tuple[Rows, dict[str, Any]]:
    """Each policy against the service rate of class 1, at two discount rates."""
    rows: Rows = []
    for rate in (0.004, 0.04):
        for speed in (3.0, 6.0) if quick else (3.0, 4.0, 5.0, 6.0):
            # Class 1 keeps its reward rates at every speed, and its load stays 0.5.
            mean_rewards = (reward_rate / speed for reward_rate in _REWARD_RATES)
            good, bad = ((mean - _LOW_REWARD) / _REWARD_GAP for mean in mean_rewards)
            first = {"service_rate": speed, "arrival_rate": speed / 2, "p_good": good, "p_bad": bad}
            rows += _point(_variant(rate, first), quick, discount_rate=rate, service_rate_1=speed)
    return rows, _settings(quick, class_1="p_good and p_bad keep μ·r at 38.4 and 27.6; load 0.5")


def priors(quick: bool) -> tuple[Rows, dict[str, Any]]:
    """Whittle against Thompson under the fixed truth, as both classes' priors vary."""
    values = (0.001, 0.5, 0.999) if quick else (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
    rows: Rows = []
    for first in values:
        for second in values:
            scenario = _variant(0.004, {"prior": first}, {"prior": second})
            policies = _learners(scenario, quick)
            _, fixed = next(_with_truths(scenario))
            result = compare(policies, fixed, _episodes(quick), CHOICES["seed"], optimum=False)
            # The lead is how much more Whittle's policy is worth than Thompson's.
            lead, error = result.difference("thompson", "whittle")
            if abs(lead) <= Z_95 * error:
                winner = "tie"
            elif lead > 0:
                winner = "whittle"
            else:
                winner = "thompson"
            rows.append(
                {"prior_1": first, "prior_2": second}
                | {name: result[name].regret for name in ("whittle", "thompson")}
                | {"whittle_lead": lead, "whittle_lead_se": error, "winner": winner}
            )
    return rows, _settings(quick, prior="varies", truth=TRUTHS[0])
