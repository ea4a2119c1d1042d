"""Noticing a policy that reads an environment which takes no part in its episodes."""

import contextvars
import uuid
from typing import Any

IDLE_READ = (
    "The policy or a wrapper read the masks, the truth or the picture of an environment that you "
    "made, but it plays elsewhere, and that one stands still. Take an action_masks argument, or in "
    "a wrapper use self.env."
)

_open: contextvars.ContextVar["IdleReads | None"] = contextvars.ContextVar("watch", default=None)


class IdleReads:
    """Inside the block, ``found`` is set by reading an environment that was not reset in it."""

    def __init__(self) -> None:
        self.name = uuid.uuid4().int
        self.found = False

    def __enter__(self) -> "IdleReads":
        self._token = _open.set(self)
        return self

    def __exit__(self, *_: Any) -> None:
        _open.reset(self._token)
        del self._token


def open_watch() -> int | None:
    """Return the name that an environment keeps when it is reset, and gives to ``report_read``."""
    watch = _open.get()
    return watch.name if watch else None


def report_read(reset_under: int | None) -> None:
    watch = _open.get()
    if watch and watch.name != reset_under:
        watch.found = True
