"""Where cells run: in local processes, or on a Dask cluster. Both yield results as they come."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Generator, Sequence
from multiprocessing.connection import wait
from typing import Any

from bayesqueue_gym.errors import InputError, MissingExtraError
from bayesqueue_gym.experiments.cell import Cell, failure, run_cell
from bayesqueue_gym.threads import thread_count

Outcomes = Generator[tuple[Cell, dict[str, Any]], None, None]


def _serve(pipe: Any, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.
    os.environ["BAYESQUEUE_THREADS"] = str(threads)
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(run_cell(pipe.recv()))


def run_locally(cells: Sequence[Cell], workers: int) -> Outcomes:
    """A worker that dies fails its own cell alone, where a standard pool would fail them all."""
    context, waiting = multiprocessing.get_context("spawn"), list(reversed(cells))
    processes: dict[Any, Any] = {}
    running: dict[Any, Cell] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pipe = next((p for p in processes if p not in running), None)
                if pipe is None:
                    pipe, theirs = context.Pipe()
                    threads = max(1, thread_count() // min(workers, len(cells)))
                    process = context.Process(target=_serve, args=(theirs, threads), daemon=True)
                    process.start()
                    theirs.close()
                    processes[pipe] = process
                running[pipe] = waiting.pop()
                with contextlib.suppress(OSError):  # A dead worker shows when its pipe is read.
                    pipe.send(running[pipe])
            ready: Any
            for ready in wait(list(running)):
                try:
                    outcome = ready.recv()
                except (EOFError, OSError):
                    process = processes.pop(ready)
                    process.join()
                    outcome = failure(f"its process died with exit code {process.exitcode}")
                yield running.pop(ready), outcome
    finally:
        for process in processes.values():
            process.kill()
            process.join()


def run_on_cluster(cells: Sequence[Cell], address: str) -> Outcomes:
    """Dask runs a lost worker's cell again elsewhere, with the same result."""
    MissingExtraError.check("--scheduler", "cluster", "distributed")
    import distributed

    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"scheduler: no Dask scheduler answers at {address}. Accepted: the address that "
            "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        futures = {client.submit(run_cell, cell, pure=False): cell for cell in cells}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # Such as a cell that keeps killing its workers.
                outcome = failure(f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome
