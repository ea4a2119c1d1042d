"""The errors that a user can mend, and the argument checks that raise them."""

import difflib
import numbers
from collections.abc import Iterable
from importlib.util import find_spec


class InputError(ValueError):
    """A scenario, option, action or file that cannot be used as given."""


class UnsupportedError(InputError):
    """A method that does not cover this scenario. The message names one that does."""


class TooLargeError(UnsupportedError):
    """A request beyond a stated limit, refused before the work starts."""


class TruthSeenError(UnsupportedError):
    """A policy depends on the hidden truth, where it was taken not to."""


class ConvergenceError(RuntimeError):
    """A solver could not reach the accuracy asked of it."""


class SetupWarning(UserWarning):
    """A result may not be of the setup that the user meant. The message says how to settle it."""


class OverloadWarning(UserWarning):
    """More work arrives than the servers can do, whatever the policy."""


class MissingExtraError(ImportError):
    """A feature whose optional dependencies are not installed."""

    @classmethod
    def check(cls, feature: str, extra: str, *modules: str) -> None:
        """Say what to install if one of ``modules`` is missing."""
        for module in modules:
            try:
                found = find_spec(module) is not None
            except ImportError:
                found = False
            if not found:
                raise cls(
                    f"{feature} needs {module}, which comes with the `{extra}` extra, "
                    f'bayesqueue-gym[{extra}]. In a clone, run: pip install ".[{extra}]"'
                )


def shorten(value: object) -> str:
    """The ``repr`` of a value, cut to fit in a one-line message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def accepted(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, then all of them."""
    known = list(choices)
    near = difflib.get_close_matches(str(word)[:100], known, n=1)
    suggestion = f"Did you mean {near[0]!r}? " if near else ""
    return f"{suggestion}Accepted: {', '.join(known)}."


def check_choice(field: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{field}: got {shorten(value)}. {accepted(value, known)}")
    return value


def check_flag(field: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{field}: got {shorten(value)}. Accepted: True or False.")
    return value


def check_integer(
    field: str, value: object, least: int, most: int | None = None, *, also: str = ""
) -> int:
    """Return ``value`` as an ``int`` if it is a whole number within the bounds.

    ``also`` names what else the caller accepts.
    """
    span = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    message = _refusal(field, value, f"a whole number {span}", also)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(message)
    if most is not None and int(value) > most:
        raise TooLargeError(message)
    return int(value)


def check_number(field: str, value: object, least: float, most: float, *, also: str = "") -> float:
    """Return ``value`` as a ``float`` if it lies within the bounds."""
    if not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise InputError(_refusal(field, value, f"a number from {least:g} to {most:g}", also))
    return float(value)


def _refusal(field: str, value: object, wanted: str, also: str) -> str:
    return f"{field}: got {shorten(value)}. Accepted: {wanted}{also and f', or {also}'}."
