"""What ``evaluate`` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_95
from bayesqueue_gym.support.tables import html_table, plus_minus


@dataclass(frozen=True)
class Evaluation:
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

    @property
    def regret_interval(self) -> tuple[float, float]:
        """The 95% interval of the regret."""
        return self.regret - Z_95 * self.regret_se, self.regret + Z_95 * self.regret_se

    def to_dict(self) -> dict[str, Any]:
        """Everything but the per-episode arrays, as plain data. A NaN becomes None."""
        plain = {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray)}
        plain |= {k: None for k, v in plain.items() if isinstance(v, float) and np.isnan(v)}
        return plain | {
            "scenario": self.scenario and self.scenario.to_dict(),
            "wrappers": list(self.wrappers),
            "warnings": list(self.warnings),
        }

    def to_row(self) -> dict[str, Any]:
        """The data of ``to_dict`` without the scenario, and flat enough for a table."""
        row = {k: v for k, v in self.to_dict().items() if k != "scenario"}
        return row | {"wrappers": ", ".join(self.wrappers), "warnings": " ".join(self.warnings)}

    def _repr_html_(self) -> str:
        figures = {
            "regret": (self.regret, self.regret_se),
            "value": (self.value, self.value_se),
            "plain return": (self.discounted_return, self.discounted_return_se),
        }
        shown = {k: plus_minus(x, Z_95 * se) for k, (x, se) in figures.items() if not np.isnan(x)}
        label = f"{self.scenario.label}: " if self.scenario else ""
        title = f"{label}{self.episodes:,} episodes, seed {self.seed}, 95% intervals"
        notes = [f"There is no regret: {self.no_regret}."] if self.no_regret else []
        return html_table(title, [*shown], [[*shown.values()]], [*notes, *self.warnings])
