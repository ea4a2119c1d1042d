"""The policy of one solved grid, with that grid's rigorous lower bound. Nothing certifies it."""

from typing import Any

import numpy as np

from bayesqueue_gym.clairvoyant.closed_form import worth_ranges
from bayesqueue_gym.clairvoyant.moves import is_open
from bayesqueue_gym.clairvoyant.yardstick import averages_over_belief
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.optimum.bellman import solve_grid, start_state
from bayesqueue_gym.optimum.chart import ChartGrid, build_chart, solve_chart, start_of
from bayesqueue_gym.optimum.chart_rule import ChartMemory, ChartMeter, ChartRule
from bayesqueue_gym.optimum.control import ControlVariate
from bayesqueue_gym.optimum.guide import build_guide
from bayesqueue_gym.optimum.lookahead import Lookahead, LookaheadMemory
from bayesqueue_gym.optimum.state_grid import StateGrid
from bayesqueue_gym.rules.over_worlds import memory_sizes_of, over_worlds
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.rules.table_range import TableRange


def negligible_regret(scenario: Scenario) -> float:
    """A regret that is zero for every purpose: a tiny share of what busy servers could earn."""
    share = 1e-10 if scenario.has_plain_queues else 1e-6 * scenario.servers
    return share * float(worth_ranges(scenario)[1].max()) / scenario.discount_rate


class GridPolicy(CompiledPolicy):
    """Solves the grid to a relative ``tolerance``, unless it is given the ``table``."""

    _rule: Any
    _meter: Any

    def __init__(
        self, scenario: Scenario, grid: StateGrid, tolerance: float, table: Array | None = None
    ) -> None:
        super().__init__(scenario)
        self.grid, self.error = grid, 0.0
        accuracy = tolerance, negligible_regret(scenario) / 20
        if isinstance(grid, ChartGrid):
            if table is None:
                chart, lacking, doubt = solve_chart(scenario, grid, *accuracy)
                self.error = lacking + doubt
            else:
                chart = build_chart(scenario, grid)._replace(table=table)
            beyond = over_worlds(scenario, "The optimum")
            self._rule, self._meter = ChartRule(chart, beyond), ChartMeter
            self.memory_kind, self.memory_sizes = ChartMemory, memory_sizes_of(beyond)
            self.table, start = chart.table, start_of(scenario, grid, chart.moves)
            self.states = chart.table.size
            self.table_range = TableRange(np.where(is_open(scenario), chart.moves.caps, np.inf))
        else:
            if table is None:
                table, self.error = solve_grid(scenario, grid, *accuracy)
            guide = build_guide(scenario, grid, table.astype(np.float32))
            self._rule, self._meter = Lookahead(guide), ControlVariate
            self.memory_kind = LookaheadMemory
            self.table, start = guide.table, start_state(scenario, grid)
            beliefs = np.prod([belief.size for belief in grid.beliefs(scenario)])
            self.states = (len(table) - 2) * int(beliefs)
            self.table_range = TableRange(np.array(grid.caps), grid.total_cap)
        self.at_start = float(self.table[start])
        self.lower = max(self.at_start * (1 - 1e-7) - self.error, 0.0)

    def rule(self) -> Any:
        return self._rule

    def meter(self, blames: bool = False) -> Any:
        """The table as a control variate. Add ``at_start`` to what it reads."""
        return self._meter(self._rule[0], not averages_over_belief(self.scenario), blames)
