"""The entry point of the ``bayesqueue`` program.

It registers the commands of the modules beside it, and turns their expected errors into a message
and an exit status.
"""

import functools
import io
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer

from bayesqueue_gym import __version__
from bayesqueue_gym.cli import building, experiments, fitting, learning, measuring, solving
from bayesqueue_gym.cli.signals import ended_by_signals
from bayesqueue_gym.errors import ConvergenceError, InputError, MissingExtraError
from bayesqueue_gym.support.progress import show_progress

# These are the exit statuses of a command that does not succeed.
_FAILED = 1
_BAD_INPUT = 2
INTERRUPTED = 130  # By the shell's convention, this is 128 plus the number of SIGINT.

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
    """Print a warning, unless it repeats an earlier one.

    A repeat may have a policy's name in front, as when a run is loaded and then scored.
    """
    if not any(str(warning).endswith(earlier) for earlier in shown):
        shown.append(str(warning))
        print(f"warning: {warning}", file=sys.stderr)


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that it shows progress, and reports warnings and errors plainly."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with warnings.catch_warnings(), show_progress():
                warnings.showwarning = functools.partial(_show_once, [])
                command(**arguments)
        except (InputError, MissingExtraError) as error:
            _fail(f"error: {error}", _BAD_INPUT)
        except BrokenPipeError:
            raise  # Typer ends quietly on a closed pipe, so keep it from the ``OSError`` below.
        except (ConvergenceError, OSError, MemoryError) as error:
            reason = str(error) or "out of memory"  # A ``MemoryError`` often has no message.
            _fail(f"error: {reason}", _FAILED)
        except KeyboardInterrupt:
            _fail("interrupted", INTERRUPTED)

    return run


for _command in (
    experiments.benchmark,
    measuring.compare,
    measuring.explain,
    measuring.trace,
    learning.train,
    fitting.fit,
    solving.index,
    solving.solve,
    measuring.scenarios,
    experiments.sweep,
    experiments.reproduce,
    experiments.load_study,
    experiments.gap_study,
    experiments.prior_study,
    experiments.task_study,
):
    app.command()(_guarded(_command))
app.command("compile")(_guarded(building.compile_ahead))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
            stream.reconfigure(errors="backslashreplace")
    with ended_by_signals():
        app(prog_name="bayesqueue")
