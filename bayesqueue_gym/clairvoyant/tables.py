"""The clairvoyant as a dynamic programme over the queues, solved for each truth.

Where the truths are few, each has one table for all episodes. Otherwise each episode gets its own,
if that is cheap. Beyond that there is no clairvoyant, and so no regret.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesqueue_gym import progress
from bayesqueue_gym.clairvoyant import worlds as truths
from bayesqueue_gym.clairvoyant.iteration import WIDTH, iterate
from bayesqueue_gym.clairvoyant.moves import (
    ARRIVAL,
    Moves,
    build_moves,
    count_rows,
    is_open,
    start_row,
    step_rewards,
)
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.jit import Array, source_digest
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.storage import content_key, load_cached, store_cached
from bayesqueue_gym.threads import thread_map

ACCURACY, CUT_ACCURACY = 1e-9, 1e-6
"""Of a table, and of cutting the open queues, as shares of ``gross_value``."""
MOST_ROWS, MOST_ROWS_EACH, MOST_WORLDS = 300_000, 5_000, 64
_MOST_WORK, _MOST_WORK_EACH = 2e10, 1.5e8


class Tables(NamedTuple):
    """A row of each array belongs to one truth."""

    moves: Moves
    values: Array
    pays: Array
    noise: Array
    """A step's loss below this is the solver's error."""


def gross_value(scenario: Scenario, pays: Array) -> Array:
    """The size of what is at stake, for each row of mean rewards. It only sets scales."""
    classes, gamma = scenario.classes, scenario.discount_rate
    stakes = pays + [c.cost_of_waiting(gamma) + c.loss_cost for c in classes]
    offered = stakes @ [c.arrival_rate / gamma + c.initial_queue for c in classes]
    fastest = (stakes * [c.service_rate for c in classes]).max(axis=-1) * scenario.servers / gamma
    return np.asarray(np.minimum(offered, fastest) + 1e-6 * fastest + 1e-300)


class _Solution(NamedTuple):
    values: Array
    noise: Array
    work: float


def _solve(
    scenario: Scenario, moves: Moves, pays: Array, budget: float, extra: Array | float = 0.0
) -> _Solution:
    """Up to one pack of truths. ``extra`` is added to the steps' rewards."""
    beta, allowed = scenario.discount_factor, ACCURACY * gross_value(scenario, pays)
    for now in iterate(moves, step_rewards(moves, pays) + extra, beta):
        rounding = 1e-14 * np.abs(now.values).max(axis=0) / (1 - beta)
        if np.all(now.greatest - now.least <= allowed + rounding):
            break
        if now.work > budget:
            raise TooLargeError(f"its {len(moves.pairs):,} states would take too long to solve")
    values = now.values + (now.least + now.greatest) / 2
    return _Solution(values.T.copy(), 2 * (allowed + rounding) * (1 - beta), now.work)


def solve_tables(
    scenario: Scenario, moves: Moves, pays: Array, threads: int | None = None
) -> Tables:
    """A table for each row of mean rewards."""
    packs = [pays[first : first + WIDTH] for first in range(0, len(pays), WIDTH)]
    parts = thread_map(lambda own: _solve(scenario, moves, own, 5 * _MOST_WORK), packs, threads)
    values, noise = (np.concatenate([part[j] for part in parts]) for j in range(2))
    return Tables(moves, values, pays, noise)


@dataclass(frozen=True)
class Programme:
    moves: Moves
    work: float
    """What one pack of truths takes to solve."""
    cut_error: float
    """An estimate of the value that cutting the open queues loses."""
    worlds: truths.Worlds | None = None
    tables: Tables | None = None
    """Those of the worlds, unless each episode gets its own."""


def programme(scenario: Scenario) -> Programme | str:
    """The clairvoyant's programme, or the reason why it cannot be solved."""
    return _programme(scenario.unnamed())


@functools.lru_cache(maxsize=8)
def _programme(scenario: Scenario) -> Programme | str:
    two_valued, smooth = truths.count_kinds(scenario)
    worlds = truths.list_worlds(scenario) if not smooth and 2**two_valued <= MOST_WORLDS else None
    key = "clairvoyant-" + content_key(scenario.to_dict(), source_digest())
    if (found := load_cached(key)) is None:
        try:
            with progress.task("Solving the clairvoyant"):
                found = _search(scenario, worlds)
        except TooLargeError as error:
            found = {"reason": np.array(str(error))}
        store_cached(key, found)
    if "reason" in found:
        return f"no clairvoyant can be solved for this scenario, as {found['reason']}"
    moves = build_moves(scenario, found["caps"].tolist())
    tables = worlds and Tables(moves, found["values"], worlds.pays, found["noise"])
    return Programme(moves, float(found["work"]), float(found["cut_error"]), worlds, tables)


def _search(scenario: Scenario, worlds: truths.Worlds | None) -> dict[str, Array]:
    """Lengthen the open queues until what is cut off is negligible, and solve the worlds.

    To measure that, each truth is solved a second time, with a tenth of its worth paid for each
    arrival that is set aside. Ten times the difference is what they could have earned.
    """
    classes, cut = scenario.classes, is_open(scenario)
    most = MOST_ROWS_EACH if worlds is None else MOST_ROWS // -(-len(worlds.pays) // WIDTH)
    room, trial = 16.0, None
    while True:
        caps = [c.capacity or c.initial_queue + scenario.servers + int(room) for c in classes]
        if count_rows(scenario, caps) > most:
            each = ", each for a table of its own in every episode" * (worlds is None)
            raise TooLargeError(f"its queues and servers have more than {most:,} states{each}")
        if trial is None:
            few = worlds is not None and len(worlds.pays) <= WIDTH // 2
            trial = worlds.pays if worlds and few else truths.draw_pays(scenario, WIDTH // 2, 0)
        moves = build_moves(scenario, caps)
        arriving = np.array([c.arrival_rate for c in classes]) / (
            scenario.step_rate + scenario.discount_rate
        )
        refused = (arriving - moves.weights[:, ARRIVAL : len(classes)]) * cut
        stakes = trial + [c.cost_of_waiting(scenario.discount_rate) for c in classes]
        extra = refused @ np.vstack([0 * stakes, 0.1 * stakes]).T
        budget = _MOST_WORK_EACH if worlds is None else _MOST_WORK * most / MOST_ROWS
        solution = _solve(scenario, moves, np.tile(trial, (2, 1)), budget, extra)
        plain, paid = solution.values[:, start_row(scenario, moves)].reshape(2, -1)
        errors = 10 * np.maximum(paid - plain, 0) * cut.any()
        if (excess := (errors / (CUT_ACCURACY * gross_value(scenario, trial))).max()) <= 1:
            break
        room *= min(
            max(1.1 * math.log(CUT_ACCURACY) / math.log(min(excess * CUT_ACCURACY, 0.5)), 1.25), 3
        )
    found = {"caps": caps, "work": solution.work, "cut_error": errors.max()}
    if worlds is not None and few:
        found |= {"values": solution.values[: len(trial)], "noise": solution.noise[: len(trial)]}
    elif worlds is not None:
        tables = solve_tables(scenario, moves, worlds.pays)
        found |= {"values": tables.values, "noise": tables.noise}
    return {name: np.asarray(value) for name, value in found.items()}
