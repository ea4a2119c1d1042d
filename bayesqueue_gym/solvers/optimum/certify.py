"""A bracket around the optimal regret of the uncapped model.

The lower end is the dynamic programme on a finite grid, less its iteration error; every limit of
the grid can only lower it. The upper end is the regret of the grid's policy in the real model,
simulated with the table as a control variate. The same simulation shows which limit of the grid
keeps the two ends apart, and that one grows. The brackets of a network's parts add up.

An episode's *gap* is what it loses against the table. A *pilot* is a short simulation that measures
the gaps, and attributes them to the limits of the grid, which are their *causes*.
"""

import functools
import json
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bayesqueue_gym.compiling.sources import code_digest
from bayesqueue_gym.engine.episodes import CERTIFICATION, draw_episodes
from bayesqueue_gym.errors import ConvergenceError, check_number
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.parts import at_own_pace, parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.rollout.scoring import NoControl
from bayesqueue_gym.solvers.clairvoyant.closed_form import reward_rate_ranges
from bayesqueue_gym.solvers.clairvoyant.solving import averages_over_belief, clairvoyant_of
from bayesqueue_gym.solvers.optimum.belief_grid import Extent, is_learned
from bayesqueue_gym.solvers.optimum.general_policy import GeneralPolicy
from bayesqueue_gym.solvers.optimum.grid_policy import GridPolicy, negligible_regret
from bayesqueue_gym.solvers.optimum.plain_policy import PlainPolicy
from bayesqueue_gym.solvers.optimum.state_grid import StateGrid, first_grid
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_99_ONE_SIDED, upper_limit
from bayesqueue_gym.support.storage import content_key, load_cached, store_cached

DEFAULT_TOLERANCE = 0.01
CONFIDENCE = 0.99
_MOST_STEPS = 4e8
"""One simulation of a grid's policy is sized to take about this many steps at most."""
_LEAST_EPISODE_LIMIT = 500
"""However long its episodes are, a simulation may have this many."""
_MOST_SOLVED_EPISODES = 8192
"""A simulation has at most this many episodes if each has its own clairvoyant to solve."""
_PILOT_DIVISOR, _SMALLEST_PILOT, _LARGEST_PILOT = 128, 1024, 4096
"""A pilot has the limit on episodes over this divisor, kept between these two sizes."""
_FINAL_DIVISOR, _SMALLEST_FINAL, _AMPLE_FINAL = 32, 4096, 8192
"""These give the fewest episodes for an upper end in the same way."""
_MOST_ROUNDS = 40
"""At most this many grids are solved for one part."""
_ITERATION_DIVISOR = 20
"""The iteration's error may be the bracket's allowed width divided by this."""
_SMALL_LOG_SIZE = 5
"""A scenario is small if log10 of the size of its first grid is below this."""
_PILOT_SHARE = 0.35
"""A grid is worth certifying once its pilot's mean gap is below this share of the allowed gap."""
_MARGIN_SHARE = 0.25
"""The confidence margin aims at this share of the allowed gap, or of a larger gap in the pilot."""
_SHARE_OF_WORST, _SHARE_OF_ALLOWED = 0.3, 0.15
"""A limit grows if its gap reaches this share of the worst limit's gap, or of the allowed gap."""
_LARGE_SHARE = 0.3
"""A limit is pushed half as hard again if its gap exceeds this share of the allowed gap."""
_certified: dict[str, float] = {}
"""This holds the best lower end found so far for each scenario, under its ``_bound_key``."""


@dataclass(frozen=True)
class Optimum:
    """A solved scenario. Where nothing that matters is unknown, there is no grid and no policy."""

    scenario: Scenario
    lower: float = 0.0
    """This bound is rigorous."""
    upper: float = 0.0
    """This bound has one-sided confidence ``CONFIDENCE``, to the order of a skewness correction."""
    episodes: int = 0
    policy: GridPolicy | None = None

    @property
    def states(self) -> int:
        return self.policy.states if self.policy else 0

    def control_variate(self) -> tuple[Any, float]:
        """The control variate, and the table's regret at the start, to add to what it gives."""
        if self.policy:
            return self.policy.control(), self.policy.at_start
        return NoControl(), 0.0

    def to_dict(self) -> dict[str, Any]:
        return {
            "lower": self.lower,
            "upper": self.upper,
            "confidence": CONFIDENCE,
            "episodes": self.episodes,
            "states": self.states,
        }


def solve_optimum(scenario: ScenarioLike, tolerance: float | None = None) -> Optimum:
    """Solve the scenario with every θ drawn from its true prior, or read that from the cache.

    ``tolerance`` is the bracket's width over its lower end, and missing it is an error. Left out,
    the aim is 1%, and a wider bracket, as valid as any, comes with a warning. A small scenario
    with other queues than the paper's then aims at 0.1%.
    """
    problem = load_scenario(scenario).well_specified.without_truth()
    aim = DEFAULT_TOLERANCE if tolerance is None else check_number("tolerance", tolerance, 1e-4, 1)
    optimum = _cached(problem.unnamed(), None if tolerance is None else aim, problem.label)
    if optimum.lower > (certified_regret(problem) or 0):
        _certified[_bound_key(problem)] = optimum.lower
        store_cached(_bound_key(problem), {"lower": optimum.lower})
    if not _is_tight(optimum, aim):
        message = (
            f"The optimal regret of {problem.label} is between {optimum.lower:.4g} and "
            f"{optimum.upper:.4g}. A bracket within {aim:.2%} is beyond the solver's limits of "
            f"states and of {_MOST_STEPS:.0e} simulated steps."
        )
        if tolerance is not None:
            raise ConvergenceError(f"{message} Pass a larger tolerance.")
        warnings.warn(message, stacklevel=2)
    return optimum


def certified_regret(scenario: Scenario) -> float | None:
    """The lower end of the scenario's bracket, if that has ever been solved here."""
    key = _bound_key(scenario.well_specified)
    if key not in _certified and (stored := load_cached(key)):
        _certified[key] = float(stored["lower"])
    return _certified.get(key)


def _bound_key(scenario: Scenario) -> str:
    return "lower-bound-" + content_key(scenario.unnamed().to_dict(), code_digest(__name__))


def order_is_certain(scenario: Scenario) -> bool:
    """Whether the clairvoyant's order is known from the start, so that greedy loses nothing."""
    low, high = reward_rate_ranges(scenario)
    for k, activity in enumerate(scenario.network.activities):
        if activity.reward.two_valued:
            chance_of_good = activity.reward.prior_belief[0]
            if chance_of_good == 1:
                low[k] = high[k]
            elif chance_of_good == 0:
                high[k] = low[k]
    order = np.lexsort((high, low))
    return bool(np.all(high[order][:-1] <= low[order][1:]))


def _is_tight(optimum: Optimum, tolerance: float) -> bool:
    width = optimum.upper - optimum.lower
    if width <= 0:
        return True
    return width <= max(tolerance * optimum.lower, negligible_regret(optimum.scenario))


@functools.lru_cache(maxsize=2)
def _cached(scenario: Scenario, tolerance: float | None, label: str) -> Optimum:
    clairvoyant_of(scenario, f"The optimum of {label}")  # This raises if there is no clairvoyant.
    kind = PlainPolicy if PlainPolicy.coverage.holds_for(scenario) else GeneralPolicy
    kind.coverage.check(scenario)
    parts = parts_of(scenario)
    if len(parts) == 1:
        return _solve_part(kind, scenario, tolerance, label)
    alone = [at_own_pace(part.scenario) for part in parts]
    distinct = dict.fromkeys(alone)  # Equal parts are solved only once.
    solved = {part: _solve_part(GeneralPolicy, part, tolerance, label) for part in distinct}
    optima = [solved[part] for part in alone]
    policies = [optimum.policy for optimum in optima]
    return Optimum(
        scenario,
        sum(optimum.lower for optimum in optima),
        sum(optimum.upper for optimum in optima),
        sum(optimum.episodes for optimum in solved.values()),
        GeneralPolicy.of_parts(scenario, policies) if any(policies) else None,
    )


def _solve_part(
    kind: type[GridPolicy], scenario: Scenario, tolerance: float | None, label: str
) -> Optimum:
    is_plain = kind is PlainPolicy
    learns = any(is_learned(unknown.family) for unknown in scenario.network.unknowns)
    if not learns or (is_plain and order_is_certain(scenario)):
        return Optimum(scenario)
    grid = first_grid(scenario, kind.grid_kind, label)
    is_small = not is_plain and grid.log_size(scenario) < _SMALL_LOG_SIZE
    aim = tolerance or (DEFAULT_TOLERANCE / 10 if is_small else DEFAULT_TOLERANCE)
    key = "optimum-" + content_key(scenario.to_dict(), aim, kind.__name__, code_digest(__name__))
    if stored := load_cached(key):
        caps, total_cap, extents = json.loads(str(stored["grid"])).values()
        grid = type(grid)(tuple(caps), total_cap, tuple(Extent(**e) for e in extents))
        lower, upper = stored["bounds"].tolist()
        policy = kind.of_table(scenario, grid, stored["table"])
        return Optimum(scenario, lower, upper, int(stored["episodes"]), policy)
    optimum = _refine(kind, scenario, grid, aim)
    if optimum.policy is not None:
        arrays = {
            "grid": json.dumps(asdict(optimum.policy.grid)),
            "table": optimum.policy.table,
            "bounds": [optimum.lower, optimum.upper],
            "episodes": optimum.episodes,
        }
        store_cached(key, arrays)
    return optimum


def _simulate(
    policy: GridPolicy, episodes: int, draw: int, attributes: bool
) -> tuple[Array, Array]:
    """What each episode loses against the table, and the mean of that for each cause."""
    scenario = policy.scenario
    seeds = np.random.SeedSequence(draw, spawn_key=(CERTIFICATION,))
    control = policy.control(attributes)
    rollout = Rollout(policy, scenario, draw_episodes(scenario, episodes, seeds), False, control)
    totals = rollout.run("Checking the grid's policy", None, ("attribution",))
    return totals["regret"], totals["attribution"].mean(axis=0)


def _refine(
    kind: type[GridPolicy], scenario: Scenario, grid: StateGrid, tolerance: float
) -> Optimum:
    """Solve ever larger grids, until the bracket is tight or the grid can grow no further."""
    floor = negligible_regret(scenario)
    most_episodes = max(_LEAST_EPISODE_LIMIT, int(_MOST_STEPS / scenario.horizon))
    if not scenario.has_plain_queues and not averages_over_belief(scenario):
        most_episodes = min(most_episodes, _MOST_SOLVED_EPISODES)
    pilot_size = max(_SMALLEST_PILOT, most_episodes // _PILOT_DIVISOR)
    pilot_size = min(pilot_size, most_episodes, _LARGEST_PILOT)
    policy = None
    for attempt in range(_MOST_ROUNDS):
        policy = kind.solve(
            scenario, grid, tolerance / _ITERATION_DIVISOR, floor / _ITERATION_DIVISOR, policy
        )
        lower = policy.lower
        error = policy.error
        allowed = max(tolerance * lower, floor) - error

        gaps, attribution = _simulate(policy, pilot_size, 2 * attempt, attributes=True)
        larger = _larger_grid(scenario, grid, attribution, allowed)
        final = larger is None or attempt == _MOST_ROUNDS - 1
        if final or gaps.mean() < _PILOT_SHARE * allowed:
            # The upper end uses fresh episodes, whose number is fixed before they are seen.
            margin = _MARGIN_SHARE * max(allowed, float(gaps.mean()))
            needed = (Z_99_ONE_SIDED * gaps.std() / margin) ** 2
            fewest = max(_SMALLEST_FINAL, min(most_episodes // _FINAL_DIVISOR, _AMPLE_FINAL))
            fewest = min(fewest, most_episodes)
            episodes = int(np.clip(needed, fewest, most_episodes))
            gaps = _simulate(policy, episodes, 2 * attempt + 1, attributes=False)[0]
            upper = policy.at_start + upper_limit(gaps)
            optimum = Optimum(scenario, lower, max(upper, lower + 2 * error), episodes, policy)
            if final or _is_tight(optimum, tolerance):
                break
        grid = larger or grid
    return optimum


def _larger_grid(
    scenario: Scenario, grid: StateGrid, attribution: Array, allowed: float
) -> StateGrid | None:
    """Grow the limits that cause most of the gap, by as much as fits.

    Return None if no limit causes any of it, or if no larger grid fits.
    """
    if attribution.max() <= 0:
        return None
    grows = attribution >= min(_SHARE_OF_WORST * attribution.max(), _SHARE_OF_ALLOWED * allowed)
    is_large = attribution > _LARGE_SHARE * allowed
    pressure = grows * (1.0 + is_large / 2)
    for share in (1.0, 0.5, 0.25):
        larger = grid.grown(scenario, share * pressure)
        if larger.fits(scenario):
            return larger
    return None
