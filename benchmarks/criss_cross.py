"""The six optima of the criss-cross network, and a separate simulation of the hardest one's policy.

    python -m benchmarks.criss_cross

The result replaces ``docs/data/criss_cross.csv``. It takes a few minutes.
"""

import time

import numba
import numpy as np

from bayesqueue_gym import load_scenario
from bayesqueue_gym.agents import ExactDPPolicy
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.intervals import standard_error
from benchmarks.release import ROOT

RATES = [(0.3, 1.5), (0.3, 1.0), (0.6, 1.5), (0.6, 1.0), (0.9, 1.5), (0.9, 1.0)]
LONGEST = 100
RUNS, STEPS = 24, 10**8


def network(arrival_rate, second_rate):
    data = load_scenario("criss-cross").to_dict()
    data["classes"][0]["arrival_rate"] = data["classes"][2]["arrival_rate"] = arrival_rate
    data["activities"][1]["service_rate"] = second_rate
    return load_scenario(data)


@numba.njit
def mean_present(first_choice, seed):
    """The preset's uniformized chain, with none of the package's code. Both stations never idle."""
    np.random.seed(seed)  # noqa: NPY002
    a = b = c = total = 0
    for _ in range(STEPS):
        total += a + b + c
        draw = 4.8 * np.random.random()  # noqa: NPY002
        choice = first_choice[min(a, LONGEST), min(b, LONGEST), min(c, LONGEST)]
        completes = (draw >= 1.8) & (draw < 3.8)
        moves_on = completes & (choice == 1)
        a += (draw < 0.9) - moves_on
        c += ((draw >= 0.9) & (draw < 1.8)) - (completes & (choice == 2))
        b += moves_on - ((draw >= 3.8) & (b > 0))
    return total / STEPS


def simulated_cost(policy):
    shape = [LONGEST + 1] * 3
    states = np.indices(shape).reshape(3, -1).T.astype(float)
    first_choice = policy.predict(states)[0][:, 0].reshape(shape).astype(np.int8)
    costs = np.array([mean_present(first_choice, seed) for seed in range(RUNS)])
    return {"simulated": costs.mean(), "simulated_se": standard_error(costs)}


if __name__ == "__main__":
    rows = []
    for arrival_rate, second_rate in RATES:
        start = time.perf_counter()
        with storage.without_cached_solutions():
            policy = ExactDPPolicy(network(arrival_rate, second_rate), criterion="average")
        low, high = policy.reward_rate_bounds
        rates = {"arrival_rate": arrival_rate, "second_rate": second_rate}
        rows.append(rates | {"least": -high, "most": -low, "seconds": time.perf_counter() - start})
    rows[-1] |= simulated_cost(policy)
    storage.write_csv(ROOT / "docs" / "data" / "criss_cross.csv", rows)
