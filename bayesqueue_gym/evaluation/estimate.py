"""``evaluate``: one policy's regret and value."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesqueue_gym import limits
from bayesqueue_gym.envs.simulator import ON_EMPTY
from bayesqueue_gym.errors import InputError, check_choice, check_integer
from bayesqueue_gym.evaluation import scoring
from bayesqueue_gym.evaluation.optimum import solve_optimum
from bayesqueue_gym.evaluation.rollout import EVALUATION, Rollout, draw_episodes, seed_sequence
from bayesqueue_gym.intervals import Z_95, standard_error
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.clairvoyant import clairvoyant_value
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario


@dataclass(frozen=True)
class Evaluation:
    """What ``evaluate`` measured. Values are the paper's V = E Σ β^(t+1) r_t."""

    regret: float
    """The clairvoyant's value minus the policy's, from the per-step regret."""
    regret_se: float
    value: float
    """The clairvoyant's value minus ``regret``."""
    value_se: float
    discounted_return: float
    """The plain mean of the sampled rewards: the same quantity as ``value``, with more noise."""
    discounted_return_se: float
    clairvoyant_value: float
    episodes: int
    steps: int
    """How many steps were simulated."""
    seed: int
    regrets: Array = field(repr=False, compare=False)
    """Each episode's regret. Entry i is the same episode for every policy, given the seed."""
    returns: Array = field(repr=False, compare=False)

    @property
    def regret_interval(self) -> tuple[float, float]:
        """The 95% interval of the regret."""
        return self.regret - Z_95 * self.regret_se, self.regret + Z_95 * self.regret_se

    def to_dict(self) -> dict[str, Any]:
        """Every figure but the per-episode arrays."""
        return {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray)}


def _own_on_empty(policy: Any, source: ScenarioLike) -> str:
    """What the policy was trained under, else what the given environment does, else "idle"."""
    trained_in = getattr(policy, "env", None)
    for owner in (
        policy,
        getattr(trained_in, "unwrapped", None),
        getattr(source, "unwrapped", None),
    ):
        if isinstance(rule := getattr(owner, "on_empty", None), str):
            return rule
    return "idle"


def evaluate(
    policy: Any,
    scenario: ScenarioLike | None = None,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    horizon: int | None = None,
    on_empty: str | None = None,
    sharpen: bool = False,
    threads: int | None = None,
    name: str = "policy",
) -> Evaluation:
    """Estimate a policy's regret against the clairvoyant, and from it the policy's value.

    Args:
        policy: A baseline, any object with SB3's ``predict``, or a function from a batch of
            observations to actions. The batch shrinks from its end as episodes finish.
        scenario: Anything that ``load_scenario`` takes. By default the policy's own, or ``paper``.
        episodes: How many independent episodes to average.
        seed: With one seed, every policy meets the same truths, arrivals and rewards.
        horizon: Count this many steps only. By default the estimate is of the infinite horizon.
        on_empty: What a masked action does. By default, what it did in the policy's training.
        sharpen: Use the dynamic programme as a control variate. The estimate stays unbiased, and
            for a policy near the optimum its noise all but vanishes. It needs a scenario that
            ``ExactDPPolicy`` covers, with no fixed truth.
        threads: How many cores a baseline may use. The result does not depend on it.
        name: The label of the progress bar.
    """
    source = getattr(policy, "scenario", "paper") if scenario is None else scenario
    problem = load_scenario(source)
    episodes = check_integer("episodes", episodes, 2, limits.EPISODES)
    seed = check_integer("seed", seed, 0)
    if horizon is not None:
        horizon = check_integer("horizon", horizon, 1, limits.HORIZON)
    rule = check_choice("on_empty", on_empty or _own_on_empty(policy, source), ON_EMPTY)
    meter: Any = scoring.PlainMeter()
    offset = 0.0
    if sharpen and not getattr(policy, "sees_truth", False):
        if problem.fixes_truth or horizon is not None:
            raise InputError("sharpen: it needs a scenario with no fixed truth, and no horizon.")
        meter, offset = solve_optimum(problem).control_variate()

    drawn = draw_episodes(problem, episodes, seed_sequence(seed, EVALUATION), horizon)
    totals = Rollout(policy, problem, drawn, rule == "next", meter).run(
        f"Evaluating {name}", threads
    )
    regrets, returns = totals[scoring.REGRET] + offset, totals[scoring.RETURN]
    best, best_se = clairvoyant_value(problem)
    regret, regret_se = float(regrets.mean()), standard_error(regrets)
    return Evaluation(
        regret=regret,
        regret_se=regret_se,
        value=best - regret,
        value_se=math.hypot(regret_se, best_se),
        discounted_return=float(returns.mean()),
        discounted_return_se=standard_error(returns),
        clairvoyant_value=best,
        episodes=episodes,
        steps=int(drawn.lengths.sum()),
        seed=seed,
        regrets=regrets,
        returns=returns,
    )
