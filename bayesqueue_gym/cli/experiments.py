"""The commands ``sweep``, ``reproduce``, ``load-study`` and ``gap-study``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from bayesqueue_gym.cli.options import AllowPickle, RequiredOut


def sweep(
    file: Annotated[Path, Argument(help="A sweep file, in TOML.")],
    out: Annotated[Path | None, Option(help="Default: results/ and the file's name.")] = None,
    workers: Annotated[int | None, Option(help="Local processes. Default: one a core.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    wait: Annotated[float, Option(help="Seconds to wait on a cluster without workers.")] = 15,
    resume: Annotated[
        bool,
        Option("--resume/--rerun", help="Keep, or redo, the finished cells of your own policies."),
    ] = True,
    allow_pickle: AllowPickle = False,
) -> None:
    """Run scenarios, policies and seeds from a file. A rerun skips what is finished."""
    from bayesqueue_gym.experiments.sweeps.sweep import run_sweep

    result = run_sweep(
        file,
        out or Path("results", file.stem),
        workers=workers,
        scheduler=scheduler,
        wait=wait,
        rerun=not resume,
        allow_pickle=allow_pickle,
    )
    print(result.markdown(), end="")
    if result.failures:
        raise Exit(1)


def reproduce(
    out: RequiredOut,
    quick: Annotated[bool, Option("--quick", help="Fewer points and episodes.")] = False,
    only: Annotated[list[str] | None, Option(help="figure1 to figure6, or priors.")] = None,
) -> None:
    """Draw the paper's Figures 1 to 6, each with its data and settings."""
    from bayesqueue_gym.experiments.studies import reproduce as figures

    print(*figures.reproduce(out, quick, only or ()), sep="\n")


def load_study(
    out: RequiredOut,
    scenarios: Annotated[int, Option(help="How many random scenarios.")] = 52,
    seed: Annotated[int, Option(help="Seeds the scenarios and their episodes.")] = 0,
    episodes: Annotated[int, Option(help="Episodes for each policy.")] = 4_000,
) -> None:
    """Hold the load-aware index against Whittle's and the optimum, on random scenarios."""
    from bayesqueue_gym.experiments.studies.load_study import run_study

    print(run_study(out, scenarios, seed, episodes))


def gap_study(
    out: RequiredOut,
    scenarios: Annotated[int, Option(help="How many random scenarios.")] = 126,
    seed: Annotated[int, Option(help="Seeds the scenarios and their episodes.")] = 0,
    episodes: Annotated[int, Option(help="Episodes for each policy.")] = 2_000,
) -> None:
    """Hold the heuristics against the optimum, on random stations, networks and unknown rates."""
    from bayesqueue_gym.experiments.studies.gap_study import run_study

    print(run_study(out, scenarios, seed, episodes))
