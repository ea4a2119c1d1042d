"""The index against markovianbandit-pkg, and the dynamic programme against two MDP solvers.

Our times include building the problem. The peers get theirs ready-made.
"""

import contextlib
import io
import math
import os
import tempfile
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse, special

from bayesqueue_gym import load_scenario
from bayesqueue_gym.agents import WhittlePolicy
from bayesqueue_gym.index import table as index_table
from bayesqueue_gym.jit import Array
from bayesqueue_gym.optimum import bellman
from bayesqueue_gym.optimum.belief_grid import Extent
from bayesqueue_gym.optimum.state_grid import StateGrid
from bayesqueue_gym.studies.paper_index import sensitivity_scenario
from benchmarks.timing import Race, race

ACCURACY = 5e-5
"""Of the dynamic programme, at every state: under a thousandth of the regret at the start."""


def index_race() -> Race:
    import markovianbandit

    scenario = sensitivity_scenario().model_copy(update={"discount_rate": 0.04})
    chi = special.expit(math.log(1.5) * np.arange(-12, 13))
    states, high = [[q, x] for q in range(61) for x in chi], 0.4 + 0.2 * chi

    def ours() -> None:
        index_table.solved_node.cache_clear()
        with (
            tempfile.TemporaryDirectory() as empty,
            mock.patch.dict(os.environ, BAYESQUEUE_CACHE=empty),
        ):
            WhittlePolicy(scenario).indices(states)

    def shifted(size: int, by: int) -> Array:
        return np.eye(size)[np.clip(np.arange(size) + by, 0, size - 1)]

    arrivals, waiting = 4 / 14 * np.kron(shifted(61, 1), np.eye(25)), np.arange(61) > 0
    learning = high[:, None] * shifted(25, 1) + (1 - high[:, None]) * shifted(25, -1)
    serving = np.kron(shifted(61, -1) * waiting[:, None], learning) + np.kron(
        np.diag(~waiting), np.eye(25)
    )
    passive, active = arrivals + 10 / 14 * np.eye(1525), arrivals + 10 / 14 * serving
    rewards = np.outer(waiting, 10 * (2 + 18 * high)).ravel()

    def theirs() -> None:
        arm = markovianbandit.restless_bandit_from_P0P1_R0R1(passive, active, 0 * rewards, rewards)
        with contextlib.redirect_stdout(io.StringIO()):
            arm.whittle_indices(discount=14 / 14.04)

    return race("index at 1,525 states", ours, "markovianbandit-pkg", theirs, 50, rounds=7)


def explicit_problem(scenario: Any, grid: StateGrid) -> tuple[Array, Any, Array, Array]:
    """The grid's problem as rewards, transitions, states and actions. State 0 is past the caps."""
    problem, rate = bellman.build_problem(scenario, grid), scenario.step_rate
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
        sources, targets, chances = belief.moves()
        factors = [sparse.eye_array(other.size) for other in beliefs]
        factors[a] = sparse.csr_array((chances, (sources, targets)))
        factors[a].eliminate_zeros()
        waiting = problem.down[:rows, a] > 0
        served = sparse.diags_array(waiting * problem.service_rates[a] / rate) @ queue_move(
            problem.down[:, a]
        )
        moves = arrivals + sparse.kron(served, sparse.kron(*factors), "csr")
        moves += sparse.diags_array(np.maximum(1 - moves.sum(axis=1), 0))
        members, weights, scales = problem.losses
        loss = (
            (scales[:rows] * ~members[:, a]) @ weights[:, :width] / (rate + scenario.discount_rate)
        )
        allowed = np.flatnonzero(np.repeat(waiting | ((a == 0) & (np.arange(rows) < 2)), width))
        parts.append(
            (-loss.ravel()[allowed], moves.tocsr()[allowed], allowed, np.full(len(allowed), a))
        )
    rewards, moves, states, actions = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(states), kind="stable")
    rewards, states, actions = (np.concatenate(part)[order] for part in (rewards, states, actions))
    return rewards, sparse.csr_matrix(sparse.vstack(moves, "csr")[order]), states, actions


def dp_races(label: str, cap: int, steps: int, rounds: int, with_mdpsolver: bool) -> list[Race]:
    import mdpsolver
    import quantecon

    scenario, reach = load_scenario("paper"), (steps - 0.5) * math.log(1.5)
    grid = StateGrid((cap, cap), cap, (Extent(reach, reach, 0.01),) * 2)
    rewards, moves, states, actions = explicit_problem(scenario, grid)
    width, found = (2 * steps + 3) ** 2, {}

    def ours() -> None:
        found["ours"] = bellman.solve_grid(scenario, grid, 0, ACCURACY)[0]

    problem = quantecon.markov.DiscreteDP(rewards, moves, scenario.discount_factor, states, actions)
    problem.solve("mpi", max_iter=1)  # Compiles.

    def modified_policy_iteration() -> None:
        found["peer"] = problem.solve("mpi", epsilon=2 * ACCURACY, max_iter=10**5).v

    def check() -> None:
        difference = np.abs(found["ours"][:-1, :width].ravel() + found["peer"]).max()
        if difference > 2 * ACCURACY:
            raise AssertionError(f"The solutions differ by {difference:g}.")

    work = f"DP at {label} states"
    results = [
        race(work, ours, "quantecon", modified_policy_iteration, 10, rounds, warm_peer=False)
    ]
    check()
    if with_mdpsolver:
        ends = np.flatnonzero(np.diff(states)) + 1
        nested = [
            [
                [row.tolist() for row in rows[a:b]]
                for a, b in zip([0, *ends], [*ends, len(rows)], strict=True)
            ]
            for rows in (np.split(part, moves.indptr[1:-1]) for part in (moves.data, moves.indices))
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
                warm_peer=False,
            )
        )
        found["peer"] = np.array(model.getValueVector())
        check()
    return results


def races() -> list[Race]:
    small = dp_races("0.2M", 29, 9, 3, with_mdpsolver=True)
    # mdpsolver takes nested lists, which at 2M states are worth building only if it could win.
    large = dp_races("2M", 56, 16, 1, with_mdpsolver=small[1].ratio < 2 * small[0].ratio)
    return [index_race(), *small, *large]
