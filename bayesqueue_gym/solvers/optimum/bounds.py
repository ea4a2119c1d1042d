"""The best that is known about a scenario's optimum."""

from typing import NamedTuple

from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value, why_no_regret
from bayesqueue_gym.solvers.optimum.certify import solve_optimum
from bayesqueue_gym.solvers.optimum.relaxation import (
    RELAXATION,
    regret_lower_bound,
    value_upper_bound,
)


class Bounds(NamedTuple):
    bracket: tuple[float, float] | None = None
    """The dynamic programme's bounds on the optimal regret."""
    regret: float | None = None
    """No policy has a lower regret."""
    value: float | None = None
    """No policy has a higher value."""


def best_bounds(scenario: Scenario) -> Bounds:
    relaxes = RELAXATION.holds_for(scenario)
    if why_no_regret(scenario):
        return Bounds(value=value_upper_bound(scenario) if relaxes else None)
    bracket: tuple[float, float] | None
    try:
        optimum = solve_optimum(scenario)
        bracket = (optimum.lower, optimum.upper)
        least = optimum.lower
    except TooLargeError:
        bracket = None
        least = regret_lower_bound(scenario) if relaxes else 0.0
    return Bounds(bracket, least, clairvoyant_value(scenario)[0] - least)
