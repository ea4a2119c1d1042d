"""The dynamic programme against two MDP solvers.

Our times include building the problem. The peers get theirs ready-made.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayesqueue_gym import load_scenario
from bayesqueue_gym.solvers.optimum import plain_programme
from bayesqueue_gym.solvers.optimum.belief_grid import Extent
from bayesqueue_gym.solvers.optimum.general_policy import GeneralPolicy
from bayesqueue_gym.solvers.optimum.general_programme import GeneralGrid
from bayesqueue_gym.solvers.optimum.plain_policy import PlainPolicy
from bayesqueue_gym.solvers.optimum.state_grid import StateGrid
from bayesqueue_gym.support.arrays import Array
from benchmarks.timing import Race, race

ACCURACY = 5e-5
"""Of the dynamic programme, at every state: under a thousandth of the regret at the start."""


def explicit_problem(scenario: Any, grid: StateGrid) -> tuple[Array, Any, Array, Array]:
    """The grid's problem as rewards, transitions, states and actions. State 0 is past the caps."""
    problem, rate = plain_programme.build_problem(scenario, grid), scenario.step_rate
    beliefs = grid.beliefs(scenario)
    rows, width = len(problem.up) - 1, math.prod(belief.size for belief in beliefs)

    def queue_move(targets: Array) -> Any:
        return sparse.csr_array((np.ones(rows), (np.arange(rows), targets[:rows])), (rows, rows))

    arrivals = sum(
        r / rate * queue_move(problem.up[:, k]) for k, r in enumerate(problem.arrival_rates)
    )
    arrivals = sparse.kron(arrivals, sparse.eye_array(width), "csr")
    parts = []
    for a, belief in enumerate(beliefs):
        sources, targets, chances = belief.transitions()
        factors = [sparse.eye_array(other.size) for other in beliefs]
        factors[a] = sparse.csr_array((chances, (sources, targets)))
        factors[a].eliminate_zeros()
        waiting = problem.down[:rows, a] > 0
        served = sparse.diags_array(waiting * problem.service_rates[a] / rate) @ queue_move(
            problem.down[:, a]
        )
        process = arrivals + sparse.kron(served, sparse.kron(*factors), "csr")
        process += sparse.diags_array(np.maximum(1 - process.sum(axis=1), 0))
        members, weights, scales = problem.regrets
        regret = (
            (scales[:rows] * ~members[:, a]) @ weights[:, :width] / (rate + scenario.discount_rate)
        )
        allowed = np.flatnonzero(np.repeat(waiting | ((a == 0) & (np.arange(rows) < 2)), width))
        parts.append(
            (-regret.ravel()[allowed], process.tocsr()[allowed], allowed, np.full(len(allowed), a))
        )
    rewards, process, states, actions = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(states), kind="stable")
    rewards, states, actions = (np.concatenate(part)[order] for part in (rewards, states, actions))
    return rewards, sparse.csr_matrix(sparse.vstack(process, "csr")[order]), states, actions


def dp_races(label: str, cap: int, steps: int, rounds: int, with_mdpsolver: bool) -> list[Race]:
    import mdpsolver
    import quantecon

    scenario, reach = load_scenario("paper"), (steps - 0.5) * math.log(1.5)
    grid = StateGrid((cap, cap), cap, (Extent(reach, reach, 0.01),) * 2)
    rewards, process, states, actions = explicit_problem(scenario, grid)
    width, found = (2 * steps + 3) ** 2, {}

    def ours() -> None:
        found["ours"] = plain_programme.solve_grid(scenario, grid, 0, ACCURACY)[0]

    problem = quantecon.markov.DiscreteDP(
        rewards, process, scenario.discount_factor, states, actions
    )
    problem.solve("mpi", max_iter=1)  # Compiles.
    plain_programme.solve_grid(scenario, grid, 0, math.inf)

    def modified_policy_iteration() -> None:
        found["peer"] = problem.solve("mpi", epsilon=2 * ACCURACY, max_iter=10**5).v

    def check() -> None:
        difference = np.abs(found["ours"][:-1, :width].ravel() + found["peer"]).max()
        if difference > 2 * ACCURACY:
            raise AssertionError(f"The solutions differ by {difference:g}.")

    work = f"DP at {label} states"
    results = [race(work, ours, "quantecon", modified_policy_iteration, 10, rounds, warm=False)]
    check()
    if with_mdpsolver:
        ends = np.flatnonzero(np.diff(states)) + 1
        nested = [
            [
                [row.tolist() for row in rows[a:b]]
                for a, b in zip([0, *ends], [*ends, len(rows)], strict=True)
            ]
            for rows in (
                np.split(part, process.indptr[1:-1]) for part in (process.data, process.indices)
            )
        ]
        model, nested_rewards = mdpsolver.model(), [r.tolist() for r in np.split(rewards, ends)]
        model.mdp(
            scenario.discount_factor,
            nested_rewards,
            tranMatProbs=nested[0],
            tranMatColumns=nested[1],
        )
        results.append(
            race(
                work,
                ours,
                "mdpsolver",
                lambda: model.solve(tolerance=2 * ACCURACY),
                10,
                1,
                warm=False,
            )
        )
        found["peer"] = np.array(model.getValueVector())
        check()
    return results


def plain_against_general() -> Race:
    """What the second programme gains, on one grid of beliefs and the same longest queues."""
    scenario, caps = load_scenario("paper-fast"), (30, 30)
    extents = (Extent(4.0, 4.0, 0.01),) * 2
    plain, general = (
        StateGrid(caps, 60, extents),
        GeneralGrid(tuple(c - 3 for c in caps), 60, extents),
    )

    def solve(kind: Any, grid: StateGrid) -> None:
        kind.solve(scenario, grid, 0, ACCURACY)

    ours, theirs = partial(solve, PlainPolicy, plain), partial(solve, GeneralPolicy, general)
    return race("DP for plain queues, paper-fast", ours, "our general DP", theirs, None, 3)


def races() -> list[Race]:
    small = dp_races("0.2M", 29, 9, 3, with_mdpsolver=True)
    # mdpsolver takes nested lists, which at 2M states are worth building only if it could win.
    large = dp_races("2M", 56, 16, 1, with_mdpsolver=small[1].ratio < 2 * small[0].ratio)
    return [*small, *large, plain_against_general()]
