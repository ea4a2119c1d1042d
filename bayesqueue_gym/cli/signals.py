"""How Ctrl-C, ``kill`` and a closed terminal end a command, and every process that it started."""

import atexit
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NoReturn

_GRACE = 1.2
"""Seconds in which a command may tidy up. Every output is atomic, so a hard exit loses nothing."""
_SIGNALLED = 128
"""By the shell's convention, the exit status after a signal is this plus the signal's number."""
_STDERR = 2
_SHOW_CURSOR = b"\x1b[?25h\n"


def _end_children() -> None:
    from bayesqueue_gym.support import processes

    processes.kill(processes.descendants())


def _exit_now(number: int) -> NoReturn:
    _end_children()
    with contextlib.suppress(OSError):
        os.write(_STDERR, _SHOW_CURSOR if os.isatty(_STDERR) else b"")
    os._exit(_SIGNALLED + number)


def _exit_soon_after(numbers: list[int]) -> None:
    """End the process ``_GRACE`` seconds after any of these signals.

    Python runs a signal's handler only between bytecodes, so a separate thread keeps the time.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())

    def watch() -> None:
        with reader, writer:
            while (number := reader.recv(1)[0]) not in numbers:
                pass
            time.sleep(_GRACE)
            _exit_now(number)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def ended_by_signals() -> Iterator[None]:
    """After a signal the exit status is 128 plus its number, whatever becomes of its exception.

    The compiler can swallow that exception, turn it into another, or be left in a state that
    crashes the interpreter's shutdown.
    """
    named = (getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP"))
    usual = (signal.SIG_DFL, signal.default_int_handler)
    before = {n: signal.getsignal(n) for n in named if n and signal.getsignal(n) in usual}
    received: list[int] = []

    def unwind(number: int, _: Any) -> None:
        received.append(number)
        if number == signal.SIGINT:
            raise KeyboardInterrupt
        _end_children()  # The children end first, since unwinding may wait for them.
        raise SystemExit(_SIGNALLED + number)

    def skip_shutdown() -> None:
        if received:
            with contextlib.suppress(OSError, ValueError):
                sys.stdout.flush()
            _exit_now(received[0])

    def leave_to_the_parent() -> None:
        """Restore the handlers in a forked child, whose signals would reach the parent's thread."""
        signal.set_wakeup_fd(-1)
        for number, handler in before.items():
            signal.signal(number, handler)

    _exit_soon_after(list(before))
    # Exit handlers run in reverse order, so this one follows any that the command registers.
    atexit.register(skip_shutdown)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=leave_to_the_parent)
    for number in before:
        signal.signal(number, unwind)
    try:
        yield
    except BaseException:
        if received:
            raise SystemExit(_SIGNALLED + received[0]) from None
        raise
