"""What is kept of a log."""

from dataclasses import dataclass

from bayesqueue_gym.fitting.numbers import Floats


@dataclass
class Customers:
    """One class's rows. Times are in seconds, and a measurement that a row lacks is left out.

    Each array is sorted, so that no result depends on the order of the rows.
    """

    name: str
    count: int
    arrivals: Floats
    services: Floats
    served_waits: Floats
    abandoned_waits: Floats
    abandonments: int
    rewards: Floats


@dataclass
class Log:
    classes: list[Customers]
    rows: int
    omissions: dict[tuple[str, str], Floats]
    span: tuple[float, float] | None
    """The first and the last arrival, those outside the hours that count included."""
    has_clock: bool
    """Whether arrivals tell the time of day."""
