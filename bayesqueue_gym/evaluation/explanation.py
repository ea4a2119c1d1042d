"""``explain``: in which states a policy departs from the optimum, and what that costs.

With the optimum's table as a control variate, a step's regret is what its action loses against the
best one. Added up over the steps, that is the policy's regret less the optimum's. Here it is added
up by state.
"""

import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesqueue_gym.agents.optimum import ExactDPPolicy
from bayesqueue_gym.errors import InputError, UnsupportedError, check_integer
from bayesqueue_gym.evaluation.result import Evaluation
from bayesqueue_gym.evaluation.setup import read_source
from bayesqueue_gym.evaluation.trial import Trial
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.plots.presenting import Names, Presentable
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.tables import html_table, interval_text, text_table

_SHOWN = 8
"""The printed table has at most this many departures."""
_BATCH = 500_000
"""At least this many new rows are collected before equal ones are merged."""
_MOST_EPISODES = 100_000
_NEGLIGIBLE_REGRET = 1e-12
_REGRET_COLUMN = 1
"""The sums of ``_Totals`` have the weights in column 0, and the regrets in this column."""


@dataclass(frozen=True)
class Explanation(Presentable):
    """The states that a policy met, costliest first. Printed, it is a table of the first few."""

    name: str
    scenario: Scenario
    evaluation: Evaluation
    optimum: tuple[float, float]
    """The bracket around the optimal regret."""
    observations: Array = field(repr=False)
    """One row for each state and action that came up, where there was a choice or a regret."""
    actions: Array = field(repr=False)
    optimal_actions: Array = field(repr=False)
    """The policy's action in each row, and the optimum's."""
    visits: Array = field(repr=False)
    regrets: Array = field(repr=False)
    """These are each row's discounted visits in a mean episode, and what it adds to the regret."""
    against: "Explanation | None" = field(default=None, repr=False)
    """The figure shows this other policy's choices in place of the optimum's."""

    def rows(self, count: int = 1_000) -> list[dict[str, Any]]:
        """The costliest states."""
        rows: list[dict[str, Any]] = []
        for j, observation in enumerate(self.observations[:count]):
            entries = zip(self.scenario.observation_names, observation, strict=True)
            state = {name: float(f"{entry:.6g}") for name, entry in entries}
            rows.append(
                {
                    **state,
                    "action": self.actions[j].tolist(),
                    "optimal_action": self.optimal_actions[j].tolist(),
                    "visits": float(self.visits[j]),
                    "regret": float(self.regrets[j]),
                }
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        about = {"policy": self.name, "optimum": self.optimum}
        return about | self.evaluation.to_dict() | {"states": self.rows()}

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``explanation.json``, ``explanation.csv``, ``explanation.tex`` and the figure."""
        self._write(folder, "explanation", self.to_dict(), format, names)

    def table(self) -> tuple[list[str], list[list[str]]]:
        _, header, cells = self._parts()
        return header, cells

    def _names(self) -> list[str]:
        return [self.name, self.against.name if self.against else "optimum"]

    def _figure(self, names: Names) -> Any:
        from bayesqueue_gym.evaluation.explanation_plot import plot_choices

        return plot_choices(self, names)

    def _parts(self) -> tuple[str, list[str], list[list[str]]]:
        """Return the title, the header and the cells of the printed table."""
        result = self.evaluation
        space = self.scenario.actions
        title = (
            f"{self.name} on {self.scenario.label}: regret "
            f"{interval_text(result.regret, *result.regret_interval)}, against the optimum's "
            f"{self.optimum[0]:.4g} to {self.optimum[1]:.4g}. Its costliest departures:"
        )
        differ = space.by_decision(self.actions != self.optimal_actions).any(axis=1)
        departures = np.flatnonzero(differ & (self.regrets > 0))
        cells = [
            [
                *map(space.describe, (self.actions[j], self.optimal_actions[j])),
                *(f"{x:.3g}" for x in (*self.observations[j], self.regrets[j])),
            ]
            for j in departures[:_SHOWN]
        ]
        return title, ["serves", "optimum", *self.scenario.observation_names, "regret"], cells

    def __str__(self) -> str:
        title, header, cells = self._parts()
        return f"{title}\n{text_table(header, cells) if cells else 'None came up.'}"

    def _repr_html_(self) -> str:
        return html_table(*self._parts())


class _Totals:
    """Weights and regrets, added up for each pair of an observation and an action."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._held = 0
        key_width = scenario.layout.width + len(scenario.actions.sizes)
        self._keys = [np.zeros((0, key_width), np.float32)]
        self._amounts: list[Array] = [np.zeros((0, 2))]

    def __call__(self, observations: Array, actions: Array, regrets: Array, weight: float) -> None:
        space = self._scenario.actions
        kept = space.has_choice(space.masks(observations)) | (regrets > _NEGLIGIBLE_REGRET)
        self._keys.append(np.column_stack([observations, actions])[kept].astype(np.float32))
        self._amounts.append(np.column_stack([np.full(kept.sum(), weight), regrets[kept]]))
        self._held += kept.sum()
        if self._held > max(_BATCH, len(self._keys[0])):
            self.merged()

    def merged(self) -> tuple[Array, Array]:
        """Merge equal pairs, and return each distinct pair with its weight and its regret."""
        keys = np.concatenate(self._keys)
        amounts = np.concatenate(self._amounts)
        # Each row is viewed as one string of bytes, so that np.unique compares whole rows.
        whole = keys.view(f"V{keys.strides[0]}").ravel()
        _, first, place = np.unique(whole, return_index=True, return_inverse=True)
        sums = np.column_stack([np.bincount(place, column) for column in amounts.T])
        self._keys = [keys[first]]
        self._amounts = [sums]
        self._held = 0
        return keys[first], sums


def explain(
    policy: Any,
    scenario: Any = None,
    episodes: int = 1_000,
    seed: int = 0,
    *,
    on_empty: str | None = None,
    deterministic: bool = True,
    name: str = "policy",
    against: Any = None,
    against_name: str = "other",
) -> Explanation:
    """Find where a policy's regret arises, on a scenario that ``ExactDPPolicy`` covers.

    The arguments are those of ``evaluate``. A fixed truth is refused, since the optimum is best
    only on average over the prior. With another policy as ``against``, the figure has the two
    policies' choices side by side.
    """
    episodes = check_integer("episodes", episodes, 2, _MOST_EPISODES)
    options: dict[str, Any] = {"on_empty": on_empty, "deterministic": deterministic}
    trial = Trial(policy, read_source(scenario), name, horizon=math.inf, **options)
    problem = trial.setup.scenario
    if problem.fixes_truth:
        raise InputError(f"scenario: {problem.label} fixes a truth. Accepted: one that fixes none.")
    if problem.is_misspecified:
        raise UnsupportedError(
            f"scenario: {problem.label} has a wrong prior, so its observations do not show what "
            "the optimum would do. Use trace, or compare."
        )
    if getattr(trial.policy, "sees_truth", False):
        raise UnsupportedError("policy: the clairvoyant has no regret to explain.")
    optimum = ExactDPPolicy(problem, seed=0)
    totals = _Totals(problem)
    result = trial.run(episodes, check_integer("seed", seed, 0), sharpen=True, watch=totals)
    keys, sums = totals.merged()
    order = np.argsort(-sums[:, _REGRET_COLUMN], kind="stable")
    observations, actions = np.hsplit(keys[order], [problem.layout.width])
    actions = actions.astype(np.int64).reshape(len(order), *problem.actions.shape)
    best = optimum.predict(observations)[0] if len(order) else actions
    visits, regrets = sums[order].T / episodes
    found = Explanation(
        name, problem, result, optimum.regret_bounds, observations, actions, best, visits, regrets
    )
    if against is None:
        return found
    source = problem if scenario is None else scenario
    other = explain(against, source, episodes, seed, name=against_name, **options)
    return replace(found, against=other)
