"""The clairvoyant of any scenario: whether there is one, its value, and its part in a run."""

import functools
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym import limits
from bayesqueue_gym.clairvoyant import closed_form
from bayesqueue_gym.clairvoyant import worlds as truths
from bayesqueue_gym.clairvoyant.moves import is_open, start_row
from bayesqueue_gym.clairvoyant.ranking import Ranking, believed_loss, true_loss
from bayesqueue_gym.clairvoyant.reading import Oracle, averaged_loss, tabled_loss
from bayesqueue_gym.clairvoyant.tables import (
    Programme,
    Tables,
    gross_value,
    programme,
    solve_tables,
)
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.intervals import standard_error
from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Blocks, Classes, State, class_constants
from bayesqueue_gym.records import private


def why_no_regret(scenario: Scenario) -> str | None:
    """None if the scenario has a clairvoyant."""
    found = None if scenario.has_plain_queues else programme(scenario)
    return found if isinstance(found, str) else None


def solved(scenario: Scenario, asker: str) -> Programme:
    """The programme, for something that cannot do without it."""
    if isinstance(found := programme(scenario), str):
        raise TooLargeError(f"{asker}: {found}.")
    return found


def reaching(scenario: Scenario, present: Array) -> Scenario:
    """A scenario whose tables are also right from these numbers present: this one, if they are.

    Open queues are cut where that is negligible from the scenario's start. The new start is
    rounded up if that can be solved, so that ever longer queues need few solves.
    """
    start = np.array([c.initial_queue for c in scenario.classes])
    longer = is_open(scenario) & (present > start)
    if not longer.any():
        return scenario
    for queues in (2 ** np.ceil(np.log2(np.maximum(present, 4))), present):
        classes = tuple(
            c.model_copy(update={"initial_queue": int(queue)}) if is_longer else c
            for c, queue, is_longer in zip(scenario.classes, queues, longer, strict=True)
        )
        if not (reason := why_no_regret(wider := scenario.model_copy(update={"classes": classes}))):
            return wider
    raise TooLargeError(reason)


def clairvoyant_value(scenario: ScenarioLike) -> tuple[float, float]:
    """The value of a scheduler that knows θ, averaged over the prior, and its standard error.

    The error is given as 0 where the average is a sum or a quadrature, which is right to 1e-6,
    relative. Otherwise it is a mean over draws of θ. Where no clairvoyant can be solved, this
    raises ``TooLargeError``.
    """
    return _value(load_scenario(scenario))


@functools.lru_cache(maxsize=64)
def _value(scenario: Scenario) -> tuple[float, float]:
    if scenario.has_plain_queues:
        return closed_form.closed_form_value(scenario)
    own = solved(scenario, scenario.label)
    start = start_row(scenario, own.moves)
    if own.worlds and own.tables:
        return float(truths.prior_chances(scenario, own.worlds) @ own.tables.values[:, start]), 0.0
    # Independent scrambles give the error. The value is nearly linear in the rewards, whose mean
    # is known, so their sampling error is taken out.
    pays = np.stack([truths.draw_pays(scenario, 128, seed) for seed in range(1, 17)])
    values = solve_tables(scenario, own.moves, np.vstack(list(pays))).values[:, start]
    offsets = np.vstack(list(pays)) - truths.prior_pays(scenario)
    slopes = np.linalg.lstsq(offsets - offsets.mean(axis=0), values - values.mean(), 1e-10)[0]
    means = (values - offsets @ slopes).reshape(len(pays), -1).mean(axis=1)
    return float(means.mean()), standard_error(means)


def value_without_learning(scenario: Scenario) -> float:
    """The value of the best policy that keeps to the prior's mean rewards."""
    if scenario.has_plain_queues:
        return closed_form.priority_value(scenario)
    moves = solved(scenario, scenario.label).moves
    tables = solve_tables(scenario, moves, truths.prior_pays(scenario)[None])
    return float(tables.values[0, start_row(scenario, moves)])


def stakes(scenario: Scenario) -> float:
    """The size of what serving earns and spares. It only sets scales."""
    if scenario.has_plain_queues:
        return clairvoyant_value(scenario)[0] + closed_form.holding_offset(scenario)
    return float(gross_value(scenario, truths.prior_pays(scenario)))


def averages_over_belief(scenario: Scenario) -> bool:
    """Whether each step's loss can be averaged over the belief at little cost."""
    if scenario.has_plain_queues:
        return closed_form.belief_terms(scenario) is not None
    found = programme(scenario)
    return not isinstance(found, str) and found.worlds is not None


class Yardstick(NamedTuple):
    """What a run's kernels need to score its steps. Only what is given is compiled."""

    rankings: Array | None = None
    oracle: Oracle | None = None
    """One of these two gives the loss under the hidden truth."""
    terms: Array | None = None
    averaging: Oracle | None = None
    """One of these gives it averaged over the belief."""

    def with_private_lanes(self) -> "Yardstick":
        """With a copy of all that belongs to single lanes. The rest is only ever read."""
        oracle = self.oracle
        if oracle and oracle.worlds is None:
            oracle = Oracle(Tables(oracle.tables.moves, *map(private, oracle.tables[1:])), None)
        rankings = None if self.rankings is None else private(self.rankings)
        return self._replace(rankings=rankings, oracle=oracle)


@inline
def write_true_loss(
    rankings: Array | None,
    oracle: Oracle | None,
    classes: Classes,
    state: State,
    b: int,
    loss: Mutable[Array],
) -> None:
    if rankings is not None:
        true_loss(classes, state, rankings[b], loss)
    if oracle is not None:
        tabled_loss(oracle, classes, state, loss)


@inline
def write_averaged_loss(
    terms: Array | None,
    averaging: Oracle | None,
    classes: Classes,
    state: State,
    loss: Mutable[Array],
) -> None:
    if terms is not None:
        believed_loss(terms, state, loss)
    if averaging is not None:
        averaged_loss(averaging, classes, state, loss)


def bytes_per_block(scenario: Scenario, blocks: Blocks) -> int:
    """The memory that the loss under the truth needs."""
    if scenario.has_plain_queues:
        return blocks.record_type(Ranking).itemsize
    found = programme(scenario)
    return (
        0 if isinstance(found, str) or found.tables else 8 * len(found.moves.pairs) * blocks.width
    )


def build_yardstick(scenario: Scenario, blocks: Blocks, true: bool, averaged: bool) -> Yardstick:
    """With the loss under the truth, the averaged one, both or neither."""
    limits.check_memory(
        f"{blocks.count:,} environments of {scenario.num_classes:,} classes",
        blocks.bytes_of(State) + (true and blocks.number * bytes_per_block(scenario, blocks)),
        "Use fewer environments, or pass regret_info=False.",
    )
    if not (true or averaged):
        return Yardstick()
    if scenario.has_plain_queues:
        return Yardstick(
            rankings=blocks.allocate(Ranking) if true else None,
            terms=closed_form.belief_terms(scenario) if averaged else None,
        )
    own, count = solved(scenario, scenario.label), blocks.count
    empty = np.zeros((count * (own.tables is None), len(own.moves.pairs)))
    unsolved = Tables(
        own.moves, empty, np.full((len(empty), blocks.size), np.nan), empty[:, 0].copy()
    )
    oracle = Oracle(own.tables or unsolved, own.worlds)
    return Yardstick(oracle=oracle if true else None, averaging=oracle if averaged else None)


def solve_lanes(
    scenario: Scenario, oracle: Oracle | None, blocks: Blocks, states: Array, threads: Any = None
) -> None:
    """Where each lane has a table of its own, solve those whose truth has changed."""
    if oracle is None or oracle.worlds is not None:
        return
    classes, tables = class_constants(scenario)[0], oracle.tables
    pays = blocks.read(states, "worth") / classes.service_rate - classes.holding_saved
    if (stale := np.any(pays != tables.pays, axis=1)).any():
        fresh = solve_tables(scenario, tables.moves, pays[stale], threads)
        tables.values[stale], tables.pays[stale], tables.noise[stale] = fresh[1:]
