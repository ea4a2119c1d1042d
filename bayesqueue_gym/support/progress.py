"""Progress bars on standard error, where a caller has turned them on.

Otherwise a task says what it is only if it takes more than a second, and only once.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

PATIENCE = 1.0
"""The seconds that a user may wait without being told what for."""

_displays: list["Progress"] = []
_said: set[str] = set()
_timed = threading.Lock()
"""Held by the outermost task that has no bar. It speaks for the tasks inside it."""
_is_silent = threading.Event()


def say_once(message: str) -> None:
    if message not in _said and not _is_silent.is_set() and sys.stderr is not None:
        _said.add(message)
        print(message, file=sys.stderr)


@contextlib.contextmanager
def in_silence() -> Iterator[None]:
    """Say nothing of any wait inside the block, as in a worker whose parent shows the progress."""
    _is_silent.set()
    try:
        yield
    finally:
        _is_silent.clear()


@contextlib.contextmanager
def _said_if_slow(message: str) -> Iterator[None]:
    if not _timed.acquire(blocking=False):
        yield
        return
    timer = threading.Timer(PATIENCE, say_once, [message])
    try:
        timer.start()
        yield
    finally:
        timer.cancel()
        _timed.release()
        if timer.is_alive():
            timer.join()


@contextlib.contextmanager
def show_progress() -> Iterator[None]:
    """Show a bar for each long task inside the block, or a line each where there is no terminal."""
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    _displays.append(display)
    try:
        with display if display.console.is_terminal else contextlib.nullcontext():
            yield
    finally:
        _displays.remove(display)


def announce(message: str) -> None:
    """Print a line above the bars, if progress is shown."""
    if _displays:
        _displays[-1].console.print(message, markup=False, highlight=False, soft_wrap=True)


@contextlib.contextmanager
def task(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """A bar for one task. The block gets a function that advances it."""
    if not _displays:
        with _said_if_slow(f"BayesQueue: {description}"):
            yield lambda amount: None
        return
    display = _displays[-1]
    if not display.console.is_terminal and not display.tasks:
        announce(description)
    bar = display.add_task(description, total=total)
    try:
        yield lambda amount: display.advance(bar, amount)
    finally:
        display.remove_task(bar)
