"""Running kernels on several cores.

Threads live for one call and are joined before it returns, so a later fork is safe. Work is cut
into pieces that do not depend on the number of threads, so results do not either.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import TypeVar

from bayesqueue_gym.errors import check_integer

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def thread_count(threads: int | None = None) -> int:
    """``threads`` if given, else ``BAYESQUEUE_THREADS``, else the cores open to this process."""
    if threads is not None:
        return check_integer("threads", threads, 1, 1024)
    if chosen := os.environ.get("BAYESQUEUE_THREADS"):
        return check_integer("BAYESQUEUE_THREADS", int(chosen) if chosen.isdecimal() else chosen, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Team:
    """The threads of one ``thread_map``. ``above`` is the team in whose work it was called."""

    def __init__(self, cores: int, items: int, above: "_Team | None") -> None:
        self.cores, self.unfinished, self.above, self.cancelled = cores, items, above, False

    @property
    def spare_cores(self) -> int:
        """The caller's own, and those that have no item left to work on."""
        return 1 + max(self.cores - self.unfinished, 0)


def stop_if_cancelled() -> None:
    """Called between kernels, so that Ctrl-C or an error elsewhere ends a worker promptly."""
    team = getattr(_worker, "team", None)
    while team:
        if team.cancelled:
            raise CancelledError
        team = team.above


def usable_cores(threads: int | None = None) -> int:
    """Inside the function of a ``thread_map``, these are only the cores that it leaves idle."""
    above = getattr(_worker, "team", None)
    return min(thread_count(threads), above.spare_cores) if above else thread_count(threads)


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """``[function(item) for item in items]``, spread over the usable cores."""
    above = getattr(_worker, "team", None)
    cores = usable_cores(threads)
    team = _Team(cores, len(items), above)
    if min(cores, len(items)) <= 1:
        _worker.team = team
        try:
            return [function(item) for item in items]
        finally:
            _worker.team = above
    pool = ThreadPoolExecutor(cores, initializer=setattr, initargs=(_worker, "team", team))
    try:
        futures = [pool.submit(function, item) for item in items]
        for future in as_completed(futures):
            future.result()
            team.unfinished -= 1
        return [future.result() for future in futures]
    finally:
        team.cancelled = True
        pool.shutdown(cancel_futures=True)
