"""Where each part of the state lies in an observation.

Under ``observation="belief"`` it holds the number who wait in each class, the belief about each
unknown, and the number in service in each activity that is not preemptive. An activity's rate comes
just before its reward. A customer whom a preemptive server holds counts as waiting. With slots, the
place in their cycle comes last.

The methods take arrays of shape (..., width).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesqueue_gym.model.families.family import UNBOUNDED
from bayesqueue_gym.model.network import NONE, Network
from bayesqueue_gym.support.arrays import Array

MOST_PAID = 1e36


class Layout:
    def __init__(self, network: Network) -> None:
        self.network = network
        columns = [
            (f"queue_{k}", 0.0, c.capacity or UNBOUNDED) for k, c in enumerate(network.classes, 1)
        ]
        self.queues = slice(len(network.classes))
        self.beliefs = [slice(0)] * len(network.unknowns)
        self.belief_columns: list[tuple[int, int]] = []
        """The unknown, and the part of its belief, in each column after the queues."""
        self._rates = network.rate_of[network.rate_of != NONE]
        shown = [
            u for a, rate in enumerate(network.rate_of.tolist()) for u in (rate, a) if u != NONE
        ]
        for u in shown:
            unknown = network.unknowns[u]
            first = len(columns)
            prefix = "rate_" if unknown.is_rate else ""
            for part, bounds in enumerate(unknown.family.belief_bounds):
                name = prefix + unknown.family.belief_names[part]
                columns.append((f"{name}_{unknown.activity + 1}", *bounds))
                self.belief_columns.append((u, part))
            self.beliefs[u] = slice(first, len(columns))
        self._most_busy = network.servers[network.station_of[network.committed]]
        for a, most in zip(network.committed, self._most_busy, strict=True):
            columns.append((f"in_service_{a + 1}", 0.0, most))
        self.services = slice(len(columns) - len(network.committed), len(columns))
        self._has_clock = bool(network.schedule.slot_length)
        if self._has_clock:
            columns.append(("place_in_cycle", 0.0, 1.0))
        self.names: tuple[str, ...] = tuple(name for name, _, _ in columns)
        self.width = len(columns)
        self.bounds = np.array([ends for _, *ends in columns], float).T

    def waiting(self, rows: Array) -> Array:
        """(..., classes): the number who wait.

        This method, ``in_service`` and ``servers`` also read ``observation="events"``.
        """
        return rows[..., self.queues]

    def in_service(self, rows: Array) -> Array:
        """(..., activities): the number in service, which is 0 for a preemptive activity."""
        committed = self.network.committed
        busy = np.zeros((*rows.shape[:-1], len(self.network.activities)), rows.dtype)
        end = rows.shape[-1] - self._has_clock
        busy[..., committed] = rows[..., end - len(committed) : end]
        return busy

    def servers(self, rows: Array) -> Array:
        """(..., stations): the number of servers on shift."""
        schedule = self.network.schedule
        return np.asarray(schedule.servers[schedule.slots_in(rows)])

    def present(self, rows: Array) -> Array:
        return np.asarray(self.waiting(rows) + self.network.by_class(self.in_service(rows)))

    def between(self, width: int) -> slice:
        """The columns between the queues and the numbers in service, in a row of this width.

        They hold the beliefs, or whatever another kind of observation has in their place.
        """
        return slice(self.queues.stop, width - (self.width - self.services.start))

    def with_counts(self, rows: Array, waiting: Any, in_service: Array) -> Array:
        """A copy with other numbers of customers."""
        changed = rows.copy()
        changed[..., self.queues] = waiting
        first = self.between(rows.shape[-1]).stop
        committed = self.network.committed
        changed[..., first : first + len(committed)] = in_service[..., committed]
        return changed

    def row(
        self, waiting: Any, beliefs: Sequence[Sequence[float]], in_service: Any, time: float = 0.0
    ) -> list[float]:
        parts = (beliefs[u][part] for u, part in self.belief_columns)
        clock = [self.network.schedule.shown(time)] if self._has_clock else []
        return [*waiting, *parts, *(in_service[a] for a in self.network.committed), *clock]

    @property
    def event_bounds(self) -> Array:
        """The upper bounds of ``observation="events"``, in which news takes the beliefs' place: a
        flag for each activity that has just completed, then what each has just paid, and then a
        flag for each unknown rate whose attempt has just failed."""
        news = np.repeat([1.0, MOST_PAID], len(self.network.activities))
        _, upper = self.bounds
        failures = np.ones(len(self._rates))
        return np.concatenate([upper[self.queues], news, failures, upper[self.services.start :]])

    def news(self, rows: Array) -> tuple[Array, Array]:
        """Return the flags of completions, and the amounts paid, in observations of events."""
        first = self.queues.stop
        count = len(self.network.activities)
        return rows[..., first : first + count], rows[..., first + count : first + 2 * count]

    def failures(self, rows: Array) -> Array:
        """Return the flags of failed attempts in observations of events."""
        first = self.queues.stop + 2 * len(self.network.activities)
        return rows[..., first : first + len(self._rates)]

    def with_news(self, rows: Array, ended: Array, paid: Array) -> Array:
        """Turn observations of beliefs into those of events. ``ended`` is as in a ``State``."""
        flags = ended[..., None] == np.arange(1, len(self.network.activities) + 1)
        amounts = np.where(flags, np.minimum(paid, MOST_PAID)[..., None], 0)
        failures = ended[..., None] == self._rates + 1
        parts = rows[..., self.queues], flags, amounts, failures, rows[..., self.services.start :]
        return np.concatenate(parts, axis=-1, dtype=np.float32)
