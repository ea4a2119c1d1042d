"""Building the rules of ``knowing`` for a scenario."""

import functools

import numpy as np

from bayesqueue_gym import progress
from bayesqueue_gym.clairvoyant import worlds as truths
from bayesqueue_gym.clairvoyant.closed_form import ranked_sets
from bayesqueue_gym.clairvoyant.iteration import WIDTH
from bayesqueue_gym.clairvoyant.moves import is_open
from bayesqueue_gym.clairvoyant.tables import solve_tables
from bayesqueue_gym.clairvoyant.yardstick import solved
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.knowing import OverWorlds, RankedGains, TabledGains
from bayesqueue_gym.rules.table_range import TableRange

MOST_WORLDS, MOST_LEVELS, _MOST_WORK = 1024, 33, 1e10


@functools.lru_cache(maxsize=4)
def over_worlds(scenario: Scenario, asker: str) -> OverWorlds:
    """QMDP's rule, with as many levels for each density as are affordable."""
    problem = scenario.without_truth()
    own = None if problem.has_plain_queues else solved(problem, asker)
    if own and own.worlds and own.tables:
        return OverWorlds(TabledGains(own.tables), own.worlds, False, False)
    most = min(MOST_WORLDS, WIDTH * _MOST_WORK / own.work) if own else MOST_WORLDS
    two_valued, smooth = truths.count_kinds(problem)
    count = min(int((most * 0.5**two_valued) ** (1 / max(smooth, 1)) + 1e-9), MOST_LEVELS)
    if count < (3 if smooth else 1):
        raise TooLargeError(
            f"{asker}: {problem.label} has too many unknowns, as it needs the clairvoyant at each "
            f"combination of their values, and can afford {most:,.0f}."
        )
    worlds = truths.list_worlds(problem, max(count, 2))
    if own is None:
        return OverWorlds(RankedGains(*ranked_sets(problem, worlds.pays)), worlds, False, False)
    with progress.task(f"Solving the clairvoyant at {len(worlds.pays):,} truths"):
        tables = solve_tables(problem, own.moves, worlds.pays)
    return OverWorlds(TabledGains(tables), worlds, False, False)


def memory_sizes_of(rule: OverWorlds) -> dict[str, int]:
    return {"level": int(np.max(rule.worlds.sizes, initial=2))}


def range_of(scenario: Scenario, rule: OverWorlds) -> TableRange | None:
    """None if the rule has a table for every state."""
    worlds, longest = rule.worlds, np.full(scenario.num_classes, np.inf)
    if isinstance(rule.gains, TabledGains):
        longest = np.where(is_open(scenario), rule.gains.tables.moves.caps, np.inf)
    means = {
        int(k): (levels[0], levels[size - 1])
        for k, levels, size in zip(worlds.unknowns, worlds.levels, worlds.sizes, strict=True)
        if scenario.classes[k].reward.mean_range[1] == np.inf
    }
    return TableRange(longest, np.inf, means) if means or longest.min() < np.inf else None
