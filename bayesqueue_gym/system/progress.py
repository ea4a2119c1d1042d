"""Progress bars on standard error. The library is silent unless a caller turns them on."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_displays: list["Progress"] = []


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
