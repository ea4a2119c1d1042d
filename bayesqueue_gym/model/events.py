"""The table of events: all that a step can do, stated as data.

The state is a vector of the counters in ``counters.py``. In a step, each *decision* first takes one
of its *choices*, or none. Then at most one *event* happens, with the chance of its rate over the
step rate m, which is the number of steps in a unit of time. Finally, the choices that hold for one
step only, such as a preemptive server's, are undone, and a class that is now empty has some of its
counters cleared.

An *unknown* is the hidden parameter of a reward or of a service rate. A service at an unknown rate
is a series of *attempts*, which come at a known rate. Each succeeds with an unknown chance, and the
first success ends the service. A *slot* is a stretch of the day with its own rates and servers.

``kinds.py`` writes the rows. Two interpreters give them their meaning: ``successors.py`` in numpy,
and the folder ``engine`` in compiled code. Whatever else needs to know what a step does asks one of
those. ``reference.py`` states the same model independently.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.model.counters import NO_CHANGES, ONE, Changes, Count, Counters
from bayesqueue_gym.model.network import NONE, Network
from bayesqueue_gym.support.arrays import Array


class Choice(NamedTuple):
    needs: Count
    """The choice is possible only while this is positive."""
    changes: Changes


class Decision(NamedTuple):
    """One entry of an action. Its value j takes the j-th choice, and 0 takes none."""

    pool: int
    """Every choice takes one from this counter, such as a station's free servers, and so needs it
    to be positive."""
    choices: Sequence[Choice]
    lasts: bool
    """Whether a choice stands until some event undoes it, or only until the end of the step."""
    may_pass: bool = True
    """Whether the value 0 is allowed while some choice is possible."""
    moves_on: bool = False
    """Whether a value that is not allowed always gives way to the next choice that is possible.

    Otherwise that is up to the environment's option ``on_empty``.
    """


class Event(NamedTuple):
    kind: str
    rate: float
    per: Count = ONE
    """The rate is multiplied by this."""
    guards: tuple[Count, ...] = ()
    """The event is possible only while all of these are positive."""
    slot_shares: tuple[float, ...] = ()
    """If the rate varies with the time of day, it is multiplied by one of these in each slot."""
    leaves: int = NONE
    joins: int = NONE
    """These classes lose and gain a customer, and NONE is the outside. A customer who finds
    ``joins`` full is lost, at that class's ``loss_cost``."""
    changes: Changes = NO_CHANGES
    """These changes to other counters are made too."""
    cost: float = 0.0
    pays: int = NONE
    """The unknown whose reward is drawn, paid and learned from."""
    tries: int = NONE
    """If the event is an attempt, this numbers the unknown service rate. The attempt is learned
    from before any reward is."""
    fails: bool = False
    """Whether the event is an attempt that fails. An attempt's ``rate`` is given as if every
    attempt ended as this one does. It must be multiplied by the *share* of them that do."""
    activity: int = NONE
    """The activity in whose service the event happens, if any."""
    stream: int = NONE
    """The events of one stream are alternatives, among which its decision picks."""
    mean_rate: float | None = None
    """``traffic.py`` uses this in place of ``rate``, where slots make the two differ."""
    time_share: float = 1.0
    """An event of one phase is possible for this share of the time, as ``traffic.py`` needs."""

    def in_phase(self, speed: float, time_share: float) -> "Event":
        """Return the event at this multiple of its rate, for a phase with this share of time."""
        mean_rate = None if self.mean_rate is None else speed * self.mean_rate
        return self._replace(rate=speed * self.rate, mean_rate=mean_rate, time_share=time_share)

    @property
    def is_refusal(self) -> bool:
        """Whether a stream turns its customer away."""
        return self.stream != NONE and self.joins == NONE

    @property
    def shows(self) -> int:
        """The last unknown about which the event gives evidence."""
        return self.tries if self.pays == NONE else self.pays

    @property
    def is_move(self) -> bool:
        """Whether the numbers present change. They do not if a customer rejoins the same class."""
        return self.leaves != self.joins

    @property
    def increments(self) -> Changes:
        """All that the event changes if its customer finds room. Counter k is that of class k."""
        moved = {self.leaves: -1, self.joins: 1} if self.is_move else {}
        return {k: amount for k, amount in moved.items() if k != NONE} | dict(self.changes)


NOTHING = Event("nothing", 0.0)


class Group(NamedTuple):
    """Events whose rates, each times its ``per``, never add up to more than ``most``.

    Nothing checks that bound. The step rate is at least the sum of all groups' bounds.
    """

    most: float
    events: Sequence[Event]
    exclusive: bool = False
    """Whether every ``per`` is 0 or 1, and only events with the same ``per`` are possible
    together. That holds for the activities of one server. It makes the draw quicker."""


class CountArrays(NamedTuple):
    """A list of ``Count``, as an array for each field. NONE has become the counter that is 0."""

    plus: Array
    minus: Array
    constant: Array


class ChangeArrays(NamedTuple):
    """A list of ``Changes``, as two arrays of shape (rows, most changes), padded with amount 0."""

    counter: Array
    amount: Array


class EventTable:
    """The rows of one network. As a sequence, it holds the events whose rate is not 0.

    An *outcome* is one of those events, or after them the outcome in which nothing happens.
    The choices of all decisions are numbered in one list, as in an action mask. Each decision's
    part of that list begins with the choice of nothing.
    """

    def __init__(
        self,
        network: Network,
        counters: Counters,
        decisions: Sequence[Decision],
        kinds: Sequence[Sequence[Group]],
    ) -> None:
        """``kinds`` has the groups of each kind of event."""
        self.network = network
        self.counters = counters
        self.decisions = tuple(decisions)
        self.every = tuple(event for kind in kinds for group in kind for event in group.events)
        """These are all events, those at the rate 0 included."""
        self.events = tuple(event for event in self.every if event.rate)
        self.outcomes = (*self.events, NOTHING)
        self.sizes = np.array([len(decision.choices) + 1 for decision in decisions])
        self.firsts = np.cumsum(self.sizes) - self.sizes
        """These say how many choices each decision has in the list, and where they begin."""
        self.most = 0.0
        """The sum of the groups' bounds, which is the least step rate."""
        self.intervals: list[tuple[float, float]] = []
        """A step draws a uniform number from 0 to m, and the event in whose interval it falls
        happens, if it is possible. ``_intervals`` says what NaN means here."""
        for groups in kinds:
            edges = self.most + np.cumsum([0.0, *(group.most for group in groups)])
            for group, start in zip(groups, edges.tolist(), strict=False):
                self.intervals += _intervals(group, start)
            self.most += sum(group.most for group in groups)

    def __iter__(self) -> Iterator[Event]:
        return iter(self.events)

    def __len__(self) -> int:
        return len(self.events)

    def column(self, name: str) -> Array:
        """One field of every event."""
        return np.array([getattr(event, name) for event in self.events])

    @functools.cached_property
    def rates(self) -> Array:
        return self.column("rate")

    @functools.cached_property
    def per(self) -> CountArrays:
        return self._count_arrays([event.per for event in self])

    @functools.cached_property
    def guards(self) -> CountArrays:
        """The guards of all events, end to end."""
        return self._count_arrays([guard for event in self for guard in event.guards])

    @functools.cached_property
    def first_guards(self) -> Array:
        """Event e has the guards from entry e of this up to entry e + 1."""
        return np.cumsum([0, *(len(event.guards) for event in self)])

    @functools.cached_property
    def slot_shares(self) -> Array:
        """(slots, events): what each rate is multiplied by in each slot."""
        steady = (1.0,) * len(self.network.schedule)
        return np.transpose([event.slot_shares or steady for event in self])

    @functools.cached_property
    def increments(self) -> ChangeArrays:
        """What each outcome changes, if its customer finds room."""
        return self._change_arrays([event.increments for event in self.outcomes])

    @functools.cached_property
    def grows(self) -> Array:
        """For each outcome, the class that gains a customer and so may overflow, or NONE."""
        return np.array([event.joins if event.is_move else NONE for event in self.outcomes])

    @functools.cached_property
    def shrinks(self) -> Array:
        """For each outcome, the class that loses a customer, or NONE."""
        return np.array([event.leaves if event.is_move else NONE for event in self.outcomes])

    @functools.cached_property
    def failures(self) -> list[int]:
        """For each outcome, the one that happens instead if its attempt fails, or else itself."""
        rows = {event.tries: e for e, event in enumerate(self) if event.fails}
        return [rows.get(event.tries, e) for e, event in enumerate(self.outcomes)]

    @functools.cached_property
    def _choices(self) -> list[Choice]:
        nothing = Choice(ONE, NO_CHANGES)
        return [choice for decision in self.decisions for choice in (nothing, *decision.choices)]

    @functools.cached_property
    def needs(self) -> CountArrays:
        return self._count_arrays([choice.needs for choice in self._choices])

    @functools.cached_property
    def choice_changes(self) -> ChangeArrays:
        """What each choice changes, besides its decision's pool."""
        return self._change_arrays([choice.changes for choice in self._choices], multiple=2)

    @functools.cached_property
    def earnings_show_phases(self) -> bool:
        """Whether the mean of a step's reward depends on a counter that no observation shows."""
        network = self.network
        carried = np.flatnonzero(self.counters.column("most"))

        def can_earn(event: Event) -> bool:
            pays = event.pays != NONE and any(network.unknowns[event.pays].family.mean_range)
            joined = network.classes[event.joins] if event.joins != NONE else None
            return bool(pays or event.cost or (joined and joined.capacity and joined.loss_cost))

        counts = [count for e in filter(can_earn, self) for count in (e.per, *e.guards)]
        return bool(np.isin([(count.plus, count.minus) for count in counts], carried).any())

    def counters_by_row(self) -> Iterator[set[int]]:
        """Yield the counters that each choice, and then each event, reads or changes."""
        for decision in self.decisions:
            for needs, changes in decision.choices:
                yield {decision.pool, needs.plus, needs.minus, *changes} - {NONE}
        for event in self:
            counts = event.per, *event.guards
            read = {counter for count in counts for counter in (count.plus, count.minus)}
            yield (read | set(event.increments)) - {NONE}

    def _count_arrays(self, counts: Sequence[Count]) -> CountArrays:
        plus, minus, constant = np.array(counts, np.int64).reshape(-1, len(Count._fields)).T
        zero = self.counters.zero
        return CountArrays(
            np.where(plus == NONE, zero, plus), np.where(minus == NONE, zero, minus), constant
        )

    def _change_arrays(self, rows: Sequence[Changes], multiple: int = 1) -> ChangeArrays:
        """The arrays' width is a ``multiple``, since compiled code takes some changes in pairs."""
        most = max(1, *map(len, rows))
        shape = len(rows), most + -most % multiple
        arrays = ChangeArrays(np.full(shape, self.counters.zero), np.zeros(shape, np.int64))
        for row, changes in enumerate(rows):
            arrays.counter[row, : len(changes)] = list(changes)
            arrays.amount[row, : len(changes)] = list(changes.values())
        return arrays


def _intervals(group: Group, start: float) -> list[tuple[float, float]]:
    """Return the interval of each event of a group, whose own interval begins at ``start``.

    In an exclusive group without guards or slots, the intervals are fixed, which is quicker to draw
    from. Otherwise each is as long as its event's present rate, and its end is given as NaN. So is
    its start, where it follows the event before.
    """
    events = [event for event in group.events if event.rate]
    if any(event.fails for event in events):
        return [(0.0, 0.0)] * len(events)  # A failure is never drawn. It replaces a completion.
    if not group.exclusive or any(event.guards or event.slot_shares for event in events):
        return [(np.nan if j else start, np.nan) for j in range(len(events))]
    intervals: list[tuple[float, float]] = []
    ends: dict[Count, float] = {}
    for event in events:
        first = ends.get(event.per, start)
        ends[event.per] = first + event.rate
        intervals.append((first, first + event.rate))
    return intervals
