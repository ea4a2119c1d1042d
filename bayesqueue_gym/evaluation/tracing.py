"""``trace``: how a policy's regret builds up, and how its beliefs move, as an episode goes on."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesqueue_gym.engine.episodes import EVALUATION, TAIL_WEIGHT, draw_episodes, seed_sequence
from bayesqueue_gym.errors import InputError, TruthSeenError, check_integer
from bayesqueue_gym.evaluation.setup import read_source
from bayesqueue_gym.evaluation.trial import Trial
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.plots.presenting import Names, Presentable
from bayesqueue_gym.rollout.scoring import NoControl
from bayesqueue_gym.solvers.clairvoyant.solving import why_no_regret
from bayesqueue_gym.support import limits, progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import mean_interval
from bayesqueue_gym.support.tables import html_table, interval_text, text_table

_POINTS = 50
"""An episode is looked at about this often, and most often early on, where more is learned."""
_MOST_EPISODES = 100_000
_GROUP_SIZE = 512
_MIDDLE = (0.1, 0.9)
"""A belief's band lies between these quantiles over the episodes."""
_MOST_UNKNOWNS = 24
_PRINTED_POINTS = 5


@dataclass(frozen=True)
class Trace(Presentable):
    """Figures against time, for one policy or several on the same episodes."""

    scenario: Scenario
    episodes: int
    seed: int
    points: list[dict[str, Any]] = field(repr=False)
    warnings: tuple[str, ...] = ()

    def rows(self) -> list[dict[str, Any]]:
        """A row for each policy, quantity and time, with its ``mean``, ``low`` and ``high``.

        The first quantity is the discounted regret so far, with its 95% interval, or the discounted
        reward where there is no regret. The others are what each belief expects, with the middle
        80% of the episodes. Those are split by whether the ``truth`` is above or below the prior's.
        """
        return self.points

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The regret so far at a few times."""
        firsts = [row for row in self.points if row["quantity"] == self.points[0]["quantity"]]
        steps = [*dict.fromkeys(row["step"] for row in firsts)]
        picked = {steps[j] for j in np.linspace(0, len(steps) - 1, _PRINTED_POINTS + 1, dtype=int)}
        cells: dict[str, list[str]] = {}
        for row in firsts:
            if row["step"] in picked - {0}:
                text = interval_text(row["mean"], row["low"], row["high"])
                cells.setdefault(row["policy"], [row["policy"]]).append(text)
        times = (step / self.scenario.step_rate for step in sorted(picked - {0}))
        return ["policy", *(f"time {time:.3g}" for time in times)], list(cells.values())

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``trace.json``, ``trace.csv``, ``trace.tex`` and the figure."""
        about = {"scenario": self.scenario.to_dict(), "episodes": self.episodes, "seed": self.seed}
        self._write(folder, "trace", about | {"rows": self.points}, format, names)

    def _title(self) -> str:
        quantity = self.points[0]["quantity"]
        return f"{self.scenario.label}: {quantity}, {self.episodes:,} episodes, 95% intervals"

    def _names(self) -> list[str]:
        return [self.scenario.label, *(row["policy"] for row in self.points)]

    def _figure(self, names: Names) -> Any:
        from bayesqueue_gym.plots.style import shown
        from bayesqueue_gym.plots.traces import plot_traces

        return plot_traces(self.points, shown(self.scenario.label, names), names)

    def __str__(self) -> str:
        return "\n".join([self._title(), text_table(*self.table()), *self.warnings])

    def _repr_html_(self) -> str:
        return html_table(self._title(), *self.table(), self.warnings)


def trace(
    policies: Any,
    scenario: Any = None,
    episodes: int = 2_000,
    seed: int = 0,
    *,
    horizon: int | None = None,
    on_empty: str | None = None,
    deterministic: bool = True,
) -> Trace:
    """Follow the regret and the beliefs over time, for a policy or for a dict of named ones.

    ``horizon`` is the number of steps to follow. By default that is until the discount is down to
    1%. The other arguments are those of ``evaluate``.
    """
    named = policies if isinstance(policies, Mapping) else {"policy": policies}
    if not named:
        raise InputError("policies: got none. Accepted: a policy, or a dict of name to policy.")
    episodes = check_integer("episodes", episodes, 2, _MOST_EPISODES)
    seed = check_integer("seed", seed, 0)
    source = read_source(scenario)
    options: dict[str, Any] = {"on_empty": on_empty, "deterministic": deterministic}
    trials = [
        Trial(policy, source, str(name), horizon=math.inf, comparing=len(named) > 1, **options)
        for name, policy in named.items()
    ]
    problem = trials[0].setup.scenario
    if any(trial.setup.scenario != problem for trial in trials):
        raise InputError("scenario: the policies have different ones of their own, so pass one.")
    if horizon is None:
        horizon = problem.steps_until(TAIL_WEIGHT)
    last = check_integer("horizon", horizon, 1, limits.HORIZON)
    steps = np.unique((last * np.linspace(0, 1, _POINTS + 1) ** 2).round().astype(int)).tolist()

    points = []
    for trial in trials:
        try:
            sees_truth = getattr(trial.policy, "sees_truth", False)
            points += _follow(trial, episodes, seed, steps, sees_truth)
        except TruthSeenError as reason:
            trial.warn([f"{reason} So its regret is taken under the hidden truth."])
            points += _follow(trial, episodes, seed, steps, True)
    notes = tuple(note for trial in trials for note in trial.notes)
    return Trace(problem, episodes, seed, points, notes)


def _follow(
    trial: Trial, episodes: int, seed: int, steps: list[int], sees_truth: bool
) -> list[dict[str, Any]]:
    scenario = trial.setup.scenario
    drawn = draw_episodes(scenario, episodes, seed_sequence(seed, EVALUATION), steps[-1])
    total = "discounted_return" if why_no_regret(scenario) else "regret"
    with (
        trial.playing(drawn, seed, NoControl(), sees_truth) as rollout,
        progress.task(f"Following {trial.name}", episodes * steps[-1]) as report,
    ):

        def follow_group(chosen: Array) -> tuple[Array, Array, Array]:
            group = rollout.group(chosen)
            totals, means = [], []
            for step in steps:
                group.advance(step, report)
                totals.append(group.read(total))
                means.append(group.read("mean")[:, :_MOST_UNKNOWNS])
            return np.stack(totals, axis=1), np.stack(means, axis=1), group.read("true_mean")

        groups = rollout.map(follow_group, rollout.split(np.arange(episodes), _GROUP_SIZE), None)
    totals, means, truths = map(np.concatenate, zip(*groups, strict=True))

    quantity = "discounted regret so far" if total == "regret" else "discounted reward so far"
    series = [(quantity, None, [(x.mean(), *mean_interval(x)) for x in totals.T])]
    series += _beliefs(scenario, means, truths)
    return [
        {"policy": trial.name, "quantity": name, "truth": truth, "step": step}
        | {"time": step / scenario.step_rate, "mean": float(mean)}
        | {"low": float(low), "high": float(high)}
        for name, truth, figures in series
        for step, (mean, low, high) in zip(steps, figures, strict=True)
    ]


def _beliefs(scenario: Scenario, means: Array, truths: Array) -> Iterator[tuple[str, Any, Any]]:
    """Yield each belief's name, the side of its truth, and its mean and band at each point.

    ``means`` has shape (episodes, points, unknowns), and ``truths`` (episodes, unknowns).
    """
    network = scenario.network
    for u, unknown in enumerate(network.unknowns[:_MOST_UNKNOWNS]):
        if not unknown.family.belief_names:
            continue
        kind = "service rate" if unknown.is_rate else "reward"
        name = f"expected {kind} of {network.activities[unknown.activity].name}"
        is_above = truths[:, u] >= unknown.family.mean_at(*unknown.family.prior_belief)
        for side, chosen in (("above", is_above), ("below", ~is_above)):
            if chosen.any():
                believed = means[chosen, :, u]
                band = np.quantile(believed, _MIDDLE, axis=0)
                yield name, side, list(zip(believed.mean(axis=0), *band, strict=True))
