"""``compare``: several policies on the same episodes."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesqueue_gym import limits, storage
from bayesqueue_gym.errors import InputError, TooLargeError, check_integer, shorten
from bayesqueue_gym.evaluation.estimate import Evaluation, evaluate
from bayesqueue_gym.evaluation.optimum import solve_optimum
from bayesqueue_gym.evaluation.rollout import as_actor, runs_compiled
from bayesqueue_gym.evaluation.tables import plus_minus, text_table
from bayesqueue_gym.intervals import Z_95, standard_error
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario


@dataclass(frozen=True)
class Comparison:
    """``comparison[name]`` is that policy's ``Evaluation``. Printed, it is a table."""

    scenario: Scenario
    results: dict[str, Evaluation]
    optimum: tuple[float, float] | None
    """The bracket around the optimal regret, where the dynamic programme gives one."""
    yardstick: str
    """A sentence on what the regrets can be held against."""

    def __getitem__(self, name: str) -> Evaluation:
        return self.results[name]

    @property
    def ranking(self) -> list[str]:
        return sorted(self.results, key=lambda name: self.results[name].regret)

    @property
    def best(self) -> str:
        return self.ranking[0]

    def difference(self, name: str, other: str | None = None) -> tuple[float, float]:
        """How much more regret ``name`` has than ``other`` or the best, and the paired error."""
        paired = self[name].regrets - self[self.best if other is None else other].regrets
        return float(paired.mean()), standard_error(paired)

    def rows(self) -> list[dict[str, Any]]:
        """Every figure of every policy, best first."""
        lower, upper = self.optimum or (None, None)
        rows = []
        for name in self.ranking:
            result, (difference, error) = self[name], self.difference(name)
            rows.append(
                {
                    "scenario": self.scenario.label,
                    "policy": name,
                    **result.to_dict(),
                    "regret_low": result.regret_interval[0],
                    "regret_high": result.regret_interval[1],
                    "difference": difference,
                    "difference_se": error,
                    "optimum_lower": lower,
                    "optimum_upper": upper,
                }
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        return {
            "scenario": self.scenario.to_dict(),
            "yardstick": self.yardstick,
            "optimum": self.optimum,
            "best": self.best,
            "policies": self.rows(),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``comparison.json``, ``comparison.csv`` and ``comparison.png``."""
        from bayesqueue_gym.plots.regret import plot_regrets
        from bayesqueue_gym.plots.style import save

        path = storage.prepare_folder(folder)
        storage.write_json(path / "comparison.json", self.to_dict())
        storage.write_csv(path / "comparison.csv", self.rows())
        save(plot_regrets(self.rows()), path / "comparison.png")

    def __str__(self) -> str:
        lines = []
        for name in self.ranking:
            result, (difference, error) = self[name], self.difference(name)
            lines.append(
                [
                    name,
                    plus_minus(result.value, Z_95 * result.value_se),
                    plus_minus(result.regret, Z_95 * result.regret_se),
                    "best" if name == self.best else plus_minus(difference, Z_95 * error, "+"),
                    plus_minus(result.discounted_return, Z_95 * result.discounted_return_se),
                ]
            )
        first = self[self.best]
        return "\n".join(
            [
                f"{self.scenario.label}: {first.episodes:,} episodes, seed {first.seed}, "
                "95% intervals",
                text_table(["policy", "value", "regret", "paired vs best", "plain return"], lines),
                f"Regret is the clairvoyant's value, {first.clairvoyant_value:.4f}, minus the "
                "policy's.",
                self.yardstick,
            ]
        )


def _yardstick(scenario: Scenario, solve: bool) -> tuple[tuple[float, float] | None, str]:
    if not solve:
        reason = "the optimum was not asked for"
    elif scenario.fixes_truth:
        reason = "with a fixed truth, the Bayes-optimal policy bounds nothing"
    else:
        try:
            optimum = solve_optimum(scenario)
        except TooLargeError:
            reason = "this scenario is beyond the dynamic programme"
        else:
            bounds = optimum.lower, optimum.upper
            return bounds, "The optimal regret is between {:.4g} and {:.4g}.".format(*bounds)
    return None, f"The yardstick is the clairvoyant: {reason}."


def compare(
    policies: Mapping[str, Any],
    scenario: ScenarioLike = "paper",
    episodes: int = 10_000,
    seed: int = 0,
    *,
    optimum: bool = True,
    **options: Any,
) -> Comparison:
    """Evaluate named policies on common random numbers, and bracket the optimum.

    ``optimum=False`` skips the dynamic programme, which can take a minute before it is cached.
    Other arguments are those of ``evaluate``.
    """
    if not isinstance(policies, Mapping) or not policies:
        raise InputError(f"policies: got {shorten(policies)}. Accepted: a dict of name to policy.")
    problem = load_scenario(scenario)
    check_integer("episodes", episodes, 2, limits.EPISODES)
    for policy in policies.values():  # Find a policy that does not fit before any long work.
        if not runs_compiled(policy, problem):
            as_actor(policy, problem)
    source = scenario if hasattr(scenario, "unwrapped") else problem
    results = {
        str(name): evaluate(policy, source, episodes, seed, name=str(name), **options)
        for name, policy in policies.items()
    }
    return Comparison(problem, results, *_yardstick(problem, optimum))
