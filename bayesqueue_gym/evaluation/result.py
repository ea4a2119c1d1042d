"""What ``evaluate`` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesqueue_gym.intervals import Z_95
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.scenario import Scenario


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

    scenario: Scenario | None = field(default=None, repr=False)
    """This and the following fields say what was scored."""
    on_empty: str = "idle"
    observation: str = "belief"
    wrappers: tuple[str, ...] = ()
    """The wrappers that the policy played through, outermost first."""
    horizon: int | None = None
    """None is the infinite horizon."""
    deterministic: bool = True
    sharpened: bool = False
    masked_share: float = 0.0
    """How often the policy picked a masked action while a customer waited."""
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """Every warning that came with this result."""

    @property
    def regret_interval(self) -> tuple[float, float]:
        """The 95% interval of the regret."""
        return self.regret - Z_95 * self.regret_se, self.regret + Z_95 * self.regret_se

    def to_dict(self) -> dict[str, Any]:
        """Everything but the per-episode arrays, as plain data."""
        plain = {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray)}
        return plain | {
            "scenario": self.scenario and self.scenario.to_dict(),
            "wrappers": list(self.wrappers),
            "warnings": list(self.warnings),
        }

    def to_row(self) -> dict[str, Any]:
        """As ``to_dict``, flat enough for a table, and without the scenario."""
        row = {k: v for k, v in self.to_dict().items() if k != "scenario"}
        return row | {"wrappers": ", ".join(self.wrappers), "warnings": " ".join(self.warnings)}
