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


def stop_if_cancelled() -> None:
    """Called between kernels, so that Ctrl-C or an error elsewhere ends a worker promptly."""
    if any(flag.is_set() for flag in getattr(_worker, "flags", ())):
        raise CancelledError


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """``[function(item) for item in items]``, spread over threads."""
    count = min(thread_count(threads), len(items))
    if count <= 1:
        return [function(item) for item in items]
    cancelled = threading.Event()
    flags = (*getattr(_worker, "flags", ()), cancelled)
    pool = ThreadPoolExecutor(count, initializer=setattr, initargs=(_worker, "flags", flags))
    try:
        futures = [pool.submit(function, item) for item in items]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
