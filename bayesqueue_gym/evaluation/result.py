"""What ``evaluate`` returns."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.plots.presenting import Names, Presentable
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_95, mean_interval, standard_error
from bayesqueue_gym.support.tables import html_table, interval_text


@dataclass(frozen=True)
class Evaluation(Presentable):
    """What ``evaluate`` measured. A field that ends in ``_se`` is a standard error.

    A value is E Σ β^(t+1) r_t, where β is the discount factor and r_t is the reward of step t. The
    clairvoyant is the best policy that knows the hidden truth.
    """

    regret: float
    """The clairvoyant's value minus the policy's, from the per-step regret. See ``no_regret``."""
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

    scenario: Scenario | None = field(default=None, repr=False)
    on_empty: str = "idle"
    """This says what a masked action did."""
    observation: str = "belief"
    wrappers: tuple[str, ...] = ()
    """The wrappers that the policy played through, outermost first."""
    horizon: int | None = None
    """How many steps were counted, or None for the infinite horizon."""
    deterministic: bool = True
    sharpened: bool = False
    """Whether the optimum's table served as a control variate, to reduce the noise."""
    masked_share: float = 0.0
    """How often the policy picked a masked action while a customer waited."""
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """Every warning that came with this result."""
    values: Array = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)
    """Each episode's estimate of ``value``, for paired differences."""
    no_regret: str | None = None
    """Why the regret is NaN, if no clairvoyant can be solved. ``value`` is then measured itself."""
    sees_truth: bool = False
    """Whether the policy depends on the hidden truth, so that the optimum does not bound it."""
    is_optimum: bool = False
    """Whether the policy is ``ExactDPPolicy``, on the problem that it was solved for."""
    unseen_loss: float = 0.0
    """The intervals allow this much more regret, for episodes too rare to have come up."""
    by_task: tuple["Evaluation", ...] = field(default=(), repr=False)
    """On a set of tasks, this has each one's result. The other figures are then means over them."""

    @property
    def label(self) -> str:
        if self.by_task:
            return f"{len(self.by_task):,} tasks"
        return self.scenario.label if self.scenario else ""

    def within_tasks(self, by_episode: Array) -> Array:
        """Take the differences between the tasks out of a figure, and keep its mean.

        The set is given and not drawn, so those differences are no error of the mean.
        """
        if not self.by_task:
            return by_episode
        rows = by_episode.reshape(len(self.by_task), -1)
        share = rows.shape[1]
        deviations = (rows - rows.mean(axis=1, keepdims=True)) * math.sqrt(share / (share - 1))
        return np.asarray(deviations.ravel() + rows.mean())

    @property
    def regret_interval(self) -> tuple[float, float]:
        """The 95% interval of the regret. It reaches farther up than down, as losses are skewed."""
        if self.no_regret:
            return math.nan, math.nan
        return mean_interval(self.within_tasks(self.regrets), self.unseen_loss)

    @property
    def value_interval(self) -> tuple[float, float]:
        """The 95% interval of the value."""
        losses = self.values.mean() - self.within_tasks(self.values)
        gain, loss = np.abs(mean_interval(losses, self.unseen_loss))
        # The clairvoyant's value may have been sampled too.
        others = Z_95 * math.sqrt(max(self.value_se**2 - standard_error(losses) ** 2, 0))
        return self.value - math.hypot(loss, others), self.value + math.hypot(gain, others)

    @property
    def return_interval(self) -> tuple[float, float]:
        """The 95% interval of the plain return."""
        return mean_interval(self.within_tasks(self.returns))

    def to_dict(self) -> dict[str, Any]:
        """Everything but the per-episode arrays, as plain data. A NaN becomes None."""
        plain = {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray)}
        if plain.pop("by_task", None):
            plain["by_task"] = [result.to_dict() for result in self.by_task]
        for figure, ends in (("regret", self.regret_interval), ("value", self.value_interval)):
            plain |= zip((f"{figure}_low", f"{figure}_high"), ends, strict=True)
        plain |= {k: None for k, v in plain.items() if isinstance(v, float) and np.isnan(v)}
        return plain | {
            "scenario": self.scenario and self.scenario.to_dict(),
            "wrappers": list(self.wrappers),
            "warnings": list(self.warnings),
        }

    def to_row(self) -> dict[str, Any]:
        """The data of ``to_dict`` without the scenario, and flat enough for a table."""
        row = {k: v for k, v in self.to_dict().items() if k not in ("scenario", "by_task")}
        return row | {"wrappers": ", ".join(self.wrappers), "warnings": " ".join(self.warnings)}

    def as_curve_point(self) -> dict[str, Any]:
        """What a learning curve keeps: the regret, or the value where there is none."""
        figure = "value" if self.no_regret else "regret"
        plain = self.to_row()
        keys = (figure, f"{figure}_se", "horizon", f"{figure}_low", f"{figure}_high")
        return {key: plain[key] for key in (*keys, "episodes", "sharpened")}

    def rows(self) -> list[dict[str, Any]]:
        """A tidy row for each episode, with its regret, its value and its plain return."""
        if self.by_task:
            numbered = enumerate(self.by_task)
            return [{"task": number, **row} for number, result in numbered for row in result.rows()]
        regrets = [None] * self.episodes if self.no_regret else self.regrets.tolist()
        figures = zip(regrets, self.values.tolist(), self.returns.tolist(), strict=True)
        return [
            {"episode": number, "regret": regret, "value": value, "discounted_return": plain}
            for number, (regret, value, plain) in enumerate(figures)
        ]

    def table(self) -> tuple[list[str], list[list[str]]]:
        figures = {
            "regret": (self.regret, *self.regret_interval),
            "value": (self.value, *self.value_interval),
            "plain return": (self.discounted_return, *self.return_interval),
        }
        shown = {name: interval_text(*x) for name, x in figures.items() if not np.isnan(x[0])}
        return [*shown], [[*shown.values()]]

    def save(
        self, folder: str | os.PathLike[str], format: str = "png", *, names: Names | None = None
    ) -> None:
        """Write ``evaluation.json``, ``evaluation.csv``, ``evaluation.tex`` and the figure."""
        self._write(folder, "evaluation", self.to_dict(), format, names)

    def _names(self) -> list[str]:
        return [self.label]

    def _figure(self, names: Names) -> Any:
        from bayesqueue_gym.plots.dots import plot_episodes
        from bayesqueue_gym.plots.style import shown

        title = shown(self._names()[0], names)
        if self.no_regret:
            return plot_episodes(title, "value", self.values, self.value_interval)
        figure = "sharpened regret" if self.sharpened else "regret"
        return plot_episodes(title, figure, self.regrets, self.regret_interval)

    def _repr_html_(self) -> str:
        label = f"{self.label}: " if self.label else ""
        title = f"{label}{self.episodes:,} episodes, seed {self.seed}, 95% intervals"
        notes = [f"There is no regret: {self.no_regret}."] if self.no_regret else []
        return html_table(title, *self.table(), [*notes, *self.warnings])
