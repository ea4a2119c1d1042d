"""Where cells run: in this process, in others, or on a Dask cluster. Results come as they end."""

import contextlib
import functools
import logging
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from multiprocessing.connection import wait
from typing import Any

from bayesqueue_gym.errors import (
    InputError,
    MissingExtraError,
    check_integer,
    check_number,
    shorten,
)
from bayesqueue_gym.experiments.sweeps.cell import Cell
from bayesqueue_gym.experiments.sweeps.measuring import failure, measure_cell, run_cell
from bayesqueue_gym.support import processes
from bayesqueue_gym.support.threads import thread_count

Outcomes = Generator[tuple[Cell, dict[str, Any]], None, None]
Runner = Callable[[Sequence[Cell]], Outcomes]
Pool = contextlib.AbstractContextManager[Runner]
"""A pool starts nothing until it is entered."""

_MOST_WORKERS = 1024
_LONGEST_WAIT = 1e9
_PORT_COUNT = 2**16
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.2
"""A cluster is asked this often whether a cell has finished."""
_LEAST_PATIENCE = 0.1
"""A cluster may be without workers for this many seconds, however short the wait that was given."""


def pool(workers: int | None, scheduler: str | None, wait: float) -> Pool:
    """Check the user's options, and return local workers or a cluster. By default one a core."""
    count = (
        thread_count() if workers is None else check_integer("workers", workers, 1, _MOST_WORKERS)
    )
    patience = check_number("wait", wait, 0, _LONGEST_WAIT)
    if scheduler is None:
        return local(count)
    if workers is not None:
        warnings.warn("workers: it has no effect, since the cluster brings its own.", stacklevel=3)
    return cluster(scheduler, patience)


def _serve(pipe: Any, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.
    os.environ["BAYESQUEUE_THREADS"] = str(threads)
    # A policy that starts processes gets the platform's usual start method.
    multiprocessing.set_start_method(None, force=True)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(run_cell(pipe.recv()))
    _end_with_parent()


def _end_with_parent() -> None:
    """End this worker and its descendants when the parent ends, even if it was killed outright."""
    if parent := multiprocessing.parent_process():
        parent.join()
    processes.kill(processes.descendants())
    os._exit(1)


class _Worker:
    def __init__(self, threads: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, threads))
        self.process.start()
        theirs.close()
        self.cell: Cell | None = None
        self._started: list[Any] = []

    def begin(self, cell: Cell) -> None:
        self.cell = cell
        with contextlib.suppress(OSError):  # A dead worker shows when it is polled.
            self.pipe.send(cell)

    def poll(self) -> dict[str, Any] | None:
        """The cell's outcome, if it is there or the worker has died."""
        with contextlib.suppress(EOFError, OSError):
            if self.pipe.poll():
                return dict(self.pipe.recv())
            if self.process.is_alive():
                # A worker's descendants are noted now, since they cannot be found once it dies.
                self._started = processes.descendants(self.process.pid) or self._started
                return None
        self.process.join(1)
        self.end()
        return failure(f"its process died with exit code {self.process.exitcode}")

    def end(self) -> None:
        if self.process.is_alive():
            self._started += processes.descendants(self.process.pid)
        self.process.kill()
        processes.kill(self._started)
        self.process.join()


@contextlib.contextmanager
def here() -> Iterator[Runner]:
    """Run the cells one by one in this process. An error in one is raised, and ends the work."""
    yield lambda cells: ((cell, measure_cell(cell)) for cell in cells)


@contextlib.contextmanager
def local(count: int) -> Iterator[Runner]:
    yield functools.partial(_run_locally, count)


def _run_locally(count: int, cells: Sequence[Cell]) -> Outcomes:
    """Run the cells in at most ``count`` processes.

    A worker that dies fails its own cell alone, where a standard pool would fail them all.
    """
    waiting = list(reversed(cells))
    threads = max(1, thread_count() // min(count, len(cells)))
    workers: list[_Worker] = []
    try:
        while waiting or any(worker.cell for worker in workers):
            while waiting and sum(worker.cell is not None for worker in workers) < count:
                free = next((worker for worker in workers if worker.cell is None), None)
                if free is None:
                    free = _Worker(threads)
                    workers.append(free)
                free.begin(waiting.pop())
            wait([worker.pipe for worker in workers if worker.cell], timeout=1)
            for worker in list(workers):
                if (cell := worker.cell) and (outcome := worker.poll()):
                    worker.cell = None
                    # A user's modules keep what they have loaded, so the next cell starts afresh.
                    if cell.calls_function or not worker.process.is_alive():
                        worker.end()
                        workers.remove(worker)
                    yield cell, outcome
    finally:
        for worker in workers:
            worker.end()


@contextlib.contextmanager
def cluster(address: str, patience: float) -> Iterator[Runner]:
    """Connect to a Dask cluster, which runs a lost worker's cell again, with the same result."""
    MissingExtraError.check("--scheduler", "cluster", "distributed")
    import distributed
    from distributed.comm.addressing import get_address_host_port

    log = logging.getLogger("distributed")
    level = log.level
    # Dask would log tracebacks of the faults that are reported here in one line.
    log.setLevel(logging.CRITICAL)
    try:
        try:
            host, port = get_address_host_port(address)
            if not (host and 0 < port < _PORT_COUNT):
                raise ValueError(address)
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception:  # Dask has many kinds of error for a bad address.
            raise InputError(
                f"scheduler: no Dask scheduler answers at {shorten(address)}. Accepted: the "
                "address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        with client:
            yield functools.partial(_run_on_cluster, client, address, patience)
    finally:
        log.setLevel(level)


def _run_on_cluster(client: Any, address: str, patience: float, cells: Sequence[Cell]) -> Outcomes:
    import distributed

    # Cells are submitted first, since an adaptive cluster starts workers only when there is work.
    futures = {client.submit(run_cell, cell, pure=False): cell for cell in cells}
    finished = distributed.as_completed(futures, loop=client.loop)
    last_staffed = time.monotonic()
    while futures:
        if finished.has_ready():
            future = next(finished)
            if future.cancelled() and client.status != "running":
                raise _lost(address, "has gone away")
            try:
                outcome = future.result()
            except (Exception, distributed.CancelledError) as error:
                # run_cell does not raise, but Dask does, as when a cell kills its workers.
                outcome = failure(f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome
            continue
        try:
            now_staffed = client.nthreads()
        except Exception:
            raise _lost(address, "has gone away") from None
        if now_staffed:
            last_staffed = time.monotonic()
        if time.monotonic() - last_staffed > max(patience, _LEAST_PATIENCE):
            raise _lost(address, f"has had no workers for {patience:g} s")
        time.sleep(_POLL_SECONDS)


def _lost(address: str, fault: str) -> InputError:
    return InputError(
        f"scheduler: the cluster at {address} {fault}. Start workers with `dask worker`, or pass "
        "a longer --wait, and run this again. Finished cells are kept."
    )
