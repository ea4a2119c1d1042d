"""The best that is known about a scenario's optimum."""

import contextlib
import math
import warnings
from typing import NamedTuple

from bayesqueue_gym.errors import UnsupportedError, check_choice
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value, why_no_regret
from bayesqueue_gym.solvers.optimum.certify import solve_optimum
from bayesqueue_gym.solvers.optimum.hindsight import hindsight_bound
from bayesqueue_gym.solvers.optimum.relaxation import RELAXATION, relaxed_regret, value_upper_bound

METHODS = {"relaxation": relaxed_regret, "hindsight": hindsight_bound}


class Bounds(NamedTuple):
    bracket: tuple[float, float] | None = None
    """The dynamic programme's bounds on the optimal regret."""
    regret: float | None = None
    """No policy has a lower regret."""
    value: float | None = None
    """No policy has a higher value."""
    method: str = "relaxation"
    """Without a bracket, the bounds come from this one of ``METHODS``."""


def regret_lower_bound(scenario: ScenarioLike, method: str = "relaxation") -> float:
    """A regret that no policy can go below, averaged over the prior.

    Where there is no clairvoyant the relaxation gives NaN, with a warning. ``value_upper_bound``
    then still applies to one station without slots.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        method: The ``"relaxation"`` says most where many classes overload the servers, and may be
            0 where those are often idle. ``"hindsight"`` is for the paper's queues with a few
            classes. It is simulated, and holds with 99% confidence.
    """
    bound = METHODS[check_choice("method", method, tuple(METHODS))]
    problem = load_scenario(scenario).well_specified
    if method == "relaxation" and (reason := why_no_regret(problem)):
        advice = " Use value_upper_bound." if RELAXATION.holds_for(problem) else ""
        warnings.warn(f"There is no regret: {reason}.{advice}", stacklevel=2)
        return math.nan
    return bound(problem)


def best_bounds(scenario: Scenario) -> Bounds:
    scenario = scenario.well_specified
    if why_no_regret(scenario):
        return Bounds(value=value_upper_bound(scenario) if RELAXATION.holds_for(scenario) else None)
    best_value = clairvoyant_value(scenario)[0]
    with contextlib.suppress(UnsupportedError):
        optimum = solve_optimum(scenario)
        return Bounds((optimum.lower, optimum.upper), optimum.lower, best_value - optimum.lower)
    by_method = dict.fromkeys(METHODS, 0.0)
    for method, bound in METHODS.items():
        with contextlib.suppress(UnsupportedError):
            by_method[method] = bound(scenario)
    method = max(by_method, key=lambda name: by_method[name])
    return Bounds(None, by_method[method], best_value - by_method[method], method)
