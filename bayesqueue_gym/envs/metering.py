"""Counting the steps that an agent takes, in whichever environments of this process it steps."""

import contextlib
from collections.abc import Callable, Iterator

from bayesqueue_gym.envs.options import Options

Meter = Callable[[Options, int], None]
"""A meter is told an environment's options and its number of steps, before it takes them."""

METERS: list[Meter] = []
"""The meters that are on. Every step of an environment is reported to each."""


def report_steps(options: Options, count: int) -> None:
    for meter in METERS:
        meter(options, count)


@contextlib.contextmanager
def metered(meter: Meter) -> Iterator[None]:
    METERS.append(meter)
    try:
        yield
    finally:
        METERS.remove(meter)
