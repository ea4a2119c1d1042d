"""The policy of one solved grid, and its lower bound on the optimal regret.

A *grid* is a finite set of beliefs and of queues, each cut at a *cap*. Its *table* holds the least
regret from each state. ``PlainPolicy`` and ``GeneralPolicy`` each solve one kind of grid.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.solvers.clairvoyant.closed_form import reward_rate_ranges
from bayesqueue_gym.solvers.optimum.state_grid import StateGrid
from bayesqueue_gym.support.arrays import Array

TRUSTED = 0.85
"""A rule shrinks queues to this share of their caps, as the table favours overflow near a cap."""
_ROUNDING = 1e-7
"""The lower bound gives up this share of the table's value, to allow for rounding."""
_NEGLIGIBLE_PLAIN, _NEGLIGIBLE_GENERAL = 1e-10, 1e-6
"""These shares of a server's best earnings count as no regret, with plain queues and otherwise."""


def trusted_caps(caps: Any) -> Array:
    return np.array([max(int(TRUSTED * cap), 1) for cap in caps])


def negligible_regret(scenario: Scenario) -> float:
    """A regret that is zero for every purpose: a tiny share of what busy servers could earn."""
    if scenario.has_plain_queues:
        share = _NEGLIGIBLE_PLAIN
    else:
        share = _NEGLIGIBLE_GENERAL * scenario.network.servers.sum()
    _, highest_rates = reward_rate_ranges(scenario)
    return float(share * highest_rates.max() / scenario.discount_rate)


class GridPolicy(CompiledPolicy):
    """The policy of one solved grid, which is not yet certified.

    Its ``coverage`` says which scenarios the programme can solve.
    """

    grid_kind: ClassVar[type[StateGrid]]
    grid: StateGrid
    table: Array
    at_start: float
    """The table's regret at the scenario's first state."""
    states: int
    error = 0.0
    """A bound on how far the table lies above the solution. Only ``solve`` sets it."""

    @classmethod
    @abstractmethod
    def solve(
        cls,
        scenario: Scenario,
        grid: Any,
        relative: float,
        absolute: float,
        last: "GridPolicy | None" = None,
    ) -> "GridPolicy":
        """Solve to an error of ``absolute``, or of ``relative`` times the regret at the start.

        ``last`` is the solution of a smaller grid, from which a solver may start.
        """

    @classmethod
    @abstractmethod
    def of_table(cls, scenario: Scenario, grid: Any, table: Array) -> "GridPolicy":
        """Rebuild the policy from a table that is already solved."""

    @abstractmethod
    def control(self, attributes: bool = False) -> Any:
        """The table as a control variate. Add ``at_start`` to what it gives.

        With ``attributes``, it also records which limit of the grid causes each loss.
        """

    @property
    def lower(self) -> float:
        """A regret that no policy can go below."""
        return max(self.at_start * (1 - _ROUNDING) - self.error, 0.0)
