"""Which long-run optimum a scenario has, if any."""

import functools

import numpy as np

from bayesqueue_gym.errors import ConvergenceError, UnsupportedError, check_number
from bayesqueue_gym.model import stability
from bayesqueue_gym.model.continuous import in_continuous_time
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.average.interface import AverageOptimum
from bayesqueue_gym.solvers.average.priority import PriorityOptimum
from bayesqueue_gym.solvers.average.tabled import TabledOptimum
from bayesqueue_gym.solvers.mdp.state_space import is_open

CRITERIA = ("discounted", "average")
USUAL_TOLERANCE = 3e-3
"""Unless asked otherwise, the solver aims at bounds that lie this share apart."""
_AIM_SHARE = 0.5
"""The tables' two gains must agree to this share of the tolerance. The simulation has the rest."""


def solve_average(scenario: Scenario, tolerance: float | None = None) -> AverageOptimum:
    """Solve the long run, or read the solution from the cache.

    A scenario that has no such optimum, or too large a one, raises an ``UnsupportedError``. Missing
    a ``tolerance`` that was given raises a ``ConvergenceError``.
    """
    aim = USUAL_TOLERANCE if tolerance is None else check_number("tolerance", tolerance, 1e-6, 1)
    scenario = scenario.well_specified
    TabledOptimum.coverage.check(scenario)
    try:
        optimum = _solved(in_continuous_time(scenario.unnamed()), aim)
    except UnsupportedError as error:
        reason = f"The long-run optimum of {scenario.label} is not known, as {error}."
        raise type(error)(reason) from None
    if tolerance is not None and optimum.width > aim:
        raise ConvergenceError(
            f"{describe(optimum)} Bounds within {aim:.2%} are beyond the solver's limits. Pass a "
            "larger tolerance."
        )
    return optimum


@functools.lru_cache(maxsize=4)
def _solved(world: Scenario, tolerance: float) -> AverageOptimum:
    is_costly = np.array([c.holding_cost > 0 for c in world.classes])
    if stability.is_overloaded(world, is_open(world) & is_costly):
        raise UnsupportedError("the holding costs grow without end under every policy")
    if PriorityOptimum.coverage.holds_for(world):
        return PriorityOptimum(world)
    return TabledOptimum(world, _AIM_SHARE * tolerance)


def describe(optimum: AverageOptimum) -> str:
    low, high = (f"{bound:.6g}" for bound in optimum.bounds)
    if low == high:
        return f"The optimal reward rate is {low}."
    return f"The optimal reward rate is between {low} and {high}."
