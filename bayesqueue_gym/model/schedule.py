"""A working day: arrival rates and servers that change from one *slot* of time to the next.

The slots repeat in a *cycle*, unless the scenario lets the last one go on for ever. A *place* in
the cycle is counted in slots, and an observation shows that as a share of the cycle.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesqueue_gym.model.sections import Customers, Station, Stream
from bayesqueue_gym.support.arrays import Array

ROUNDING = 1e-7
"""This margin exceeds the error of a share of the cycle in float32, so rounding keeps its slot."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """A scenario with steady rates has one slot, of no length."""

    slot_length: float | None
    arrival_rates: Array
    """(slots, classes): each class's own rate, plus those of the streams that may feed it."""
    servers: Array
    """(slots, stations)."""
    repeats: bool = True

    def __len__(self) -> int:
        return len(self.servers)

    @property
    def cycle(self) -> float:
        return len(self) * (self.slot_length or 0.0)

    @property
    def arrival_shares(self) -> Array:
        """(slots, classes): each rate over its class's highest."""
        return np.asarray(self.arrival_rates / np.maximum(self.arrival_rates.max(axis=0), 1e-300))

    def shown(self, time: float) -> float:
        """The last entry of an observation at this time."""
        place = time / (self.slot_length or 1.0)
        slot, part = divmod(place % len(self), 1)
        if place >= len(self) and not self.repeats:
            slot, part = len(self) - 1, 1.0
        return (slot + min(part, 1 - 2 * ROUNDING * len(self))) / len(self)

    def slots_in(self, rows: Array) -> Array:
        """The slot of each observation."""
        shares = rows[..., -1].astype(float) if self.slot_length else np.zeros(rows.shape[:-1])
        slots = ((shares + ROUNDING) * len(self)).astype(np.int64)
        return np.asarray(slots % len(self) if self.repeats else np.minimum(slots, len(self) - 1))


def build_schedule(
    slot_length: float | None,
    repeats: bool,
    stations: Sequence[Station],
    classes: Sequence[Customers],
    streams: Sequence[Stream],
    targets: Sequence[Sequence[int]],
) -> Schedule:
    """Build the schedule, or raise a ``ValueError`` that names the field that does not fit.

    ``targets`` has the classes that each stream may feed.
    """
    given: dict[str, Any] = {}
    for s, station in enumerate(stations, start=1):
        field = f"stations[{s}].servers" if len(stations) > 1 else "servers"
        given[field] = station.servers
    for k, c in enumerate(classes, start=1):
        given[f"classes[{k}].arrival_rate"] = c.arrival_rate
    for number, stream in enumerate(streams, start=1):
        given[f"streams[{number}].arrival_rate"] = stream.arrival_rate
    lengths = {
        field: len(amounts) for field, amounts in given.items() if isinstance(amounts, tuple)
    }
    first, count = next(iter(lengths.items()), ("", 1))
    if first and not slot_length:
        raise ValueError(f"slot_length: this key is required where {first} is a list.")
    if slot_length and not first:
        raise ValueError("slot_length: it needs a list of servers, or of some arrival_rate.")
    if not (repeats or slot_length):
        raise ValueError("cycle: it needs slot_length, and a list of servers or arrival rates.")
    for field, length in lengths.items():
        if length != count:
            raise ValueError(f"{field}: got {length:,} slots. Accepted: {count:,}, as {first} has.")
    table = np.column_stack([np.broadcast_to(amounts, count) for amounts in given.values()])
    ends = np.cumsum([len(stations), len(classes)])
    servers, arrival_rates, stream_rates = np.hsplit(table.astype(float), ends)
    for rates, fed in zip(stream_rates.T, targets, strict=True):
        arrival_rates[:, list(fed)] += rates[:, None]
    return Schedule(slot_length, arrival_rates, servers.astype(np.int64), repeats)
