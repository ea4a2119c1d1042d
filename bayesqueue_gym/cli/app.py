"""The entry point: the commands, and how errors and Ctrl-C end them."""

import contextlib
import functools
import io
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer

from bayesqueue_gym import __version__
from bayesqueue_gym.cli import experiments, fitting, learning, measuring, solving
from bayesqueue_gym.errors import ConvergenceError, InputError, MissingExtraError
from bayesqueue_gym.system.progress import show_progress

INTERRUPTED = 130

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bayesqueue {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Learn to schedule, and see how far a policy is from the optimum."""


def _fail(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    raise typer.Exit(status)


def _show_once(shown: list[str], warning: Warning | str, *_: Any, **__: Any) -> None:
    """A warning may come again under a policy's name, as from loading a run and scoring it."""
    if not any(str(warning).endswith(earlier) for earlier in shown):
        shown.append(str(warning))
        print(f"warning: {warning}", file=sys.stderr)


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with warnings.catch_warnings(), show_progress():
                warnings.showwarning = functools.partial(_show_once, [])
                command(**arguments)
        except (InputError, MissingExtraError) as error:
            _fail(f"error: {error}", 2)
        except BrokenPipeError:
            raise
        except (ConvergenceError, OSError, MemoryError) as error:
            _fail(f"error: {str(error) or 'out of memory'}", 1)
        except KeyboardInterrupt:
            _fail("interrupted", INTERRUPTED)

    return run


for _command in (
    measuring.compare,
    measuring.explain,
    learning.train,
    fitting.fit,
    solving.index,
    solving.solve,
    measuring.scenarios,
    experiments.sweep,
    experiments.reproduce,
    experiments.load_study,
    experiments.gap_study,
):
    app.command()(_guarded(_command))


def _end_children() -> None:
    from bayesqueue_gym.system import processes

    processes.kill(processes.descendants())


def _exit_soon_after_signals() -> None:
    """End on Ctrl-C, ``kill`` or a closed terminal, and take every started process along.

    Python sees a signal only between bytecodes, and the compiler can swallow the exception. Every
    output is atomic, so a hard exit after a moment's grace loses nothing.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    named = (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP"))
    endings = [number for number in named if number and signal.getsignal(number) == signal.SIG_DFL]

    def terminate(number: int, _: Any) -> None:
        _end_children()  # First, since unwinding may wait for them.
        raise SystemExit(128 + number)

    def watch() -> None:
        with reader, writer:
            while (number := reader.recv(1)[0]) not in (signal.SIGINT, *endings):
                pass
            time.sleep(1.2)
            _end_children()
            with contextlib.suppress(OSError):
                os.write(2, b"\x1b[?25h\n" if os.isatty(2) else b"")  # Show the cursor again.
            os._exit(128 + number)

    def leave_to_the_parent() -> None:
        """A forked child would report its own signals to the parent's watcher."""
        signal.set_wakeup_fd(-1)
        for number in endings:
            signal.signal(number, signal.SIG_DFL)

    for number in endings:
        signal.signal(number, terminate)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=leave_to_the_parent)
    threading.Thread(target=watch, daemon=True).start()


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
            stream.reconfigure(errors="backslashreplace")
    _exit_soon_after_signals()
    try:
        app(prog_name="bayesqueue")
    except SystemExit as ending:
        if ending.code == INTERRUPTED:
            _end_children()
        raise
