"""What a step does to a batch of states: the table of events, interpreted in numpy.

``states`` has shape (n, counters), and ``choices`` has shape (n, decisions). An *outcome* is one of
the table's events, or after them the outcome in which nothing happens. The folder ``engine`` is
the other interpreter, and a test holds the two together.

Several functions take ``weights``, whose first axis is the counters, and work on the product
``state @ weights`` in place of the state. A solver gets a state's place in its tables in this way,
without building the state. A *shift* is a change in that product.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.model.events import ChangeArrays, CountArrays, Event, EventTable
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.support.arrays import Array


def _read(counts: CountArrays, states: Array, rows: Any = slice(None)) -> Array:
    """(n, rows): the value in each state of these rows of a list of counts."""
    values = states[:, counts.plus[rows]] - states[:, counts.minus[rows]]
    return np.asarray(values + counts.constant[rows].astype(states.dtype))


def _weigh(changes: ChangeArrays, weights: Array) -> Array:
    """(rows, ...): what each row of changes adds to ``state @ weights``."""
    return np.asarray(np.einsum("rj,rj...->r...", changes.amount, weights[changes.counter]))


def possible_choices(table: EventTable, states: Array, d: int) -> Array:
    """(n, choices): which choices of decision d are possible. Choice 0 always is."""
    first = table.firsts[d]
    possible = _read(table.needs, states, slice(first, first + table.sizes[d])) > 0
    possible[:, 1:] &= states[:, table.decisions[d].pool, None] > 0
    return possible


def take(table: EventTable, states: Array, d: int, chosen: Array) -> None:
    """Change the states in place, by the choice that decision d takes in each."""
    each = np.arange(len(states))
    rows = table.firsts[d] + chosen
    changes = table.choice_changes
    for counter, amount in zip(changes.counter.T, changes.amount.T, strict=True):
        states[each, counter[rows]] += amount[rows]
    states[:, table.decisions[d].pool] -= chosen > 0


def effective_choices(
    table: EventTable, states: Array, wanted: Array, serve_next: bool = False, may_idle: bool = True
) -> Array:
    """The choices as they take effect, when the decisions are made in their order.

    An impossible choice becomes 0, which takes nothing. Under ``serve_next``, or where the decision
    ``moves_on``, it becomes the next possible one in cyclic order instead. So does the choice 0,
    unless ``may_idle`` and the decision ``may_pass``.
    """
    states = states.copy()
    choices = wanted.copy()
    for d, chosen in enumerate(choices.T):
        possible = possible_choices(table, states, d)
        if serve_next or table.decisions[d].moves_on:
            possible[:, 0] = may_idle and table.decisions[d].may_pass
            onward = possible & (np.arange(table.sizes[d]) >= chosen[:, None])
            lowest = possible[:, 1:].argmax(axis=1) + 1
            chosen[:] = np.where(onward.any(axis=1), onward.argmax(axis=1), lowest)
        chosen *= possible[np.arange(len(states)), chosen]
        take(table, states, d, chosen)
    return choices


def choice_shifts(table: EventTable, weights: Array) -> Array:
    """(choices, ...): what each choice adds to ``state @ weights``.

    It is 0 for a choice that is undone at the end of its step.
    """
    shifts = _weigh(table.choice_changes, weights)
    for decision, first, size in zip(table.decisions, table.firsts, table.sizes, strict=True):
        shifts[first + 1 : first + size] -= weights[decision.pool]
        shifts[first : first + size] *= decision.lasts
    return shifts


def outcome_shifts(table: EventTable, weights: Array) -> tuple[Array, Array]:
    """(outcomes, ...): what each outcome adds to ``state @ weights``.

    The first array holds where the customer finds room, and the second where the class is full.
    """
    with_room = _weigh(table.increments, weights)
    when_full = with_room.copy()
    can_overflow = table.grows != NONE
    when_full[can_overflow] -= weights[table.grows[can_overflow]]
    return with_room, when_full


class SharedRoom(NamedTuple):
    """The ``classes`` that this mask marks hold at ``most`` this many customers together."""

    classes: Array
    most: int


@dataclass(frozen=True)
class Successors:
    """All that can follow a batch of states, each with its choices."""

    table: EventTable
    states: Array
    choices: Array
    during: Array
    """The states while the step runs, with the choices made."""
    multiples: Array
    """(n, events): what each event's rate is multiplied by. It is 0 if the event is impossible."""
    overflows: Array
    """(n, outcomes): whether the outcome's customer would find the class full, and be lost.

    This is filled in for impossible events too.
    """

    @property
    def rates(self) -> Array:
        """(n, events). The rate of an attempt must still be multiplied by ``attempt_shares``."""
        return np.asarray(self.multiples * self.table.rates)

    @property
    def total_rate(self) -> Array:
        """(n,): the rate at which anything happens. An attempt counts once, however it ends."""
        return np.asarray(self.rates @ ~self.table.column("fails"))

    @property
    def takes_no_time(self) -> Array:
        """(n,): whether a lasting choice, such as a start, was made, and another is possible.

        In continuous time the policy is then asked again, at the same instant.
        """
        lasting = [d for d, decision in enumerate(self.table.decisions) if decision.lasts]
        could_again = np.zeros(len(self.states), np.bool_)
        for d in lasting:
            could_again |= possible_choices(self.table, self.during, d)[:, 1:].any(axis=1)
        return np.asarray(could_again & self.choices[:, lasting].any(axis=1))

    def after(self, weights: Array) -> Array:
        """(n, outcomes, ...): ``state @ weights``, for the state that each outcome leads to.

        ``weights`` has the counters as its first axis, so the identity gives the states themselves.
        An impossible event changes nothing.
        """
        by_choice = choice_shifts(self.table, weights)[self.table.firsts + self.choices]
        unmoved = self.states @ weights + by_choice.sum(axis=1)
        with_room, when_full = outcome_shifts(self.table, weights)
        other_axes = (..., *[None] * (weights.ndim - 1))
        shifts = np.where(self.overflows[other_axes], when_full, with_room)
        shifts[:, :-1] *= (self.multiples > 0)[other_axes]
        for counter in self.table.counters.cleared:
            shifts -= np.multiply.outer(self._cleared_from(counter), weights[counter])
        return np.asarray(unmoved[:, None] + shifts)

    def _cleared_from(self, counter: int) -> Array:
        """(n, outcomes): what is cleared from a counter, by an outcome that empties its class."""
        table = self.table
        k = table.counters[counter].queue
        is_last = self.during[:, table.counters.present[k], None] == 1
        empties = is_last & (table.shrinks == k)
        empties[:, :-1] &= self.multiples > 0
        change = (table.increments.amount * (table.increments.counter == counter)).sum(axis=1)
        return np.asarray(empties * (self.during[:, counter, None] + change))


def successors(
    table: EventTable,
    states: Array,
    choices: Array,
    slots: Array | None = None,
    capacities: Array | None = None,
    shared_room: SharedRoom | None = None,
) -> Successors:
    """Return what can follow these states, if these choices take effect.

    The choices must be possible, as those of ``effective_choices`` are. Where rates vary over the
    day, ``slots`` has each state's slot, and without it every rate is at its peak. ``capacities``
    replaces the classes' own, and ``shared_room`` limits some classes together too.
    """
    during = states.copy()
    for d, chosen in enumerate(choices.T):
        take(table, during, d, chosen)
    multiples = _read(table.per, during)
    for e in np.flatnonzero(np.diff(table.first_guards)):
        guards = slice(*table.first_guards[e : e + 2])
        multiples[:, e] *= (_read(table.guards, during, guards) > 0).all(axis=1)
    if slots is not None:
        multiples = multiples * table.slot_shares[slots]
    if capacities is None:
        capacities = table.network.capacities
    is_full = during[:, table.counters.present] >= capacities
    overflows = is_full[:, table.grows] & (table.grows != NONE)
    if shared_room is not None:
        sharing = np.append(shared_room.classes, False)  # The last entry stands for NONE.
        enters = sharing[table.grows] & ~sharing[table.shrinks]
        total = during[:, table.counters.present] @ shared_room.classes
        overflows |= enters & (total >= shared_room.most)[:, None]
    return Successors(table, states, choices, during, multiples, overflows)


def after_event(states: Array, event: Event, capacities: Array) -> Array:
    """The states after an event that is known to have happened, even if its rate was 0."""
    changed = states.copy()
    for counter, amount in event.increments.items():
        has_room = counter != event.joins or states[:, counter] < capacities[counter]
        changed[:, counter] += amount * has_room
    return changed


def is_consistent(table: EventTable, states: Array) -> Array:
    """(n,): whether no event's ``per`` or guard is negative. Otherwise the state cannot occur."""
    counts = np.hstack([_read(table.per, states), _read(table.guards, states)])
    return np.asarray((counts >= 0).all(axis=1))


def attempt_shares(table: EventTable, means: Array) -> Array:
    """(..., events): the share of its attempts that end as each event, given the unknowns' means.

    It is 1 for an event at a known rate.
    """
    shares = np.ones((*means.shape[:-1], len(table)))
    attempt_rates = {event.tries: event.rate for event in table if event.fails}
    for e, event in enumerate(table):
        if event.tries != NONE:
            chance = means[..., event.tries] / attempt_rates[event.tries]
            shares[..., e] = 1 - chance if event.fails else chance
    return shares


def earnings(table: EventTable, means: Array) -> Array:
    """(..., events): the mean of what each event pays, less its cost, given the unknowns' means."""
    pays = table.column("pays")
    return np.asarray(np.where(pays == NONE, 0, means[..., pays]) - table.column("cost"))


def on_overflow(table: EventTable, by_class: Array) -> Array:
    """(..., events): the entry of ``by_class`` for the class that each event adds a customer to.

    It is 0 for an event that adds none. Given the loss costs, this is what an overflow costs.
    """
    grows = table.grows[:-1]
    return np.where(grows == NONE, 0, by_class[..., grows])
