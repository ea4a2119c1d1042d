"""A bound on the optimum of a single station, at a cost that is linear in the number of classes.

Let the classes hire as many servers as they like, at a price w_t ≥ 0 in step t, and pay back w_t
for each real server. A real policy never hires more than there are, so it loses nothing by that.
And now each class is a problem of its own. So the sum of their best values bounds every policy's,
whatever the prices. The sum is convex in them, with the idle servers as its gradient.
"""

import functools
import math

import numpy as np

from bayesqueue_gym.compiling.sources import code_digest
from bayesqueue_gym.model.coverage import ONE_STATION, Coverage
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.closed_form import reward_rate
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value
from bayesqueue_gym.solvers.optimum.subproblem import belief_chain, subproblem, value_and_use
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.storage import content_key, load_cached, store_cached
from bayesqueue_gym.support.threads import thread_map

RELAXATION = Coverage("the relaxation", ONE_STATION)
KNOTS = 32
"""The prices are linear in time between at most this many knots."""
_PASS, _WORK = 2e7, 2.5e8
"""The budget of states times steps for each class: in one pass, and in all passes together."""
_FEWEST_PASSES, _MOST_PASSES = 12, 150
_ROOM_FOR_QUEUE = 16
"""The number of steps leaves room in a pass for a cap of at least this length."""
_STANDARD_ERRORS = 4
_RELATIVE_SLACK = 1e-6
"""The clairvoyant's value is lowered by this share too, to allow for numerical error."""
_NEGLIGIBLE_DISCOUNT = 1e-5
"""The steps end once the discount has fallen to this, divided by the number of classes."""
_ARRIVAL_TIME = 5
"""A cap has room for the arrivals in a time of this over the discount rate."""
_ARRIVAL_DEVIATIONS = 3
"""A cap allows for those arrivals to exceed their mean by this many deviations."""
_SPARE_ROOM = 5
"""A cap has room for this many customers besides."""
_KNOT_POWER = 2.5
"""The times of the knots are evenly spaced numbers raised to this power."""
_LEAST_KNOT_WEIGHT = 1e-6
"""This is added to each knot's share of the discounted time, to keep its scale finite."""
_FIRST_PRICE = 0.8
"""The search starts with every price at this share of ``_unit_price``."""
_LEAST_UNIT_SHARE = 1e-3
"""The unit price comes from a reward rate of at least this share of the highest."""


def relaxed_regret(problem: Scenario) -> float:
    """A regret that no policy can go below. A sampled clairvoyant's error is taken off."""
    best, error = clairvoyant_value(problem)
    safe_best = best - _STANDARD_ERRORS * error - _RELATIVE_SLACK * abs(best)
    return max(safe_best - value_upper_bound(problem), 0.0)


def value_upper_bound(scenario: ScenarioLike) -> float:
    """A value that no policy can exceed, averaged over the prior."""
    problem = load_scenario(scenario).well_specified
    RELAXATION.check(problem)
    return _cached(problem.unnamed())


@functools.lru_cache(maxsize=64)
def _cached(scenario: Scenario) -> float:
    key = "relaxation-" + content_key(scenario.to_dict(), code_digest(__name__))
    if (stored := load_cached(key)) is None:
        with progress.task("Bounding the optimum"):
            stored = {"bound": np.array(_least_sum(scenario))}
        store_cached(key, stored)
    return float(stored["bound"])


def _cuts(scenario: Scenario, beliefs: list[int]) -> tuple[int, list[int]]:
    """The number of steps and each class's cap, within the work that a pass may take."""
    wanted_steps = scenario.steps_until(_NEGLIGIBLE_DISCOUNT / scenario.num_classes)
    affordable_steps = int(_PASS / _ROOM_FOR_QUEUE / max(beliefs))
    steps = min(wanted_steps, affordable_steps)
    servers = scenario.network.servers[0]
    caps = []
    for activity, count in zip(scenario.network.activities, beliefs, strict=True):
        c = activity.customers
        arrivals = _ARRIVAL_TIME * c.mean_arrival_rate / scenario.discount_rate
        margin = _ARRIVAL_DEVIATIONS * math.sqrt(arrivals)
        enough = c.initial_queue + arrivals + margin + servers + _SPARE_ROOM
        caps.append(int(min(c.capacity or enough, _PASS / steps / count)))
    return steps, caps


def _least_sum(scenario: Scenario) -> float:
    """The least bound that a search over the prices finds."""
    from scipy import optimize, sparse

    # Classes of one factor learn from each other, so each is told the factor.
    shared = [scenario.leaders.count(leader) > 1 for leader in scenario.leaders]
    pairs = list(zip(scenario.network.activities, shared, strict=True))
    steps, caps = _cuts(scenario, [len(belief_chain(*pair)[0].means) for pair in pairs])
    classes = [subproblem(scenario, k, cap, shared[k]) for k, cap in enumerate(caps)]

    # Prices are linear between knots, which lie most densely early on.
    times = np.arange(steps)
    unit = _unit_price(scenario)
    knots = np.unique(np.round(np.linspace(0, 1, KNOTS) ** _KNOT_POWER * max(steps - 1, 1)))
    below = np.minimum(np.searchsorted(knots, times, "right"), len(knots) - 1) - 1
    share = (times - knots[below]) / np.diff(knots)[below]
    # Each column is the hat function of one knot, so the matrix interpolates between knots.
    hats = sparse.csr_array(
        (np.r_[1 - share, share], (np.r_[times, times], np.r_[below, below + 1]))
    )
    weights = scenario.discount_factor ** (times + 1.0)
    # Scaling each knot's price evens out the curvature that the search meets.
    scales = 1 / np.sqrt(hats.T @ weights / weights.sum() + _LEAST_KNOT_WEIGHT)
    size = unit * weights.sum()
    sums: list[float] = []

    def bound(knot_prices: Array) -> tuple[float, Array]:
        """The bound at these prices and its gradient, both scaled for the search."""
        prices = unit * (hats @ np.maximum(scales * knot_prices, 0))
        values, uses = zip(*thread_map(lambda c: value_and_use(c, prices), classes), strict=True)
        sums.append(sum(values) + scenario.network.servers[0] * weights @ prices)
        idle = weights * (scenario.network.servers[0] - np.sum(uses, axis=0))
        return sums[-1] / size, unit * scales * (hats.T @ idle) / size

    largest = max(steps * len(c.mean_rewards) * len(c.servers) for c in classes)
    passes = int(min(max(_WORK / largest, _FEWEST_PASSES), _MOST_PASSES))
    bound(0 * scales)
    optimize.minimize(
        bound,
        _FIRST_PRICE / scales,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * len(scales),
        options={"maxfun": passes, "ftol": 1e-7, "gtol": 1e-5},
    )
    return float(min(sums))  # Any prices give a bound, so the search need not converge.


def _unit_price(scenario: Scenario) -> float:
    """What a server earns in a step, on the class that would just fill them all."""
    classes = scenario.network.activities
    reward_rates = np.array(
        [
            reward_rate(scenario, c, mean_reward)
            for c, mean_reward in zip(classes, scenario.network.prior_means, strict=True)
        ]
    )
    order = np.argsort(-reward_rates)
    loads = np.cumsum(
        [classes[k].customers.mean_arrival_rate / classes[k].service_rate for k in order]
    )
    filling = int(np.searchsorted(loads, scenario.network.servers[0]))
    last = order[min(filling, len(order) - 1)]
    least_rate = _LEAST_UNIT_SHARE * reward_rates.max()
    return float(max(reward_rates[last], least_rate, 1e-300) / scenario.step_rate)
