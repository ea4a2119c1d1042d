"""The long-run costs of the rules and of ``es`` on re-entrant lines of 2, 4 and 7 stations.

    python -m benchmarks.lines

The result replaces ``docs/data/lines.csv``. It takes about ten minutes. The search for a priority
order and the training both use other seeds than the costs that are reported.
"""

import itertools
import tempfile
import warnings

from bayesqueue_gym import agents, compare, long_run
from bayesqueue_gym.experiments.catalogue.names import make_policy
from bayesqueue_gym.presets import reentrant_line
from bayesqueue_gym.support import storage
from bayesqueue_gym.train import train
from benchmarks.release import ROOT

DURATIONS = {2: 2e8, 4: 3e7, 7: 2e7}
"""Each length of line is simulated for this long."""
RULES = ("greedy", "max-weight", "max-pressure", "first-come")
SEARCH = {"duration": 4e6, "warm_up": 1e4, "seed": 1, "optimum": False}
REPORT = {"warm_up": 3e4, "seed": 2000, "optimum": False}
PASSES = 2
LAST_BUFFER_FIRST = (2, 3, 1)
"""At each station, the second class is the nearest to the exit of the longer route."""


def priority(line, orders):
    """The rule in which each station ranks its three classes by its entry of ``orders``."""
    ranked = [3 * station + k for station, order in enumerate(orders) for k in order]
    return agents.PriorityPolicy(line, ranked)


def search_orders(line):
    """Try every order at each station in turn, and keep the best. All meet the same luck."""
    costs = {}

    def cost(orders):
        if orders not in costs:
            with warnings.catch_warnings(action="ignore"):  # Some orders are unstable.
                costs[orders] = -long_run(priority(line, orders), **SEARCH).reward_rate
        return costs[orders]

    stations = len(line.stations)
    best = (LAST_BUFFER_FIRST,) * stations
    for _, station in itertools.product(range(PASSES), range(stations)):
        orders = itertools.permutations(LAST_BUFFER_FIRST)
        best = min(((*best[:station], order, *best[station + 1 :]) for order in orders), key=cost)
    return best


def rows_of(stations):
    line = reentrant_line(stations)
    orders = search_orders(line)
    policies = {name: make_policy(name, line) for name in RULES}
    policies["searched priority"] = priority(line, orders)
    with tempfile.TemporaryDirectory() as folder:
        policies["es"] = train(line, folder, algo="es", criterion="average")
    table = compare(policies, line, long_run=True, duration=DURATIONS[stations], **REPORT)
    for name in policies:
        above_es, above_es_se = table.difference(name, "es")
        yield {
            "stations": stations,
            "policy": name,
            "cost": -table[name].reward_rate,
            "cost_se": table[name].reward_rate_se,
            "above_es": above_es,
            "above_es_se": above_es_se,
            "settled": table[name].settled,
            "orders": str(orders) if name == "searched priority" else "",
        }


if __name__ == "__main__":
    rows = [row for stations in DURATIONS for row in rows_of(stations)]
    storage.write_csv(ROOT / "docs" / "data" / "lines.csv", rows)
