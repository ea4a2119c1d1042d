"""Compiling on a second core.

numba compiles one kernel at a time in a process. So another process compiles what will be needed
later, and leaves it in the cache on disk. Whatever happens to it, only time is lost.
"""

import contextlib
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

from numba.core import event

from bayesqueue_gym.support.folders import PACKAGE

_RUN = "import pickle, sys; sys.path[:0] = sys.argv[1:]; pickle.load(sys.stdin.buffer)()"


class _Starter(event.Listener):  # type: ignore[misc]
    def __init__(self, job: Callable[[], Any]) -> None:
        self._job, self.started = job, list[subprocess.Popen[bytes]]()

    def on_start(self, _: Any) -> None:
        if self.started:
            return
        quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-P", "-c", _RUN, str(PACKAGE.parent)]
        with contextlib.suppress(OSError):
            self.started.append(
                process := subprocess.Popen(command, stdin=subprocess.PIPE, **quiet)
            )
            with cast(IO[bytes], process.stdin) as pipe:
                pickle.dump(self._job, pipe)

    def on_end(self, _: Any) -> None:
        return


@contextlib.contextmanager
def compiling_aside(job: Callable[[], Any]) -> Iterator[None]:
    """Run ``job`` in another process, if the block finds a kernel missing from the cache."""
    with event.install_listener("numba:compile", starter := _Starter(job)):
        try:
            yield
            for process in starter.started:
                process.wait()
        finally:
            for process in starter.started:
                process.kill()
                process.wait()
